"""A small cell that is cut from a large structure is like that structure, by EMT's measure."""

from collections import Counter

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.geometry import get_distances
from ase.neighborlist import natural_cutoffs, neighbor_list
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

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


def packed(names, repeat, spacing, seed=0, turned=True):
    """A grid of molecules, of which some are parted by the faces of the cell, with its atoms in no order."""
    rng, atoms = np.random.default_rng(seed), Atoms(cell=np.multiply(spacing, repeat), pbc=True)
    for site in np.ndindex(*repeat):
        name = names[sum(site) % len(names)]
        for _ in range(1000):
            new = molecule(name)
            new.center(about=0)
            new.positions = new.positions @ (Rotation.random(random_state=rng).as_matrix() if turned else np.eye(3))
            new.positions += np.multiply(site, spacing) + rng.normal(0, 0.3 if turned else 0, 3)
            if not atoms or get_distances(new.positions, atoms.positions, atoms.cell, True)[1].min() > 1.9:
                atoms += new
                break
    atoms.wrap()
    return atoms[rng.permutation(len(atoms))]


def formulas(atoms):
    """Those of the molecules, by ASE's bonds."""
    first, second = neighbor_list("ij", atoms, np.add(natural_cutoffs(atoms), 0.15))
    count, labels = connected_components(coo_array((np.ones(len(first)), (first, second)), shape=(len(atoms),) * 2))
    return Counter(atoms[labels == label].get_chemical_formula() for label in range(count))


@pytest.mark.parametrize(
    ("names", "repeat", "spacing"),
    [(["H2O"], 4, 3.1), (["H2"], 4, 3.0), (["C6H6"], 3, 5.6), (["CH3CH2OH", "H2O", "Na", "Cl"], 4, 4.2)],
    ids=["water", "hydrogen", "benzene", "solution"],
)
def test_molecules_stay_whole_and_apart(names, repeat, spacing):
    atoms = packed(names, [repeat] * 3, [spacing] * 3)
    for centre in (0, 1, 2):
        cell = cut(atoms, centre)
        assert 30 <= len(cell) <= 100 and cell[0].number == atoms[centre].number
        assert formulas(cell).keys() <= formulas(atoms).keys()
        assert cell.get_volume() / len(cell) == pytest.approx(atoms.get_volume() / len(atoms), rel=0.5)
        ours, theirs = (
            np.sort(each.get_distances(at, range(len(each)), mic=True)) for each, at in ((cell, 0), (atoms, centre))
        )
        assert ours[1] == pytest.approx(theirs[1])


def test_a_molecular_crystal_stays_perfect():
    crystal = packed(["CO2"], [4] * 3, [3.4, 3.4, 5.0], turned=False)
    cell = cut(crystal, 5)
    assert formulas(cell).keys() == {"CO2"}
    energies = [EMT().get_potential_energy(atoms) / len(atoms) for atoms in (cell, crystal)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


def test_a_network_of_non_metals_is_cut_like_any_crystal():
    crystal = bulk("C", cubic=True) * 4
    cell = cut(crystal, 3)
    assert cell.get_volume() / len(cell) == pytest.approx(crystal.get_volume() / len(crystal))
    assert set(np.bincount(neighbor_list("i", cell, 1.6))) == {4}
