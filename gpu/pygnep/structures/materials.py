"""Tells crystals, solid solutions, molecules and sheets apart, since each needs its own kind of cells."""

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from vesin import NeighborList

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.cells import geometry, thicknesses, vacuum_axes
from pygnep.structures.crystal import VACUUM, equivalent_atoms

_BOND = 1.2
"""Two atoms are bonded within this multiple of the sum of their covalent radii."""
_RELAXED_OFF_SITE = 0.3
"""The atoms of a relaxed solid solution lie this far, in Å, from the sites of its lattice."""
_FEWEST_MIXED_SITES = 8
_NON_METALS = ("H", "B C", "N P As Sb", "O S Se Te", "F Cl Br I", "He Ne Ar Kr Xe")
"""An element can take the place of another of its entry, and any other element that of any other."""
_FAMILY = np.zeros(len(covalent_radii), int)
for _index, _symbols in enumerate(_NON_METALS, 1):
    _FAMILY[[atomic_numbers[symbol] for symbol in _symbols.split()]] = _index


def in_a_box(structure: Frame) -> Frame:
    """Returns the geometry with a vacuum along each open axis on which its cell has none. Raises InputError."""
    if not np.linalg.norm(structure.cell, axis=1)[structure.pbc].all():
        raise InputError(f"{structure.origin or 'A structure'} has no cell, but is periodic. Give it one.")
    lacking = ~structure.pbc if structure.volume < 1e-6 else ~structure.pbc & ~vacuum_axes(structure)
    if not lacking.any():
        return geometry(structure)
    atoms = geometry(structure).to_atoms()
    atoms.center(vacuum=VACUUM / 2, axis=np.flatnonzero(lacking))
    return Frame.from_atoms(atoms, structure.origin)


def is_bulk(structure: Frame) -> bool:
    return bool(structure.pbc.all() and structure.volume > 1e-6 and not vacuum_axes(structure).any())


def is_molecular(structure: Frame) -> bool:
    """Says whether the structure is made of molecules of non-metals, whose bonds join into no chain or network."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def molecules(frame: Frame, repeats: int) -> int:
        atoms = frame.to_atoms().repeat(repeats)
        radii = _BOND * covalent_radii[atoms.numbers]
        search = NeighborList(cutoff=2 * radii.max(), full_list=False)
        first, second, distances = search.compute(atoms.positions, atoms.cell.array, True, "ijd")
        bonded = distances < radii[first] + radii[second]
        bonds = coo_array((np.ones(bonded.sum()), (first[bonded], second[bonded])), shape=(len(atoms),) * 2)
        return int(connected_components(bonds, directed=False)[0])

    boxed = in_a_box(structure)
    if not _FAMILY[boxed.numbers].all():
        return False
    # A network that runs through the cell would join the copies.
    return (count := molecules(boxed, 1)) < len(boxed) and molecules(boxed, 2) == 8 * count


def is_crystal(structure: Frame) -> bool:
    """Says whether the structure is bulk matter on a lattice, unlike a snapshot of a liquid or a glass."""
    if not is_bulk(structure):
        return False
    is_small = len(structure) <= _FEWEST_MIXED_SITES and thicknesses(structure.cell).max() < VACUUM
    return is_small or len(set(equivalent_atoms(structure))) < len(structure) or bool(mixed_sites(structure))


def mixed_sites(structure: Frame) -> list[np.ndarray]:
    """Returns the atoms of each sublattice that several elements share at random, if this is a solid solution."""
    if len(set(structure.numbers)) < 2 or len(structure) < _FEWEST_MIXED_SITES or not is_bulk(structure):
        return []
    # An ordered compound keeps more symmetry than the one operation that a random cell can have by chance.
    if 2 * len(set(equivalent_atoms(structure, _RELAXED_OFF_SITE))) < len(structure):
        return []
    blind = replace(structure, numbers=1 + _FAMILY[structure.numbers], moments=None)
    orbits = equivalent_atoms(blind, _RELAXED_OFF_SITE)
    sites = (np.flatnonzero(orbits == orbit) for orbit in np.unique(orbits))
    return [each for each in sites if len(each) >= _FEWEST_MIXED_SITES and len(set(structure.numbers[each])) > 1]


def shuffled(cell: Frame, sites: list[np.ndarray], rng: np.random.Generator) -> Frame:
    """Returns another ordering of a solid solution whose ``mixed_sites`` are given. Moments follow their atoms."""
    order = np.arange(len(cell))
    for atoms in sites:
        order[atoms] = rng.permutation(atoms)
    moments = None if cell.moments is None else cell.moments[order]
    return replace(geometry(cell), numbers=cell.numbers[order], moments=moments)
