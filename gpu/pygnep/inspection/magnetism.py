"""Finds the labels that ended in another magnetic state than similar structures did."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from ase.data import chemical_symbols

from pygnep.frames import Frame, elements_of
from pygnep.inspection.geometry import is_dense

MAGNETIC_ELEMENTS = frozenset(chemical_symbols[number] for number in (*range(23, 29), *range(58, 71), *range(92, 99)))
"""These are V to Ni, Ce to Yb, and U to Cf."""
MAGNETIC_RESULTS = ("magnetization", "absolute_magnetization")
"""Under these keys, a label's ``info`` has the final moment of the whole cell, in Bohr magnetons."""

_LEAST_DIFFERENCE, _SHARE_OF_MOMENT = 0.2, 0.3
_FEWEST_TO_COMPARE = 3
_SIMILAR = np.array([0.1, np.log(2), 0.1])
"""Similar structures differ by at most this much, in the three measures of ``_geometry``."""
_FORCE_FLOOR = 0.5


def final_moments(frame: Frame) -> tuple[float, float] | None:
    """Returns the net and the absolute moment for each magnetic atom. Where only one is known, it stands for both."""
    try:
        known = [abs(float(frame.info[key])) for key in MAGNETIC_RESULTS if key in frame.info]
    except ValueError:
        return None
    if not known:
        return None
    carriers = sum(name in MAGNETIC_ELEMENTS for name in frame.symbols) or len(frame)
    return known[0] / carriers, known[-1] / carriers


def usual_moment(frames: Sequence[Frame]) -> float | None:
    """Returns the median absolute moment for each magnetic atom, in Bohr magnetons."""
    known = [moments[1] for frame in frames if (moments := final_moments(frame))]
    return float(np.median(known)) if known else None


def unusual_states(frames: Sequence[Frame]) -> list[int]:
    """Returns the indices of labels whose moment is far from the median of similar structures.

    Pressure, disorder and composition change a moment smoothly, so those are what similar structures share.
    """
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index, frame in enumerate(frames):
        # In a molecule or cluster, the moment rightly changes with each bond length.
        if final_moments(frame) and is_dense(frame) and frame.info.get("config_type") != "dimer":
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


def _geometry(frame: Frame) -> list[float]:
    """Returns the logarithms of the volume per atom and of the RMS force (for disorder), and the composition."""
    force = 0.0 if frame.forces is None else np.sqrt(np.mean(frame.forces**2))
    share = np.mean(frame.numbers == frame.numbers.min())
    return [np.log(frame.volume / len(frame)), np.log(force + _FORCE_FLOOR), share]
