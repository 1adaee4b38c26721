"""How a crystal's symmetry acts on its atoms, and the cells that keep it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from pygnep.frames import Frame
from pygnep.structures.cells import geometry, vacuum_axes
from pygnep.structures.crystal import conventional_cell, symmetry_operations


class Symmetry:
    """The symmetry of a crystal, which all cells that differ from it by a relaxation share."""

    def __init__(self, crystal: Frame) -> None:
        self.crystal = crystal
        self.rotations, translations = symmetry_operations(crystal)
        self.fractions = fractions_of(crystal)
        images, offsets = [], []
        for rotation, translation in zip(self.rotations, translations, strict=True):
            gaps = (self.fractions @ rotation.T + translation)[:, None] - self.fractions
            image = np.linalg.norm((gaps - np.rint(gaps)) @ crystal.cell, axis=-1).argmin(axis=1)
            images.append(image)
            offsets.append(np.rint(gaps[np.arange(len(image)), image]))
        self.sources = np.argsort(images, axis=1)
        """For each operation and atom, the atom that is taken there."""
        self.offsets = np.array(offsets)

    @property
    def cartesian(self) -> np.ndarray:
        basis = self.crystal.cell.T
        return basis @ self.rotations @ np.linalg.inv(basis)

    def images(self, vectors: np.ndarray) -> np.ndarray:
        """Returns the images of a vector on each atom under each operation."""
        return np.einsum("gij,gaj->gai", self.cartesian, vectors[self.sources])

    def imposed_on(self, moved: Frame) -> Frame:
        """Returns the cell with exactly this symmetry, and neither turned nor shifted against the crystal."""
        metric = np.mean(self.rotations.transpose(0, 2, 1) @ (moved.cell @ moved.cell.T) @ self.rotations, axis=0)
        inverse = np.linalg.inv(self.crystal.cell)
        squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
        cell = self.crystal.cell @ (axes * np.sqrt(squares)) @ axes.T
        fractions = self.fractions + shifts_between(self.crystal, moved)
        # Measured from the centroid, the images need no translations, which are known only roughly.
        images = np.take_along_axis(
            fractions @ self.rotations.transpose(0, 2, 1) - self.offsets, self.sources[:, :, None], axis=1
        ).mean(axis=0)
        fractions = images - images.mean(axis=0) + self.fractions.mean(axis=0)
        return replace(geometry(self.crystal), cell=cell, positions=fractions @ cell)


def fractions_of(frame: Frame) -> np.ndarray:
    return frame.positions @ np.linalg.inv(frame.cell)


def shifts_between(start: Frame, moved: Frame) -> np.ndarray:
    """Returns how far each atom has moved, in fractions of the cell, without the drift of them all."""
    shifts = fractions_of(moved) - fractions_of(start)
    shifts -= np.rint(shifts)
    return shifts - shifts.mean(axis=0)


def conventional_matrix(crystal: Frame) -> np.ndarray:
    """Returns the matrix whose rows give the conventional cell, or the identity if that does not repeat the crystal."""
    matrix = conventional_cell(crystal).cell @ np.linalg.inv(crystal.cell)
    return np.rint(matrix if np.allclose(matrix, np.rint(matrix), atol=0.01) else np.eye(3)).astype(int)


def supercell_matrix(crystal: Frame, size: float) -> np.ndarray:
    """Returns the smallest multiple of the primitive or the conventional cell in which images are ``size`` apart.

    Its rows give the supercell's vectors. Both kinds keep the whole symmetry, which saves single points.
    """
    from ase.geometry import minkowski_reduce

    solid = ~vacuum_axes(crystal)

    def is_large(matrix: np.ndarray) -> bool:
        reduced = minkowski_reduce(matrix @ crystal.cell, pbc=solid)[0][solid]
        return bool((np.linalg.norm(reduced, axis=1) >= size - 1e-6).all())

    candidates = [next(filter(is_large, (np.diag(np.where(solid, times, 1)) for times in count(1))))]
    if solid.all():
        conventional = conventional_matrix(crystal)
        lengths = np.linalg.norm(conventional @ crystal.cell, axis=1).round(4)
        multiples = (np.ceil((size + step / 2) / lengths - 1e-6)[:, None] * conventional for step in count())
        candidates.append(next(filter(is_large, multiples)))
    smallest = min(reversed(candidates), key=lambda matrix: round(abs(np.linalg.det(matrix))))
    return smallest.astype(int) * int(math.copysign(1, np.linalg.det(smallest)))


def chosen_supercell(crystal: Frame, repeats: Sequence[int] | None, size: float) -> np.ndarray:
    """Returns the matrix of these repeats of the conventional cell or, without any, of a supercell of that size."""
    if not repeats:
        return supercell_matrix(crystal, size)
    matrix = np.diag(repeats) @ conventional_matrix(crystal)
    return matrix if np.linalg.det(matrix) > 0 else -matrix


def lattice_of(cell: np.ndarray, crystal: Frame) -> dict[str, list[float]]:
    """Returns the constants of the conventional cell, if the crystal's own cell is deformed into ``cell``."""
    from ase.geometry import cell_to_cellpar

    constants = cell_to_cellpar(conventional_cell(crystal).cell @ np.linalg.inv(crystal.cell) @ cell)
    return {"lengths": constants[:3].tolist(), "angles": constants[3:].tolist()}
