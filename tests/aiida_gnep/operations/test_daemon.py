"""A real daemon, in a profile that the first command makes."""

import json
import multiprocessing
import os
import subprocess
import threading
from concurrent.futures import ProcessPoolExecutor

import pytest

from aiida_gnep.calculations.codes import installed_script
from tests.aiida_gnep.operations import elsewhere, support
from tests.aiida_gnep.operations.support import NAME, Gate, wait_for, write_campaign


class Site:
    """Commands run in one other interpreter, which has its own AiiDA folder and no `verdi` on its PATH."""

    def __init__(self, folder, interpreter):
        self.folder, self.interpreter = folder, interpreter

    def call(self, function, *args):
        return self.interpreter.submit(elsewhere.call, function, *args).result()

    def cli(self, *words):
        return self.call(support.cli, *words)

    def status(self, *identifier):
        return json.loads(self.cli("status", *identifier, "--json")[1])

    def submit(self, name, seed):
        gate = Gate(self.folder / name)
        path = self.folder / f"{name}.sh"
        path.write_text(f"#!/bin/bash\n{gate.script}")
        path.chmod(0o755)
        campaign = write_campaign(self.folder, self.call(elsewhere.add_code, str(path), name), seed, batches=2)
        exit_status, output, log = self.cli("run", campaign, "--submit")
        assert exit_status == 0, log
        pk = self.status()["campaigns"][-1]["id"]
        assert f"aiida-gnep status {pk} --wait --out results" in output
        wait_for(lambda: gate.count("pid") == 2)
        return gate, campaign, pk


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    environment = {**os.environ, "AIIDA_PATH": str(folder)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AIIDA_PATH", str(folder))
        patch.setenv("PATH", os.defpath)
        interpreter = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        interpreter.submit(os.chdir, folder).result()
    with interpreter:
        yield Site(folder, interpreter)
    subprocess.run([installed_script("verdi"), "daemon", "stop"], env=environment, check=False)
    for gate in folder.glob("*/0"):
        (gate.parent / "open_all").touch()


def test_a_campaign_outlives_a_restart_that_loses_a_task(site):
    gate, campaign, pk = site.submit("restarted", 81)
    exit_status, _, log = site.cli("run", campaign, "--submit", "--continue", pk)
    assert (exit_status, "still running in the daemon" in log) == (2, True)
    assert site.cli("status", pk, "--out", "out")[0] == 1

    site.call(elsewhere.stop_daemon)
    stopped = site.status(pk)
    assert stopped["state"] == "waiting"
    assert "verdi daemon start" in stopped["problems"][0]
    # What happens to a process that is submitted just as the broker stops.
    lost = stopped["jobs"]["active"][0]["id"]
    tasks = [
        path
        for path in site.folder.rglob("tasks/*/*.json")
        if json.loads(path.read_text())["body"]["args"]["pid"] == lost
    ]
    (task,) = tasks
    task.unlink()
    gate.open()
    site.call(elsewhere.start_daemon)

    wait_for(lambda: not list(site.folder.rglob("tasks/*/*.json")))
    exit_status, output, log = site.cli("status", pk, "--wait", "--out", "out")
    assert exit_status == 0, log
    assert "Jobs: 4 done" in output  # two of labels, the committee and the refit
    assert (gate.count("pid"), gate.count("computed")) == (2, 2)
    assert json.loads((site.folder / "out" / "summary.json").read_text())["name"] == NAME
    assert not any("injected" in path.read_text() for path in site.folder.rglob("_aiidasubmit.sh"))


def test_cancel_leaves_no_job_and_keeps_the_finished_label(site):
    gate, _, pk = site.submit("cancelled", 82)
    gate.open(0)
    wait_for(lambda: len(gate.alive()) == 1)
    assert site.cli("cancel", pk)[0] == 0
    wait_for(lambda: not gate.alive())
    status = site.status(pk)
    assert (status["state"], status["problems"], gate.count("computed")) == ("cancelled", [], 1)
    assert status["jobs"] == {"done": 1, "failed": 0, "cancelled": 1, "active": []}
    assert "already ended" in site.cli("cancel", pk)[1]
    # A process that keeps its task would take up one of the worker's places for good.
    wait_for(lambda: not list(site.folder.rglob("tasks/*/*.json")))


def test_an_upgrade_ends_the_campaign_but_not_its_jobs(site):
    gate, campaign, pk = site.submit("upgraded", 83)
    wait_for(lambda: all(job["job_id"] for job in site.status(pk)["jobs"]["active"]))
    site.call(elsewhere.stop_daemon)
    site.call(elsewhere.ascribe_to_release, pk, "0.0.1")
    assert site.status(pk)["state"] == "outdated"
    site.call(elsewhere.start_daemon)
    wait_for(lambda: (status := site.status(pk))["state"] == "outdated" and not status["steps"])
    exit_status, output, log = site.cli("status", pk, "--wait")
    assert (exit_status, len(gate.alive())) == (1, 2)
    assert "Release 0.0.1 left it unfinished" in output
    assert f"--continue {pk}" in log

    threading.Timer(5, gate.open).start()
    exit_status, _, log = site.cli("run", campaign, "--out", "upgraded_out", "--continue", pk)
    assert exit_status == 0, log
    assert (gate.count("pid"), gate.count("computed"), site.status(pk)["problems"]) == (2, 2, [])


def test_the_doctor_finds_a_daemon_that_is_older_than_the_code(site):
    site.call(elsewhere.start_daemon)

    def finding(age):
        findings = json.loads(site.call(elsewhere.doctor_with_daemon_older_by, age))["findings"]
        return next(each for each in findings if each["subject"] == "daemon")

    assert finding(-1e9)["status"] == "ok"
    assert finding(1e9)["status"] == "problem"
    assert "verdi daemon restart" in finding(1e9)["message"]
