"""Which potentials a calculation went into, asked from both ends."""

import uuid
from dataclasses import replace

import pytest

from aiida_gnep import dataset_from_files
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.merge import merge_datasets
from aiida_gnep.queries import compare_potentials, describe
from pygnep import write_extxyz
from tests.aiida_gnep.queries.support import stored, uuids

pytestmark = pytest.mark.slow


def uses(job):
    return {record["uuid"]: record["use"] for record in describe(job)["potentials"]}


def use(train=0, validation=0):
    return {"train": train, "validation": validation, "warm_start_only": not train + validation}


def test_each_way_in_is_told_apart(make, cli):
    (job, label), (other_job, other) = make.dft(), make.dft()
    fitted = make.potential(merge_datasets([label, other]))
    validated = make.potential(other, validation=label)
    tested = make.potential(other, test=label)
    heir = make.potential(other, start=make.potential(other, start=fitted))
    make.potential(other, start=tested)

    found = uses(job)
    assert (found[fitted.uuid], found[validated.uuid], found[heir.uuid]) == (use(train=1), use(validation=1), use())
    assert len(found) == 4
    assert describe(job)["only_tested"] == [tested.uuid]
    assert uses(label) == found
    assert uuids(describe(tested)["calculations"]) == [other_job.uuid]
    assert describe(heir)["calculations"] == [
        {"uuid": job.uuid, "pk": job.pk, "engine": "cp2k", **use()},
        {"uuid": other_job.uuid, "pk": other_job.pk, "engine": "cp2k", **use(train=1)},
    ]
    assert "through the warm start only" in cli("show", job.pk)
    assert "through the warm start only: 1 CP2K calculation" in cli("show", heir.pk)


def test_fine_tuning_a_file_descends_from_the_potential_that_wrote_it(make):
    job, label = make.dft()
    first = make.potential(label)
    tuned = make.potential(stored(make.frames(1)), start=PotentialData.from_text(first.get_text()))
    assert uses(job) == {first.uuid: use(train=1), tuned.uuid: use()}
    assert uuids(describe(tuned)["warm_start"]) == [first.uuid]
    assert compare_potentials(tuned, first)["ancestor"] == "second"


def test_a_label_that_went_through_a_file_counts_unless_it_was_replaced(make, tmp_path):
    job, label = make.dft()
    (frame,) = label.get_frames()
    original = make.potential(label)
    write_extxyz(tmp_path / "copy.xyz", [frame])
    write_extxyz(tmp_path / "relabelled, twice.xyz", [replace(frame, energy=frame.energy + 1e-3)])
    copied, stale = (dataset_from_files(path) for path in sorted(tmp_path.glob("*.xyz")))
    faithful, other, heir = make.potential(copied), make.potential(stale), make.potential(stale, start=original)

    assert uses(job) == {original.uuid: use(train=1), faithful.uuid: use(train=1), heir.uuid: use()}
    assert (uuids(describe(faithful)["calculations"]), describe(faithful)["files"]) == ([job.uuid], [])
    assert describe(other)["calculations"] == []
    assert describe(other)["files"] == [{"name": "relabelled, twice.xyz", **use(train=1)}]
    assert describe(heir)["calculations"][0]["warm_start_only"]
    assert [compare_potentials(original, each)["frames"]["relabelled"] for each in (faithful, other)] == [0, 1]


def test_headers_that_name_no_calculation_of_this_profile(make):
    elsewhere = str(uuid.uuid4())
    names = (elsewhere, "scf", "%")
    frames = [replace(f, info={"calculation": n}) for f, n in zip(make.frames(3), names, strict=True)]
    answer = describe(make.potential(stored(frames)))
    assert (answer["calculations"], answer["absent_calculations"]) == ([], [elsewhere])
    assert answer["files"] == [{"name": "", **use(train=3)}]
