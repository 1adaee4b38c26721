"""A training step as one CUDA graph, which spares Python most of the step's launches."""

import gc
import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pygnep.backends.cuda.device import Device
from pygnep.backends.cuda.discovery import summary
from pygnep.backends.cuda.launches import Stage, launch_plainly

_CHECKED_REPLAYS = 2  # the second shows that a graph takes up new values
_logger = logging.getLogger(__name__)


class Graphs:
    """The graphs of one engine, one for each sequence of kernels and grids that a step has had.

    Each graph's first replays are compared with plain launches of the same step. If a byte differs, or if the driver
    refuses a graph, the engine uses plain launches from then on.
    """

    def __init__(self, device: Device) -> None:
        self._device = device
        self._graphs: dict[tuple[Any, ...], _Graph] = {}
        self.enabled = True

    def launch(self, stages: Sequence[Stage]) -> None:
        """Takes one step. The device must be ``in_use``."""
        key = tuple((stage.launches, len(stage.members)) for stage in stages)
        if not self.enabled:
            launch_plainly(stages)
        elif (graph := self._graphs.get(key)) and graph.replays >= _CHECKED_REPLAYS:
            graph.replay(stages)
        elif problem := self._launch_both_ways(key, stages):
            self.enabled = False
            _logger.warning("Training goes on without CUDA graphs, and so more slowly, since %s.", problem)

    def _launch_both_ways(self, key: tuple[Any, ...], stages: Sequence[Stage]) -> str | None:
        """Keeps the results of the plain launches, and returns what is wrong with the graph, if anything."""
        outputs = [array for stage in stages for member in stage.members for array in member.outputs]
        before, replayed, problem = [array.get() for array in outputs], None, None
        try:
            if key not in self._graphs:
                self._graphs[key] = _Graph(self._device, stages)
            self._graphs[key].replay(stages)
            replayed = _digest(outputs)
        except (RuntimeError, MemoryError) as error:  # CuPy's errors derive from these
            problem = f"the driver refused one ({summary(error)})"
        for array, values in zip(outputs, before, strict=True):
            array.set(values)
        launch_plainly(stages)
        if _digest(outputs) != replayed:
            return problem or "one gave other results than plain launches (please report this)"
        return None


class _Graph:
    """A graph keeps the arguments that it was captured with, so its kernels read the members' structs from a buffer."""

    def __init__(self, device: Device, stages: Sequence[Stage]) -> None:
        self._device, self.replays, cuda = device, 0, device.cupy.cuda
        self._structs = device.cupy.empty(sum(len(stage.structs()) for stage in stages), np.uint8)
        address = self._structs.data.ptr
        with _collector_paused(), cuda.Stream(non_blocking=True) as stream:
            # In this mode a call that cannot be captured is an error, and other threads are left alone.
            stream.begin_capture(cuda.runtime.streamCaptureModeThreadLocal)
            try:
                for stage in stages:
                    stage.launch_from(address)
                    address += len(stage.structs())
            finally:
                self._graph = stream.end_capture()

    def replay(self, stages: Sequence[Stage]) -> None:
        # Both go to the current stream, so the copy waits for the last replay, and this replay for the copy.
        self._device.send(b"".join(stage.structs() for stage in stages), self._structs)
        self._graph.launch()
        self.replays += 1


def _digest(arrays: Sequence[Any]) -> list[bytes]:
    return [hashlib.sha256(array.get()).digest() for array in arrays]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Keeps the garbage collector from freeing an old engine's memory, which would spoil a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
