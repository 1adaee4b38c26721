"""Turns a user's structure into the one that a code is given, and the code's labels back."""

from dataclasses import dataclass, replace

import numpy as np
from ase.geometry import complete_cell

from pygnep.errors import LabelError
from pygnep.frames import Frame, formula_of
from pygnep.inspection.magnetism import MAGNETIC_RESULTS
from pygnep.structures.starting import VACUUM

# CP2K prints the cell to three decimals.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Placement:
    """Atom ``i`` of ``placed`` is atom ``order[i]`` of ``original``, with its vectors times ``rotation``."""

    original: Frame
    placed: Frame
    order: np.ndarray
    rotation: np.ndarray

    def restore_vectors(self, vectors: np.ndarray) -> np.ndarray:
        return (vectors @ self.rotation.T)[np.argsort(self.order)]

    def restore(self, result: Frame) -> Frame:
        """Returns the original with the labels that were computed for the placed frame."""
        result = in_order_of(self.placed, result)
        assert result.forces is not None
        virial = None
        if result.virial is not None and self.original.pbc.all():
            virial = self.rotation @ result.virial @ self.rotation.T
        info = {key: value for key, value in self.original.info.items() if key not in MAGNETIC_RESULTS}
        info |= {key: result.info[key] for key in ("calculation", *MAGNETIC_RESULTS) if key in result.info}
        forces = self.restore_vectors(result.forces)
        return replace(self.original, energy=result.energy, forces=forces, virial=virial, info=info)


def as_given(frame: Frame, moments: np.ndarray | None = None) -> Placement:
    """Places a frame as it is. ``moments`` are those that the calculation starts from, in Bohr magnetons."""
    bare = Frame(frame.numbers, frame.positions, frame.cell, frame.pbc, moments=moments)
    return Placement(frame, bare, np.arange(len(frame)), np.eye(3))


def for_dft(frame: Frame, *, triangular: bool, moments: np.ndarray | None = None) -> Placement:
    """Groups the atoms by element, and wraps them into a right-handed cell with vacuum along each open direction."""
    cell = frame.cell.copy()
    positions = frame.positions
    if not frame.pbc.all():
        cell[~frame.pbc] = 0
        cell = complete_cell(cell)
        for axis in np.flatnonzero(~frame.pbc):
            normal = cell[axis] / np.linalg.norm(cell[axis])
            along = positions @ normal
            cell[axis] = normal * (np.ptp(along) + VACUUM)
            positions = positions + normal * (VACUUM / 2 - along.min())
    if np.linalg.det(cell) < 0:
        cell[2] *= -1
    # The margin keeps atoms that sit on a face, to within rounding, where they are.
    positions = positions - np.floor(positions @ np.linalg.inv(cell) + 1e-7) @ cell
    rotation = np.eye(3)
    if triangular:
        rotation, upper = np.linalg.qr(cell.T)
        rotation = rotation * np.sign(np.diag(upper))
        cell = np.tril(cell @ rotation)
    # Elements keep the order in which they first appear, which per-species settings rely on.
    _, first, species = np.unique(frame.numbers, return_index=True, return_inverse=True)
    order = np.argsort(first[species], kind="stable")
    placed = Frame(frame.numbers[order], positions[order] @ rotation, cell, np.ones(3, dtype=bool))
    return Placement(frame, placed if moments is None else replace(placed, moments=moments[order]), order, rotation)


def in_order_of(asked: Frame, result: Frame) -> Frame:
    """Returns the result with its atoms in the order of ``asked``. Raises LabelError if it is of another structure."""
    assert result.forces is not None
    if not np.array_equal(np.sort(asked.numbers), np.sort(result.numbers)):
        formulas = [formula_of(frame.symbols) for frame in (result, asked)]
        raise LabelError(f"the output is for {formulas[0]}, but the input was {formulas[1]}")
    if not (error := np.abs(asked.cell - result.cell).max()) <= _TOLERANCE:
        raise LabelError(f"the cell in the output differs from that of the input by {error:.3g} A")
    order = np.arange(len(asked))
    in_place = (asked.numbers == result.numbers) & (_lengths(result.positions - asked.positions, asked) <= _TOLERANCE)
    # Atoms are much further apart than the tolerance, so no two can claim the same partner.
    for atom in np.flatnonzero(~in_place):
        distances = _lengths(result.positions - asked.positions[atom], asked)
        distances[result.numbers != asked.numbers[atom]] = np.inf
        order[atom] = distances.argmin()
        if not distances.min() <= _TOLERANCE:
            raise LabelError(f"an atom in the output is {distances.min():.3g} A from its place in the input")
    return replace(result, numbers=asked.numbers, positions=result.positions[order], forces=result.forces[order])


def _lengths(shifts: np.ndarray, frame: Frame) -> np.ndarray:
    if frame.pbc.all():
        shifts = shifts - np.rint(shifts @ np.linalg.inv(frame.cell)) @ frame.cell
    return np.linalg.norm(shifts, axis=1)
