"""Turns the committee's disagreement about an atom's force into the error that is to be expected there."""

import math
from dataclasses import dataclass

import numpy as np

COVERAGE = 0.9
_FEWEST_ATOMS = 10
_ZERO = 1e-6
"""Where symmetry keeps every force below this, in eV/A, an atom says nothing about the committee."""


def force_errors(predicted: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Returns each atom's RMS error over its three components, so that the RMS over atoms is the usual force RMSE."""
    return np.sqrt(np.mean((predicted - reference) ** 2, axis=-1))


@dataclass(frozen=True)
class Calibration:
    floor: float
    """This is the error in eV/A that all members share, and that their deviation therefore cannot show."""
    slope: float
    margin: float
    """A share ``COVERAGE`` of the atoms stayed within this multiple of the expected error."""
    atoms: int

    def expected(self, deviation: np.ndarray) -> np.ndarray:
        return np.hypot(self.floor, self.slope * deviation)

    def coverage(self, deviation: np.ndarray, error: np.ndarray) -> float:
        return float(np.mean(error <= self.margin * self.expected(deviation)))


def calibrate(deviation: np.ndarray, error: np.ndarray) -> Calibration | None:
    """Fits the likeliest floor and slope for Gaussian errors, and a conformal margin.

    ``deviation`` and ``error`` have a value in eV/A for each atom. Returns None if there are too few atoms.
    """
    nonzero = (deviation > _ZERO) & (error > _ZERO)
    deviation, error = deviation[nonzero].astype(float), error[nonzero].astype(float)
    if len(error) < _FEWEST_ATOMS:
        return None
    # Given the ratio of floor to slope the slope has a closed form, which leaves one number to scan.
    fits = []
    for ratio in np.median(deviation) * np.geomspace(0.01, 10, 61):
        shape = ratio**2 + deviation**2
        scale = np.mean(error**2 / shape)
        fits.append((np.mean(np.log(scale * shape)), ratio, math.sqrt(scale)))
    _, ratio, slope = min(fits)
    multiples = np.sort(error / np.hypot(slope * ratio, slope * deviation))
    rank = min(math.ceil(COVERAGE * (len(error) + 1)), len(error))
    return Calibration(float(slope * ratio), slope, float(multiples[rank - 1]), len(error))


def rank_correlation(deviation: np.ndarray, error: np.ndarray) -> float | None:
    """Returns Spearman's correlation, or None where it is not defined."""
    from scipy.stats import spearmanr

    return float(spearmanr(deviation, error).statistic) if np.ptp(deviation) and np.ptp(error) else None
