"""The base of every WorkChain here: a step that is repeated after a crash starts no child a second time."""

import asyncio
import sys
import time
from collections.abc import Sequence
from typing import Any

from aiida import orm
from aiida.common.log import LOG_LEVEL_REPORT
from aiida.engine import Process, ProcessState, WorkChain

from aiida_gnep.workflows.processes import Entry, children_of, close_process
from aiida_gnep.workflows.takeover import finished_twin, part_of_interrupted_md
from aiida_gnep.workflows.upgrade import end_after_upgrade, other_release
from pygnep.errors import GnepError

_LAST_CHILD = "gnep_last_child"
# A worker with a free place takes a process up within seconds.
_TAKE_UP_SECONDS = 30
# AiiDA's retry loops end with these words, which are untrue in a campaign that cleans.
_NOT_CLEANED = "remote folders will not be cleaned"


class ResumableWorkChain(WorkChain):
    """AiiDA saves a checkpoint only between steps, so a worker that dies in one leaves children that it never noted.

    The repeated step gets those back from ``submit``. They are told apart by their class and their call link label.
    In a continued campaign, ``submit`` also gives back the finished steps of the earlier one that had the same inputs.
    """

    _last_child = 0
    _unclaimed: Sequence[Entry] = ()

    def save_instance_state(self, out_state: Any, save_context: Any) -> None:
        super().save_instance_state(out_state, save_context)
        out_state[_LAST_CHILD] = self._last_child

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        node: Any = orm.load_node(saved_state[self.SaveKeys.CALC_ID.value])
        if other_release(node):
            # AiiDA's worker drops the task of a process that it cannot load, and leaves a sealed node as it is.
            raise GnepError(end_after_upgrade(node))
        super().load_instance_state(saved_state, load_context)
        children = children_of(self.node)
        self._last_child = saved_state[_LAST_CHILD]
        self._unclaimed = [child for child in children if child.pk > self._last_child and not child.is_function]
        for child in children:
            if child.is_function and not child.is_sealed:
                close_process(child.node, "Cut short when its worker died")

    def submit(self, process: type[Process], inputs: dict[str, Any] | None = None, **kwargs: Any) -> orm.ProcessNode:
        label = ((inputs or kwargs).get("metadata") or {}).get("call_link_label", "CALL")
        twin = finished_twin(self.node, process, {**(inputs or {}), **kwargs})
        if twin := twin or part_of_interrupted_md(self.node, label):
            self.report(f"{twin.process_label}<{twin.pk}> has done this step already: taking it over")
            return twin
        node = self._claim(process, label) or super().submit(process, inputs, **kwargs)
        self._last_child = max(self._last_child, node.pk or 0)
        return node

    def report(self, msg: str, *args: Any, **kwargs: Any) -> None:
        """Logs as AiiDA's method does, but without reading the source of the whole stack to name the step."""
        if msg != _NOT_CLEANED:
            step = sys._getframe(1).f_code.co_name
            self.logger.log(LOG_LEVEL_REPORT, f"[{self.node.pk}|{type(self).__name__}|{step}]: {msg}", *args, **kwargs)

    def _claim(self, process: type[Process], label: str) -> orm.ProcessNode | None:
        for child in self._unclaimed:
            if (child.label, child.process_type) == (label, process.build_process_type()):
                self._unclaimed = [other for other in self._unclaimed if other is not child]
                if self._is_under_way(node := child.node):
                    self.report(f"{node.process_label}<{node.pk}> was started before a crash: going on with it")
                    return node
                close_process(node, "Never reached a worker, and was submitted anew")
        return None

    def _is_under_way(self, node: orm.ProcessNode) -> bool:
        """Waits to see whether a worker takes the child up. The crash may have come before the broker had its task."""

        def is_taken_up() -> bool:
            return node.process_state not in (None, ProcessState.CREATED)

        async def wait() -> None:
            deadline = time.monotonic() + _TAKE_UP_SECONDS
            while not is_taken_up() and time.monotonic() < deadline:
                await asyncio.sleep(0.5)

        if self.runner.is_daemon_runner:
            self.runner.run_until_complete(asyncio.ensure_future(wait()))
        return is_taken_up() and not node.is_killed
