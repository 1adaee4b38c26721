"""Foreground runs that are interrupted or die."""

import json
import os
import signal
import subprocess

import pytest
from aiida import orm

from aiida_gnep import local_cp2k_code, run_locally
from aiida_gnep.calculations import codes
from aiida_gnep.cli import run as run_command
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.reuse import find_labels
from aiida_gnep.labelling.automatic import decide
from aiida_gnep.labelling.engine import get_engine
from aiida_gnep.operations.schedulers import cancel_jobs
from aiida_gnep.workflows.label import LabelWorkChain
from aiida_gnep.workflows.processes import active_processes, process_tree
from pygnep.errors import InputError
from tests.aiida_gnep.labelling.support import strained
from tests.aiida_gnep.labelling.test_cp2k_runs import ROUGH, SKEWED, STRAIN
from tests.aiida_gnep.operations.support import Gate, cli, wait_for, write_campaign


def real_cp2k():
    try:
        return local_cp2k_code().filepath_executable
    except InputError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("CP2K is not installed")


def test_ctrl_c_keeps_a_dft_label_that_aiida_had_not_seen(tmp_path, script_code, request):
    gate = Gate(tmp_path / "gate", real_cp2k())
    request.addfinalizer(gate.close_down)
    structures = DatasetData.from_frames([strained(SKEWED, k * STRAIN) for k in (7, 8)])
    builder = LabelWorkChain.get_builder_from_protocol(script_code(gate.script), structures, "cp2k", "fast", ROUGH)
    seen = []

    def interrupt(node):
        # The engine stands still while this runs, so it cannot learn that the first job has ended.
        if not seen and gate.count("pid") == 2:
            seen.append(node)
            gate.open(0)
            wait_for(lambda: len(gate.alive()) == 1)
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run_locally(builder, interrupt)
    assert seen[0].is_killed
    assert not gate.alive()
    assert not active_processes(seen[0])
    keys = [key for entry in process_tree(seen[0]) if entry.labeller is entry for key in entry.node.inputs.job["keys"]]
    assert (len(keys), gate.count("computed")) == (2, 1)
    settings = decide(builder.settings.get_dict(), structures.get_frames())
    assert len(find_labels(keys, get_engine(settings).level)) == 1


def test_a_run_that_dies_is_continued_and_its_jobs_are_not_repeated(
    tmp_path, script_code, aiida_config, aiida_profile, monkeypatch, request
):
    gate = Gate(tmp_path / "gate")
    request.addfinalizer(gate.close_down)
    command = ["run", write_campaign(tmp_path, script_code(gate.script).uuid, 71, batches=2), "--out", tmp_path / "out"]
    run = subprocess.Popen(
        [codes.installed_script("aiida-gnep"), *command, "--profile", aiida_profile.name],
        env={**os.environ, "AIIDA_PATH": aiida_config.dirpath},
        stderr=subprocess.PIPE,
        text=True,
    )
    request.addfinalizer(run.kill)
    wait_for(lambda: run.poll() is not None or gate.count("pid") == 2)
    pk = json.loads(cli("status", "--json")[1])["campaigns"][-1]["id"]

    def status(pk):
        return json.loads(cli("status", pk, "--json")[1])

    wait_for(lambda: [job["state"] for job in status(pk)["jobs"]["active"]] == ["running"] * 2)
    assert (status(pk)["state"], status(pk)["steps"], status(pk)["problems"]) == ("running", ["label_train_set"], [])
    for refused in (cli(*command, "--continue", pk), cli("cancel", pk)):
        assert refused[0] == 2
        assert f"process {run.pid} on" in refused[2]

    run.kill()
    assert "[REPORT]" not in run.communicate()[1]
    assert status(pk)["state"] == "abandoned"
    assert cli("status", pk, "--wait")[0] == 1
    assert f"--continue {pk}" in cli("doctor")[1]

    # One job ends while nobody is there, and the other is still running when the campaign is continued.
    gate.open(0)
    wait_for(lambda: len(gate.alive()) == 1)
    say = run_command.say
    monkeypatch.setattr(run_command, "say", lambda *args, **kwargs: (gate.open(), say(*args, **kwargs)))
    exit_status, _, log = cli(*command, "--continue", pk)
    assert exit_status == 0, log
    assert f"campaign {pk} left running (1)" in log
    assert (gate.count("pid"), gate.count("computed")) == (2, 2)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert sum(dataset["frames"] for dataset in summary["datasets"].values()) == 6
    assert status(summary["uuid"])["continues"] == status(pk)["uuid"]
    assert status(pk)["state"] == "cancelled"
    assert all(entry.node.is_sealed for entry in process_tree(orm.load_node(pk)))


def test_a_job_id_that_has_gone_to_another_program_is_not_killed(local_computer, tmp_path):
    job = orm.CalcJobNode(computer=local_computer)
    job.set_option("submit_script_filename", "_aiidasubmit.sh")
    (folder := tmp_path / "a'; b $(c)").mkdir()
    job.set_remote_workdir(str(folder))
    with (
        subprocess.Popen(["sleep", "600"], cwd=tmp_path) as other,
        subprocess.Popen(["sleep", "600"], cwd=folder) as ours,
    ):
        for process in (other, ours):
            job.set_job_id(process.pid)
            assert cancel_jobs([job]) == []
        other.kill()
        ours.kill()
    assert (other.returncode, ours.returncode) == (-signal.SIGKILL, -signal.SIGTERM)
