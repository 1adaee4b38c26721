"""Lays out frames for the kernels. They stay on the GPU if they fit, and are otherwise sent in windows."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pygnep.backends.cuda.device import Device
from pygnep.backends.cuda.memory import Memory
from pygnep.backends.interface import Targets
from pygnep.backends.neighbors import PairTable


class Arrays(NamedTuple):
    """These are a PairTable's arrays, then the labels as model.cu reads them, which without targets are empty."""

    types: Any
    bounds: Any
    neighbor: Any
    vectors: Any
    atom_labels: Any
    frame_labels: Any


class Piece(NamedTuple):
    """A piece is the frames of one launch. A batch is one piece, unless it is too large for the GPU's memory."""

    batch: int
    opens_batch: bool
    closes_batch: bool
    first: int
    """This is its first row in the schedule's table."""
    frames: int
    atoms: int


class FrameData:
    def __init__(self, device: Device, memory: Memory, pairs: PairTable, targets: Targets | None) -> None:
        self.frame_start, self.sizes = pairs.frame_start, pairs.frame_sizes
        self._bounds_per_atom = 2 * len(device.layout.architecture.elements)
        if pairs.vectors.dtype != device.real or len(pairs.bounds) != self._bounds_per_atom * len(pairs.types) + 1:
            raise TypeError("The pairs were listed for another precision or architecture.")
        counts = (len(pairs.types), len(self.sizes))
        labels = [np.empty((count, 0), device.real) for count in counts]
        if targets is not None:
            per_frame = (targets.energy, targets.virial, targets.energy_weight, targets.virial_weight)
            labels = [np.column_stack((targets.forces, targets.force_weight)), np.column_stack(per_frame)]
            if [(len(part), part.dtype) for part in labels] != [(count, device.real) for count in counts]:
                raise TypeError("The targets are for other frames or another precision.")
        self.host = Arrays(pairs.types, pairs.bounds, pairs.neighbor, pairs.vectors, *labels)
        self._pair_start = pairs.bounds[self._bounds_per_atom * pairs.frame_start]
        self._pair_counts, number = np.diff(self._pair_start), pairs.vectors.itemsize
        bytes_per_atom = 4 + 8 * self._bounds_per_atom + 4 * number
        self.frame_bytes = self._pair_counts * (4 + 3 * number) + self.sizes * bytes_per_atom
        self.inverse_cutoffs = memory.asarray((1 / np.stack(pairs.cutoffs, axis=-1)).astype(device.real))
        self._mirrors = (memory.mirror(self.host[:4]), memory.mirror(labels))

    @property
    def resident(self) -> Arrays | None:
        pairs, labels = (mirror.copies for mirror in self._mirrors)
        return Arrays(*pairs, *labels) if pairs and labels else None

    def rows_of(self, frames: np.ndarray) -> tuple[int, ...]:
        """Returns the lengths of the arrays that ``gather`` would give."""
        atoms, pairs = int(self.sizes[frames].sum()), int(self._pair_counts[frames].sum())
        return atoms, self._bounds_per_atom * atoms + 1, pairs, pairs, atoms, len(frames)

    def gather(self, frames: np.ndarray) -> Arrays:
        """Returns the arrays of these frames, end to end, on the host."""
        host = self.host

        def joined(array: np.ndarray, starts: np.ndarray) -> np.ndarray:
            return np.concatenate([array[a:b] for a, b in zip(starts[frames], starts[frames + 1], strict=True)])

        edges = self._bounds_per_atom * self.frame_start
        lengths = [np.diff(host.bounds[a : b + 1]) for a, b in zip(edges[frames], edges[frames + 1], strict=True)]
        return Arrays(
            joined(host.types, self.frame_start),
            _before(np.concatenate(lengths)),
            joined(host.neighbor, self._pair_start),
            joined(host.vectors, self._pair_start),
            joined(host.atom_labels, self.frame_start),
            host.frame_labels[frames],
        )


class Schedule:
    """A schedule is one pass over some batches. It allocates all its GPU memory first, so it cannot run out midway.

    Neither streaming nor the number of ``members``, who share the room for windows, changes the pieces.
    """

    def __init__(
        self, data: FrameData, device: Device, memory: Memory, batches: Sequence[np.ndarray], work: int, members: int
    ) -> None:
        """``work`` is the bytes of work space for an atom."""
        order = np.concatenate(batches)
        if min(map(len, batches)) == 0 or order.min() < 0 or order.max() >= len(data.sizes):
            raise ValueError("A batch is empty, or names a frame that does not exist.")
        atoms_before, bytes_before = _before(data.sizes[order]), _before(data.frame_bytes[order])
        batch_edges = _before([len(batch) for batch in batches])
        edges = _cut(bytes_before + work * atoms_before, batch_edges, memory.piece_bytes)
        batch_of = np.searchsorted(batch_edges, edges[:-1], side="right") - 1
        is_edge, frames, atoms = np.isin(edges, batch_edges), np.diff(edges), np.diff(atoms_before[edges])
        columns = (batch_of, is_edge[:-1], is_edge[1:], edges[:-1], frames, atoms)
        self._pieces = list(map(Piece, *(column.tolist() for column in columns)))
        self.most_frames, self.most_atoms = int(frames.max()), int(atoms.max())

        self.data, self._memory = data, memory
        self._windows: dict[int, np.ndarray] = {}  # the frames of each, by its first row
        table = np.zeros((len(order) + 1, 3), np.int64)  # of model.cu's Plan
        table[:, 0] = atoms_before
        if arrays := data.resident:
            table[:-1, 1], table[:-1, 2] = order, data.frame_start[order]
        else:
            cuts = _cut(bytes_before[edges], np.array([0, len(frames)]), memory.piece_bytes // members)
            for start, end in pairwise(edges[cuts].tolist()):
                self._windows[start] = order[start:end]
                table[start:end, 1] = np.arange(end - start)
                table[start:end, 2] = atoms_before[start:end] - atoms_before[start]
            rows = np.max([data.rows_of(window) for window in self._windows.values()], axis=0).tolist()
            sized = zip(rows, data.host, strict=True)
            arrays = Arrays(*(device.cupy.empty((count, *host.shape[1:]), host.dtype) for count, host in sized))
        self.arrays, self.table = arrays, memory.upload(table)

    def __iter__(self) -> Iterator[Piece]:
        """Yields the pieces. Each must be launched before the next is taken, which may overwrite ``arrays``."""
        for piece in self._pieces:
            if (window := self._windows.get(piece.first)) is not None:
                for part, array in zip(self.data.gather(window), self.arrays, strict=True):
                    self._memory.upload(part, array[: len(part)])
            yield piece


def _before(counts: Any) -> np.ndarray:
    """Returns the sum of the counts before each, and then the sum of all."""
    sums = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=sums[1:])
    return sums


def _cut(cost_before: np.ndarray, edges: np.ndarray, limit: int) -> np.ndarray:
    """Adds edges, so that the items between two cost no more than the limit or are just one."""
    if np.diff(cost_before[edges]).max() <= limit:
        return edges
    finer = [0]
    for end in edges[1:].tolist():
        while finer[-1] < end:
            reach = int(np.searchsorted(cost_before, cost_before[finer[-1]] + limit, side="right")) - 1
            finer.append(min(end, max(reach, finer[-1] + 1)))
    return np.array(finer)
