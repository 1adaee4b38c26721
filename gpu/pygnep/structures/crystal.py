"""Finds a crystal's standard cells, its distinct sites, and its distinct faces and slabs.

pymatgen finds the symmetry. Cells keep the Cartesian axes of the one that was given, and atoms their starting moments.
Miller indices refer to the conventional cell, with three indices and hexagonal axes for trigonal crystals.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.data import chemical_symbols

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.cells import geometry

if TYPE_CHECKING:
    from pymatgen.core import Structure

Miller = tuple[int, int, int]

TOLERANCE = 0.01
"""An atom may lie this far, in Å, from where symmetry puts it."""
VACUUM = 12.0
_PLANE = 0.1
"""Atoms whose heights differ by less than this, in Å, are never cut apart."""
_POLAR = 1e-3
"""A slab is polar from this dipole for each area, in e/Å, as in pymatgen."""


@dataclass(frozen=True)
class Site:
    atoms: tuple[int, ...]
    """These are the indices of the equivalent atoms in the frame that was given."""
    element: str
    wyckoff: str
    """The Wyckoff position, such as '8a', has the multiplicity in the conventional cell."""

    @property
    def index(self) -> int:
        return self.atoms[0]

    @property
    def count(self) -> int:
        return len(self.atoms)


@dataclass(frozen=True, eq=False)
class Slab:
    frame: Frame
    """This is the smallest cell in the xy plane, with the third vector along z through the vacuum."""
    bulk: Frame
    """This is the primitive cell in the slab's axes, with the same first two vectors."""
    miller: Miller
    terminations: tuple[str, str]
    """These are the elements of the lowest and of the highest plane of atoms, such as ('O-Sr', 'O-Ti')."""
    symmetric: bool
    """A slab is symmetric if its two faces are equivalent."""
    stoichiometric: bool
    polar: bool
    """A slab is polar if its ions' formal charges give it a dipole across the vacuum. Metals have no such charges."""

    @property
    def area(self) -> float:
        """This is the area of one face, in Å²."""
        return float(np.linalg.norm(np.cross(*self.frame.cell[:2])))


def require_crystal(frame: Frame) -> None:
    if not frame.pbc.all() or frame.volume < 1e-6:
        raise InputError(f"{frame.origin or 'The structure'} is not periodic along all three axes. Give a bulk cell.")


def to_structure(frame: Frame) -> Structure:
    """Returns pymatgen's structure for the frame, without moments."""
    from pymatgen.core import Structure

    return Structure(frame.cell, frame.numbers.tolist(), frame.positions, coords_are_cartesian=True)


def space_group(crystal: Frame) -> tuple[str, int]:
    """Returns the space group's symbol and number."""
    found = _symmetry(crystal)
    return str(found.international), int(found.number)


def primitive_cell(crystal: Frame) -> Frame:
    """Returns the smallest cell that repeats the atoms and their moments. A cell that is primitive stays as it is."""
    found = _symmetry(crystal, magnetic=True)
    kept = np.unique(found.mapping_to_primitive, return_index=True)[1]
    if len(kept) == len(crystal):
        return geometry(crystal)
    return _wrapped(replace(_atoms_at(crystal, kept), cell=np.array(found.primitive_lattice)))


def ideal_cell(crystal: Frame, tolerance: float) -> Frame:
    """Returns the primitive cell of the lattice whose sites the atoms keep within ``tolerance`` Å."""
    found = _symmetry(crystal, tolerance=tolerance)
    cell = np.array(found.std_lattice)
    return primitive_cell(Frame(np.array(found.std_types), found.std_positions @ cell, cell, crystal.pbc))


def conventional_cell(crystal: Frame) -> Frame:
    """Returns the cell of the International Tables, for the symmetry that the moments leave."""
    from ase.build import make_supercell

    primitive = primitive_cell(crystal)
    multiple = _conventional_axes(crystal, magnetic=True) @ np.linalg.inv(primitive.cell)
    return Frame.from_atoms(make_supercell(primitive.to_atoms(), np.rint(multiple)), crystal.origin)


def symmetry_operations(crystal: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rotations and translations, in the crystal's basis, that take each atom to one of the same moment."""
    found = _symmetry(crystal, magnetic=True)
    return np.array(found.rotations), np.array(found.translations)


def distinct_sites(crystal: Frame) -> list[Site]:
    """Returns the sets of atoms that the crystal's symmetry maps onto themselves. Moments play no part."""
    found = _symmetry(crystal)
    orbits, symbols, share = found.crystallographic_orbits, crystal.symbols, len(found.std_types) / len(crystal)
    sets = sorted(tuple(np.flatnonzero(orbits == orbit).tolist()) for orbit in np.unique(orbits))
    return [Site(atoms, symbols[atoms[0]], f"{round(len(atoms) * share)}{found.wyckoffs[atoms[0]]}") for atoms in sets]


def equivalent_atoms(crystal: Frame, tolerance: float = TOLERANCE) -> np.ndarray:
    """Returns for each atom the index of one that stands for all its equivalents, within ``tolerance`` Å."""
    return np.array(_symmetry(crystal, tolerance=tolerance).crystallographic_orbits)


def distinct_faces(crystal: Frame, max_index: int = 1) -> list[Miller]:
    """Returns one of each family of faces. The most widely spaced planes come first, and have the smallest slabs."""
    chemical = primitive_cell(replace(crystal, moments=None))
    axes, rotations = _conventional_axes(crystal), _operations(chemical)[0]
    indices = [each for each in product(range(max_index, -max_index - 1, -1), repeat=3) if math.gcd(*each) == 1]
    faces: dict[Miller, float] = {}
    seen = np.empty((0, 3))
    for h, k, l in sorted(indices, key=lambda each: (sum(map(abs, each)), sum(index < 0 for index in each))):  # noqa: E741
        normal = _normal(axes, (h, k, l))
        if not (np.abs(seen @ normal) > 1 - 1e-9).any():
            images = normal @ rotations
            seen = np.vstack([seen, images / np.linalg.norm(images, axis=1, keepdims=True)])
            faces[h, k, l] = round(float(_oriented_axes(chemical.cell, axes, (h, k, l))[2] @ normal), 4)
    return sorted(faces, key=lambda face: -faces[face])


def slabs(
    crystal: Frame,
    miller: Miller,
    thickness: float = 10.0,
    vacuum: float = VACUUM,
    max_atoms: int | None = None,
    symmetrised: bool = False,
) -> list[Slab]:
    """Returns a stoichiometric slab for each distinct cut: first those without a dipole, then by the width of the gap.

    Each has whole repeats of the crystal: enough for ``thickness``, or as many as ``max_atoms`` holds, but at least
    one. With ``symmetrised``, each face of a slab with unlike faces also gets a slab that has it on both sides, where
    symmetry allows that. Those come last, and are seldom stoichiometric.

    pymatgen's own slabs are often several times as large as they need be, and each atom here costs DFT.
    """
    if not any(miller):
        raise InputError("The Miller indices 0 0 0 name no face. Give others, such as 1 1 1.")
    stack = _Stack(crystal, miller)
    repeats = math.ceil(thickness / stack.repeat - 1e-6)
    repeats = max(1, repeats if max_atoms is None else min(repeats, max_atoms // len(stack.bulk)))
    height = repeats * stack.repeat
    cuts = stack.distinct_cuts()
    made = sorted((stack.slab(cut, cut + height, vacuum) for cut in cuts), key=lambda slab: slab.polar)
    if symmetrised and len(stack.flips):
        for cut in (cut for cut in cuts if not stack.mirrors(cut, cut)):
            for bottom in (cut, stack.flips[0] - cut):
                top = bottom + height + (stack.flips[0] - 2 * bottom) % stack.period
                made.append(stack.slab(bottom, top, vacuum))
    return made


class _Stack:
    """A stack is the crystal as planes of atoms parallel to a face. Heights are along the face's normal."""

    def __init__(self, crystal: Frame, miller: Miller) -> None:
        self.miller = miller
        axes = _conventional_axes(crystal)
        normal = _normal(axes, miller)
        primitive, chemical = primitive_cell(crystal), primitive_cell(replace(crystal, moments=None))
        cell = _oriented_axes(primitive.cell, axes, miller)
        along = cell[0] / np.linalg.norm(cell[0])
        turn = np.array([along, np.cross(normal, along), normal]).T
        self.bulk = _wrapped(replace(primitive, cell=cell @ turn, positions=primitive.positions @ turn))
        self.repeat = float(self.bulk.cell[2, 2])
        # Moments can make the repeat a multiple of the atoms' own period.
        self.period = float(_oriented_axes(chemical.cell, axes, miller)[2] @ normal)
        rotations, translations = _operations(chemical)
        self.shifts, self.flips = (
            translations[np.abs(normal @ rotations - sign * normal).max(axis=1) < 1e-6] @ normal for sign in (1, -1)
        )

    def distinct_cuts(self) -> list[float]:
        heights = np.sort(self.bulk.positions[:, 2] % self.period)
        gaps = np.diff(heights, append=heights[0] + self.period)
        cuts: list[float] = []
        for index in np.argsort(-gaps.round(4), kind="stable"):
            cut = float(heights[index] + gaps[index] / 2)
            known = any(self._coincide(self.shifts + cut - other) or self.mirrors(cut, other) for other in cuts)
            if not cuts or (gaps[index] > _PLANE and not known):
                cuts.append(cut)
        return cuts

    def mirrors(self, first: float, second: float) -> bool:
        """Says whether what lies above one height is equivalent to what lies below the other."""
        return self._coincide(self.flips - first - second)

    def _coincide(self, offsets: np.ndarray) -> bool:
        return bool((np.abs(offsets - self.period * np.rint(offsets / self.period)) < 0.4 * _PLANE).any())

    def slab(self, bottom: float, top: float, vacuum: float) -> Slab:
        bulk = self.bulk
        layers = np.arange(math.floor(bottom / self.repeat) - 1, math.ceil(top / self.repeat) + 1)
        positions = (bulk.positions + layers[:, None, None] * bulk.cell[2]).reshape(-1, 3)
        inside = np.flatnonzero((positions[:, 2] > bottom) & (positions[:, 2] < top))
        inside = inside[np.argsort(positions[inside, 2].round(4), kind="stable")]
        positions = positions[inside] + [0, 0, vacuum / 2 - positions[inside, 2].min()]
        heights = positions[:, 2]
        cell = np.array([*bulk.cell[:2], [0, 0, np.ptp(heights) + vacuum]])
        frame = _wrapped(replace(_atoms_at(bulk, inside % len(bulk)), positions=positions, cell=cell))
        lowest, highest = (
            "-".join(sorted({chemical_symbols[number] for number in frame.numbers[np.abs(heights - edge) < _PLANE]}))
            for edge in (heights.min(), heights.max())
        )
        symmetric, polar = self.mirrors(bottom, top), False
        if not symmetric:
            charges = _formal_charges(_composition(bulk))
            dipole = np.array([charges[symbol] for symbol in frame.symbols]) @ (heights - heights.mean())
            polar = bool(abs(dipole) > _POLAR * bulk.volume / self.repeat)
        return Slab(
            frame, bulk, self.miller, (lowest, highest), symmetric, _composition(frame) == _composition(bulk), polar
        )


def _symmetry(crystal: Frame, magnetic: bool = False, tolerance: float = TOLERANCE) -> Any:
    """Returns spglib's dataset. With ``magnetic``, atoms of one element with unlike moments count as unlike."""
    from pymatgen.symmetry.analyzer import SpacegroupAnalyzer

    require_crystal(crystal)
    structure = to_structure(crystal)
    if magnetic and crystal.moments is not None:
        from pymatgen.core import DummySpecies, Structure

        kinds = np.unique(np.c_[crystal.numbers, crystal.moments.round(2) + 0.0], axis=0, return_inverse=True)[1]
        species = [DummySpecies("X", kind) for kind in kinds.ravel().tolist()]
        structure = Structure(structure.lattice, species, structure.frac_coords)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="spglib")
            warnings.filterwarnings("ignore", "No Pauling electronegativity")
            return SpacegroupAnalyzer(structure, symprec=tolerance).get_symmetry_dataset()
    except ValueError as error:
        raise InputError(
            f"{crystal.origin or 'The structure'}: its symmetry cannot be found. Check that no two atoms coincide."
        ) from error


def _conventional_axes(crystal: Frame, magnetic: bool = False) -> np.ndarray:
    return np.linalg.inv(_symmetry(crystal, magnetic).transformation_matrix).T @ crystal.cell


def _operations(primitive: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Returns cartesian rotations and translations."""
    found, basis = _symmetry(primitive), primitive.cell.T
    return basis @ found.rotations @ np.linalg.inv(basis), found.translations @ primitive.cell


def _normal(axes: np.ndarray, miller: Miller) -> np.ndarray:
    normal = np.linalg.solve(axes, miller)
    return normal / np.linalg.norm(normal)


def _oriented_axes(cell: np.ndarray, axes: np.ndarray, miller: Miller) -> np.ndarray:
    """Returns the lattice of ``cell`` as two shortest vectors in the face and a third that leads to the next plane."""
    from ase.geometry import minkowski_reduce

    # A centred lattice has vectors with halves or thirds of the conventional axes.
    steps = np.rint(6 * cell @ np.linalg.solve(axes, miller)).astype(int)
    vectors = cell.copy()
    while np.count_nonzero(steps) > 1:  # Euclid's algorithm, on how many planes each vector crosses.
        *_, smaller, larger = np.argsort(np.abs(steps), kind="stable")
        times = steps[larger] // steps[smaller]
        steps[larger] -= times * steps[smaller]
        vectors[larger] -= times * vectors[smaller]
    vectors = vectors[np.argsort(np.abs(steps), kind="stable")]
    vectors[2] *= np.sign(steps.sum())
    vectors[:2] = minkowski_reduce(vectors, pbc=[True, True, False])[0][:2]
    vectors[2] -= np.rint(np.linalg.lstsq(vectors[:2].T, vectors[2])[0].round(6)) @ vectors[:2]
    vectors[1] *= np.sign(np.linalg.det(vectors))
    return vectors


def _atoms_at(frame: Frame, indices: np.ndarray) -> Frame:
    moments = None if frame.moments is None else frame.moments[indices]
    return replace(geometry(frame), numbers=frame.numbers[indices], positions=frame.positions[indices], moments=moments)


def _wrapped(frame: Frame) -> Frame:
    cells = np.floor(frame.positions @ np.linalg.inv(frame.cell) + 1e-7)
    return replace(frame, positions=frame.positions - cells @ frame.cell)


def _composition(frame: Frame) -> tuple[tuple[str, int], ...]:
    counts = Counter(frame.symbols)
    return tuple((symbol, count // math.gcd(*counts.values())) for symbol, count in sorted(counts.items()))


@cache
def _formal_charges(composition: tuple[tuple[str, int], ...]) -> dict[str, float]:
    """Returns the likeliest oxidation states. Where none add up to zero, electronegativity stands in for them."""
    from pymatgen.core import Composition

    compound = Composition(dict(composition))
    if len(compound) == 1 or all(element.is_metal or element.is_noble_gas for element in compound):
        return {symbol: 0.0 for symbol, _ in composition}
    # The search tries every combination of states, which takes minutes for a large formula.
    if compound.num_atoms <= 24 and (guesses := compound.oxi_state_guesses()):
        return dict(guesses[0])
    return {element.symbol: float(np.nan_to_num(compound.average_electroneg - element.X)) for element in compound}
