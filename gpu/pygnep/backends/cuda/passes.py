"""Launches the kernels in kernels/cuda/model.cu, each of which serves all members of a committee."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pygnep.backends.cuda.data import FrameData, Piece, Schedule
from pygnep.backends.cuda.device import Device
from pygnep.backends.cuda.launches import Launch, Member, Stage, address_of, addresses, blocks_for
from pygnep.backends.cuda.memory import Memory
from pygnep.backends.cuda.source import ATOM_THREADS, COLLECT_THREADS, FRAME_THREADS, WARP_SIZE
from pygnep.backends.interface import Batch, Prediction, Weights
from pygnep.backends.zbl import repulsion_table

_KEEP_NOTHING, _KEEP_INPUTS, _KEEP_RECORD = np.int32(0), np.int32(1), np.int32(2)
_TOTALS = 7  # an energy and six virials
_BYTES_PER_ATOM = 256  # covers all work arrays but the records
_PIECE = struct.Struct("4i3d")


class _Work(NamedTuple):
    """These are a member's own arrays, in the order of ``Member`` in model.cu. A pass has only those it needs."""

    forces: Any = None
    atom_sums: Any = None
    kept: Any = None
    out: Any = None
    force_bar: Any = None
    totals_bar: Any = None
    slot_types: Any = None
    frame_errors: Any = None
    gradient: Any = None
    loss_shape: Any = None
    squared_errors: Any = None


class _Member:
    def __init__(self, weights: Weights, schedule: Schedule, work: _Work, batches: Sequence[Batch] = ()) -> None:
        self.work, self.pieces, self._batches = work, iter(schedule), batches
        self._arrays = (*weights, *schedule.arrays, schedule.table, schedule.data.inverse_cutoffs, *work)
        self._addresses = addresses(self._arrays)
        self._outputs = (work.forces, work.gradient, work.squared_errors) if batches else ()

    def part_in(self, piece: Piece) -> Member:
        factors = self._batches[piece.batch].factors if self._batches else (0, 0, 0)
        numbers = _PIECE.pack(piece.first, piece.frames, piece.atoms, not piece.opens_batch, *factors)
        return Member(self._addresses + numbers, self._outputs)


class GradientRequest(NamedTuple):
    """A request holds one member's inputs to an epoch of gradients."""

    data: FrameData
    loss_shape: Any
    weights: Weights
    batches: Sequence[Batch]
    squared_errors: Any


class Passes:
    def __init__(self, device: Device, memory: Memory) -> None:
        self._device, self._memory, self._layout = device, memory, device.layout
        shape, names = device.layout.architecture, ("forward", "finish", "loss", "backward", "collect")
        self._kernels = memory.with_room(lambda: device.compile(device.layout.model_source(), *names))
        self._repulsions = memory.asarray(repulsion_table(shape).astype(device.real)) if shape.zbl else None
        self._gradient_launches: dict[tuple[int, ...], tuple[Launch, ...]] = {}

    def predict(self, requests: Sequence[tuple[FrameData, Weights]], repulsion: bool) -> list[Prediction]:
        def prepare(data: FrameData, weights: Weights) -> _Member:
            schedule = self._schedule(data, weights, [np.arange(len(data.sizes))], _BYTES_PER_ATOM, len(requests))
            out = self._empty(6 * schedule.most_frames + 4 * schedule.most_atoms, np.float64)
            return _Member(weights, schedule, _Work(*self._sums(schedule.most_atoms), out=out))

        members = self._memory.with_room(lambda: [prepare(*request) for request in requests], in_pieces=True)
        parts: dict[_Member, list[tuple[np.ndarray, ...]]] = {member: [] for member in members}
        with self._device.in_use():
            while pieces := _next_pieces(members):
                atoms, frames = _largest(pieces)
                finish = Launch(self._kernels["finish"], (frames, 1), FRAME_THREADS)
                _stage(pieces, self._forward(atoms, _KEEP_NOTHING, repulsion), finish).launch()
                for member, piece in pieces.items():
                    values = member.work.out[: 6 * piece.frames + 4 * piece.atoms].get()
                    per_atom = values[6 * piece.frames :].reshape(-1, 4)
                    parts[member].append((per_atom[:, 0], per_atom[:, 1:], values[: 6 * piece.frames].reshape(-1, 6)))
        return [Prediction(*map(np.concatenate, zip(*own, strict=True))) for own in parts.values()]

    def describe(self, data: FrameData, weights: Weights) -> np.ndarray:
        size, parts = self._layout.architecture.descriptor_size, []

        def prepare() -> _Member:
            schedule = self._schedule(data, weights, [np.arange(len(data.sizes))], 8 * size, 1)
            return _Member(weights, schedule, _Work(kept=self._empty((schedule.most_atoms, size))))

        member = self._memory.with_room(prepare, in_pieces=True)
        with self._device.in_use():
            for piece in member.pieces:
                _stage({member: piece}, self._forward(piece.atoms, _KEEP_INPUTS)).launch()
                parts.append(member.work.kept[: piece.atoms].get())
        return np.concatenate(parts)

    def gradients(self, requests: Sequence[GradientRequest]) -> Iterator[list[Any]]:
        """Yields, for each step, every member's gradient, or None once its batches have ended."""
        members = self._memory.with_room(
            lambda: [self._prepare_gradients(request, len(requests)) for request in requests], in_pieces=True
        )
        for step in range(max(len(request.batches) for request in requests)):
            with self._device.in_use():
                pieces = _next_pieces(members)
                while unfinished := [member for member, piece in pieces.items() if not piece.closes_batch]:
                    self._gradient_stage(pieces).launch()
                    pieces = _next_pieces(unfinished)
            self._device.pending = self._gradient_stage(pieces)
            try:
                yield [
                    member.work.gradient if step < len(request.batches) else None
                    for member, request in zip(members, requests, strict=True)
                ]
            finally:
                self._device.launch_pending()  # if no update followed, while the members' arrays still exist

    def _gradient_stage(self, pieces: dict[_Member, Piece]) -> Stage:
        # Blocks beyond a member's atoms or frames return at once, so a few powers of two serve all batches.
        atoms, frames = sizes = tuple(1 << (size - 1).bit_length() for size in _largest(pieces))
        if sizes not in self._gradient_launches:
            parameter_blocks = blocks_for(self._layout.architecture.parameter_count, WARP_SIZE)
            self._gradient_launches[sizes] = (
                self._forward(atoms, _KEEP_RECORD),
                Launch(self._kernels["loss"], (frames, 1), FRAME_THREADS),
                Launch(self._kernels["backward"], (atoms, 1), ATOM_THREADS),
                Launch(self._kernels["collect"], (parameter_blocks, 1), COLLECT_THREADS),
            )
        return _stage(pieces, *self._gradient_launches[sizes])

    def _prepare_gradients(self, request: GradientRequest, members: int) -> _Member:
        record_size, empty = self._layout.record_size, self._empty
        work_bytes = _BYTES_PER_ATOM + record_size * np.dtype(self._device.real).itemsize
        batches = [batch.frames for batch in request.batches]
        schedule = self._schedule(request.data, request.weights, batches, work_bytes, members)
        atoms, frames = schedule.most_atoms, schedule.most_frames
        work = _Work(
            *self._sums(atoms),
            kept=empty(atoms * record_size),
            force_bar=empty(3 * atoms),
            totals_bar=empty(_TOTALS * frames),
            slot_types=empty(atoms, np.int32),
            frame_errors=empty(3 * frames, np.float64),
            gradient=empty(request.weights.parameters.size),
            loss_shape=request.loss_shape,
            squared_errors=self._device.check(request.squared_errors, 3, np.float64),
        )
        return _Member(request.weights, schedule, work, request.batches)

    def _schedule(
        self, data: FrameData, weights: Weights, batches: Sequence[np.ndarray], work_bytes: int, members: int
    ) -> Schedule:
        shape = self._layout.architecture
        for array, size in zip(weights, (shape.parameter_count, *[shape.descriptor_size] * 2), strict=True):
            self._device.check(array, size)
        return Schedule(data, self._device, self._memory, batches, work_bytes, members)

    def _empty(self, shape: Any, dtype: Any = None) -> Any:
        return self._device.cupy.empty(shape, dtype or self._device.real)

    def _sums(self, atoms: int) -> tuple[Any, Any]:
        """Allocates each atom's force from other atoms' pairs, which reading clears, and its sums over its own."""
        return self._device.cupy.zeros(atoms * self._layout.force_words, np.uint64), self._empty(atoms * (_TOTALS + 3))

    def _forward(self, atoms: int, keep: np.int32, repulsion: bool = False) -> Launch:
        more = (address_of(self._repulsions if repulsion else None), keep)
        return Launch(self._kernels["forward"], (atoms, 1), ATOM_THREADS, more)


def _next_pieces(members: Sequence[_Member]) -> dict[_Member, Piece]:
    return {member: piece for member in members if (piece := next(member.pieces, None))}


def _largest(pieces: dict[_Member, Piece]) -> tuple[int, int]:
    """Returns the most atoms and the most frames of a piece, which the grids must have a block each for."""
    return max(piece.atoms for piece in pieces.values()), max(piece.frames for piece in pieces.values())


def _stage(pieces: dict[_Member, Piece], *launches: Launch) -> Stage:
    return Stage(launches, [member.part_in(piece) for member, piece in pieces.items()])
