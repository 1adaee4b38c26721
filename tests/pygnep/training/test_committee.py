"""A committee in one job, and the last fit that is made of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT

from pygnep import Frame, train
from pygnep.errors import OutOfTimeError
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.training.committee import train_committee
from pygnep.training.unlabelled import labelled_by, structures_near
from tests.builders import emt_frames, random_model
from tests.pygnep.training.support import calorine_force_rmse, write_folder

SIZES_OF_SETS = {"train": 10, "validation": 6, "test": 30}
SETS = {name: emt_frames(count, seed=count, rattle=0.12) for name, count in SIZES_OF_SETS.items()}
# From so few frames the members differ much, so the student wins clearly however the processor rounds.
FEW = SETS | {"train": emt_frames(4, seed=4, rattle=0.12)}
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


def refit(path, members, teachers=True, sets=SETS, **options):
    files = [str(members[0] / f"seed_{seed}" / "nep.txt") for seed in SEEDS]
    keywords = {"epoch": 40, "initial_model": files[0], "refit": 1, "teachers": files if teachers else []}
    return train(write_folder(path, keywords, **sets), device="cpu", threads=1, **options)


@pytest.fixture(scope="module")
def teachers(tmp_path_factory):
    path = tmp_path_factory.mktemp("teachers")
    return path, committee_in(path, SIZES | {"epoch": 40}, sets=FEW)


@pytest.fixture(scope="module")
def student(tmp_path_factory, teachers):
    path = tmp_path_factory.mktemp("student")
    return path, refit(path, teachers, sets=FEW)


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


def test_the_student_beats_every_teacher_on_frames_that_none_has_seen(teachers, student):
    path, result = student
    assert result["refit"]["student"]["kept"]
    error = calorine_force_rmse(path / "nep.txt", FEW["test"])
    assert error == pytest.approx(result["errors"]["test"]["force_rmse"], 1e-3)
    assert error < 0.95 * min(member["errors"]["test"]["force_rmse"] for member in teachers[1])


def test_made_frames_are_in_no_table_and_no_count(student):
    path, result = student
    assert result["frames"] == {name: len(frames) for name, frames in FEW.items()}
    assert len(np.loadtxt(path / "energy_train.out")) == len(FEW["train"])
    assert calorine_force_rmse(path / "nep.txt", FEW["train"]) == pytest.approx(
        result["errors"]["train"]["force_rmse"], 1e-2
    )


def test_the_validation_errors_are_those_of_a_fit_that_has_not_seen_the_labels(teachers, student, tmp_path):
    changed = FEW | {"validation": [replace(frame, forces=1.01 * frame.forces) for frame in FEW["validation"]]}
    assert refit(tmp_path, teachers, sets=changed)["refit"]["validation_of"] == "student"
    ours, theirs = (np.loadtxt(path / "force_validation.out")[:, :3] for path in (student[0], tmp_path))
    assert np.array_equal(ours, theirs)
    assert (tmp_path / "nep.txt").read_bytes() != (student[0] / "nep.txt").read_bytes()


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
