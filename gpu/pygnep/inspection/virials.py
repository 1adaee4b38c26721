"""Tests the virials against the forces, whose unit and sign people rarely get wrong.

A pair potential fitted to the forces alone is a poor model, but its virials rise and fall with the true ones. Labels
that do the opposite have the wrong sign, and labels that vary a hundred times as much have the wrong unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pygnep.frames import Frame
from pygnep.inspection.geometry import pairs_within

_CUTOFF = 5.0
_KNOTS = np.linspace(0.5, _CUTOFF, 19)
_MIN_FRAMES = 4
_MAX_FRAMES = 150
_MAX_ATOMS = 15_000
_MAX_ELEMENTS = 12
_ROWS, _COLUMNS = np.triu_indices(3)


@dataclass(frozen=True)
class Agreement:
    correlation: float
    scale: float
    """The spread of the labels over that of the pair potential's virials."""
    frames: int

    @property
    def is_conclusive(self) -> bool:
        return abs(self.correlation) >= (0.5 if self.frames >= 15 else 0.8)


def virial_agreement(frames: Sequence[Frame]) -> Agreement | None:
    """None where there is too little to go by."""
    sample = _sample(
        [f for f in frames if f.forces is not None and f.virial is not None and np.abs(f.forces).max() > 0.01]
    )
    if len(sample) < _MIN_FRAMES:
        return None
    elements = np.unique(np.concatenate([frame.numbers for frame in sample]))
    if len(elements) > _MAX_ELEMENTS:
        return None
    size = len(_KNOTS) * len(elements) * (len(elements) + 1) // 2
    normal, target, terms, labels = np.zeros((size, size)), np.zeros(size), [], []
    for frame in sample:
        assert frame.forces is not None and frame.virial is not None
        force_terms, virial_terms = _linear_terms(frame, elements, size)
        # A few violent frames must not decide the fit.
        weight = 1 / (0.1 + np.mean(frame.forces**2))
        product = (force_terms.T @ force_terms).tocoo()
        normal[product.row, product.col] += weight * product.data
        target += weight * (force_terms.T @ frame.forces.T.ravel())
        terms.append(virial_terms / len(frame))
        labels.append(frame.virial[_ROWS, _COLUMNS] / len(frame))
    ridge = 1e-2 * np.diag(normal) + 1e-4 * np.diag(normal).max() + 1e-12
    predicted = np.array(terms) @ np.linalg.solve(normal + np.diag(ridge), target)
    return _compare(predicted, np.array(labels))


def _sample(frames: list[Frame]) -> list[Frame]:
    frames = [frame for frame in frames if len(frame) * _MIN_FRAMES <= _MAX_ATOMS]
    if not frames:
        return []
    count = min(len(frames), _MAX_FRAMES, int(_MAX_ATOMS / np.mean([len(frame) for frame in frames])))
    return [frames[index] for index in np.linspace(0, len(frames) - 1, count).astype(int)]


def _linear_terms(frame: Frame, elements: np.ndarray, size: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Forces (all x, then y, then z) and virial for a unit repulsion at each knot, falling linearly to the next."""
    first, second, vectors = pairs_within(frame, _CUTOFF)
    distances = np.linalg.norm(vectors, axis=1)
    kinds = np.searchsorted(elements, frame.numbers)
    low, high = np.minimum(kinds[first], kinds[second]), np.maximum(kinds[first], kinds[second])
    place = np.clip((distances - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0]), 0, len(_KNOTS) - 1.000001)
    column, share = (high * (high + 1) // 2 + low) * len(_KNOTS) + place.astype(int), place % 1
    pairs = np.arange(len(distances))
    # The force vanishes at the last knot.
    upper = share * (place < len(_KNOTS) - 2)
    strengths = sparse.csr_array(
        (np.r_[1 - share, upper], (np.r_[pairs, pairs], np.r_[column, column + 1])), shape=(len(pairs), size)
    )
    directions = vectors / distances[:, None]
    rows = (np.r_[second, first] + len(frame) * np.arange(3)[:, None]).ravel()
    pushes = sparse.csr_array(
        (np.vstack([directions, -directions]).T.ravel(), (rows, np.tile(pairs, 6))), shape=(3 * len(frame), len(pairs))
    )
    return pushes @ strengths, (strengths.T @ (vectors[:, _ROWS] * directions[:, _COLUMNS])).T


def _compare(predicted: np.ndarray, labels: np.ndarray) -> Agreement | None:
    # Forces say nothing of a constant pressure, so only the variation counts; extremes are clipped.
    predicted, labels = (values - np.median(values, axis=0) for values in (predicted, labels))
    limits = [np.quantile(np.abs(values), 0.9) for values in (predicted, labels)]
    if min(limits) < 1e-9:
        return None
    x, y = (np.clip(values.ravel() / limit, -1, 1) for values, limit in zip((predicted, labels), limits, strict=True))
    return Agreement(float(x @ y / np.sqrt((x @ x) * (y @ y))), float(limits[1] / limits[0]), len(labels))
