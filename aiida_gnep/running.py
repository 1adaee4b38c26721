"""Runs a WorkChain in this interpreter, and leaves no job behind when it is interrupted."""

import asyncio
import signal
from collections.abc import Callable

from aiida import orm
from aiida.common.log import AIIDA_LOGGER
from aiida.engine import ProcessBuilder, ProcessState
from aiida.manage import get_manager

from aiida_gnep.profile import use_local_runner

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_WATCH_SECONDS = 1


def run_locally(builder: ProcessBuilder, watch: Callable[[orm.ProcessNode], None] | None = None) -> orm.ProcessNode:
    """Run a process to its end with no daemon, and return its node. ``watch`` is called with it every second.

    Ctrl-C cancels every job at its scheduler, marks the processes as killed and raises KeyboardInterrupt. AiiDA's own
    ``run`` reaches the children of a WorkChain only through a broker.
    """
    use_local_runner()
    runner = get_manager().get_runner()
    node = runner.schedule(builder)
    interrupted = asyncio.Event()

    async def wait() -> None:
        while not (node.is_terminated or interrupted.is_set()):
            await asyncio.sleep(_WATCH_SECONDS)
            if watch is not None:
                watch(node)

    # Under nohup, SIGHUP is ignored and has to stay so.
    previous = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    if previous[signal.SIGHUP] == signal.SIG_IGN:
        del previous[signal.SIGHUP]
    # The loop handles a signal between two steps, so a submitted job always has its id on record.
    for number in previous:
        runner.loop.add_signal_handler(number, interrupted.set)
    try:
        runner.loop.run_until_complete(wait())
    finally:
        try:
            _kill_unfinished(node)
        finally:
            for number, handler in previous.items():
                runner.loop.remove_signal_handler(number)
                signal.signal(number, handler)
    if interrupted.is_set() and not node.is_finished_ok:
        raise KeyboardInterrupt
    return node


def _kill_unfinished(root: orm.ProcessNode) -> None:
    for node in [*root.called_descendants, root]:
        if node.is_terminated:
            continue
        if isinstance(node, orm.CalcJobNode) and node.get_job_id():
            _cancel_job(node)
        node.set_process_state(ProcessState.KILLED)
        node.set_process_status("Killed because the run was interrupted")
        node.delete_checkpoint()
        node.seal()


def _cancel_job(node: orm.CalcJobNode) -> None:
    assert node.computer is not None
    job_id, scheduler = str(node.get_job_id()), node.computer.get_scheduler()
    try:
        with node.get_transport() as transport:
            scheduler.set_transport(transport)
            if any(job.job_id == job_id and job.job_state.value != "done" for job in scheduler.get_jobs(jobs=[job_id])):
                scheduler.kill_job(job_id)
    except Exception as error:  # One unreachable computer must not leave the other jobs running.
        AIIDA_LOGGER.error(f"Job {job_id} on {node.computer.label} could not be cancelled: {error}")
