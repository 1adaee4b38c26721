"""Pairs of atoms, and frames that are the same structure."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from pygnep.formats.checks import periodic_box
from pygnep.frames import Frame

SAME_PLACE = 2e-4
"""In angstrom: above the rounding of four decimals, below any displacement made on purpose."""
_TOLERANCE = 2 * SAME_PLACE
_PROJECTIONS = 3
_MOST_ROWS_UNSORTED = 150
_COPY_CUTOFF = 8.0
_DILUTE = 250.0  # cubic angstrom for each atom


def pairs_within(frame: Frame, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each pair within ``cutoff`` angstrom once: the two atoms, and the vector from the first to the second."""
    from vesin import NeighborList

    first, second, vectors = NeighborList(cutoff=cutoff, full_list=False).compute(
        frame.positions, periodic_box(frame), frame.pbc, "ijD"
    )
    return first.astype(np.intp), second.astype(np.intp), vectors


def is_dense(frame: Frame) -> bool:
    """Says whether a frame is a solid, a liquid or a slab, and not a few atoms in a vacuum."""
    return bool(frame.pbc.any()) and 0 < frame.volume < _DILUTE * len(frame)


def is_condensed(frames: Sequence[Frame]) -> np.ndarray:
    """Marks all frames but lone atoms and dimers, whose energies lie far off. If there are no others, it marks all."""
    condensed = np.array([len(frame) > 2 or is_dense(frame) for frame in frames])
    return condensed | ~condensed.any()


def first_occurrences(frames: Sequence[Frame]) -> np.ndarray:
    """Returns, for each frame, the index of the first that is the same structure.

    That is the same cell and atoms, in any order and periodic image; or, turned or shifted, the same energy and
    distances between each pair of elements.
    """
    firsts = np.arange(len(frames))
    kinds = [np.sort(frame.numbers).astype(np.uint8).tobytes() + frame.pbc.tobytes() for frame in frames]
    for group in _groups(enumerate(kinds)):
        firsts[group] = group[_firsts_in_place([frames[index] for index in group])]
    energies = (
        (index, (kinds[index], round(frame.energy, 6)))
        for index, frame in enumerate(frames)
        if frame.energy is not None and firsts[index] == index
    )
    for group in _groups(energies):
        firsts[group] = group[_firsts_if_moved([frames[index] for index in group])]
    return firsts[firsts]


def _groups(keys: Iterable[tuple[int, object]]) -> list[np.ndarray]:
    """Returns the indices that share a key, for each key that several have."""
    groups: dict[object, list[int]] = {}
    for index, key in keys:
        groups.setdefault(key, []).append(index)
    return [np.array(group) for group in groups.values() if len(group) > 1]


def _firsts_in_place(frames: Sequence[Frame]) -> np.ndarray:
    """Finds the copies that are neither turned nor shifted, among frames of one composition and periodicity."""
    cells = np.array([(frame.cell * frame.pbc[:, None]).ravel() for frame in frames])
    distinct, cell_of = np.unique(cells, axis=0, return_inverse=True)
    prints, reaches = zip(*map(_fingerprint, frames), strict=True)
    # A copy's cell may be rounded, which moves its fractional coordinates the more, the further out they are.
    near_cells = _RangeSearch(distinct, _TOLERANCE)
    roundings = np.array([np.abs(distinct[near_cells.of(row)] - cell).max() for row, cell in enumerate(distinct)])
    near = _RangeSearch(np.hstack([cells, prints]), _TOLERANCE + 3 * max(reaches) * roundings[cell_of.ravel()])
    firsts = np.arange(len(frames))
    for index, frame in enumerate(frames):
        if firsts[index] != index:
            continue
        for other in _unclaimed(near.of(index), index, firsts):
            if np.abs(cells[other] - cells[index]).max() <= _TOLERANCE and _same_atoms(frame, frames[other]):
                firsts[other] = index
    return firsts


def _firsts_if_moved(frames: Sequence[Frame]) -> np.ndarray:
    """Finds the copies among frames of one composition and energy by their distances alone."""
    near = _RangeSearch(np.array([_shortest(frame) for frame in frames]), _TOLERANCE)
    firsts = np.arange(len(frames))
    for index in range(len(frames)):
        if firsts[index] == index:
            firsts[_unclaimed(near.of(index), index, firsts)] = index
    return firsts


def _unclaimed(others: np.ndarray, index: int, firsts: np.ndarray) -> np.ndarray:
    """Returns those of the others that come after ``index`` and are not yet known as copies."""
    return others[(others > index) & (firsts[others] == others)]


class _RangeSearch:
    """A search for the rows of a table that differ from a given row by at most its radius in every column.

    It starts from the columns in which that row is most unusual. A k-d tree fails here, since frames on one lattice
    agree in nearly all of their hundreds of columns.
    """

    def __init__(self, points: np.ndarray, radii: np.ndarray | float) -> None:
        self._points, self._radii = points, np.broadcast_to(radii, len(points))
        if len(points) > _MOST_ROWS_UNSORTED:
            self._sort_columns()

    def _sort_columns(self) -> None:
        """Finds, for each entry, the stretch of its sorted column that lies within the radius."""
        self._orders, self._starts, self._counts = np.empty((3, *self._points.T.shape), np.int32)
        for column, values in enumerate(self._points.T):
            self._orders[column] = order = np.argsort(values)
            ordered, radii = values[order], self._radii[order]
            starts = np.searchsorted(ordered, ordered - radii)
            self._starts[column, order] = starts
            self._counts[column, order] = np.searchsorted(ordered, ordered + radii, "right") - starts

    def of(self, row: int) -> np.ndarray:
        """Returns the rows near this one, itself included."""
        if len(self._points) <= _MOST_ROWS_UNSORTED:
            rows, columns = map(np.arange, self._points.shape)
        else:
            columns = np.argsort(self._counts[:, row])
            start = self._starts[columns[0], row]
            rows = self._orders[columns[0], start : start + self._counts[columns[0], row]]
        checked = 0
        while len(rows) > 1 and checked < len(columns):
            some = columns[checked : 4 * checked + 8]
            distances = np.abs(self._points[rows[:, None], some] - self._points[row, some]).max(axis=1)
            rows, checked = rows[distances <= self._radii[row]], checked + len(some)
        return rows


def _shortest(frame: Frame) -> np.ndarray:
    """Returns a fixed number of the shortest distances, padded with the cutoff.

    Each is lengthened by an amount that depends on its two elements, which tells the orderings of a lattice apart.
    """
    first, second, vectors = pairs_within(frame, _COPY_CUTOFF)
    distances, marks = np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), _marks(frame)
    distances += marks[first] * marks[second] * (1 - distances / _COPY_CUTOFF) / 2
    return np.sort(np.r_[distances, np.full(10 * len(frame), _COPY_CUTOFF)])[: 10 * len(frame)]


def _marks(frame: Frame) -> np.ndarray:
    """Returns a number below 1 for each atom. The golden ratio keeps those of any two elements apart."""
    return frame.numbers * (5**0.5 - 1) / 2 % 1


def _on_circles(positions: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Rolls each lattice direction into a circle, where periodic images coincide and short distances stay as long."""
    angles = 2 * np.pi * positions @ inverse
    radii = 1 / (2 * np.pi * np.linalg.norm(inverse, axis=0))
    return np.hstack([radii * np.cos(angles), radii * np.sin(angles)])


def _fingerprint(frame: Frame) -> tuple[np.ndarray, float]:
    """Returns the atoms' sorted projections on a few skew directions, and a bound on their fractional coordinates.

    No entry changes by more than an atom moves. The projections show a single displaced atom, however large the cell,
    and their means, which follow them, quickly tell orderings apart.
    """
    inverse = np.linalg.inv(periodic_box(frame))[:, frame.pbc]
    off_lattice = frame.positions - frame.positions @ inverse @ frame.cell[frame.pbc]
    points = np.hstack([_on_circles(frame.positions, inverse), off_lattice])
    projections = _skew_directions(points.shape[1]) @ points.T + _marks(frame)
    reach = 1 + np.linalg.norm(frame.positions, axis=1).max() * np.linalg.norm(inverse, axis=0).sum()
    return np.append(np.sort(projections), projections.mean(axis=1)), float(reach)


@cache
def _skew_directions(dimensions: int) -> np.ndarray:
    directions = np.cos(np.arange(1, _PROJECTIONS * dimensions + 1) ** 2).reshape(_PROJECTIONS, -1)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _candidates(points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns an order of the points and, for each of the others, the stretch of it with all points in its place."""
    direction = np.cos(np.arange(1, points.shape[1] + 1))
    along, wanted, reach = points @ direction, others @ direction, _TOLERANCE * np.abs(direction).sum()
    order = np.argsort(along)
    return order, np.searchsorted(along[order], wanted - reach), np.searchsorted(along[order], wanted + reach, "right")


def _same_atoms(first: Frame, second: Frame) -> bool:
    inverse = np.linalg.inv(periodic_box(first))
    points, others = _on_circles(first.positions, inverse), _on_circles(second.positions, inverse)
    order, starts, ends = _candidates(points, others)
    matched = np.zeros(len(second), bool)
    for step in range((ends - starts).max() if (ends > starts).all() else 0):
        near = order[np.minimum(starts + step, ends - 1)]
        is_close = np.linalg.norm(points[near] - others, axis=1) <= _TOLERANCE
        matched |= is_close & (first.numbers[near] == second.numbers)
    return bool(matched.all())
