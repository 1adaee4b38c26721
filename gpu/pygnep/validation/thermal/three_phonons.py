"""From displaced supercells to the lattice conductivity, with phono3py and symfc."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pygnep.errors import DivergedError, InputError
from pygnep.frames import Frame
from pygnep.validation.crystal.symmetry import fractions_of

Mesh = tuple[int, int, int]

_MOST_PAIRS = 1500
"""A crystal that needs more cells with displaced pairs than this gets random displacements."""
_CUTOFFS = (None, 8.0, 7.0, 6.0, 5.5, 5.0, 4.5, 4.0)
_OVERSAMPLING = 1.5
_MOST_PARAMETERS = 5000
_MESH_LENGTHS = (9, 13, 18, 25, 35, 47, 60, 80)
_MOST_WORK = 2e11
"""This many operations on one mesh take about a minute of one core."""
_IMAGINARY = 0.1


class UnstableError(DivergedError):
    """The crystal has imaginary modes, and so no conductivity of phonons."""


@dataclass
class Supercell:
    """A crystal's supercell for phono3py. The rows of ``matrix`` give its vectors from those of ``unit``."""

    unit: Frame
    matrix: np.ndarray
    primitive_matrix: Any = "P"
    masses: Sequence[float] | None = None
    tolerance: float = 1e-5

    @cached_property
    def phono3py(self) -> Any:
        from phono3py import Phono3py
        from phonopy.structure.atoms import PhonopyAtoms

        unit = self.unit
        atoms = PhonopyAtoms(
            numbers=unit.numbers,
            cell=unit.cell,
            scaled_positions=fractions_of(unit),
            masses=self.masses,
            magnetic_moments=unit.moments,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of a supercell with less symmetry, which only costs more.
            return Phono3py(atoms, self.matrix.T, primitive_matrix=self.primitive_matrix, symprec=self.tolerance)

    def cells(self, dataset: Mapping[str, Any]) -> list[Frame]:
        """Returns the supercell at rest, and then with each displacement of one of phono3py's datasets."""
        cell = self.phono3py.supercell
        numbers, pbc = np.array(cell.numbers, int), np.ones(3, bool)
        return [
            Frame(numbers, cell.positions + move, np.array(cell.cell), pbc, moments=cell.magnetic_moments)
            for move in (0.0, *_moves(dataset))
        ]

    def dataset(self, distance: float, seed: int, most_cells: int) -> dict[str, Any]:
        """Returns phono3py's displacements of pairs or, where low symmetry makes those too many, random ones."""
        # Each distinct atom has at least one displacement, and each of those about 3 for every atom, less symmetry.
        operations = len(self.phono3py.primitive_symmetry.pointgroup_operations)
        if 3 * len(self.phono3py.primitive) * len(self.phono3py.supercell) / operations <= _MOST_PAIRS:
            self.phono3py.generate_displacements(distance=distance)
            if sum(1 + len(first["second_atoms"]) for first in self.phono3py.dataset["first_atoms"]) <= _MOST_PAIRS:
                return dict(self.phono3py.dataset)
        # Opposite pairs keep the fourth order out of the third, so each cell comes twice.
        moves = self.random_dataset(distance / 3, seed, most_cells)
        return moves | {"displacements": np.concatenate([moves["displacements"], -moves["displacements"]])}

    def random_dataset(self, distance: float, seed: int, most_cells: int) -> dict[str, Any]:
        """Returns as few cells with every atom displaced as the fit needs, with a cutoff if they would be too many."""
        cutoff, cells = self.reach(most_cells)
        moves = np.random.default_rng(seed).normal(size=(cells, len(self.phono3py.supercell), 3))
        return {"displacements": distance * moves / np.linalg.norm(moves, axis=2)[..., None], "cutoff_distance": cutoff}

    def reach(self, most_cells: int) -> tuple[float | None, int]:
        """Returns the longest cutoff of the third order (Å) that so many cells can fit, and the cells that it needs."""
        from phonopy.interface.symfc import SymfcFCSolver

        supercell = self.phono3py.supercell
        for cutoff in _CUTOFFS:
            options = {"cutoff": {3: cutoff}} if cutoff else None
            solver = SymfcFCSolver(supercell, symmetry=self.phono3py.symmetry, options=options)
            parameters = sum(solver.estimate_basis_size(orders=[2, 3]).values())
            cells = max(2, math.ceil(_OVERSAMPLING * parameters / (3 * len(supercell))))
            if cells <= most_cells and parameters <= _MOST_PARAMETERS:
                break
        return cutoff, cells

    def fit(self, dataset: Mapping[str, Any], forces: np.ndarray) -> None:
        """Fits the force constants to the forces on the displaced cells, in eV/Å."""
        from scipy.linalg import LinAlgError

        phono3py, cutoff = self.phono3py, dataset.get("cutoff_distance")
        phono3py.dataset = {key: value for key, value in dataset.items() if value is not None}
        phono3py.forces = np.ascontiguousarray(forces)
        if "first_atoms" in dataset:
            phono3py.produce_fc3()
            phono3py.symmetrize_fc3()
            phono3py.symmetrize_fc2()
            return
        try:
            phono3py.produce_fc3(fc_calculator="symfc", fc_calculator_options=f"cutoff={cutoff}" if cutoff else None)
        except LinAlgError:
            raise InputError(f"{len(forces)} supercells are too few to fit the force constants") from None

    def meshes(self, longest: float = math.inf) -> list[Mesh]:
        """Returns at least two ever finer meshes, up to that length in Å and as far as they are affordable."""
        primitive, atoms = self.phono3py.primitive, len(self.phono3py.supercell)
        operations = len(self.phono3py.primitive_symmetry.reciprocal_operations)
        per_triplet = 81 * len(primitive) * atoms**2 + 3 * (3 * len(primitive)) ** 4
        meshes: list[Mesh] = []
        for length in _MESH_LENGTHS:
            mesh = self._mesh_of(length)
            if len(meshes) > 1 and (length > longest or math.prod(mesh) ** 2 / operations * per_triplet > _MOST_WORK):
                break
            meshes += [] if mesh in meshes or max(mesh) < 2 else [mesh]
        return meshes

    def conductivity(self, mesh: Mesh, temperatures: Sequence[float], isotopes: bool) -> np.ndarray:
        """Returns a tensor for each temperature, in W/m/K. Raises UnstableError."""
        phono3py = self.phono3py
        try:
            phono3py.mesh_numbers = mesh
        except RuntimeError:
            raise InputError(f"mesh: {mesh} breaks the crystal's symmetry. Try {self._mesh_of(35)}.") from None
        # Without the average, rounding picks the eigenvectors of degenerate modes, and moves a coarse mesh by some %.
        phono3py.init_phph_interaction(average_degenerate_weights=True)
        phono3py.run_phonon_solver()
        if (lowest := phono3py.get_phonon_data()[0].min()) < -_IMAGINARY:
            raise UnstableError(f"the crystal has imaginary modes, down to {-lowest:.2f}i THz, and so no conductivity")
        phono3py.run_thermal_conductivity(temperatures=list(temperatures), is_isotope=isotopes)
        return np.array(phono3py.thermal_conductivity.kappa[0])[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2]]]

    def _mesh_of(self, length: float) -> Mesh:
        from phonopy.phonon.grid import length2mesh

        rotations = self.phono3py.primitive_symmetry.pointgroup_operations
        first, second, third = map(int, length2mesh(length, self.phono3py.primitive.cell, rotations))
        return first, second, third


def _moves(dataset: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """Yields the displacements of all atoms for each cell, in the order in which phono3py takes the forces."""
    if "displacements" in dataset:
        yield from np.array(dataset["displacements"])
        return
    singles = [(first,) for first in dataset["first_atoms"]]
    for atoms in (*singles, *((first, second) for (first,) in singles for second in first["second_atoms"])):
        move = np.zeros((dataset["natom"], 3))
        for atom in atoms:
            move[atom["number"]] += atom["displacement"]
        yield move
