"""Finds sources whose zeros of energy differ.

The energies are fitted by a simple model, the elements' own energies, and an offset for each source. The forces guide
the model. Where one source has other phases than the rest, the model has to extrapolate, and the offset's uncertainty
grows with that. Only an offset far beyond its uncertainty counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from ase.data import chemical_symbols

from pygnep.frames import Frame, composition_of
from pygnep.inspection.linear_model import ForceFit, spread_sample

_FIRST_LOOK_ATOMS, _CLOSE_LOOK_ATOMS = 1500, 3000
"""Each of up to three sources gives a sample of this size."""
_TRUST = 2
_TRUSTED_ENERGIES = 40
_LEAST_OFFSET = 0.02
"""Other k-points alone can move an energy by this many eV/atom."""
_SYSTEMATIC_LENGTH = 0.06
"""The model's force error times this length, in angstrom, is an energy error that more frames would not lessen."""
_LEAST_OFFSET_OF_FEW = 0.5
"""One or two frames may just be unusual, so they must be off by this many eV/atom."""
_LEAST_NOISE = 0.002
_FEWEST_FRAMES = 3
_SHORTEST_STRETCH = 5
_UNKNOWN = 1e8
"""This stands for the variance of what the data leave open."""


@dataclass(frozen=True)
class Offset:
    source: int
    other: int
    size: float
    """The energies of ``source`` lie this many eV/atom above those of ``other``, where that is clearest."""
    by_element: dict[str, float]
    """If one value serves all elements, it has the empty key."""


class _Energies:
    """These are the energies of a sample of each source, less what the forces predict."""

    def __init__(self, sources: Sequence[Sequence[Frame]], atoms: int, many_body: bool) -> None:
        self.indices = [
            [
                index
                for index in spread_sample(part, atoms * 3 // max(len(sources), 3))
                if part[index].energy is not None
            ]
            for part in sources
        ]
        frames = [part[index] for part, indices in zip(sources, self.indices, strict=True) for index in indices]
        self.source = np.repeat(np.arange(len(sources)), list(map(len, self.indices)))
        self.is_enough = len(frames) >= 2 * _FEWEST_FRAMES
        if not self.is_enough:
            return
        fit = ForceFit(frames, many_body)
        mean, self._covariance = fit.predict(fit.energy_terms - fit.energy_terms.mean(axis=0), _TRUST)
        self.least_offset = _LEAST_OFFSET + _SYSTEMATIC_LENGTH * np.sqrt(fit.misfit)
        self.numbers, self.shares = composition_of(frames)
        rest = np.array([(frame.energy or 0) / len(frame) for frame in frames]) - mean
        self._rest = rest - self.shares @ np.linalg.lstsq(self.shares, rest, rcond=1e-9)[0]
        self._weights, self._share = fit.weights, min(1, _TRUSTED_ENERGIES / len(frames))

    def fit(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Returns the coefficients of these columns, their covariance, and the noise of one frame's energy."""
        left, sizes, right = np.linalg.svd(np.c_[columns, self.shares])
        rank, noise = np.count_nonzero(sizes > 1e-6 * sizes[0]), 0.02
        for _ in range(5):
            variances = noise**2 / self._share / self._weights
            estimator, covariance, projector = self._solve(left[:, :rank], variances)
            misses = variances * (projector @ self._rest)
            freedom = max(variances @ np.diag(projector), 0.5)
            noise = float(np.sqrt(self._weights @ misses**2 / freedom + _LEAST_NOISE**2))
        known, unknown = right[:rank, : columns.shape[1]].T / sizes[:rank], right[rank:, : columns.shape[1]].T
        # Between two compositions, an offset cannot be told from the elements' energies, and does no harm.
        return known @ estimator @ self._rest, known @ covariance @ known.T + _UNKNOWN * unknown @ unknown.T, noise

    def likeliest_stretch(self) -> tuple[int, int]:
        """Returns the start and end of the stretch of the sample for which an offset explains most."""
        count = len(self.source)
        noise = self.fit(np.zeros((count, 0)))[2]
        left, sizes, _ = np.linalg.svd(self.shares, full_matrices=False)
        projector = self._solve(left[:, sizes > 1e-6 * sizes[0]], noise**2 / self._share / self._weights)[2]
        spans = [
            (a, b) for a, b in combinations(range(1, count + 1), 2) if min(b - a, count - b + a) >= _SHORTEST_STRETCH
        ]
        steps = np.array([(np.arange(count) >= a) & (np.arange(count) < b) for a, b in spans], float)
        gains = (steps @ projector @ self._rest) ** 2 / (np.abs(((steps @ projector) * steps).sum(axis=1)) + 1e-6)
        return spans[gains.argmax()]

    def scatter(self, noise: float, *sources: int) -> float:
        """Returns the error that an offset between the sources would have if their structures were alike."""
        return noise * np.sqrt(sum(1 / self._weights[self.source == each].sum() for each in sources) / self._share)

    def _solve(self, design: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the generalised least-squares estimator, its covariance, and the weights of the residuals."""
        precision = np.linalg.inv(self._covariance + np.diag(variances))
        covariance = np.linalg.inv(design.T @ precision @ design)
        estimator = covariance @ design.T @ precision
        return estimator, covariance, precision - precision @ design @ estimator


def offset_between(sources: Sequence[Sequence[Frame]]) -> Offset | None:
    """Returns the offset of the first source that provably has another zero of energy than an earlier one."""
    if len(sources) < 2 or not _offset(_Energies(sources, _FIRST_LOOK_ATOMS, False), errors=1, caution=0):
        return None
    return _offset(_Energies(sources, _CLOSE_LOOK_ATOMS, True))


def offset_within(frames: Sequence[Frame]) -> tuple[Offset, int, int] | None:
    """Looks for a stretch of one file with another zero. Returns its offset, and about where it starts and ends."""
    energies = _Energies([frames], _FIRST_LOOK_ATOMS, False)
    if len(energies.source) < 2 * _SHORTEST_STRETCH:
        return None
    energies.source[slice(*energies.likeliest_stretch())] = 1
    if not _offset(energies, errors=3, caution=0):
        return None
    energies = _Energies([frames], 2 * _CLOSE_LOOK_ATOMS, True)
    if len(energies.source) < 2 * _SHORTEST_STRETCH:
        return None
    (indices,), (start, end) = energies.indices, energies.likeliest_stretch()
    energies.source[start:end] = 1
    # The best of many stretches stands out more than one that was named beforehand.
    offset = _offset(energies, errors=6)
    return (offset, indices[start], indices[end - 1]) if offset else None


def _offset(energies: _Energies, errors: float = 4, caution: float = 4) -> Offset | None:
    """Returns an offset that exceeds ``errors`` standard errors, and ``caution`` times the error of extrapolating."""
    present = np.unique(energies.source)
    if not energies.is_enough or len(present) < 2:
        return None
    members = (energies.source[:, None] == present).astype(float)
    fits = [(np.ones((len(members), 1)), *energies.fit(members))]
    if len(energies.numbers) > 1:
        columns = (members[:, :, None] * energies.shares[:, None]).reshape(len(members), -1)
        by_element = energies.shares, *energies.fit(columns)
        # A zero for each element is believed only where it explains much more.
        if columns.shape[1] < len(members) / 2 and by_element[3] < fits[0][3] / 2:
            fits.insert(0, by_element)
    for shares, coefficients, covariance, noise in fits:
        for later, earlier in ((b, a) for b in range(len(present)) for a in range(b)):
            own = shares[members[:, later] > 0]
            contrast = np.kron(np.eye(len(present))[later] - np.eye(len(present))[earlier], np.eye(shares.shape[1]))
            sizes = own @ contrast @ coefficients
            error = np.sqrt(np.abs(((own @ contrast @ covariance) * (own @ contrast)).sum(axis=1)))
            extrapolation = np.maximum(error - energies.scatter(noise, present[later], present[earlier]), 0)
            is_few = members[:, [later, earlier]].sum(axis=0).min() < _FEWEST_FRAMES
            least = _LEAST_OFFSET_OF_FEW if is_few else energies.least_offset
            # The noise of few frames is itself uncertain.
            margin = (errors * error + caution * extrapolation) * (1 + 8 / len(members))
            excess = np.abs(sizes) - least - margin
            if np.mean(excess > 0) >= 0.25:
                names = [chemical_symbols[number] for number in energies.numbers] if shares.shape[1] > 1 else [""]
                shifts = {
                    n: float(v) for n, v, on in zip(names, contrast @ coefficients, own.any(0), strict=True) if on
                }
                return Offset(int(present[later]), int(present[earlier]), float(sizes[excess.argmax()]), shifts)
    return None
