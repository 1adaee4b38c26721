"""A fit that has died, or learnt little, starts again or fails."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from click.testing import CliRunner

from pygnep import train
from pygnep.cli import main
from pygnep.errors import DivergedError, OutOfTimeError
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.training import defaults
from pygnep.training.committee import train_committee
from pygnep.training.inputs import CHECKED_FILE
from pygnep.training.phonon_data import rms_force
from tests.builders import emt_frames, label_with
from tests.pygnep.training.support import calorine_force_rmse, write_folder

FRAMES = emt_frames(30, seed=2, rattle=0.1)
SMALL = {"cutoff": [4.5, 4], "n_max": [3, 2], "l_max": 2, "neuron": 8, "epoch": 12}


@pytest.fixture(autouse=True)
def _trusted_labels(tmp_path):
    """The checks of the data would refuse some of these sets before any fit."""
    (tmp_path / CHECKED_FILE).touch()


def fit(path, keywords, frames=FRAMES, **options):
    return train(write_folder(path, keywords, train=frames), device="cpu", threads=1, **options)


def result_in(path):
    return json.loads((path / "result.json").read_text())


def shuffled_forces():
    rng = np.random.default_rng(0)
    return [replace(frame, forces=rng.permutation(frame.forces)) for frame in FRAMES]


@pytest.fixture(scope="module")
def dead_potential(emt_potential):
    model = read_nep(emt_potential)
    return format_nep(replace(model, scaler=1e7 * model.scaler))


@pytest.mark.parametrize(
    ("keywords", "frames"),
    [({}, shuffled_forces()), ({"start_lr": 1e-6}, FRAMES), ({"cutoff": [2.5, 2.5], "neuron": 1}, FRAMES)],
    ids=["labels of other atoms", "no rate", "no model"],
)
def test_a_fit_that_learns_little_fails_and_leaves_no_potential(tmp_path, keywords, frames):
    write_folder(tmp_path, SMALL | keywords, train=frames)
    outcome = CliRunner().invoke(main, ["train", str(tmp_path), "--device", "cpu", "--threads", "1"])
    assert outcome.exit_code == 5
    assert "has learnt little" in outcome.output
    assert result_in(tmp_path)["status"] == "failed"
    assert not (tmp_path / "nep.txt").exists()
    assert calorine_force_rmse(tmp_path / "nep.failed.txt", frames) > 0.4 * rms_force(frames)


def test_a_validation_set_that_holds_the_fit_back_is_named(tmp_path):
    opposite = [replace(frame, forces=-frame.forces) for frame in emt_frames(8, seed=5, rattle=0.1)]
    write_folder(tmp_path, {}, validation=opposite)
    with pytest.raises(DivergedError, match="validation frames are labelled like the others"):
        fit(tmp_path, SMALL | {"lambda_e": 0, "lambda_v": 0, "start_lr": 0.01})


def test_violent_dimers_do_not_condemn_a_fit_of_the_bulk(tmp_path):
    dimers = [label_with(EMT(), Atoms("Au2", [[0, 0, 0], [length, 0, 0]], cell=[20] * 3)) for length in (1.0, 1.1, 1.2)]
    frames = [*FRAMES, *(replace(frame, weight=1e-6) for frame in dimers)]
    result = fit(tmp_path, SMALL | {"epoch": 30}, frames)
    assert result["errors"]["train"]["force_mae"] > 0.5 * np.abs(np.concatenate([f.forces for f in frames])).mean()
    assert calorine_force_rmse(tmp_path / "nep.txt", FRAMES) < 0.5 * rms_force(FRAMES)


def test_a_run_that_was_asked_to_be_tiny_finishes_and_says_so(tmp_path):
    result = fit(tmp_path, SMALL | {"epoch": 1, "recipe": "paper"})
    assert result["status"] == "finished"
    assert any("only a trial run" in notice for notice in result["notices"])


@pytest.mark.parametrize("epoch", [1, 12])
def test_saturated_neurons_fail_however_short_the_run(tmp_path, dead_potential, epoch):
    (tmp_path / "start.txt").write_text(dead_potential)
    with pytest.raises(DivergedError, match=r"neurons are saturated.*remove initial_model"):
        fit(tmp_path, {"initial_model": "start.txt", "epoch": epoch})
    assert result_in(tmp_path)["status"] == "diverged"


def test_a_fit_that_fails_at_our_rate_starts_again_at_a_lower_one(tmp_path, monkeypatch):
    monkeypatch.setitem(defaults._RATES, "soap", 0.2)
    monkeypatch.setattr("pygnep.training.trainer.MOST_ROLLBACKS", 0)
    result = fit(tmp_path / "whole", SMALL)
    assert result["settings"]["start_lr"] == pytest.approx(0.02)
    assert np.loadtxt(tmp_path / "whole" / "loss.out")[:, 0].tolist() == list(range(1, 13))
    assert calorine_force_rmse(tmp_path / "whole" / "nep.txt", FRAMES) < 0.3 * rms_force(FRAMES)
    for _ in range(3):
        with pytest.raises(OutOfTimeError):
            fit(tmp_path / "parts", SMALL, resume=True, max_seconds=0)
    fit(tmp_path / "parts", SMALL, resume=True)
    assert (tmp_path / "parts" / "nep.txt").read_bytes() == (tmp_path / "whole" / "nep.txt").read_bytes()
    with pytest.raises(DivergedError):
        fit(tmp_path / "own", SMALL | {"start_lr": 0.2})


def committee_in(path, frames):
    write_folder(path, SMALL, train=frames)
    request = {"format_version": 1, "seeds": [1, 2], "fit": True, "search": None, "drop_outgrown": False}
    (path / "committee.json").write_text(json.dumps(request))
    train_committee(path, "cpu", 1, None)
    return [result_in(path / f"seed_{seed}") for seed in (1, 2)]


def test_members_that_learn_little_do_not_finish(tmp_path):
    assert [result["status"] for result in committee_in(tmp_path, shuffled_forces())] == ["failed", "failed"]
    assert not list(tmp_path.glob("seed_*/nep.txt"))


def test_a_member_does_not_go_on_from_a_dead_forerunner(tmp_path):
    fit(tmp_path / "first", SMALL)
    model = read_nep(tmp_path / "first" / "nep.txt")
    for seed, factor in ((1, 1), (2, 1e7)):
        (tmp_path / f"initial_{seed}.txt").write_text(format_nep(replace(model, scaler=factor * model.scaler)))
    results = committee_in(tmp_path, FRAMES)
    assert [result["settings"]["initial_model"] for result in results] == ["initial_1.txt", None]
    assert calorine_force_rmse(tmp_path / "seed_2" / "nep.txt", FRAMES) < 0.3 * rms_force(FRAMES)


def test_a_member_starts_afresh_if_one_new_frame_is_far_beyond_the_span_of_its_inputs(tmp_path):
    fit(tmp_path / "first", SMALL)
    (tmp_path / "initial_1.txt").write_bytes((tmp_path / "first" / "nep.txt").read_bytes())
    crushed = FRAMES[0].to_atoms()
    crushed.set_cell(0.6 * crushed.cell, scale_atoms=True)
    results = committee_in(tmp_path, [*FRAMES, replace(label_with(EMT(), crushed), weight=1e-6)])
    assert results[0]["settings"]["initial_model"] is None
