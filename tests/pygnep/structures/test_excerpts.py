"""A small cell that is cut from a large structure is like that structure, by EMT's measure."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron

from pygnep.frames import Frame
from pygnep.structures.excerpts import excerpt


def cut(atoms, centre):
    return excerpt(Frame.from_atoms(atoms), centre).to_atoms()


def shortest(atoms):
    return (atoms.get_all_distances(mic=True) + 9 * np.eye(len(atoms))).min()


@pytest.mark.parametrize(
    "crystal", [bulk("Cu") * 8, bulk("Cu", "hcp", a=2.55) * 6, bulk("Cu", cubic=True) * (1, 1, 40)]
)
def test_a_crystal_stays_perfect(crystal):
    cell = cut(crystal, 17)
    assert 40 <= len(cell) <= 100
    energies = [EMT().get_potential_energy(atoms) / len(atoms) for atoms in (cell, crystal)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


def test_a_hot_compound_keeps_its_formula_moments_and_the_force_on_the_centre():
    atoms = bulk("CuAu", "cesiumchloride", a=3.05) * 7
    atoms.rattle(0.2, seed=1)
    atoms.set_initial_magnetic_moments(atoms.numbers == 29)
    forces = EMT().get_forces(atoms)
    for centre in (0, 101, 400):
        cell = cut(atoms, centre)
        assert cell.symbols.count("Cu") == cell.symbols.count("Au") <= 50
        assert (cell.get_initial_magnetic_moments() == (cell.numbers == 29)).all()
        assert cell.get_volume() / len(cell) == pytest.approx(3.05**3 / 2, rel=0.08)
        assert np.linalg.norm(EMT().get_forces(cell)[0] - forces[centre]) < 0.1 * np.sqrt(3) * forces.std()


def _gas():
    grid = bulk("Cu", "sc", a=12) * 5
    grid.rattle(2, seed=1)
    return grid


@pytest.mark.parametrize(
    "atoms",
    [
        fcc111("Cu", (6, 6, 4), vacuum=10),
        Icosahedron("Cu", 4),
        _gas(),
        Atoms("Cu120", np.outer(range(120), [2.4, 0, 0])),
    ],
    ids=["slab", "cluster", "gas", "chain"],
)
def test_no_structure_gives_colliding_atoms(atoms):
    for centre in (0, len(atoms) - 1):
        cell = cut(atoms, centre)
        assert 2 <= len(cell) <= 100 and cell.pbc.all()
        assert shortest(cell) > 0.75 * shortest(atoms)


def test_a_small_structure_is_left_whole():
    atoms = fcc111("Cu", (3, 3, 3), vacuum=10)
    assert cut(atoms, 3) == atoms
