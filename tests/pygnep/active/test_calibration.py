import numpy as np
import pytest

from pygnep.active.calibration import Calibration, calibrate, force_errors, rank_correlation
from pygnep.active.committee import CommitteePrediction
from pygnep.active.progress import errors_on_labels
from tests.builders import emt_frames


def drawn(seed, floor, slope, atoms=20_000):
    rng = np.random.default_rng(seed)
    deviation = rng.lognormal(np.log(0.05), 0.9, atoms)
    wrong = rng.normal(size=(atoms, 3)) * np.hypot(floor, slope * deviation)[:, None]
    return deviation, force_errors(wrong, np.zeros((atoms, 3)))


@pytest.mark.parametrize(("floor", "slope"), [(0.03, 2.0), (0.1, 0.7)])
def test_the_fit_finds_the_law_that_made_the_errors(floor, slope):
    fit = calibrate(*drawn(1, floor, slope))
    assert (fit.floor, fit.slope) == pytest.approx((floor, slope), rel=0.08)
    # The 90th percentile of a chi distribution with three degrees of freedom, over the root of three.
    assert fit.margin == pytest.approx(1.4435, rel=0.02)
    assert fit.coverage(*drawn(2, floor, slope)) == pytest.approx(0.9, abs=0.01)


def test_a_committee_that_knows_nothing_shows_it():
    deviation, error = drawn(1, 0.1, 0)
    assert abs(rank_correlation(deviation, error)) < 0.03
    assert calibrate(deviation, error).expected(np.array([0.01, 0.1])) == pytest.approx(0.1, rel=0.05)


def test_atoms_whose_forces_vanish_by_symmetry_do_not_calibrate():
    assert calibrate(np.full(64, 1e-9), np.full(64, 1e-9)) is None
    assert calibrate(np.empty(0), np.empty(0)) is None
    assert rank_correlation(np.zeros(20), np.arange(20.0)) is None


def test_a_score_is_in_the_units_of_the_training_errors():
    frames = emt_frames(2, seed=1)
    predictions = [CommitteePrediction(frame.energy + 0.08, frame.forces.copy(), np.arange(8.0)) for frame in frames]
    predictions[0].forces[7, 1] += 0.6
    scored = errors_on_labels(predictions, frames, Calibration(floor=0.1, slope=0, margin=1, atoms=10))
    assert scored["energy_rmse"] == pytest.approx(0.01)
    assert scored["force_rmse"] == pytest.approx(0.6 / np.sqrt(48))
    assert scored["worst_force_error"] == pytest.approx(0.6 / np.sqrt(3))
    assert scored["coverage"] == 15 / 16
    assert scored["rank_correlation"] > 0
