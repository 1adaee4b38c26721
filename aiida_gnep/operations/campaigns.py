"""Tells who runs a campaign, cancels it, and clears the way for one that continues it."""

from collections.abc import Callable
from typing import Literal

from aiida import orm

from aiida_gnep.operations import daemon
from aiida_gnep.operations.ending import kill_in_daemon, wait_for_daemon, wind_up
from aiida_gnep.operations.foreground import StopSignals, holding_lock, lock_holder, ran_in_foreground
from aiida_gnep.profile import command_line, use_local_runner
from aiida_gnep.workflows.processes import active_processes
from aiida_gnep.workflows.revival import tasks
from aiida_gnep.workflows.tree import IS_CAMPAIGN, earlier_campaign, ending_of
from aiida_gnep.workflows.upgrade import other_release, was_ended_by_upgrade
from pygnep.errors import InputError

State = Literal["running", "waiting", "abandoned", "outdated", "unknown", "finished", "failed", "cancelled"]


def all_campaigns() -> list[orm.WorkChainNode]:
    """Returns the campaigns of the profile, oldest first."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters=IS_CAMPAIGN, tag="campaign")
    return query.order_by({"campaign": ["ctime", "id"]}).all(flat=True)


def successors_of(earlier: orm.ProcessNode) -> list[orm.WorkChainNode]:
    """Returns the campaigns that continue ``earlier``, oldest first."""
    return [node for node in all_campaigns() if earlier_campaign(node) == earlier.uuid]


def state_of(node: orm.ProcessNode) -> State:
    # The node is looked at last, since a run that ends drops its lock and its task.
    state = None if node.is_terminated else _active_state(node)
    if state is not None and not node.is_terminated:
        return "outdated" if state in ("waiting", "abandoned") and other_release(node) else state
    return "outdated" if was_ended_by_upgrade(node) else ending_of(node)


def _active_state(node: orm.ProcessNode) -> State:
    if lock_holder(node):
        return "running"
    if node.is_sealed:
        return "abandoned"
    held = tasks()
    if (not ran_in_foreground(node)) if held is None else node.pk in held:
        return "running" if daemon.is_running() else "waiting"
    return "abandoned" if ran_in_foreground(node) else "unknown"


def cancel(node: orm.ProcessNode) -> list[str]:
    """Ends a campaign and its jobs. Returns a sentence for each computer that did not answer."""
    if holder := lock_holder(node):
        raise InputError(
            f"Campaign {node.pk} runs in the foreground, as {holder}. "
            "Press Ctrl-C there, or `kill` that process: either cancels its jobs."
        )
    if daemon.is_running() and _daemon_has_part_of(node):
        use_local_runner()
        return kill_in_daemon(node)
    return _wind_up_here(node)


def make_way(earlier: orm.ProcessNode, on_wait: Callable[[int], None]) -> list[str]:
    """Prepares a campaign to be continued: its reference jobs finish, and the rest is cancelled.

    Raises InputError for one that still runs. ``on_wait`` is told how many jobs are waited for.
    """
    if successors := [node for node in successors_of(earlier) if not node.is_terminated]:
        raise InputError(
            f"Campaign {successors[-1].pk} already continues campaign {earlier.pk}, and would compute the same "
            f"labels. See `{command_line('aiida-gnep', 'status', successors[-1].pk)}`."
        )
    state, end_it = state_of(earlier), f"`{command_line('aiida-gnep', 'cancel', earlier.pk)}`"
    if holder := lock_holder(earlier):
        raise InputError(f"Campaign {earlier.pk} is still running, as {holder}. Wait for it, or press Ctrl-C there.")
    if state == "waiting":
        start = command_line("verdi", "daemon", "start")
        raise InputError(f"Campaign {earlier.pk} has not ended: it goes on after `{start}`. To end it, run {end_it}.")
    if state == "unknown":
        raise InputError(f"Campaign {earlier.pk} has not ended, and a script may be running it. If not, run {end_it}.")
    if state == "outdated":
        in_daemon = daemon.is_running() and _daemon_has_part_of(earlier)
        return (_wind_up_in_daemon if in_daemon else _wind_up_here)(earlier, on_wait)
    if _daemon_has_part_of(earlier):
        raise InputError(f"Campaign {earlier.pk} is still running in the daemon. Wait for it, or run {end_it}.")
    return _wind_up_here(earlier, on_wait)


def _daemon_has_part_of(node: orm.ProcessNode) -> bool:
    """Says whether the daemon has any of its processes, as it may after the campaign itself raised an exception."""
    active = [entry for entry in active_processes(node) if not (entry.is_function or entry.is_stuck)]
    held = tasks()
    return any(not ran_in_foreground(node) if held is None else entry.pk in held for entry in active)


def _wind_up_in_daemon(node: orm.ProcessNode, on_wait: Callable[[int], None]) -> list[str]:
    use_local_runner()
    with StopSignals() as signals:
        wait_for_daemon(node, signals, on_wait)
    failures = kill_in_daemon(node)
    if signals.count:
        raise KeyboardInterrupt(*failures)
    return failures


def _wind_up_here(node: orm.ProcessNode, on_wait: Callable[[int], None] | None = None) -> list[str]:
    use_local_runner()
    with StopSignals() as signals, holding_lock(node):
        failures = wind_up(node, signals, on_wait)
    if signals.count and on_wait:
        raise KeyboardInterrupt(*failures)
    return failures
