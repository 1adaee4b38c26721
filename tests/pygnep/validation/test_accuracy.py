"""The errors of a fit are judged against the size of its labels."""

from dataclasses import replace

import numpy as np
import pytest
from calorine.calculators import CPUNEP

from pygnep import Frame, read_frames
from pygnep.validation.accuracy import AccuracyTolerances, PredictedSet, judge_accuracy, measure_accuracy

CELL = Frame(np.full(8, 14), np.arange(24.0).reshape(8, 3) / 5, 6 * np.eye(3), np.ones(3, bool))
DIMER = Frame(np.full(2, 14), np.eye(3)[:2], 20 * np.eye(3), np.ones(3, bool))


def fitted(name, force_rms, force=0.0, energy=0.0, virial=0.0, frames=(CELL,) * 4):
    """Each error is one for all frames, or one for each."""
    sizes = [len(frame) for frame in frames]

    def table(label, errors, columns, rows):
        labels = np.full((np.sum(rows), columns), label)
        return np.hstack([labels + np.repeat(np.broadcast_to(errors, len(frames)), rows)[:, None], labels])

    once = np.ones(len(frames), int)
    tables = {"energy": table(-5.0, energy, 1, once), "virial": table(0.2, virial, 6, once)}
    return PredictedSet(name, frames, tables | {"force": table(force_rms, force, 3, sizes)})


def objections(*sets, was_scored=False, **tolerances):
    findings = judge_accuracy(measure_accuracy(sets), AccuracyTolerances(**tolerances), was_scored)
    return [
        (each.subject, each.quantity, each.status) for each in findings if each.status != "passed" and each.required
    ]


@pytest.mark.parametrize("split", ["test", "validation"])
@pytest.mark.parametrize(
    ("force_rms", "errors", "quantity"),
    [
        (2.5, {"force": 2.09}, "force_rmse"),
        (20, {"force": 2.09}, "force_rmse"),
        (0.8, {"force": 0.458}, "force_rmse"),
        (0.9, {"energy": 0.12}, "energy_rmse"),
        (20, {"energy": 0.12}, "energy_rmse"),
        (0.9, {"virial": 5}, "virial_rmse"),
    ],
)
def test_a_large_error_on_held_out_frames_fails(split, force_rms, errors, quantity):
    found = objections(fitted("train", force_rms), fitted(split, force_rms, **errors))
    assert found == [(f"{split.capitalize()} set", quantity, "failed")]


def test_predicting_no_force_fails_on_phonon_data_and_a_general_potential_may_err_as_much_there():
    assert objections(fitted("train", 0.049, force=-0.049)) == [("Train set", "force_rmse", "failed")]
    assert objections(fitted("train", 0.9, force=0.1), fitted("test", 0.049, force=0.049)) == []


def test_the_liquids_of_the_demo_pass():
    assert objections(fitted("train", 0.866), fitted("test", 0.524, 0.163, 0.0263, 0.0646)) == []


def test_a_tolerance_that_is_set_is_absolute():
    sets = fitted("train", 1), fitted("test", 1, force=0.5)
    assert objections(*sets, force_rmse=0.6) == []
    assert objections(fitted("train", 1, force=0.06), force_rmse=0.05) == [("Train set", "force_rmse", "failed")]


def test_one_extreme_frame_fails_a_test_set_and_leaves_a_validation_set_open():
    train, errors = fitted("train", 1), [0.1, 0.1, 0.1, 4]
    assert objections(train, fitted("test", 1, errors)) == [("Test set", "force_rmse", "failed")]
    validation = fitted("validation", 1, errors)
    assert objections(train, validation) == [("Validation set", "force_rmse", "not judged")]
    assert objections(train, validation, fitted("test", 1)) == objections(train, validation, was_scored=True) == []


@pytest.mark.parametrize("frame", [DIMER, replace(CELL, weight=0)])
def test_dimers_and_frames_of_no_weight_do_not_count(frame):
    assert objections(fitted("train", 1), fitted("test", 1, [0.1, 9], [0, 2], frames=(CELL, frame))) == []


@pytest.mark.parametrize(("name", "model"), [("carbon", "nep_as_nep4.txt"), ("gete", "nep.txt"), ("cspbi3", "nep.txt")])
def test_published_potentials_pass_on_their_data(shared_data, name, model):
    frames = read_frames(shared_data / "sets" / name / "test.xyz")[::3]
    energies, forces = [], []
    for frame in frames:
        atoms = frame.to_atoms()
        atoms.calc = CPUNEP(str(shared_data / "sets" / name / model))
        energies.append([atoms.get_potential_energy() / len(frame), frame.energy / len(frame)])
        forces.append(np.hstack([atoms.get_forces(), frame.forces]))
    tables = {"energy": np.array(energies), "force": np.vstack(forces)}
    accuracy = measure_accuracy([PredictedSet(split, frames, tables) for split in ("train", "test")], tables)
    assert [each.status for each in judge_accuracy(accuracy, AccuracyTolerances())] == ["passed"] * 4
