"""Runs a WorkChain in this interpreter, and leaves no job behind when it is interrupted."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from aiida import orm
from aiida.common.log import AIIDA_LOGGER
from aiida.engine import ProcessBuilder
from aiida.manage import get_manager

from aiida_gnep.internals import storage_shortcuts
from aiida_gnep.operations.ending import wind_up
from aiida_gnep.operations.foreground import StopSignals, holding_lock, stop_stepping
from aiida_gnep.operations.full_disk import DiskWatch
from aiida_gnep.profile import use_local_runner

# AiiDA's queries make so many objects that, at Python's 700, collecting them takes a ninth of its time.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@contextmanager
def with_less_overhead() -> Iterator[None]:
    """Halves the CPU time that AiiDA takes inside the block."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        with storage_shortcuts():
            yield
    finally:
        gc.set_threshold(*thresholds)


def run_locally(builder: ProcessBuilder, watch: Callable[[orm.ProcessNode], None] | None = None) -> orm.ProcessNode:
    """Runs a process to its end with no daemon, and returns its node. ``watch`` is called with it every second.

    Ctrl-C cancels every job at its scheduler, stores the labels that were ready, marks the processes as killed and
    raises KeyboardInterrupt. AiiDA's own ``run`` reaches the children of a WorkChain only through a broker.

    A full disk raises a GnepError. Nothing can be stored then, so the jobs are left for a continued campaign to fetch.
    """
    use_local_runner()
    with DiskWatch() as disk, StopSignals() as signals, with_less_overhead():
        node = get_manager().get_runner().schedule(builder)

        def is_done() -> bool:
            # Looked up first, so that `watch` always sees the end.
            done = node.is_terminated or signals.count > 0 or disk.cause is not None
            if watch is not None:
                watch(node)
            return done

        with holding_lock(node):
            try:
                signals.run_until(is_done)
            except Exception as error:
                disk.note(error)
                raise
            finally:
                if disk.cause:
                    # The processes that are dropped with this event loop would log their errors when collected.
                    get_manager().get_runner().loop.set_exception_handler(lambda *_: None)
                    stop_stepping()
                    use_local_runner()
                failures = [] if disk.cause else wind_up(node, signals)
                for failure in failures:
                    AIIDA_LOGGER.error(failure)
        if not node.is_finished_ok:
            disk.check_free_space()
    if signals.count and not node.is_finished_ok:
        raise KeyboardInterrupt(*failures)
    return node
