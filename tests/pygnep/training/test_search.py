"""``architecture auto`` and ``prior``."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, molecule
from click.testing import CliRunner

from pygnep import Frame, train
from pygnep.cli import main
from pygnep.errors import InputError, OutOfTimeError
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.potentials import model_problems
from pygnep.training.inputs import CHECKED_FILE
from pygnep.training.search.space import Shells, first_cutoffs
from pygnep.training.search.trials import Comparison
from tests.builders import emt_frames, random_model
from tests.pygnep.training.support import calorine_force_rmse, write_folder

FRAMES, UNSEEN = emt_frames(12, seed=1), emt_frames(20, seed=2)
QUICK = {"architecture": "auto", "search_effort": 0.01}
GUESS = {"architecture": "auto", "search_effort": 0, "epoch": 20}


def fit(path, keywords, threads=1, sets=None, **options):
    write_folder(path, keywords, **({"train": FRAMES, "test": UNSEEN} | (sets or {})))
    return train(path, device="cpu", threads=threads, **options)


@pytest.fixture(scope="module")
def chosen(tmp_path_factory):
    path = tmp_path_factory.mktemp("auto")
    return path, fit(path, QUICK)


def test_the_choice_beats_the_defaults_and_loads_in_calorine_and_the_oldest_gpumd(chosen, tmp_path):
    path, result = chosen
    plain = fit(tmp_path, {"epoch": result["epochs"]})
    assert calorine_force_rmse(path / "nep.txt", UNSEEN) == pytest.approx(result["errors"]["test"]["force_rmse"], 1e-3)
    assert result["errors"]["test"]["force_rmse"] < 0.7 * plain["errors"]["test"]["force_rmse"]
    assert not list(model_problems(read_nep(path / "nep.txt").architecture, Version.parse("4.0"), None))
    assert not {"search", "refit"} & plain.keys()
    assert plain["settings"]["architecture"] == "fixed"


def test_the_record_has_every_part_that_was_tried_and_the_fit_takes_its_keywords(chosen):
    path, result = chosen
    search = json.loads((path / "search.json").read_text())
    assert search == result["search"]
    kinds = {"first guess", "cutoffs", "sizes", "many-body terms", "repulsion", "loss", "epochs"}
    assert {trial["kind"] for trial in search["trials"]} == kinds
    assert all(result["settings"][keyword] == value for keyword, value in search["keywords"].items())


def test_neither_the_threads_nor_the_validation_and_test_labels_change_the_choice(chosen, tmp_path):
    wrong = [replace(frame, forces=-frame.forces) for frame in UNSEEN]
    (tmp_path / CHECKED_FILE).touch()
    other = fit(tmp_path, QUICK, threads=2, sets={"validation": wrong[:5], "test": wrong[5:]})
    assert other["search"] == chosen[1]["search"]
    assert other["best_epoch"] == other["epochs"]


def test_keywords_that_are_set_are_kept(tmp_path):
    given = {"cutoff": [4.4, 3.6], "n_max": [3, 2], "neuron": 5, "l_max": [2], "zbl": 1.8, "lambda_f": 1, "epoch": 3}
    result = fit(tmp_path, QUICK | given)
    assert {keyword: result["settings"][keyword] for keyword in given} == given
    assert result["search"]["keywords"].keys() == {"basis_size", "weight_decay"}
    assert read_nep(tmp_path / "nep.txt").architecture.zbl.outer == 1.8


def test_the_cost_of_a_force_call_can_be_capped(chosen, tmp_path):
    cap = chosen[1]["search"]["cost"] / 3
    assert fit(tmp_path, GUESS | {"max_cost": cap})["search"]["cost"] <= cap
    with pytest.raises(InputError, match=r"max_cost is 0\.001, but the cheapest model costs"):
        fit(tmp_path, GUESS | {"max_cost": 0.001})


def test_the_first_cutoffs_follow_the_neighbour_shells():
    def cutoffs(atoms):
        return first_cutoffs(Shells([Frame.from_atoms(atoms)]))

    # In fcc the 30th neighbour is in the third shell, and the 52nd in the fourth.
    assert cutoffs(bulk("Cu", a=3.6)) == pytest.approx(1.05 * 3.6 * np.sqrt([2, 1.5]), abs=0.15)
    assert cutoffs(bulk("Cs", "bcc", a=6.1)) == [8.5, 7.0]
    assert cutoffs(molecule("H2O")) == [3.5, 3.0]


def test_a_win_on_one_odd_frame_or_with_worse_forces_is_no_win():
    assert Comparison(0.9, 0.01, 0.9).upper_bound(1.5) < 1
    assert Comparison(0.9, 0.1, 0.9).upper_bound(1.5) > 1
    assert Comparison(0.9, 0.01, 1.2).upper_bound(1.5) > 1


def test_a_prior_is_used_only_if_it_measures_better(tmp_path):
    teacher = tmp_path / "teacher"
    many = emt_frames(60, seed=3, elements=("Ni", "Cu", "Au"))
    fit(teacher, GUESS | {"cutoff": [5, 4], "n_max": [4, 3], "neuron": 12, "epoch": 30}, sets={"train": many})
    noise = random_model(["Cu", "Au"], 1)
    (tmp_path / "noise.txt").write_text(format_nep(replace(noise, parameters=5 * noise.parameters)))

    few, short = {"train": FRAMES[:5]}, GUESS | {"epoch": 5}
    alone, helped, misled = (
        fit(tmp_path / str(number), short | prior, sets=few)
        for number, prior in enumerate(({}, {"prior": "../teacher/nep.txt"}, {"prior": "../noise.txt"}))
    )
    assert helped["search"]["prior"]["alone"]
    assert helped["errors"]["test"]["force_rmse"] < 0.8 * alone["errors"]["test"]["force_rmse"]
    assert read_nep(tmp_path / "1" / "nep.txt").architecture.elements == ("Cu", "Au")
    assert misled["search"]["prior"] == {"alone": False, "share": 0}
    assert (tmp_path / "2" / "nep.txt").read_bytes() == (tmp_path / "0" / "nep.txt").read_bytes()


def test_a_time_limit_cuts_the_search_short_and_a_resumed_run_keeps_that_choice(tmp_path):
    with pytest.raises(OutOfTimeError):
        fit(tmp_path, QUICK, max_seconds=0)
    (tmp_path / "search.json").unlink()
    result = train(tmp_path, device="cpu", threads=1, resume=True)
    assert result["search"]["fits"] == 0
    assert any("cut short" in notice for notice in result["notices"])


def test_one_frame_gets_a_first_guess(tmp_path):
    result = fit(tmp_path, QUICK | {"epoch": 2}, sets={"train": [f for f in FRAMES if len(set(f.numbers)) == 2][:1]})
    assert (result["search"]["fits"], result["status"]) == (0, "finished")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("architecture automatic", "line 1: architecture: the value should be 'fixed' or 'auto'"),
        ("zbl 2\nzbl_fitted 1", "line 2: zbl_fitted: it takes the place of 'zbl'"),
        ("prior copper.txt", "copper.txt has no Au"),
        ("prior both.txt\ninitial_model both.txt", "line 2: initial_model: it is always used"),
        ("prior both.txt\nneuron 99", "'neuron' differs from both.txt"),
        ("prior nep.txt", "training overwrites nep.txt"),
        ("prior none.txt", "none.txt"),
        ("refit 1", "line 1: refit: it needs 'initial_model'"),
        ("teachers both.txt both.txt", "line 1: teachers: give two potentials or more, and the keyword 'refit 1'"),
    ],
)
def test_keywords_that_do_not_go_together_are_named(tmp_path, lines, message):
    write_folder(tmp_path, {}, train=FRAMES)
    for name, elements in (("copper", ["Cu"]), ("both", ["Cu", "Au"])):
        (tmp_path / f"{name}.txt").write_text(format_nep(random_model(elements, 1)))
    (tmp_path / "gnep.in").write_text(lines + "\n")
    result = CliRunner().invoke(main, ["train", str(tmp_path)])
    assert result.exit_code == 2
    assert message in result.output
