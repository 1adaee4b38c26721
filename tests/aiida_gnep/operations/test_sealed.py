"""Campaigns with processes that AiiDA can no longer move. VASP's case is with its engine's tests."""

import json
from pathlib import Path

import pytest
from aiida import orm

from aiida_gnep.campaign.builder import campaign_builder
from aiida_gnep.campaign.file import read_campaign
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.workflows.label import LabelWorkChain
from aiida_gnep.workflows.processes import process_tree
from tests.aiida_gnep.labelling.support import strained
from tests.aiida_gnep.labelling.test_cp2k_runs import ROUGH, SKEWED, STRAIN
from tests.aiida_gnep.operations import support
from tests.aiida_gnep.operations.support import Gate, cli, jobs_below, wait_for, write_campaign


def test_a_sealed_campaign_is_cancelled_continued_and_cleaned(tmp_path, script_code, request):
    gate = Gate(tmp_path / "gate")
    request.addfinalizer(gate.close_down)
    path = write_campaign(tmp_path, script_code(gate.script).uuid, 72, batches=2)
    path.write_text(json.dumps({**json.loads(path.read_text()), "compute": {"clean_workdir": True}}))
    campaign = read_campaign(path)
    root = support.run_until_it_dies(campaign_builder(campaign, read_nodes(campaign)), support.with_scheduler(2))
    gate.open()
    wait_for(lambda: gate.count("computed") == 2 and not gate.alive())
    sealed, spoilt = jobs_below(root)
    spoilt.set_checkpoint("not a checkpoint")
    for node in (root, sealed, sealed.caller):
        node.seal()

    status = json.loads(cli("status", root.pk, "--json")[1])
    assert (status["state"], f"aiida-gnep cancel {root.pk}" in status["problems"][0]) == ("abandoned", True)
    assert cli("cancel", root.pk)[0] == 0
    assert all(entry.node.is_terminated and entry.node.is_sealed for entry in process_tree(root))

    exit_status, _, log = cli("run", path, "--out", tmp_path / "out", "--continue", root.pk)
    assert exit_status == 0, log
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (gate.count("pid"), sum(dataset["frames"] for dataset in summary["datasets"].values())) == (2, 6)
    jobs = jobs_below(orm.load_node(summary["uuid"]))
    assert jobs
    assert all(job.outputs.remote_folder.is_cleaned and not Path(job.get_remote_workdir()).exists() for job in jobs)
    assert Path(sealed.get_remote_workdir()).exists()


def test_cp2k_s_output_is_fetched_and_read_without_its_processes(tmp_path, script_code, cp2k_code, request):
    gate = Gate(tmp_path / "gate", cp2k_code.filepath_executable)
    request.addfinalizer(gate.close_down)
    structures = DatasetData.from_frames([strained(SKEWED, 10 * STRAIN)])
    builder = LabelWorkChain.get_builder_from_protocol(script_code(gate.script), structures, "cp2k", "fast", ROUGH)
    frame = support.check_that_sealed_processes_give_up_their_label(builder, gate)
    printed = orm.load_node(frame.info["calculation"]).outputs.output_parameters["energy"]
    assert frame.energy == pytest.approx(27.211386 * printed)
