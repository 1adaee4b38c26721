"""Launches the kernels in kernels/cuda/update.cu and refresh.cu on the optimisers' own arrays."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pygnep.backends.cuda.device import Device
from pygnep.backends.cuda.graphs import Graphs
from pygnep.backends.cuda.launches import Launch, Member, Stage, addresses, blocks_for, launch_plainly
from pygnep.backends.cuda.memory import Memory
from pygnep.backends.cuda.source import MOST_THREADS, UPDATE_THREADS
from pygnep.backends.interface import StepScalars, soap_shapes

_NAMES = ("clip", "adam", "soap_columns", "soap_step", "add_statistics", "find_bases", "carry_over")
_STAGES = ("adam", "soap", "refresh")
_STEP, _REFRESH = struct.Struct("Q8dq"), struct.Struct("dq")
_SIDES = 8


class Updates:
    """Launches what the optimisers of one engine ask for: at once, or for all of them at the end of ``together``."""

    def __init__(self, device: Device, memory: Memory, graphs: Graphs) -> None:
        self.device, self.memory, self._graphs = device, memory, graphs
        self._launches: dict[str, tuple[Launch, ...]] = {}
        self._waiting: dict[str, list[Member]] | None = None

    def compile(self) -> None:
        """Compiles the optimisers' kernels on first use, since only training needs them."""
        if self._launches:
            return
        device, layout = self.device, self.device.layout
        kernels = self.memory.with_room(lambda: device.compile(layout.optimizer_source(), *_NAMES))
        shapes, order = soap_shapes(layout.architecture), layout.most_order
        sides = 2 * sum(count for count, *_ in shapes)
        columns = sum(count * columns for count, _, columns in shapes)
        each_parameter = ((blocks_for(layout.architecture.parameter_count, UPDATE_THREADS), 1), UPDATE_THREADS)
        clip = Launch(kernels["clip"], (1, 1), MOST_THREADS)
        # One thread for each 2 x 2 block of the largest matrix, as far as that goes.
        threads = min(blocks_for(order**2 // 4, UPDATE_THREADS) * UPDATE_THREADS, MOST_THREADS)
        self._launches = {
            "adam": (clip, Launch(kernels["adam"], *each_parameter)),
            "soap": (
                clip,
                Launch(kernels["soap_columns"], (columns, 1), UPDATE_THREADS),
                Launch(kernels["soap_step"], *each_parameter),
            ),
            "refresh": (
                Launch(kernels["add_statistics"], (sides, blocks_for(order**2, UPDATE_THREADS)), UPDATE_THREADS),
                Launch(kernels["find_bases"], (sides, 1), threads),
                Launch(kernels["carry_over"], (sides, 1), threads),
            ),
        }

    def request(self, stage: str, member: Member) -> None:
        if self._waiting is None:
            self._launch({stage: [member]})
        else:
            self._waiting[stage].append(member)

    @contextmanager
    def together(self) -> Iterator[None]:
        waiting = self._waiting = {stage: [] for stage in _STAGES}
        try:
            yield
        finally:
            self._waiting = None
        self._launch(waiting)

    def _launch(self, requests: dict[str, list[Member]]) -> None:
        """Joins the updates to the gradient that is pending, if one is. SOAP's refreshes are too rare for a graph."""
        stages = {name: Stage(self._launches[name], members) for name, members in requests.items() if members}
        refresh = stages.pop("refresh", None)
        gradient = self.device.take_pending() if stages else None
        with self.device.in_use():
            if gradient:
                self._graphs.launch([gradient, *stages.values()])
            else:
                launch_plainly(stages.values())
            if refresh:
                refresh.launch()


class FusedAdam:
    _stage = "adam"

    def __init__(self, updates: Updates, optimizer: Any) -> None:
        updates.compile()
        self._updates, self._device = updates, updates.device
        self._size, state, check = self._device.layout.architecture.parameter_count, optimizer.state, self._device.check
        # In the order of ``State`` in update.cu.
        self._arrays = [
            *(check(array, self._size) for array in (optimizer.parameters, state["mean"], state["square"])),
            check(state["norm"], 1),
            updates.memory.empty(1, self._device.real),
            *self._soap_arrays(optimizer),
        ]
        self._state = addresses(self._arrays)
        self._outputs = [array for array in self._arrays if array is not None]

    def _soap_arrays(self, optimizer: Any) -> list[Any]:
        return [None] * (3 + 2 * _SIDES)

    def __call__(self, gradient: Any, scalars: StepScalars) -> None:
        self._gradient = self._device.check(gradient, self._size)  # kept, since the launch may come later
        self._updates.request(self._stage, Member(self._state + _STEP.pack(gradient.data.ptr, *scalars), self._outputs))


class FusedSoap(FusedAdam):
    _stage = "soap"

    def _soap_arrays(self, optimizer: Any) -> list[Any]:
        device, state, self._decay = self._device, optimizer.state, optimizer.statistics_decay
        shapes = soap_shapes(device.layout.architecture)
        sizes = {
            (layer, side): shape[0] * shape[1 + side] ** 2 for layer, shape in enumerate(shapes) for side in (0, 1)
        }
        return [
            device.check(state["recent"], state["recent"].shape[0] * self._size),
            # A matrix has no more entries than the mean of its two sides' squares, so these serve every kernel.
            *(self._updates.memory.empty(count * sum(sizes.values()), device.real) for count in (1, 2)),
            *(device.check(optimizer.bases[layer][side], size) for (layer, side), size in sizes.items()),
            *(device.check(state[f"statistics_{layer}_{side}"], size) for (layer, side), size in sizes.items()),
        ]

    def refresh(self, waiting: int) -> None:
        self._updates.request("refresh", Member(self._state + _REFRESH.pack(self._decay**waiting, waiting)))
