"""Ends a process and all below it, leaving no job running and no computed label behind."""

import logging
import time
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.manage import get_manager
from aiida.schedulers import JobState
from kiwipy import UnroutableError

from aiida_gnep.internals import load_process
from aiida_gnep.operations import daemon
from aiida_gnep.operations.foreground import StopSignals, stop_stepping
from aiida_gnep.operations.salvage import salvage_labels
from aiida_gnep.operations.schedulers import cancel_jobs, has_started, job_states
from aiida_gnep.profile import use_local_runner
from aiida_gnep.workflows.processes import Entry, active_processes, close_process, process_tree
from aiida_gnep.workflows.revival import without_task

# Enough to open an SSH connection and fetch the output of jobs that have ended.
_COLLECT_SECONDS = 120
_KILL_SECONDS = 120
_KILL_AGAIN_SECONDS = 5

logger = logging.getLogger(__name__)


def wind_up(root: orm.ProcessNode, signals: StopSignals, on_wait: Callable[[int], None] | None = None) -> list[str]:
    """Ends processes that no other interpreter runs. Returns a sentence for each computer that did not answer.

    Reference jobs that have started are cancelled like the rest unless there is ``on_wait``, which is then told for how
    many we wait. Either way their output is read, since they may have finished before anyone looked.
    """
    if not active_processes(root):
        return salvage_labels(root)
    stop_stepping()
    jobs = [entry for entry in active_processes(root) if entry.is_job]
    states = job_states(entry.node for entry in jobs if entry.is_reference_job)
    started = [entry for entry in jobs if has_started(states.get(entry.pk))]
    seen = signals.count
    if started and not on_wait:
        logger.warning("Cancelling the jobs and fetching the labels that are ready. Ctrl-C skips the fetching.")
    try:
        cancel_jobs(entry.node for entry in jobs if not (on_wait and entry in started))
        if on_wait and (running := sum(states[entry.pk] != JobState.DONE for entry in started)):
            on_wait(running)
            _resume(started, signals, seen, limit=None)
            stop_stepping()
            _wait_at_scheduler([entry for entry in started if not entry.node.is_finished], signals, seen)
            cancel_jobs(entry.node for entry in started if not entry.node.is_terminated)
            seen = signals.count
        _resume(started, signals, seen)
    finally:
        stop_stepping()
        failures = _close(root)
        # The old runner still polls for the processes that were closed.
        use_local_runner()
    return failures + salvage_labels(root, fetch=signals.count == seen and not failures)


def wait_for_daemon(root: orm.ProcessNode, signals: StopSignals, on_wait: Callable[[int], None]) -> None:
    """Lets the running daemon finish the reference jobs that have started, or waits until a signal comes."""
    jobs = [entry for entry in active_processes(root) if entry.is_reference_job]
    states, lost = job_states(entry.node for entry in jobs), without_task(jobs)
    started = [entry for entry in jobs if has_started(states.get(entry.pk)) and entry not in lost]
    if running := sum(states[entry.pk] != JobState.DONE for entry in started):
        on_wait(running)
    signals.run_until(lambda: signals.count > 0 or all(map(_is_at_rest, started)))


def kill_in_daemon(root: orm.ProcessNode) -> list[str]:
    """Does what ``wind_up`` does, for processes that the running daemon has."""
    daemon.wait_for_broker()
    _let_daemon_collect(root)
    controller, deadline = get_manager().get_process_controller(), time.monotonic() + _KILL_SECONDS
    asked: dict[int, float] = {}
    replies: dict[int, Any] = {}
    while time.monotonic() < deadline:
        active = [entry for entry in active_processes(root) if not (entry.is_function or entry.is_stuck)]
        lost = without_task(active)
        held = {entry.pk: entry for entry in active if entry not in lost}
        alive = {pk for pk in held if not _has_no_worker(replies.get(pk))}
        if not alive:
            break
        # A process passes the kill on to its children, but not to one that it starts at that moment.
        for pk, entry in held.items():
            is_topmost = entry.parent is None or entry.parent.pk not in alive
            since = time.monotonic() - asked.setdefault(pk, -float("inf") if is_topmost else time.monotonic())
            if is_topmost and since > _KILL_AGAIN_SECONDS:
                replies[pk] = controller.kill_process(pk, msg_text="Cancelled")
                asked[pk] = time.monotonic()
        time.sleep(0.5)
    failures = _close(root)
    return failures + salvage_labels(root, fetch=not failures)


def _has_no_worker(reply: Any) -> bool:
    """Says whether nobody listens for a process. RabbitMQ reports that, though it cannot be asked for its tasks."""
    return bool(reply and reply.done() and not reply.cancelled() and isinstance(reply.exception(), UnroutableError))


def _let_daemon_collect(root: orm.ProcessNode) -> None:
    """Waits until the daemon has read the reference jobs that have ended, which takes up to a poll interval."""
    labelling = [entry for entry in active_processes(root) if entry.is_reference_job]
    states = job_states(entry.node for entry in labelling)
    ended = [entry for entry in labelling if states.get(entry.pk) == JobState.DONE]
    deadline = time.monotonic() + _COLLECT_SECONDS
    while time.monotonic() < deadline and not all(map(_is_at_rest, ended)):
        time.sleep(0.5)


def _wait_at_scheduler(entries: list[Entry], signals: StopSignals, seen: int) -> None:
    """Waits for the jobs whose processes could not be resumed. Their output is fetched afterwards."""
    while signals.count == seen and set(job_states(entry.node for entry in entries).values()) - {JobState.DONE}:
        pause = max(entry.node.computer.get_minimum_job_poll_interval() for entry in entries)
        deadline = time.monotonic() + pause
        signals.run_until(lambda deadline=deadline: signals.count > seen or time.monotonic() > deadline)  # type: ignore[misc]


def _resume(entries: list[Entry], signals: StopSignals, seen: int, limit: float | None = _COLLECT_SECONDS) -> None:
    """Runs these jobs on from their checkpoints, without their callers, until they are at rest or a signal comes."""
    if not (nodes := [node for entry in entries if not ((node := entry.node).is_terminated or node.is_sealed)]):
        return
    stop_stepping()
    use_local_runner()
    runner = get_manager().get_runner()
    for node in nodes:
        try:
            process = load_process(runner, node.pk)
        except Exception:  # A checkpoint can be missing, cut short, or of a class that has gone.
            close_process(node, "Its checkpoint could not be loaded")
            continue
        process.play()
        runner.loop.create_task(process.step_until_terminated())
    deadline = time.monotonic() + (limit or float("inf"))
    signals.run_until(lambda: signals.count > seen or all(map(_is_at_rest, entries)) or time.monotonic() > deadline)


def _is_at_rest(entry: Entry) -> bool:
    node = entry.node
    return node.is_terminated or node.is_sealed or node.paused


def _close(root: orm.ProcessNode) -> list[str]:
    """Cancels the jobs and seals the processes. Killed jobs count too, since AiiDA does not ask if they have gone."""
    tree = process_tree(root)
    failures = cancel_jobs(entry.node for entry in tree if entry.is_job and entry.state != "finished")
    for entry in reversed(tree):
        if entry.is_active or not entry.is_sealed:
            close_process(entry.node, "Killed because the run was interrupted")
    return failures
