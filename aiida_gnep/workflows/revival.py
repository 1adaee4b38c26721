"""Finds the processes that a restart of the daemon has lost, and submits them again."""

from aiida.engine import Process
from aiida.engine.processes.control import revive_processes

from aiida_gnep.internals import zeromq_tasks
from aiida_gnep.profile import current_profile, has_broker
from aiida_gnep.workflows.processes import Entry, active_processes

# Far longer than a task takes from a worker to the broker's disk.
_DELIVERY_SECONDS = 10


def tasks() -> set[int] | None:
    """Returns the PKs that the daemon runs or will run, or None if the broker is not ZeroMQ and cannot be asked."""
    profile = current_profile()
    if profile.process_control_backend != "core.zeromq":
        return None if has_broker() else set()
    return zeromq_tasks(profile)


def without_task(entries: list[Entry]) -> list[Entry]:
    """Returns those of the active processes that no worker will ever take up."""
    held = tasks()
    missing = [entry for entry in entries if held is not None and entry.pk not in held and not entry.is_function]
    return [entry for entry in missing if not ((node := entry.node).is_terminated or node.is_sealed)]


def revive_after_restart(campaign: Process) -> None:
    """Submits the lost processes again, below a campaign that a worker has just loaded from its checkpoint.

    ZeroMQ's broker stops along with the workers, so the task of a child that is submitted just then is lost, and the
    child would stay in Created for ever.
    """
    runner = campaign.runner
    if not runner.is_daemon_runner:
        return
    lost = without_task(active_processes(campaign.node)[1:])

    def revive() -> None:
        for entry in without_task(lost):
            campaign.node.logger.warning(f"process {entry.pk} was lost when the daemon stopped: submitting it again")
            # Without `wait`, the broker would drop the task as soon as a worker took it. Neither way blocks here.
            revive_processes([entry.node], wait=True)

    if lost:
        runner.loop.call_later(_DELIVERY_SECONDS, revive)
