"""Finds the atoms' magnetic moments among a frame's columns, under the names people give them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from pygnep.formats.reading import Reading

_NAME = re.compile(r"(initial_?|init_|start(ing)?_|final_|ref_|dft_)?(magmoms?|magnetic_moments?|mag_moms?)", re.I)
# In Bohr magnetons: what rounding leaves of a component across the common axis.
_MAX_TRANSVERSE = 0.02


def is_moment_key(key: str) -> bool:
    return bool(_NAME.fullmatch(key))


def starting_moments(columns: Iterable[tuple[str, Any]], origin: str, reading: Reading) -> np.ndarray | None:
    """Returns one moment for each atom. Starting moments come before calculated ones, unless they are all zero."""
    found = [(key, np.asarray(values, dtype=float)) for key, values in columns if is_moment_key(key)]
    if not found:
        return None
    key, values = min(found, key=lambda item: (not item[1].any(), not item[0].lower().startswith(("init", "start"))))
    values = values.reshape(len(values), -1)
    if not np.isfinite(values).all():
        reading.notice("moments_unreadable", f"{origin}: {key} holds something other than numbers, and was not read.")
        return None
    if values.shape[1] == 1:
        return values[:, 0].copy()
    moments = _along_common_axis(values)
    if moments is None:
        reading.notice(
            "noncollinear",
            f"{origin}: the magnetic moments are not collinear, and were not read. Calculations here are collinear: "
            "give one signed moment for each atom, in an extended XYZ column initial_magmoms:R:1.",
        )
    return moments


def _along_common_axis(vectors: np.ndarray) -> np.ndarray | None:
    lengths = np.linalg.norm(vectors, axis=1)
    if not lengths.any():
        return lengths
    axis = vectors[lengths.argmax()] / lengths.max()
    axis *= np.sign(axis[np.abs(axis).argmax()])
    moments: np.ndarray = vectors @ axis
    return moments if np.abs(vectors - np.outer(moments, axis)).max() <= _MAX_TRANSVERSE else None
