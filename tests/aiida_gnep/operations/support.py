"""Labelling jobs that a test can hold up and count."""

import json
import shlex
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import psutil
from aiida.engine import Process, Runner
from aiida.engine.persistence import get_object_loader
from aiida.manage import get_manager
from click.testing import CliRunner
from plumpy import LoadSaveContext

from aiida_gnep.calculations.codes import pygnep_executable
from aiida_gnep.cli import main
from aiida_gnep.operations.ending import wind_up
from aiida_gnep.operations.foreground import StopSignals, stop_stepping
from aiida_gnep.operations.running import run_locally
from aiida_gnep.profile import use_local_runner
from aiida_gnep.workflows.processes import process_tree
from pygnep.formats.extxyz.files import write_extxyz
from tests.builders import emt_frames

NAME = "a'; b $(touch injected) <script> [red]\x1b[2J"
TRAINING = {
    "seeds": 1,
    "cutoff": [4.5, 3.5],
    "n_max": [2, 1],
    "basis_size": [4, 3],
    "l_max": 2,
    "neuron": 4,
    "epoch": 2,
}


class Gate:
    """A wrapper whose jobs are numbered as they start, and wait until their number is let through."""

    def __init__(self, folder, executable=None):
        self.folder = folder
        folder.mkdir()
        here, program = shlex.quote(str(folder)), shlex.quote(str(executable or pygnep_executable()))
        self.script = f"""
            number=0; until mkdir {here}/$number 2>/dev/null; do number=$((number + 1)); done
            echo $$ > {here}/$number/pid.new; mv {here}/$number/pid.new {here}/$number/pid
            until [ -e {here}/open_$number -o -e {here}/open_all ]; do sleep 0.2; done
            {program} "$@" && touch {here}/$number/computed
        """

    def open(self, which="all"):
        (self.folder / f"open_{which}").touch()

    def count(self, event):
        return len(list(self.folder.glob(f"*/{event}")))

    def alive(self):
        found = []
        for path in self.folder.glob("*/pid"):
            try:
                process = psutil.Process(int(path.read_text()))
                if process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
            except psutil.NoSuchProcess:
                pass
        return found

    def close_down(self):
        for process in self.alive():
            process.kill()


def write_campaign(folder, code, seed, batches):
    """``batches`` labelling jobs of three structures, two at a time, and then the shortest of trainings."""
    frames = emt_frames(3 * batches, seed=seed, repeat=(1, 1, 1))
    write_extxyz(folder / f"{seed}.xyz", [replace(frame, energy=None, forces=None, virial=None) for frame in frames])
    content = {
        "name": NAME,
        "data": {"train": f"{seed}.xyz"},
        "reference": {"code": code, "overrides": {"batch_size": 3}, "max_concurrent": 2},
        "training": TRAINING,
        "validation": {"stability": False, "dimers": False},
    }
    path = Path(folder, f"{seed}.yaml")
    path.write_text(json.dumps(content))
    return path


def cli(*words):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    return result.exit_code, result.stdout, result.stderr


def wait_for(condition):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(1)


def run_until_it_dies(builder, is_time):
    """Runs a process here, and leaves it and all below it as a worker would that is killed once ``is_time(node)``."""
    use_local_runner()
    node = get_manager().get_runner().schedule(builder)
    run_until(lambda: node.is_terminated or is_time(node))
    stop_stepping()
    use_local_runner()
    return node


def run_until(is_done):
    deadline = time.monotonic() + 600
    with StopSignals() as signals:
        signals.run_until(lambda: is_done() or time.monotonic() > deadline)
    assert is_done()


def jobs_below(node):
    return [entry.node for entry in process_tree(node) if entry.is_job]


def with_scheduler(count):
    return lambda node: sum(job.get_scheduler_state() is not None for job in jobs_below(node)) == count


def check_that_repeated_steps_start_nothing(builder, gate):
    """Each work chain above one job is put back to before it submitted, as if its worker had died just after."""
    before, submit = {}, Runner.submit

    def submit_and_note(runner, *args, **kwargs):
        caller = Process.current().node
        before.setdefault(caller.pk, caller.checkpoint)
        return submit(runner, *args, **kwargs)

    with mock.patch.object(Runner, "submit", submit_and_note):
        root = run_until_it_dies(builder, with_scheduler(1))
    started = [entry.node for entry in process_tree(root) if not entry.is_function]
    assert len(before) == len(started) - 1
    runner = get_manager().get_runner()
    for node in started:
        node.set_checkpoint(before.get(node.pk, node.checkpoint))
    context = LoadSaveContext(runner=runner, loader=get_object_loader())
    for node in started:
        runner.loop.create_task(runner.persister.load_checkpoint(node.pk).unbundle(context).step_until_terminated())
    gate.open()
    run_until(lambda: root.is_terminated)
    assert root.is_finished_ok, root.exit_message
    assert [entry.pk for entry in process_tree(root) if not entry.is_function] == [node.pk for node in started]
    assert (gate.count("pid"), root.outputs.summary["computed"]) == (1, 1)


def check_that_sealed_processes_give_up_their_label(builder, gate):
    """The job ends on its computer, but nothing can be resumed that would fetch or read its output."""
    root = run_until_it_dies(builder, with_scheduler(1))
    for entry in process_tree(root):
        entry.node.seal()
    with StopSignals() as signals:
        assert wind_up(root, signals, on_wait=lambda _: gate.open()) == []
    assert all(entry.node.is_terminated for entry in process_tree(root))
    again = run_locally(builder)
    assert (again.outputs.summary["reused"], gate.count("pid"), jobs_below(again)) == (1, 1, [])
    return again.outputs.dataset.get_frames()[0]
