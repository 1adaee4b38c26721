"""A small loop with EMT from a crystal alone, and a second campaign that goes on from it."""

import json
import os
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from aiida import orm
from ase.calculators.emt import EMT
from click.testing import CliRunner

from aiida_gnep import run_locally, write_results
from aiida_gnep.calculations.simulate import load_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import frame_key
from aiida_gnep.queries import describe, export_potential, find_potentials
from aiida_gnep.workflows.round_steps import make_cells
from aiida_gnep.workflows.tree import called_by_label
from pygnep import Frame, NEPCalculator, read_frames
from pygnep.cli import main
from pygnep.errors import InputError
from pygnep.structures.starting import Recipe, starting_structures
from tests.builders import emt_frames

FURTHER = {"active_learning": {"iterations": 3, "temperatures": [500, 700], "pressures": 0, "force_tolerance": 1}}
IN_A_NEW_PROFILE = """
import json, sys
from aiida.plugins import WorkflowFactory
from aiida.tools.archive import import_archive
from aiida_gnep.data.reuse import find_labels
from aiida_gnep.labelling.engine import engine_of
from aiida_gnep.labelling.plan import plan_tasks
from aiida_gnep.profile import load_or_create_profile

load_or_create_profile()
import_archive("shared/provenance.aiida")
changes = {"active_learning": {"temperatures": 1500}}
builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(continues=sys.argv[1], overrides=changes)
assert builder.committee.code.computer.is_configured and builder.reference.code.computer.is_configured
engine = engine_of(builder.reference)
keys = {task.key for task in plan_tasks(engine, builder.structures.get_frames(), False)[0].values()}
to_label = len(keys - set(find_labels(keys, engine.level)))
hot = builder.active_learning.settings["temperatures"]
print(json.dumps([builder.committee.parameters.get_dict(), builder.previous.train_set.uuid, hot, to_label]))
"""


@pytest.fixture(scope="module")
def test_set(aiida_profile, loop_folder):
    """One of its frames is also among the starting structures."""
    shared = starting_structures(read_frames(loop_folder / "alloy.cif")[0], Recipe(atoms=8))[15]
    return DatasetData.from_frames([shared, *(Frame.from_atoms(f.to_atoms()) for f in emt_frames(2, seed=5))])


@pytest.fixture(scope="module")
def first(small_loop, test_set):
    node = run_locally(small_loop(test_set=test_set))
    assert node.is_finished_ok, node.exception or node.exit_message
    return node


@pytest.fixture(scope="module")
def second(small_loop, test_set, first):
    node = run_locally(small_loop(FURTHER, test_set=test_set, continues=first))
    assert node.is_finished_ok, node.exception or node.exit_message
    return node


def keys(dataset):
    return [frame_key(frame) for frame in dataset.get_frames()]


def committees(*campaigns):
    return [node for each in campaigns for label, node in called_by_label(each).items() if label.endswith("committee")]


def test_the_loop_stops_when_its_budget_is_spent_and_validates(first, tmp_path):
    history = first.outputs.history
    start, explored = history["rounds"]
    assert history["stop"]["reason"] == "budget"
    assert explored["labelling"] == {"labelled": 6, "computed": 6, "reused": 0, "failed": 0}
    assert explored["training"]["frames"] == start["training"]["frames"] + 6
    assert explored["training"]["potential"] == first.outputs.potential.uuid
    assert (start["verdict"], explored["verdict"]) == (None, first.outputs.validation.verdict["verdict"])
    assert write_results(first, tmp_path)["active_learning"]["stop"] == history["stop"]


def test_the_score_is_that_of_the_old_potential_on_the_new_frames(first):
    start, explored = first.outputs.history["rounds"]
    old = NEPCalculator(orm.load_node(start["training"]["potential"]).get_model(), device="cpu")
    atoms = [frame.to_atoms() for frame in called_by_label(first)["round_1_select"].outputs.batch.get_frames()]
    forces = np.array([old.get_forces(each) - EMT().get_forces(each) for each in atoms])
    energies = np.array([(old.get_potential_energy(each) - EMT().get_potential_energy(each)) / 8 for each in atoms])
    assert explored["score"]["force_rmse"] == pytest.approx(np.sqrt(np.mean(forces**2)), rel=1e-3)
    assert explored["score"]["energy_rmse"] == pytest.approx(np.sqrt(np.mean(energies**2)), rel=1e-3)
    assert 0 <= explored["score"]["coverage"] <= 1


def test_each_member_starts_from_its_own_forerunner(first, second):
    trained = committees(first, second)
    assert len(trained) == 4
    taken_over = trained.pop(2)
    assert dict(taken_over.outputs.members) == dict(trained[1].outputs.members) and not taken_over.called
    for before, after in pairwise(trained):
        for seed, member in after.outputs.members.items():
            assert describe(member)["warm_start"][0]["uuid"] == before.outputs.members[seed].uuid


def test_a_round_is_two_jobs_beside_its_labels_and_only_the_last_potential_is_refitted(first):
    jobs = {
        label: [job.process_label for job in (step, *step.called_descendants) if isinstance(job, orm.CalcJobNode)]
        for label, step in called_by_label(first).items()
        if label.startswith("round_") and not label.endswith("label")
    }
    assert {label: kinds for label, kinds in jobs.items() if kinds} == {
        "round_0_committee": ["CommitteeCalculation"],
        "round_1_select": ["SelectCalculation"],
        "round_1_committee": ["CommitteeCalculation", "TrainCalculation"],
    }
    assert len(load_results(called_by_label(first)["round_1_select"].outputs.results)) == 1


def test_no_test_frame_and_no_held_out_frame_is_ever_trained_on(first, second, test_set):
    trained = committees(first, second)
    fitted, held_out = ({key for c in trained for key in keys(c.outputs[n])} for n in ("train_set", "validation_set"))
    assert not fitted & held_out
    assert not (fitted | held_out) & set(keys(test_set))
    assert keys(test_set)[0] in keys(first.inputs.structures)
    assert "test frames" in first.outputs.history["rounds"][0]["notices"][0]


def test_a_continued_campaign_keeps_every_label_and_computes_none_again(first, second):
    kept = second.outputs.committee
    frames = keys(kept.train_set) + keys(kept.validation_set)
    assert set(keys(first.outputs.committee.train_set)) < set(frames)
    assert len(set(frames)) == len(frames)
    jobs = [job for c in (first, second) for job in c.called_descendants if job.process_label == "AseLabelCalculation"]
    computed = [key for job in jobs for key in keys(job.inputs.structures)]
    assert len(set(computed)) == len(computed)


def test_it_converges_only_on_a_round_under_the_new_conditions(first, second):
    history = second.outputs.history
    assert history["stop"]["reason"] == "converged"
    assert [each["campaign"] for each in history["rounds"]] == [first.uuid] * 2 + [second.uuid] * 2
    last = history["rounds"][-1]
    assert [run["name"] for run in last["exploration"]["runs"]] == [f"structure 1 at {t} K, 0 GPa" for t in (500, 700)]
    assert (last["selection"]["spot_check"], last["selection"]["selected"]) == (True, 3)


def test_the_report_marks_the_round_that_took_over(second, tmp_path):
    write_results(second, tmp_path)
    assert (tmp_path / "report.html").read_text().count("<td>continued</td>") == 1


def test_going_on_needs_budget_the_loop_and_a_test_set_that_was_not_seen(first, small_loop):
    with pytest.raises(InputError, match="1 are done"):
        small_loop(continues=first)
    with pytest.raises(InputError, match="Add the active_learning block"):
        small_loop({"active_learning": None, "reference": {"crystals": "alloy.cif"}}, continues=first)
    with pytest.raises(InputError, match="was in the training data"):
        small_loop(FURTHER, test_set=first.outputs.committee.validation_set, continues=first)
    with pytest.raises(InputError, match="different levels of theory"):
        small_loop(FURTHER | {"reference": {"calculator": "lj"}}, continues=first)


def test_the_structure_leads_to_both_potentials(first, second):
    source = first.inputs.active_learning.structures
    query = orm.QueryBuilder().append(DatasetData, filters={"id": source.pk}, tag="source")
    plain = set(query.append(PotentialData, with_ancestors="source", project="uuid").all(flat=True))
    assert {first.outputs.potential.uuid, second.outputs.potential.uuid} <= plain
    assert {record["uuid"] for record in find_potentials(structure=source)} == plain
    assert first.outputs.potential.label == "NEP for Cu-Au, round 1, refit"


def test_a_colleague_with_the_archive_goes_on_from_the_node_with_every_label(first, tmp_path):
    export_potential(first, tmp_path / "shared")
    command = [sys.executable, "-c", IN_A_NEW_PROFILE, first.uuid]
    environment = os.environ | {"AIIDA_PATH": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    expected = [first.inputs.committee.parameters.get_dict(), first.outputs.committee.train_set.uuid, [1500], 0]
    assert json.loads(done.stdout.splitlines()[-1]) == expected


def test_another_architecture_is_trained_afresh_on_the_same_data(first, small_loop):
    builder = small_loop(FURTHER | {"training": {"neuron": 9}}, continues=first)
    assert builder.previous.train_set.uuid == first.outputs.committee.train_set.uuid
    assert not dict(builder.previous.members)


def test_results_and_export_carry_the_same_range(first, tmp_path):
    write_results(first, tmp_path / "results")
    export_potential(first.pk, tmp_path / "export")
    written, exported = ((tmp_path / name / "nep.range.json").read_text() for name in ("results", "export"))
    assert written == exported
    assert json.loads(written)["members"] == [member.get_text() for _, member in sorted(first.outputs.members.items())]


def test_a_continued_campaign_takes_cells_from_doubtful_frames(first, small_loop, test_set, tmp_path):
    write_results(first, tmp_path)
    crushed = first.inputs.active_learning.structures.get_frames()[0].to_atoms() * 4
    crushed.set_cell(0.88 * crushed.cell, scale_atoms=True)
    crushed.rattle(0.08)
    crushed.write(tmp_path / "large.xyz")
    nep, large, out, cells = (str(tmp_path / name) for name in ("nep.txt", "large.xyz", "out.xyz", "cells.xyz"))
    assert "outside" in CliRunner().invoke(main, ["predict", nep, large, "-o", out, "--doubtful", cells]).output

    def continued(candidates):
        loop = {"iterations": 2, "candidates": candidates}
        return small_loop({"active_learning": loop}, test_set=test_set, continues=first)

    with pytest.raises(InputError, match="has 256 atoms"):
        continued(large)
    loop = continued(cells).active_learning
    made = make_cells(loop.settings, structures=loop.structures, candidates=loop.candidates)
    assert keys(made)[-1] == frame_key(read_frames(cells)[0])
