"""Tells crystals, solid solutions, molecules and sheets apart, since each needs its own kind of cells."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from vesin import NeighborList

from pygnep.errors import InputError
from pygnep.formats.checks import periodic_box
from pygnep.frames import Frame
from pygnep.structures.cells import geometry, repeated_by, thicknesses, vacuum_axes
from pygnep.structures.crystal import VACUUM, equivalent_atoms, ideal_cell

_BOND, _LEAST_STRETCH = 1.2, 0.4
"""Two atoms are bonded within this multiple of the sum of their covalent radii, or within so many Å beyond that sum."""
_RELAXED_OFF_SITE = 0.3
"""The atoms of a relaxed solid solution lie this far, in Å, from the sites of its lattice."""
_FEWEST_MIXED_SITES = 8
_SHAPES_TRIED = 3
"""A small cell has the thickest of so many shapes, since a thin one needs many k-points."""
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
    boxed = in_a_box(structure)
    if not _FAMILY[boxed.numbers].all():
        return False
    molecule = molecules(boxed, len(boxed))[0]
    return bool(molecule.min() >= 0 and len(set(molecule)) < len(boxed))


def molecules(structure: Frame, most_atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the number of each atom's molecule, and positions in which no molecule is parted by a face of the cell.

    Only non-metals bond, so any other atom is alone. In an endless chain or network, or in a molecule of more than
    ``most_atoms``, the number is -1.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    positions, bonding = structure.positions.astype(float), np.flatnonzero(_FAMILY[structure.numbers])
    if not len(bonding):
        return np.arange(len(structure)), positions
    radii = covalent_radii[structure.numbers]
    search = NeighborList(cutoff=_longest_bond(2 * radii[bonding].max()), full_list=True)
    first, second, vectors = search.compute(positions[bonding], periodic_box(structure), structure.pbc, "ijD")
    first, second = bonding[first], bonding[second]
    bonded = np.linalg.norm(vectors, axis=1) < _longest_bond(radii[first] + radii[second])
    first, second, vectors = first[bonded], second[bonded], vectors[bonded]
    bonds = coo_array((np.ones(len(first)), (first, second)), shape=(len(structure),) * 2)
    molecule = connected_components(bonds, directed=False)[1]

    # Each molecule is put together bond by bond, from its first atom.
    is_finite = np.bincount(molecule) <= most_atoms
    is_placed = ~is_finite[molecule]
    is_placed[np.unique(molecule, return_index=True)[1]] = True
    while (front := is_placed[first] & ~is_placed[second]).any():
        positions[second[front]], is_placed[second[front]] = positions[first[front]] + vectors[front], True
    # A bond that is still parted leads to the molecule's own periodic image.
    is_finite[molecule[first[np.abs(positions[second] - positions[first] - vectors).max(axis=1) > 0.1]]] = False
    return np.where(is_finite[molecule], molecule, -1), positions


def _longest_bond(covalent: Any) -> Any:
    return np.maximum(_BOND * covalent, covalent + _LEAST_STRETCH)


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


def alloy_lattice(structure: Frame) -> Frame | None:
    """Returns the primitive cell of a random alloy's lattice, if any of its elements may stand on any site.

    A compound has none, since a small cell of it would lose the balance of its charges.
    """
    if _FAMILY[structure.numbers].any() or list(map(len, mixed_sites(structure))) != [len(structure)]:
        return None
    return ideal_cell(replace(structure, numbers=np.ones_like(structure.numbers), moments=None), _RELAXED_OFF_SITE)


def small_ordering(alloy: Frame, lattice: Frame, atoms: int, rng: np.random.Generator) -> Frame:
    """Returns a supercell of the ``alloy_lattice`` with a random shape, filled with that many of the alloy's atoms."""
    from ase.geometry import minkowski_reduce

    cells = max(min(atoms, len(alloy)) // len(lattice), 1)
    # Every supercell has a triangular matrix. Shapes differ in which neighbours are an atom's own images.
    diagonals = [each for each in product(range(1, cells + 1), repeat=3) if math.prod(each) == cells]
    shapes = []
    for diagonal in rng.choice(diagonals, _SHAPES_TRIED):
        matrix = np.diag(diagonal) + np.tril(rng.integers(diagonal, size=(3, 3)), -1)
        shapes.append(minkowski_reduce(matrix @ lattice.cell)[1] @ matrix)
    matrix = max(shapes, key=lambda each: thicknesses(each @ lattice.cell).min().round(6))
    sites = repeated_by(lattice, matrix * round(np.sign(np.linalg.det(matrix))))
    drawn = rng.choice(len(alloy), len(sites), replace=False)
    return replace(sites, numbers=alloy.numbers[drawn], moments=None if alloy.moments is None else alloy.moments[drawn])


def shuffled(cell: Frame, sites: list[np.ndarray], rng: np.random.Generator) -> Frame:
    """Returns another ordering of a solid solution whose ``mixed_sites`` are given. Moments follow their atoms."""
    order = np.arange(len(cell))
    for atoms in sites:
        order[atoms] = rng.permutation(atoms)
    moments = None if cell.moments is None else cell.moments[order]
    return replace(geometry(cell), numbers=cell.numbers[order], moments=moments)
