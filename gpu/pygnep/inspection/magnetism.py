"""Finds the labels that ended in another magnetic state than similar structures did."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from ase.data import chemical_symbols

from pygnep.frames import Frame, elements_of

MAGNETIC_ELEMENTS = frozenset(chemical_symbols[number] for number in (*range(23, 29), *range(58, 71), *range(92, 99)))
"""V to Ni, Ce to Yb, and U to Cf."""
MAGNETIC_RESULTS = ("magnetization", "absolute_magnetization")
"""Keys of a label's ``info``: the final moment of the whole cell, in Bohr magnetons."""

_LEAST_DIFFERENCE, _SHARE_OF_MOMENT = 0.2, 0.3
_FEWEST_TO_COMPARE = 3
_SIMILAR = np.array([0.1, np.log(2), 0.1])
"""The largest differences between similar structures, in the three measures of ``_geometry``."""
_FORCE_FLOOR = 0.5
_DILUTE = 200.0
"""Above this volume for each atom, in cubic angstrom, the moment rightly changes with each bond length."""


def final_moments(frame: Frame) -> tuple[float, float] | None:
    """The net and the absolute moment for each magnetic atom. Where only one is known, it stands for both."""
    try:
        known = [abs(float(frame.info[key])) for key in MAGNETIC_RESULTS if key in frame.info]
    except ValueError:
        return None
    if not known:
        return None
    carriers = _carriers(frame) or len(frame)
    return known[0] / carriers, known[-1] / carriers


def usual_moment(frames: Sequence[Frame]) -> float | None:
    """The median absolute moment for each magnetic atom."""
    known = [moments[1] for frame in frames if (moments := final_moments(frame))]
    return float(np.median(known)) if known else None


def unusual_states(frames: Sequence[Frame]) -> list[int]:
    """The indices of labels whose moment is far from the median of similar structures.

    Pressure, disorder and composition change a moment smoothly, so those are what similar structures share.
    """
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index, frame in enumerate(frames):
        if final_moments(frame) and _is_condensed(frame):
            groups[tuple(sorted(elements_of([frame])))].append(index)
    unusual = []
    for indices in groups.values():
        moments = np.array([final_moments(frames[index]) for index in indices])
        geometries = np.array([_geometry(frames[index]) for index in indices])
        for index, own, geometry in zip(indices, moments, geometries, strict=True):
            similar = moments[(np.abs(geometries - geometry) <= _SIMILAR).all(axis=1)]
            usual = np.median(similar, axis=0)
            limit = max(_LEAST_DIFFERENCE, _SHARE_OF_MOMENT * usual.max())
            if len(similar) >= _FEWEST_TO_COMPARE and np.abs(own - usual).max() > limit:
                unusual.append(index)
    return sorted(unusual)


def _carriers(frame: Frame) -> int:
    return sum(name in MAGNETIC_ELEMENTS for name in frame.symbols)


def _is_condensed(frame: Frame) -> bool:
    return (
        bool(frame.pbc.any()) and 0 < frame.volume / len(frame) < _DILUTE and frame.info.get("config_type") != "dimer"
    )


def _geometry(frame: Frame) -> list[float]:
    """The logarithms of the volume for each atom and of the RMS force, which measures disorder, and the composition."""
    force = 0.0 if frame.forces is None else np.sqrt(np.mean(frame.forces**2))
    share = np.mean(frame.numbers == frame.numbers.min())
    return [np.log(frame.volume / len(frame)), np.log(force + _FORCE_FLOOR), share]
