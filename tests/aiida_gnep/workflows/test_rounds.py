"""Rounds in which labelling or exploration fails, one with real CP2K, and one through GPUMD's files."""

from dataclasses import replace

import numpy as np
import pytest
from aiida import orm

from aiida_gnep import run_locally, write_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.queries import describe
from aiida_gnep.workflows.round_steps import score_labels
from aiida_gnep.workflows.tree import called_by_label
from pygnep import train
from pygnep.active.committee import CommitteePrediction
from pygnep.active.folder import pack_predictions
from tests.builders import emt_frames
from tests.pygnep.simulation.support import gpumd_command, gpumd_versions
from tests.pygnep.training.support import write_folder


def test_labels_are_scored_against_their_own_predictions_when_some_are_missing(aiida_profile):
    frames = emt_frames(4, seed=2)
    said = [
        CommitteePrediction(frame.energy, frame.forces + 0.1 * number, np.ones(8))
        for number, frame in enumerate(frames)
    ]
    scored = score_labels(
        orm.Dict({"calibration": None}),
        orm.ArrayData(pack_predictions(said)),
        orm.Dict({"failed": [{"index": 0}, {"index": 2}]}),
        DatasetData.from_frames(frames[1::2]),
    )
    assert scored["pairs"].get_array("error") == pytest.approx([0.1] * 8 + [0.3] * 8)


def test_two_rounds_with_no_label_stop_the_loop_and_keep_its_potential(small_loop, emt_set, script_code):
    broken = script_code("""echo '{"format_version": 1, "status": "input", "message": "no licence"}' > result.json""")
    changes = {"reference": {"code": broken.full_label}, "active_learning": {"iterations": 5, "seed": 7}}
    node = run_locally(small_loop(changes, train_set=emt_set))
    assert node.exit_status == 400
    assert "no licence" in node.exit_message
    history = node.outputs.history
    assert history["stop"]["reason"] == "stalled"
    first, second, last = (each["training"]["potential"] for each in history["rounds"])
    assert first == second
    assert (last, node.outputs.potential.refit) == (node.outputs.potential.uuid, "member")


def test_a_failed_exploration_hands_over_the_last_committee(small_loop, emt_set, script_code, tmp_path):
    builder = small_loop(train_set=emt_set)
    builder.active_learning.code = script_code(
        """echo '{"format_version": 1, "status": "device", "message": "no GPU"}' > result.json"""
    )
    node = run_locally(builder)
    assert node.exit_status == 430
    summary = write_results(node, tmp_path)
    assert summary["verdict"] == "incomplete"
    assert summary["active_learning"]["stop"] == {"reason": "failed", "message": "Exploration failed. no GPU"}


def test_a_round_explores_through_gpumd_and_can_train_afresh(small_loop, emt_set, script_code):
    (version,) = gpumd_versions("5.0")
    gpumd = script_code(f"exec {gpumd_command(version)}")
    gpumd.base.extras.set("gpumd_version", version)
    loop = {"gpumd": gpumd.full_label, "warm_start": False, "pressures": 0, "labels_per_iteration": 3}
    node = run_locally(small_loop({"active_learning": loop}, train_set=emt_set))
    assert node.is_finished_ok, node.exception or node.exit_message
    assert [job.process_label for job in called_by_label(node)["round_1_explore_0"].called] == ["GpumdCalculation"]
    explored = node.outputs.history["rounds"][1]
    assert (explored["selection"]["frames"], explored["score"]["frames"]) == (15, 3)
    assert not describe(node.outputs.members.seed_1)["warm_start"]


def test_a_prior_explores_before_there_is_a_committee(small_loop, tmp_path):
    keywords = {"cutoff": [4.5, 3.5], "n_max": [2, 2], "l_max": 2, "neuron": 6, "zbl": 2, "epoch": 30}
    # With another zero of energy, as a foreign potential has.
    shifted = [replace(f, energy=f.energy + 50 * len(f)) for f in emt_frames(40, seed=9, elements=("Ni", "Cu", "Au"))]
    train(write_folder(tmp_path, keywords, train=shifted), threads=1)
    node = run_locally(small_loop({"training": {"prior": str(tmp_path / "nep.txt"), "epoch": 4}}))
    assert node.is_finished_ok, node.exception or node.exit_message
    (only,) = node.outputs.history["rounds"]
    assert (only["selection"]["selected"], only["training"]["frames"]) == (6, 6 + 7)
    assert only["score"]["energy_rmse"] < 0.05
    assert called_by_label(node)["round_0_select"].inputs.potential.elements == ["Cu", "Au"]
    write_results(node, tmp_path / "out")
    assert "of the members start from it" in (tmp_path / "out" / "report.html").read_text()


def test_reference_dynamics_is_taken_over_only_for_the_same_conditions(small_loop, emt_set):
    def builder(temperature, **arguments):
        rdf = {"structure": "alloy.cif", "name": "hot", "temperature": temperature, "atoms": 32, "melt_time": 0}
        changes = {
            "active_learning": None,
            "training": {"seeds": 1},
            "reference": {"overrides": {"md": {"steps": 30, "equilibration": 5, "interval": 2}}},
            "validation": {"rdf": [rdf | {"time": 0.2, "frames": 10}]},
        }
        return small_loop(changes, train_set=emt_set, **arguments)

    node = run_locally(builder(600))
    trajectory = called_by_label(node)["reference_rdf_hot"].outputs.trajectory
    assert builder(600, continues=node).validation.rdf["hot"]["reference"].uuid == trajectory.uuid
    assert "reference" not in builder(700, continues=node).validation.rdf["hot"]
