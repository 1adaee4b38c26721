"""Frames that were made to teach a property weigh more, and are seen more often."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.emt import EMT

from pygnep import NEPCalculator, read_frames, train
from pygnep.formats.nep_txt import read_nep
from pygnep.training.loss import make_batches, make_targets
from pygnep.training.search.space import PRECISE_LOSS, Shells, first_cutoffs
from pygnep.training.settings import TrainSettings
from pygnep.training.unlabelled import labelled_by
from pygnep.validation.vacancies import VacancyTolerances
from tests.builders import label_with
from tests.pygnep.training.support import write_folder
from tests.pygnep.training.test_precise_loss import COPPER, as_set, cells

HOT = cells([0.2] * 40)


def aimed(frame, what="force_constants", **changes):
    return replace(frame, info={"teaches": what}, **changes)


def shaken(seed):
    atoms = COPPER.copy()
    atoms.rattle(0.02, seed=seed)
    return label_with(EMT(), atoms)


def epoch_weights(settings, frames):
    """Returns each frame's visits, and its weights of energy, forces and virial summed over an epoch."""
    data = as_set(frames)
    batches = make_batches(settings, data, np.random.default_rng(0).permutation(len(frames)))
    assert all(len(set(batch.frames)) == len(batch.frames) for batch in batches)
    visits = np.bincount(np.concatenate([batch.frames for batch in batches]))
    targets = make_targets(settings, data, np.zeros(1), "float64")
    return visits, visits * np.array([targets.energy_weight, targets.force_weight[::4], targets.virial_weight])


def test_the_weight_of_an_aimed_frame_is_spread_over_the_epoch():
    frames = [aimed(HOT[0], forces=np.full((4, 3), 0.2)), aimed(HOT[1], "stiffness", weight=2), *HOT[2:]]
    visits, weights = epoch_weights(TrainSettings(batch=2, final_boost=[1, 10]), frames)
    assert visits.tolist() == [10, 10, *[1] * 38]
    assert np.allclose(weights[:, :3].T, [[1, 16 / 0.2**2, 1], [2, 200, 300], [1, 1, 1]])
    assert epoch_weights(TrainSettings(batch=10), frames)[0].max() == 4


def test_small_stresses_weigh_more():
    strained = [aimed(HOT[0], "stiffness", virial=np.full((3, 3), 4 * virial)) for virial in (0.2, 0.025, 0)]
    assert epoch_weights(TrainSettings(), [*strained, *HOT[1:]])[1][2, :3] == pytest.approx([1500, 6000, 37500])


def test_beside_aimed_frames_the_forces_of_a_hot_frame_weigh_fully():
    frames = [aimed(shaken(1), "defect_energy"), shaken(2), *HOT]
    _, (energy, forces, _) = epoch_weights(TrainSettings(weight_by_force=1), frames)
    assert forces[1:] == pytest.approx(1)
    assert energy[1] > 10 * energy[2:].max()


def test_the_whole_energy_of_a_defect_counts():
    _, weights = epoch_weights(TrainSettings(final_boost=[4, 1]), [aimed(HOT[0], "defect_energy"), *HOT[1:]])
    assert weights[:, 0] == pytest.approx([2 * 4**2 / 4, 1, 1])


@pytest.mark.parametrize(
    ("keywords", "what"), [({"recipe": "paper"}, "stiffness"), ({"loss_weighting": "gpumd"}, "stiffness"), ({}, "more")]
)
def test_published_losses_and_other_words_aim_at_nothing(keywords, what):
    settings = TrainSettings(**keywords)
    marked, plain = (epoch_weights(settings, [first, *HOT[1:]]) for first in (aimed(HOT[0], what), HOT[0]))
    assert all(map(np.array_equal, marked, plain))


def test_aimed_frames_teach_force_constants_in_spite_of_noisy_hot_frames(tmp_path):
    rng, cold, test = np.random.default_rng(1), [shaken(seed) for seed in (1, 2)], shaken(3)
    noisy = [replace(frame, forces=frame.forces + rng.normal(0, 0.3, (4, 3))) for frame in HOT]

    def error(name, frames):
        folder = write_folder(tmp_path / name, {"cutoff": [5, 4], "epoch": 100}, train=[*noisy, *frames])
        train(folder, device="cpu", threads=1)
        forces = NEPCalculator(folder / "nep.txt", device="cpu").get_forces(test.to_atoms())
        return np.linalg.norm(forces - test.forces) / np.linalg.norm(test.forces)

    assert error("aimed", map(aimed, cold)) < min(0.02, error("plain", cold) / 2)


def test_a_made_frame_is_not_aimed(emt_potential):
    (made,) = labelled_by([read_nep(emt_potential)], [aimed(HOT[0])], threads=1)
    assert "teaches" not in made.info


def test_a_search_neither_shrinks_nor_shortens_a_fit_with_aimed_frames(tmp_path):
    keywords = {"architecture": "auto", "zbl": 2, "lambda_f": 2, "search_effort": 0.1}
    result = train(write_folder(tmp_path, keywords, train=[*HOT[:12], aimed(HOT[12])]), device="cpu", threads=1)
    guess, *changes = (row["change"] for row in result["search"]["trials"])
    assert (guess["n_max"], guess["l_max"]) == ([8, 8], [4, 2, 1])
    assert guess["cutoff"] == pytest.approx(np.multiply(first_cutoffs(Shells(HOT[:13])), [1.15, 1]), abs=0.05)
    for key in ("cutoff", "n_max", "l_max"):
        assert np.greater_equal([change[key] for change in changes if key in change], guess[key]).all()
    assert result["epochs"] == 150


@pytest.mark.slow
def test_cp2ks_vacancy_in_silicon_is_learnt_although_small_cells_give_a_lower_energy(tmp_path):
    labels = read_frames(Path(__file__).parents[3] / "examples" / "silicon" / "labels.xyz")
    perfect, vacancy = (frame for frame in labels if "check" in frame.info)
    frames = [
        aimed(frame, "defect_energy") if frame.info.get("config_type") == "vacancies" else frame
        for frame in labels
        if "check" not in frame.info
    ]
    keywords = {"architecture": "auto", "search_effort": 0, "validation_fraction": 0}
    # A campaign's search chooses these for this set.
    keywords |= {"lambda_e": 5, "lambda_v": 0.25, "l_max": [4, 2, 1], "epoch": 770, **PRECISE_LOSS}
    train(write_folder(tmp_path, keywords, train=frames), device="cpu", threads=1)
    energy_of = NEPCalculator(tmp_path / "nep.txt", device="cpu").get_potential_energy
    perfect_miss, vacancy_miss = (energy_of(frame.to_atoms()) - frame.energy for frame in (perfect, vacancy))
    assert abs(vacancy_miss - perfect_miss * len(vacancy) / len(perfect)) < VacancyTolerances().vacancy_energy
