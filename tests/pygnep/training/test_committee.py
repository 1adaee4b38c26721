"""A committee in one job, and the refit that is made of it."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT

from pygnep import Frame, train
from pygnep.active.rounds import best_first
from pygnep.errors import OutOfTimeError
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.training.committee import train_committee
from pygnep.training.unlabelled import labelled_by, structures_near
from tests.builders import emt_frames, random_model
from tests.pygnep.training.support import calorine_force_rmse, write_folder

SIZES_OF_SETS = {"train": 10, "validation": 6, "test": 30}
DRAWS = [
    {name: emt_frames(count, seed=count + 100 * draw, rattle=0.12) for name, count in SIZES_OF_SETS.items()}
    for draw in range(6)
]
SETS = DRAWS[0]
SIZES = {"cutoff": [5, 4], "n_max": [4, 3], "l_max": 2, "neuron": 12, "zbl_fitted": 1}
SEEDS = (1, 2, 3)


def committee_in(path, keywords, threads=2, sets=SETS, **request):
    write_folder(path, keywords, **sets)
    request = {"format_version": 1, "seeds": SEEDS, "fit": True, "search": None, "drop_outgrown": False} | request
    (path / "committee.json").write_text(json.dumps(request))
    train_committee(path, "cpu", threads, None)
    return [json.loads((path / f"seed_{seed}" / "result.json").read_text()) for seed in request["seeds"]]


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    path = tmp_path_factory.mktemp("committee")
    return path, committee_in(path, SIZES | {"epoch": 40})


def refit(path, members, teachers=True, sets=SETS, start=1, **options):
    files = [str(members[0] / f"seed_{seed}" / "nep.txt") for seed in SEEDS]
    keywords = {
        "epoch": 40,
        "initial_model": files[SEEDS.index(start)],
        "refit": 1,
        "teachers": files if teachers else [],
    }
    return train(write_folder(path, keywords, **sets), device="cpu", threads=1, **options)


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    """For each draw of the data, a committee and the refit of its best member with all members as teachers."""
    found = []
    for sets in DRAWS:
        folder, path = tmp_path_factory.mktemp("teachers"), tmp_path_factory.mktemp("student")
        teachers = folder, committee_in(folder, SIZES | {"epoch": 40}, sets=sets)
        options = {
            "members": teachers,
            "sets": sets,
            "start": best_first(dict(zip(SEEDS, teachers[1], strict=True)))[0],
        }
        found.append(SimpleNamespace(path=path, result=refit(path, **options), options=options, **options))
    return found


@pytest.fixture(scope="module")
def student(trials):
    """The trial whose student was kept by the widest margin."""
    facts = [trial.result["refit"]["student"] for trial in trials]
    return trials[np.argmin([each["score"] / each["teachers_score"] for each in facts])]


def test_each_member_is_what_a_job_of_its_own_would_give(members, tmp_path):
    train(write_folder(tmp_path, SIZES | {"epoch": 40, "seed": 2}, **SETS), device="cpu", threads=1)
    assert (tmp_path / "nep.txt").read_bytes() == (members[0] / "seed_2" / "nep.txt").read_bytes()
    assert len({result["validation_score"] for result in members[1]}) == 3


def test_members_go_on_from_their_own_start_unless_a_new_choice_has_outgrown_it(members, tmp_path):
    (tmp_path / "initial_2.txt").write_text(format_nep(random_model(["Cu", "Au"], 1)))
    automatic = {"architecture": "auto", "search_effort": 0, "epoch": 1}
    for drop, starts in ((False, [None, "initial_2.txt"]), (True, [None, None])):
        results = committee_in(tmp_path, automatic, seeds=[1, 2], drop_outgrown=drop)
        assert [result["settings"]["initial_model"] for result in results] == starts


def test_half_of_the_members_can_start_from_a_prior(members, tmp_path):
    search = {"keywords": SIZES | {"neuron": 5, "epoch": 1}, "prior": {"alone": False, "share": 0.5}}
    results = committee_in(tmp_path, {"prior": str(members[0] / "seed_1" / "nep.txt")}, seeds=[4, 5], search=search)
    assert [result["settings"]["neuron"] for result in results] == [12, 5]


def test_a_student_is_kept_only_if_it_beats_the_median_teacher_on_the_validation_frames(trials):
    for trial in trials:
        facts, median = trial.result["refit"]["student"], np.median([m["validation_score"] for m in trial.members[1]])
        assert facts["teachers_score"] == pytest.approx(median, 1e-3)
        assert facts["kept"] == (facts["score"] < facts["teachers_score"])
        assert trial.result["refit"]["validation_of"] == ("student" if facts["kept"] else "initial_model")


def test_on_average_teachers_improve_a_refit_on_frames_that_no_fit_has_seen(trials, tmp_path):
    """A single draw may go either way, and so may the comparison with the luckiest teacher."""
    ratios = []
    for index, trial in enumerate(trials):
        error = calorine_force_rmse(trial.path / "nep.txt", trial.sets["test"])
        assert error == pytest.approx(trial.result["errors"]["test"]["force_rmse"], 1e-3)
        others = (
            trial.members[1][SEEDS.index(trial.start)],
            refit(tmp_path / str(index), teachers=False, **trial.options),
        )
        ratios.append([error / other["errors"]["test"]["force_rmse"] for other in others])
    to_best_member, to_plain_refit = np.exp(np.log(ratios).mean(axis=0))
    assert to_best_member < 1 and to_plain_refit < 1


def test_made_frames_are_in_no_table_and_no_count(student):
    assert student.result["refit"]["student"]["kept"]
    assert student.result["frames"] == SIZES_OF_SETS
    assert len(np.loadtxt(student.path / "energy_train.out")) == SIZES_OF_SETS["train"]
    error = calorine_force_rmse(student.path / "nep.txt", student.sets["train"])
    assert error == pytest.approx(student.result["errors"]["train"]["force_rmse"], 1e-2)


def test_the_validation_errors_are_those_of_a_fit_that_has_not_seen_the_labels(student, tmp_path):
    changed = [replace(frame, forces=1.01 * frame.forces) for frame in student.sets["validation"]]
    result = refit(tmp_path, student.members, sets=student.sets | {"validation": changed}, start=student.start)
    assert result["refit"]["validation_of"] == "student"
    ours, theirs = (np.loadtxt(path / "force_validation.out")[:, :3] for path in (student.path, tmp_path))
    assert np.array_equal(ours, theirs)
    assert (tmp_path / "nep.txt").read_bytes() != (student.path / "nep.txt").read_bytes()


def test_a_plain_refit_learns_the_validation_frames_and_can_be_resumed(members, tmp_path):
    result = refit(tmp_path / "whole", members, teachers=False)
    before = members[1][0]["errors"]["validation"]["force_rmse"]
    assert result["errors"]["validation"]["force_rmse"] == pytest.approx(before, 1e-4)
    assert calorine_force_rmse(tmp_path / "whole" / "nep.txt", SETS["validation"]) < 0.8 * before
    with pytest.raises(OutOfTimeError):
        refit(tmp_path / "parts", members, teachers=False, max_seconds=0)
    refit(tmp_path / "parts", members, teachers=False, resume=True)
    assert (tmp_path / "parts" / "nep.txt").read_bytes() == (tmp_path / "whole" / "nep.txt").read_bytes()


def test_a_student_that_measures_worse_is_dropped(members, tmp_path):
    """One bad teacher spoils the mean, but not the middle score."""
    good = read_nep(members[0] / "seed_1" / "nep.txt")
    (tmp_path / "bad.txt").write_text(format_nep(replace(good, offsets=good.offsets + 1, scaler=3 * good.scaler)))
    files = [str(members[0] / f"seed_{seed}" / "nep.txt") for seed in (1, 2)]
    keywords = {"epoch": 3, "initial_model": files[0], "refit": 1, "teachers": [*files, "bad.txt"]}
    result = train(write_folder(tmp_path, keywords, **SETS), device="cpu", threads=1)
    assert (result["refit"]["student"]["kept"], result["refit"]["validation_of"]) == (False, "initial_model")


def test_made_structures_are_about_as_hot_as_the_data_and_carry_the_teachers_mean(members):
    models = [read_nep(members[0] / f"seed_{seed}" / "nep.txt") for seed in SEEDS]
    cluster = molecule("N2")
    cluster.symbols, cluster.positions = "CuAu", 2.2 * cluster.positions
    frames = [*SETS["train"], Frame.from_atoms(cluster)]
    made = labelled_by(models, structures_near(frames, models[0], 800, np.random.default_rng(1), 1), 1)
    assert 600 < sum(map(len, made)) < 1000
    true = np.concatenate([EMT().get_forces(frame.to_atoms()) for frame in made])
    assert 0.7 < true.std() / np.concatenate([frame.forces for frame in SETS["train"]]).std() < 2.5
    assert (np.concatenate([frame.forces for frame in made]) - true).std() < 0.3 * true.std()
    assert {frame.virial is None for frame in made if not frame.pbc.any()} == {True}
