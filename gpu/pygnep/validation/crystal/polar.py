"""Tells whether phonon bands have LO-TO splitting, which a band.yaml does not say and a NEP cannot follow.

The splitting shows at Γ, where it makes the frequencies depend on the direction, and parts modes that symmetry joins.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from pygnep.frames import Frame
from pygnep.validation.crystal.bands import Segment
from pygnep.validation.crystal.symmetry import Symmetry

_NOISE, _BEYOND_NOISE = 0.002, 0.03
"""Differences of squared frequencies, as shares of the largest."""


def has_lo_to_splitting(crystal: Frame, path: Sequence[Segment], bands: Sequence[Sequence[float]]) -> bool | None:
    """Says whether the bands are split, or returns None if the crystal may be polar and the path cannot show it."""
    symmetry, frequencies = Symmetry(crystal), np.array(bands)
    matrix, charges = _generic_crystal(symmetry)
    if np.abs(charges).max() < 1e-6:
        return False
    squares = frequencies * np.abs(frequencies) / max(np.abs(frequencies).max(), 1e-6) ** 2
    approaches = list(_approaches_to_gamma(crystal, path))
    at_gamma = [squares[row] for row, _ in approaches]
    unsplit = np.linalg.eigvalsh(matrix)
    sizes = np.diff(np.flatnonzero(np.diff(unsplit, prepend=-np.inf, append=np.inf) > 1e-6)).tolist()
    # A cell that is not primitive is that of a magnetic order, whose symmetry is not known.
    if (symmetry.rotations == np.eye(3)).all(axis=(1, 2)).sum() > 1:
        sizes = [1] * len(unsplit)
    if _shows_splitting(at_gamma, sizes, _BEYOND_NOISE):
        return True
    dipoles = [(direction @ charges).ravel() for _, direction in approaches]
    would_be = [np.linalg.eigvalsh(matrix + np.outer(each, each)) for each in dipoles]
    return False if _shows_splitting(would_be, sizes, 1e-6) and not _shows_splitting(at_gamma, sizes, _NOISE) else None


def _generic_crystal(symmetry: Symmetry) -> tuple[np.ndarray, np.ndarray]:
    """A dynamical matrix at Γ and Born charges that have this symmetry, and no other regularity."""
    atoms, rng = len(symmetry.crystal), np.random.default_rng(0)
    blocks, charges = rng.normal(size=(atoms, atoms, 3, 3)), rng.normal(size=(atoms, 3, 3))
    operations = list(zip(symmetry.cartesian, symmetry.sources, strict=True))
    blocks = np.mean([turn @ blocks[np.ix_(sources, sources)] @ turn.T for turn, sources in operations], axis=0)
    charges = np.mean([turn @ charges[sources] @ turn.T for turn, sources in operations], axis=0)
    matrix = np.transpose(blocks, (0, 2, 1, 3)).reshape(3 * atoms, -1)
    return matrix + matrix.T, charges - charges.mean(axis=0)


def _approaches_to_gamma(crystal: Frame, path: Sequence[Segment]) -> Iterator[tuple[int, np.ndarray]]:
    """Each row of the bands that is at Γ, and the Cartesian direction of its segment."""
    first = 0
    for segment in path:
        points = np.array(segment["points"])
        direction = np.linalg.solve(crystal.cell, points[-1] - points[0])
        for row in np.flatnonzero(np.abs(points).max(axis=1) < 1e-6):
            yield first + int(row), direction / (np.linalg.norm(direction) or 1)
        first += len(points)


def _shows_splitting(spectra: Sequence[np.ndarray], sizes: Sequence[int], tolerance: float) -> bool:
    if spectra and np.ptp(spectra, axis=0).max() > tolerance:
        return True
    return not all(_falls_into_groups(spectrum, sizes, tolerance) for spectrum in spectra)


def _falls_into_groups(spectrum: np.ndarray, sizes: Sequence[int], tolerance: float) -> bool:
    """Says whether the sorted values are groups of equal ones, with these sizes in some order."""
    counts = Counter(sizes)

    @cache
    def fits(start: int, left: tuple[int, ...]) -> bool:
        return start == len(spectrum) or any(
            spectrum[start + size - 1] - spectrum[start] <= tolerance
            and fits(start + size, tuple(count - (other == kind) for other, count in enumerate(left)))
            for kind, size in enumerate(counts)
            if left[kind]
        )

    return len(counts) == 1 == sizes[0] or fits(0, tuple(counts.values()))
