"""From the committee's disagreement about an atom's force to the error that is to be expected there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

COVERAGE = 0.9
_FEWEST_ATOMS = 10
_ZERO = 1e-6
"""In eV/A. Where symmetry makes every force zero, an atom says nothing about the committee."""


def force_errors(predicted: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For each atom the RMS over its three components, so that the RMS over atoms is the usual force RMSE."""
    return np.sqrt(np.mean((predicted - reference) ** 2, axis=-1))


@dataclass(frozen=True)
class Calibration:
    floor: float
    """The error that all members share, and that their deviation therefore cannot show."""
    slope: float
    margin: float
    """The multiple of the expected error that ``COVERAGE`` of the atoms stayed within."""
    atoms: int

    def expected(self, deviation: np.ndarray) -> np.ndarray:
        return np.hypot(self.floor, self.slope * deviation)

    def coverage(self, deviation: np.ndarray, error: np.ndarray) -> float:
        return float(np.mean(error <= self.margin * self.expected(deviation)))


def calibrate(deviation: np.ndarray, error: np.ndarray) -> Calibration | None:
    """The likeliest floor and slope for Gaussian errors, and a conformal margin. None if there are too few atoms."""
    telling = (deviation > _ZERO) & (error > _ZERO)
    deviation, error = deviation[telling].astype(float), error[telling].astype(float)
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
    """Spearman's, or None where it is not defined."""
    from scipy.stats import spearmanr

    return float(spearmanr(deviation, error).statistic) if np.ptp(deviation) and np.ptp(error) else None
