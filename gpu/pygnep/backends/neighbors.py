"""Builds neighbour lists in the layout that the CPU and CUDA kernels share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pygnep.backends import kernels
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.model import Architecture

COINCIDENT = 1e-4  # angstrom; a pair has no direction much below this


@dataclass(frozen=True, eq=False)
class PairTable:
    """A pair table lists every ordered pair inside the radial cutoff, for frames laid end to end.

    With T types, atom i's neighbours of type J are the pairs from ``bounds[2 * (i * T + J)]`` to two entries further
    on. The entry between is the end of those inside the angular cutoff, which come first.
    """

    types: np.ndarray
    """Each atom has a type, as int32."""
    frame_start: np.ndarray
    """It holds the first atom of each frame and then the number of atoms, as int64."""
    bounds: np.ndarray
    """These are int64."""
    neighbor: np.ndarray
    """Each pair has j - i as int32, which stays true wherever the frame is placed."""
    vectors: np.ndarray
    """Each pair has a row r_j - r_i, in Å and in the precision of the kernels."""
    most_neighbors: tuple[int, int]
    """These are the most radial and the most angular neighbours that an atom has."""
    cutoffs: tuple[np.ndarray, np.ndarray]
    """The pairs were listed for these ``Architecture.pair_cutoffs``."""

    @property
    def frame_sizes(self) -> np.ndarray:
        return np.diff(self.frame_start)


class NeighborList:
    """A neighbour list holds the pairs of one frame for as long as no atom has moved by over half the skin, in Å."""

    def __init__(self, architecture: Architecture, frame: Frame, skin: float = 0.0) -> None:
        self._place, self._types = place_of(frame), types_of(architecture, frame)
        self._cutoffs = architecture.pair_cutoffs
        self._skin = skin
        self._start = np.array(frame.positions, float, order="C")
        self._fixed = (frame.numbers.tobytes(), frame.cell.tobytes(), frame.pbc.tobytes())
        self._module = kernels.cpu_module()
        cell, periodic = np.ascontiguousarray(frame.cell, float), np.asarray(frame.pbc, bool).tolist()
        try:
            self._search = self._module.NeighborSearch(
                self._start, cell, periodic, max(architecture.cutoff_radial) + skin
            )
        except self._module.BadGeometry as problem:
            raise InputError(f"{self._place}: {problem}") from None

    def covers(self, frame: Frame) -> bool:
        if (frame.numbers.tobytes(), frame.cell.tobytes(), frame.pbc.tobytes()) != self._fixed:
            return False
        moved = frame.positions - self._start
        return bool(np.einsum("ij,ij->i", moved, moved).max() <= (self._skin / 2) ** 2)

    def pairs(self, positions: np.ndarray, precision: str) -> PairTable:
        bounds, neighbor, vectors, most, (distance, first, second) = getattr(self._module, precision).sort_pairs(
            self._search, np.ascontiguousarray(positions, float), self._types, *self._cutoffs
        )
        if distance < COINCIDENT:
            raise InputError(f"{self._place}: atoms {first + 1} and {second + 1} coincide. Remove one of them.")
        frame_start = np.array([0, len(self._types)], np.int64)
        return PairTable(self._types, frame_start, bounds, neighbor, vectors.reshape(-1, 3), most, self._cutoffs)


def build_pairs(architecture: Architecture, frames: Sequence[Frame], precision: str) -> PairTable:
    # A bytearray grows in place, whereas joining a list of arrays would need twice the memory.
    types, bounds, neighbor, vectors = bytearray(), bytearray(8), bytearray(), bytearray()
    pair_count, most = 0, (0, 0)
    for frame in frames:
        table = NeighborList(architecture, frame).pairs(frame.positions, precision)
        types += table.types.tobytes()
        bounds += (table.bounds[1:] + pair_count).tobytes()
        neighbor += table.neighbor.tobytes()
        vectors += table.vectors.tobytes()
        pair_count += len(table.neighbor)
        most = (max(most[0], table.most_neighbors[0]), max(most[1], table.most_neighbors[1]))
    return PairTable(
        np.frombuffer(types, np.int32),
        np.cumsum([0, *map(len, frames)], dtype=np.int64),
        np.frombuffer(bounds, np.int64),
        np.frombuffer(neighbor, np.int32),
        np.frombuffer(vectors, precision).reshape(-1, 3),
        most,
        architecture.pair_cutoffs,
    )


def place_of(frame: Frame) -> str:
    return frame.origin or "the structure"


def types_of(architecture: Architecture, frame: Frame) -> np.ndarray:
    if len(frame) == 0:
        raise InputError(f"{place_of(frame)} has no atoms.")
    return architecture.types_of(frame.numbers, place_of(frame))
