"""``weight_by_force`` and ``final_boost``, and when a search takes them."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from pygnep import NEPCalculator, train
from pygnep.training.defaults import architecture_of, for_model, with_defaults
from pygnep.training.labelled import LabelledSet
from pygnep.training.loss import make_batches, make_targets
from pygnep.training.search.trials import Trials
from pygnep.training.settings import TrainSettings
from pygnep.training.splitting import choose_held_out, make_folds
from tests.builders import label_with
from tests.pygnep.training.support import write_folder

COPPER = bulk("Cu", a=3.59, cubic=True)
GUESS = {"architecture": "auto", "search_effort": 0, "epoch": 2}


def strained(strain):
    atoms = COPPER.copy()
    atoms.set_cell(atoms.cell @ (np.eye(3) + (strain + strain.T) / 2), scale_atoms=True)
    return atoms


def cells(rattles):
    rng, frames = np.random.default_rng(0), []
    for rattle in rattles:
        atoms = strained(rng.normal(0, 0.01 + rattle / 10, (3, 3)))
        atoms.rattle(rattle, rng=rng)
        frames.append(label_with(EMT(), atoms))
    return frames


MIXED, HOT = cells(np.geomspace(0.005, 0.15, 30)), cells([0.2] * 8)


def as_set(frames):
    return LabelledSet(architecture_of(TrainSettings(), ["Cu"]), frames, "float64")


def test_frames_weigh_by_their_forces_times_their_own_weight():
    sizes_and_weights = [(0, 1), (0.25, 1), (0.25, 2), (9, 1)]
    data = as_set([replace(HOT[0], forces=np.full((4, 3), size), weight=own) for size, own in sizes_and_weights])
    targets = make_targets(TrainSettings(weight_by_force=1), data, np.zeros(1), "float64")
    expected = np.array([3, 1, 2, 0.3]) / np.mean([3, 1, 1, 0.3])
    assert targets.force_weight == pytest.approx(np.repeat(expected, 4))
    expected = np.array([9, 1, 2, 0.09]) / np.mean([9, 1, 1, 0.09])
    assert targets.virial_weight == pytest.approx(expected)
    assert targets.energy_weight == pytest.approx(expected)


@pytest.mark.parametrize("precise", [0, 1])
def test_a_precise_fit_keeps_its_last_epoch_whatever_an_odd_validation_frame_says(tmp_path, precise):
    odd = replace(HOT[0], forces=0.6 * HOT[0].forces)
    keywords = {"cutoff": [5, 4], "epoch": 30, "lambda_e": 0, "lambda_v": 0, "weight_by_force": precise}
    result = train(write_folder(tmp_path, keywords, train=MIXED, validation=[odd]), device="cpu", threads=1)
    assert result["best_epoch"] in ([30] if precise else range(1, 15))


@pytest.mark.parametrize(("epoch", "growth"), [(0, [1, 1, 1]), (50, [1, 1, 1]), (65, [4, 1, 2]), (80, [16, 1, 4])])
def test_the_boost_raises_the_weights_of_energy_and_virial_late_in_the_fit(epoch, growth):
    boosted, plain = (
        make_batches(TrainSettings(epoch=100, final_boost=boost), as_set(HOT[:1]), np.arange(1), epoch)[0].factors
        for boost in ([16, 4], [1, 1])
    )
    assert np.divide(boosted, plain) == pytest.approx(growth)


def test_a_crushed_frame_is_never_held_out_but_a_hot_set_has_none():
    crushed, hot = ([replace(frame, forces=40 * frame.forces) for frame in part] for part in (HOT[:3], HOT))
    held = {index for seed in range(20) for index in choose_held_out([*crushed, *MIXED], 0.3, seed, trajectories=True)}
    assert min(held) == 3 == min(map(min, make_folds([*crushed, *MIXED], 4, seed=1)))
    assert sum(map(len, make_folds(hot, 4, seed=1))) >= len(hot) - 1


def test_a_warm_start_has_the_rate_of_the_fit_that_it_continues():
    asked, chosen = TrainSettings(architecture="auto"), {"weight_by_force": 1}
    assert for_model(asked, chosen)["start_lr"] == with_defaults(TrainSettings(**chosen), HOT).start_lr == 0.01


@pytest.mark.parametrize(
    ("frames", "keywords", "boost"),
    [
        (MIXED, {}, [20, 1]),
        (cells([0.06] * 8), {}, [20, 1]),
        (HOT, {}, [1, 1]),
        (MIXED, {"architecture": "fixed"}, [1, 1]),
        (MIXED, {"lambda_e": 3}, [1, 1]),
        (MIXED, {"final_boost": [2, 3]}, [2, 3]),
        (MIXED, {"loss_weighting": "gpumd"}, [1, 1]),
    ],
)
def test_cold_frames_get_a_boost_unless_the_user_set_the_loss(tmp_path, frames, keywords, boost):
    settings = train(write_folder(tmp_path, GUESS | keywords, train=frames), device="cpu", threads=1)["settings"]
    assert settings["final_boost"] == boost


def searched(path, frames):
    model = {"cutoff": [5, 4], "n_max": [4, 4], "basis_size": [8, 8], "l_max": 4, "neuron": 20, "zbl_fitted": 1}
    result = train(write_folder(path, {"architecture": "auto"} | model, train=frames), device="cpu", threads=1)
    (trial,) = (row for row in result["search"]["trials"] if row["kind"] == "precise fit")
    assert result["settings"]["weight_decay"] == (0 if trial["kept"] else 0.01)
    assert trial["kept"] == result["settings"]["weight_by_force"] == (result["epochs"] > 150)
    return trial


@pytest.mark.slow
def test_a_small_set_trains_long_and_gives_the_elastic_constants_of_its_reference(tmp_path):
    assert searched(tmp_path, MIXED)["kept"]

    def stiffness(calculator):
        strain = np.array([[0.005, 0, 0], [0, 0, 0.005], [0, 0, 0]])
        return (calculator.get_stress(strained(strain)) - calculator.get_stress(strained(-strain)))[[0, 1, 3]]

    assert stiffness(NEPCalculator(tmp_path / "nep.txt", device="cpu")) == pytest.approx(stiffness(EMT()), rel=0.06)


@pytest.mark.slow
def test_models_are_compared_under_the_loss_that_they_will_be_fitted_with(tmp_path, monkeypatch):
    losses, run = {}, Trials.run

    def recorded(self, candidates, folds):
        for each in candidates:
            losses.setdefault(tuple(each.keywords["cutoff"]), set()).add(each.keywords.get("weight_by_force", 0))
        run(self, candidates, folds)

    monkeypatch.setattr(Trials, "run", recorded)
    model = {"n_max": [4, 4], "basis_size": [8, 8], "l_max": 4, "neuron": 20, "zbl_fitted": 1}
    folder = write_folder(tmp_path, {"architecture": "auto"} | model, train=MIXED)
    assert train(folder, device="cpu", threads=1)["settings"]["weight_by_force"]
    first, *others = losses.values()
    assert first == {0, 1}
    assert others == [{1}] * len(others) != []


@pytest.mark.slow
def test_noisy_labels_are_not_fitted_long(tmp_path):
    rng = np.random.default_rng(1)
    noisy = [replace(frame, forces=frame.forces + rng.normal(0, 0.1, (4, 3))) for frame in MIXED]
    assert not searched(tmp_path, noisy)["kept"]
