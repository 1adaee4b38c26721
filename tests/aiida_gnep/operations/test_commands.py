"""What `status`, `doctor` and `run` say, for campaigns and codes that are set up without running anything."""

import io
import json
import logging
import uuid
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState
from aiida.engine.utils import exponential_backoff_retry
from aiida.manage import get_manager

from aiida_gnep import __version__
from aiida_gnep.calculations import codes
from aiida_gnep.calculations.codes import pygnep_executable
from aiida_gnep.calculations.options import require_plain_words
from aiida_gnep.cli import run as run_command
from aiida_gnep.cli.options import hide_engine_log
from aiida_gnep.cli.progress import CampaignProgress
from aiida_gnep.operations import code_checks, daemon
from aiida_gnep.operations.campaigns import make_way
from aiida_gnep.operations.status import problems_of, status_of
from aiida_gnep.queries.identifiers import find_campaign
from aiida_gnep.workflows.processes import process_tree
from aiida_gnep.workflows.upgrade import end_after_upgrade
from pygnep.errors import InputError
from tests.aiida_gnep.operations.support import NAME, cli, write_campaign
from tests.pygnep.simulation.support import gpumd_command

HISTORY = {
    "format_version": 1,
    "stop": {"reason": "budget", "message": "The 1 round is spent."},
    "rounds": [
        {"round": 0, "training": {"frames": 12}},
        {
            "round": 1,
            "exploration": {"stable": False, "survived": 0.4},
            "labelling": {"labelled": 7, "computed": 5, "reused": 2, "failed": 1},
            "score": {"force_rmse": 0.123},
            "training": {"frames": 19},
            "verdict": "failed",
            "notices": ["A notice."],
        },
    ],
}
ROUND_1 = (
    "Round 1: MD lasted 40% of its time, 7 new labels (2 reused, 1 failed), "
    "force RMSE on them before training 123 meV/A, trained on 19 frames, verdict failed"
)


@pytest.fixture
def process(local_computer):
    """Makes the node of a process, by default a campaign's. None is left active for other tests to find."""
    made = []

    def make(state, caller=None, link=None, label="", node=None):
        node = node or orm.WorkChainNode(process_type=None if caller else "aiida.workflows:gnep.active_learning")
        node.label = label
        node.set_process_state(state)
        node.set_exit_status(0 if state == ProcessState.FINISHED else None)
        if caller:
            kind = LinkType.CALL_WORK if isinstance(node, orm.WorkChainNode) else LinkType.CALL_CALC
            node.base.links.add_incoming(caller, kind, link)
        made.append(node.store())
        return node

    yield make
    for node in made:
        if not node.is_terminated:
            node.set_process_state(ProcessState.KILLED)


@pytest.fixture
def finished(process):
    node = process(ProcessState.FINISHED, label=NAME)
    orm.Dict(HISTORY).store().base.links.add_incoming(node, LinkType.RETURN, "history")
    return node


def test_status_shows_the_rounds_and_keeps_the_name_as_text(finished):
    shown = NAME.replace("\x1b", "\\x1b")
    exit_status, output, _ = cli("status", finished.uuid[:8].upper())
    assert exit_status == 0
    assert output.splitlines()[0] == f"Campaign {finished.pk}: {shown}"
    assert f"{ROUND_1}\n  A notice.\nStopped (budget): The 1 round is spent.\n" in output
    assert cli("status")[1].splitlines()[-1].endswith(f"  {shown}")
    assert json.loads(cli("status", finished.pk, "--json")[1])["name"] == NAME


def test_progress_tells_each_round_once_after_its_steps(finished, process, capsys):
    for number in (0, 1):
        committee = process(ProcessState.FINISHED, finished, f"round_{number}_committee")
        process(ProcessState.FINISHED, committee, "seed_1")
    with CampaignProgress() as progress:
        progress.watch(finished)
        progress.watch(finished)
    expected = ["round 0 train seed 1: done", "Round 0: trained on 12 frames", "round 1 train seed 1: done", ROUND_1]
    assert capsys.readouterr().err.strip().splitlines() == expected


def test_a_campaign_is_found_by_a_name_that_only_it_has(process):
    first, second, third = (process(ProcessState.KILLED, label=name) for name in ("twin", "twin", "only child"))
    orm.Int(1, label="only child").store()
    assert find_campaign("only child").pk == third.pk
    for identifier, clue in (
        ("twin", f"(pk {first.pk},"),
        ("twin", f"(pk {second.pk},"),
        ("only chlid", "'only child'"),
        ("9" * 30, "status"),
    ):
        exit_status, _, log = cli("status", identifier)
        assert (exit_status, clue in log) == (2, True)


def test_a_campaign_that_a_script_may_be_running_has_to_be_cancelled_first(process, tmp_path, pygnep_code):
    node = process(ProcessState.WAITING)
    child = process(ProcessState.CREATED, node, "label_train_set")
    campaign = write_campaign(tmp_path, pygnep_code.uuid, 91, batches=1)
    exit_status, _, log = cli("run", campaign, "--out", tmp_path / "out", "--continue", node.pk)
    assert (exit_status, f"aiida-gnep cancel {node.pk}" in log) == (2, True)
    assert cli("cancel", node.pk)[0] == 0
    assert node.is_killed
    assert child.is_killed


def test_a_new_campaign_is_told_of_its_namesake_that_an_upgrade_cut_short(process, capsys):
    node = orm.WorkChainNode(process_type="aiida.workflows:gnep.campaign")
    node.base.attributes.set("version", {"plugin": "0.0.1"})
    end_after_upgrade(process(ProcessState.WAITING, label="cut short", node=node))
    run_command._name_outdated("another")
    assert capsys.readouterr().err == ""
    run_command._name_outdated("cut short")
    assert f"--continue {node.pk}" in capsys.readouterr().err


def test_a_paused_job_is_named_with_its_cure(process, local_computer):
    node = process(ProcessState.WAITING)
    job = process(ProcessState.WAITING, node, "round_1_select", node=orm.CalcJobNode(computer=local_computer))
    job.pause()
    job.set_process_status("submit_calculation failed 5 times")
    (problem,) = problems_of(node, "running", process_tree(node))
    assert "failed 5 times" in problem
    assert f"verdi process play {job.pk}" in problem


def test_a_job_with_a_scheduler_id_has_been_submitted(process, local_computer):
    node = process(ProcessState.WAITING)
    job = process(ProcessState.WAITING, node, "round_1_select", node=orm.CalcJobNode(computer=local_computer))
    assert status_of(node)["jobs"]["active"][0]["state"] == "submitting"
    job.set_job_id("77")
    assert status_of(node)["jobs"]["active"][0]["state"] == "submitted"


@pytest.mark.parametrize("command", ["cancel", "continue"])
def test_every_state_that_a_crash_leaves_can_be_ended(process, local_computer, command):
    node = process(ProcessState.WAITING)
    job = process(ProcessState.RUNNING, node, "a", node=orm.CalcJobNode(computer=local_computer))
    job.set_exit_status(0)
    stateless, unsealed = process(None, node, "b"), process(ProcessState.FINISHED, node, "c")
    node.seal()
    job.seal()
    assert (cli("cancel", node.pk)[0] if command == "cancel" else len(make_way(node, print))) == 0
    assert (node.is_killed, job.is_finished_ok, stateless.is_killed, unsealed.is_sealed) == (True,) * 4


def test_a_failed_try_to_reach_a_computer_is_one_line(local_computer, capsys):
    logger, handler = logging.getLogger("aiida"), logging.StreamHandler(io.StringIO())
    logger.addHandler(handler)
    hide_engine_log()
    upload = mock.AsyncMock(side_effect=[OSError("Connection\nrefused"), None], __name__="do_upload")
    get_manager().get_runner().run_until_complete(exponential_backoff_retry(upload, 0, logger=logger))
    logger.removeHandler(handler)
    assert handler.stream.getvalue() == ""
    assert (
        capsys.readouterr().err.splitlines()[-1] == "Warning: a try to use a job's computer failed: Connection refused"
    )


def test_run_needs_a_folder_or_a_broker(tmp_path, pygnep_code):
    campaign = write_campaign(tmp_path, pygnep_code.uuid, 92, batches=1)
    for words, clue in (((), "--out"), (("--submit",), "configure-broker core.zeromq")):
        exit_status, _, log = cli("run", campaign, *words)
        assert (exit_status, clue in log) == (2, True)


@pytest.mark.parametrize("block", ["compute", "reference", "validation"])
@pytest.mark.parametrize("options", [{"queue_name": "a\ntouch b"}, {"resources": {"num_machine": 1}}])
def test_each_code_s_options_are_checked_before_any_job(block, options, tmp_path, pygnep_code):
    campaign = write_campaign(tmp_path, pygnep_code.uuid, 93, batches=1)
    content = json.loads(campaign.read_text())
    content.setdefault(block, {})["options"] = options
    campaign.write_text(json.dumps(content))
    exit_status, _, log = cli("run", campaign, "--out", tmp_path / "out")
    assert (exit_status, f"option {next(iter(options))}" in log) == (2, True)


@pytest.mark.parametrize("options", [{"scheduler_stdout": "$(c)"}, {"environment_variables": {"a; b": "1"}}])
def test_text_that_a_job_script_would_run_is_refused(options):
    with pytest.raises(InputError, match="letters, digits"):
        require_plain_words(options)


@pytest.fixture
def code_on(aiida_profile, tmp_path):
    """Makes a code on a computer of its own, and returns what the doctor finds about the two."""
    codes = []

    def check(executable, connect, scheduler="core.direct", poll=1, extras=None, **settings):
        names = {"label": uuid.uuid4().hex, "hostname": "localhost", "workdir": str(tmp_path)}
        computer = orm.Computer(**names, transport_type="core.local", scheduler_type=scheduler).store()
        computer.set_minimum_job_poll_interval(poll)
        computer.configure(safe_interval=0, use_login_shell=False)
        code = orm.InstalledCode(computer=computer, filepath_executable=str(executable), label="it", **settings).store()
        code.base.extras.set_many(extras or {})
        codes.append(code)
        found = {finding.subject: finding for finding in code_checks.check_computer(computer, [code], connect)}
        return found[f"code {code.full_label}"], found[f"computer {computer.label}"]

    yield check
    for code in codes:
        code.is_hidden = True


def test_the_doctor_runs_pygnep_with_its_modules_when_asked(code_on, tmp_path):
    modules = f"export PATH={pygnep_executable().parent}:$PATH"
    assert code_on("pygnep", False, prepend_text=modules)[0].status == "note"
    code, computer = code_on("pygnep", True, prepend_text=modules)
    assert (code.status, computer.status) == ("ok", "ok")
    assert code.message.endswith(__version__)

    (old := tmp_path / "pygnep a'; b").write_text("#!/bin/sh\necho pygnep, version 0.0.1\n")
    assert "Permission denied" in code_on(old, True)[0].message
    old.chmod(0o755)
    assert f"Install aiida-gnep {__version__} there" in code_on(old, True)[0].message


def test_the_doctor_checks_other_codes_and_schedulers(code_on):
    gpumd = {"default_calc_job_plugin": "gnep.gpumd"}
    code, computer = code_on("/bin/true", False, poll=600, extras={"gpumd_version": "3.9"}, **gpumd)
    assert (code.status, "gpumd_version is '3.9'" in code.message) == ("problem", True)
    assert "set_minimum_job_poll_interval" in computer.message
    code, computer = code_on("/no/such/cp2k.psmp", True, scheduler="core.lsf")
    assert (code.status, computer.status) == ("problem", "problem")
    assert "verdi computer test" in computer.message


def test_the_doctor_logs_in_without_the_broker_and_names_the_safe_interval(local_computer, monkeypatch):
    """core.ssh_async's own blocking calls, over a connection that is a stand-in."""

    async def succeed(*_, **__):
        return 0, "", ""

    for name in ("open", "close", "run"):
        monkeypatch.setattr(f"aiida.transports.plugins.async_backend._AsyncSSH.{name}", succeed)
    monkeypatch.setattr(get_manager(), "get_communicator", mock.Mock(side_effect=ConnectionError("no broker")))
    get_manager().reset_runner()
    computer = orm.Computer(uuid.uuid4().hex, "localhost", "", "core.ssh_async", "core.slurm", "/scratch").store()
    for seconds, status in ((15, "note"), (5, "ok")):
        computer.configure(safe_interval=seconds, use_login_shell=False)
        (finding,) = code_checks.check_computer(computer, [], connect=True)
        has_cure = "-n --no-use-login-shell --safe-interval 5" in finding.message
        assert (finding.status, has_cure) == (status, seconds > 5), finding.message


@pytest.mark.parametrize(
    ("setting", "log", "connect", "status", "said"),
    [
        (None, "dev", True, "problem", "GPUMD dev, but `gpumd_version` is taken to be 5."),
        ("5.0", "5.0", False, "ok", "GPUMD 5.0"),
        (None, "*  version 5.3  *\nCUDA Error:", False, "note", "set('gpumd_version', '5.3')"),
        (None, "*  version 4.8  *\nCUDA Error:", False, "problem", "set('gpumd_version', '4.8')"),
        ("dev", "*  version 5.6  *\nCUDA Error:", False, "ok", "GPUMD 5.6 or dev (only a GPU tells which"),
        ("dev", "*  version 5.6  *\nFinished running GPUMD.", False, "problem", "set('gpumd_version', '5.6')"),
        (None, "*  Version 3.9.5  *", False, "problem", "too old"),
        (None, "libcublas.so.12: no such file", False, "note", "no version here (libcublas"),
    ],
)
def test_the_doctor_asks_gpumd_for_its_version(code_on, tmp_path, monkeypatch, setting, log, connect, status, said):
    """A log that is only a version stands for the stand-in."""
    command = gpumd_command(log, real=False) if len(log) == 3 else f"echo '{log}'"
    (executable := tmp_path / "gpumd a'; b").write_text(f"#!/bin/sh\n{command}\n")
    executable.chmod(0o755)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    found = code_on(executable, connect, extras=setting and {"gpumd_version": setting})[0]
    assert (found.status, said in found.message) == (status, True), found.message
    assert not any(scratch.iterdir())


def test_a_computer_from_an_archive_is_not_taken_for_this_machine(local_computer):
    name, made = local_computer.label, None
    local_computer.label = "set aside"
    imported = orm.Computer(name, "localhost", "", "core.local", "core.direct", "/home/someone/else").store()
    try:
        made = codes.local_computer()
        assert made.get_workdir() == local_computer.get_workdir()
        assert not imported.is_configured
    finally:
        for computer in filter(None, (made, imported)):
            orm.Computer.collection.delete(computer.pk)
        local_computer.label = name


def test_nothing_is_submitted_to_a_daemon_that_runs_older_code(aiida_profile, monkeypatch):
    monkeypatch.setattr(daemon, "is_running", lambda: True)
    monkeypatch.setattr(daemon, "_supervisor", lambda: SimpleNamespace(create_time=lambda: 0))
    with pytest.raises(InputError, match=r"Nothing was submitted.*daemon restart"):
        run_command._submit(None, Path("results"))
