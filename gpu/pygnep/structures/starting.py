"""Makes seeded starting structures from a crystal, and the scaled cells of an equation of state."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import chain, combinations_with_replacement, cycle, islice, zip_longest
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from pydantic import Field
from vesin import NeighborList

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.structures.cells import formula, scaled, thicknesses, vacuum_axes
from pygnep.structures.crystal import (
    VACUUM,
    Slab,
    distinct_faces,
    distinct_sites,
    primitive_cell,
    require_crystal,
    slabs,
)
from pygnep.structures.materials import (
    alloy_lattice,
    in_a_box,
    is_bulk,
    is_crystal,
    is_molecular,
    mixed_sites,
    shuffled,
    small_ordering,
)

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Sequence

_Item = TypeVar("_Item")

CONTACT = 0.75
"""The default minimum distance is this share of the sum of two covalent radii."""
_SLAB_THICKNESS, _THINNEST_SLAB = 7.0, 3.5
_MOLECULAR_RATTLE = 0.12
_ORDERING_ATOMS = 8
SYMMETRY_BREAKING = 0.03
"""This rattle, in Å, gives strained and defective cells forces to learn from."""


class Recipe(Settings):
    """A recipe says how many structures of each kind are made from a crystal."""

    seed: int = Field(1, ge=0)
    """The seed of the variations."""
    atoms: int = Field(32, ge=1, le=2000)
    """The size up to which the crystal is repeated."""
    primitive: bool = False
    """Whether the primitive cell is repeated, in place of the cell that is given."""
    perfect: bool = True
    """Whether the perfect supercell is among the structures."""
    strained: int = Field(12, ge=0, le=10_000)
    """The number of cells with a random change of volume and shape."""
    scaled: int = Field(0, ge=0, le=10_000)
    """The number of cells whose lengths are scaled in even steps, by up to ``max_strain`` either way."""
    rattled: int = Field(20, ge=0, le=10_000)
    """The number of cells with Gaussian displacements."""
    vacancies: int = Field(4, ge=0, le=10_000)
    """The number of cells with one atom removed."""
    surfaces: int = Field(3, ge=0, le=10_000)
    """The number of slabs of low-index faces."""
    dimers: int = Field(4, ge=0, le=100)
    """The number of distances for each pair of elements."""
    dense: int = Field(4, ge=0, le=10_000)
    """The number of cells with the atoms at random places."""
    orderings: int = Field(0, ge=0, le=10_000)
    """For a random alloy, the number of cells of its lattice with eight of its atoms, drawn at random."""
    max_strain: float = Field(0.06, ge=0, le=0.3)
    """The largest strain."""
    max_rattle: float = Field(0.25, ge=0, le=1)
    """The largest width of the displacements, in Å."""
    min_distance: float | None = Field(None, gt=0, le=5)
    """The shortest distance between atoms, in Å. By default it follows the covalent radii."""

    def suited_to(self, structure: Frame) -> Recipe:
        """Returns the recipe without the kinds that would break the structure's molecules, or need it to be bulk."""
        changes: dict[str, Any] = {}
        if is_molecular(structure):
            changes = {"vacancies": 0, "surfaces": 0, "dense": 0, "max_rattle": min(self.max_rattle, _MOLECULAR_RATTLE)}
        elif not is_bulk(structure):
            changes = {"surfaces": 0, "dense": 0}
        elif self.surfaces and not (is_crystal(structure) and next(_Maker(structure, self).distinct_slabs(), None)):
            changes = {"surfaces": 0}
        if self.orderings and alloy_lattice(structure) is None:
            changes["orderings"] = 0
        return self.model_copy(update=changes)


def scaled_cells(crystal: Frame, volume_ratios: Iterable[float]) -> list[Frame]:
    """Returns the crystal scaled evenly to each ratio of its volume, without labels."""
    require_crystal(crystal)
    frames = []
    for ratio in volume_ratios:
        if not 0.1 <= ratio <= 10:
            raise InputError(f"A volume ratio of {ratio} is outside 0.1 to 10. The given cell has the ratio 1.")
        frames.append(replace(scaled(crystal, ratio), info={"config_type": "eos"}, origin=""))
    return frames


def starting_structures(crystal: Frame, recipe: Recipe) -> list[Frame]:
    """Returns the perfect supercell and its variations, each named by ``info["config_type"]``.

    Atoms keep their starting moments, except in dimers, whose magnetic state owes nothing to the crystal's.
    """
    return variations([crystal], recipe)


def variations(crystals: Sequence[Frame], recipe: Recipe) -> list[Frame]:
    """Returns the ``starting_structures`` of several orderings of one crystal, which take turns."""
    recipe = recipe.suited_to(crystals[0])
    makers = [_Maker(crystal, recipe) for crystal in crystals]
    counts = {
        "strained": recipe.strained,
        "rattled": recipe.rattled,
        "vacancy": recipe.vacancies,
        "surface": recipe.surfaces,
        "dense": recipe.dense,
        "scaled": recipe.scaled,
        "ordering": recipe.orderings,
    }
    made = {"crystal": [maker.supercell for maker in makers if recipe.perfect]}
    for stream, (kind, count) in enumerate(counts.items()):
        # One random stream a structure: asking for more leaves the others, and their stored labels, as they were.
        made[kind] = [
            makers[index % len(makers)].draw(kind, index, np.random.default_rng([recipe.seed, stream, index]))
            for index in range(count)
        ]
    made["dimer"] = makers[0].dimers()
    source = crystals[0].origin.split(", frame")[0] or formula(crystals[0])
    return [
        replace(
            Frame.from_atoms(atoms, f"{kind} structure {number} from {source}"),
            pbc=crystals[0].pbc | (kind == "dimer"),
            info={"config_type": kind},
        )
        for kind, structures in made.items()
        for number, atoms in enumerate(structures, start=1)
    ]


def _has_an_inside(slab: Slab) -> bool:
    return bool(np.ptp(slab.frame.positions[:, 2]) >= _THINNEST_SLAB)


def _in_turn(lists: Iterable[list[_Item]]) -> list[_Item]:
    """Returns the first of each, then the second of each, and so on."""
    return [item for item in chain(*zip_longest(*lists)) if item is not None]


def repeated(atoms: Atoms, max_atoms: int) -> Atoms:
    """Repeats the thinnest direction without a vacuum for as long as the atoms fit."""
    repeats, solid = np.ones(3, dtype=int), atoms.pbc & ~vacuum_axes(Frame.from_atoms(atoms))
    while solid.any():
        larger = repeats.copy()
        larger[np.argmin(np.where(solid, thicknesses(atoms.cell.array) * repeats, np.inf).round(6))] += 1
        if len(atoms) * larger.prod() > max_atoms:
            break
        repeats = larger
    return atoms.repeat(repeats)


def md_cell(structure: Frame, atoms: int, has_pressure: bool = False) -> Frame:
    """Returns the structure, in a box and repeated up to that many atoms. Raises InputError unless MD can run."""
    name = structure.origin or "A structure"
    if has_pressure and not structure.pbc.all():
        raise InputError(f"{name} is not periodic in all three directions. Remove it, or the pressures.")
    cell = Frame.from_atoms(repeated(in_a_box(structure).to_atoms(), atoms), structure.origin)
    if len(cell) < 2:
        raise InputError(f"{name}: MD needs at least two atoms. Raise atoms.")
    return cell


def _pairs(atoms: Atoms, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    search = NeighborList(cutoff=cutoff, full_list=True)
    first, second, distances, vectors = search.compute(atoms.positions, atoms.cell.array, True, "ijdD")
    return first.astype(int), second.astype(int), distances, vectors


class _Maker:
    def __init__(self, crystal: Frame, recipe: Recipe) -> None:
        self.recipe = recipe
        self.name = crystal.origin or "The crystal"
        crystal = replace(in_a_box(crystal), pbc=np.ones(3, bool))
        self.crystal = primitive_cell(crystal) if recipe.primitive else crystal
        self.supercell = repeated(self.crystal.to_atoms(), recipe.atoms)
        self.elements = sorted(set(crystal.numbers.tolist()))
        self.radii = self._contact_radii()

    def _contact_radii(self) -> np.ndarray:
        """Returns a radius in Å for each atomic number. No two atoms come closer than the sum of theirs."""
        chosen = self.recipe.min_distance
        radii = CONTACT * covalent_radii if chosen is None else np.full_like(covalent_radii, chosen / 2)
        own = radii[self.crystal.numbers]
        first, second, distances, _ = _pairs(self.crystal.to_atoms(), 2.4 * own.max())
        closest = (distances / (own[first] + own[second])).min(initial=np.inf)
        if chosen is not None and closest < 1:
            raise InputError(
                f"{self.name} has atoms {distances.min():.2f} A apart, closer than min_distance ({chosen} A). Lower it."
            )
        if closest < 0.5:
            raise InputError(
                f"{self.name} has atoms only {distances.min():.2f} A apart. Check its units and partial occupancies."
            )
        # A crystal with unusually short bonds still needs room to be rattled.
        return radii if chosen is not None else radii * min(1, 0.9 * closest)

    def draw(self, kind: str, index: int, rng: np.random.Generator) -> Atoms:
        make: Callable[[int, np.random.Generator], Atoms] = getattr(self, kind)
        for _ in range(10):
            atoms = make(index, rng)
            if self._separate(atoms):
                atoms.wrap()
                return atoms
        raise InputError(
            f"{self.name}: no {kind} structure keeps the minimum distance. Lower min_distance, or ask for none."
        )

    def _separate(self, atoms: Atoms) -> bool:
        """Pushes apart the atoms that are too close, and returns False if they jam."""
        own = self.radii[atoms.numbers]
        for _ in range(300):
            first, second, distances, vectors = _pairs(atoms, 2 * own.max())
            limits = own[first] + own[second]
            close = distances < limits
            if not close.any():
                return True
            push = 0.5 * (1.03 * limits[close] / distances[close] - 1)
            np.subtract.at(atoms.positions, first[close], push[:, None] * vectors[close])
        return False

    def _deformed(self, rng: np.random.Generator, max_strain: float, rattle: float) -> Atoms:
        atoms = self.supercell.copy()
        if self._mixed_sites:
            atoms = shuffled(Frame.from_atoms(atoms), self._mixed_sites, rng).to_atoms()
        # Half of the range is spent on the volume, which independent components would hardly change.
        shape = np.triu(rng.uniform(-0.5, 0.5, (3, 3)))
        strain = max_strain * (shape + np.triu(shape, 1).T + rng.uniform(-0.5, 0.5) * np.eye(3))
        atoms.set_cell(atoms.cell.array @ (np.eye(3) + strain), scale_atoms=True)
        atoms.positions += rng.normal(0, rattle, (len(atoms), 3))
        return atoms

    def strained(self, index: int, rng: np.random.Generator) -> Atoms:
        return self._deformed(rng, self.recipe.max_strain, SYMMETRY_BREAKING)

    def scaled(self, index: int, rng: np.random.Generator) -> Atoms:
        atoms, strain = self._deformed(rng, 0, SYMMETRY_BREAKING), self.recipe.max_strain
        atoms.set_cell(atoms.cell * (1 + np.linspace(-strain, strain, self.recipe.scaled)[index]), scale_atoms=True)
        return atoms

    def rattled(self, index: int, rng: np.random.Generator) -> Atoms:
        return self._deformed(rng, self.recipe.max_strain / 2, self.recipe.max_rattle * rng.uniform(0.2, 1))

    def ordering(self, index: int, rng: np.random.Generator) -> Atoms:
        assert self._lattice is not None
        atoms = small_ordering(self.crystal, self._lattice, _ORDERING_ATOMS, rng).to_atoms()
        width = max(SYMMETRY_BREAKING, self.recipe.max_rattle * rng.uniform(0.1, 0.5))
        atoms.positions += rng.normal(0, width, (len(atoms), 3))
        return atoms

    @cached_property
    def _lattice(self) -> Frame | None:
        return alloy_lattice(self.crystal)

    def vacancy(self, index: int, rng: np.random.Generator) -> Atoms:
        atoms = self._deformed(rng, 0, max(SYMMETRY_BREAKING, self.recipe.max_rattle / 3))
        if len(atoms) < 2:
            raise InputError(f"{self.name}: a cell of one atom cannot have a vacancy. Raise atoms.")
        site = np.isin(np.arange(len(atoms)) % len(self.crystal), self._sites[index % len(self._sites)])
        del atoms[int(rng.choice(np.flatnonzero(site)))]
        return atoms

    @cached_property
    def _mixed_sites(self) -> list[np.ndarray]:
        """Every variation of a solid solution has an ordering of its own."""
        return mixed_sites(Frame.from_atoms(self.supercell)) if mixed_sites(self.crystal) else []

    @cached_property
    def _sites(self) -> list[tuple[int, ...]]:
        """One of each element comes first, so that a few vacancies cover them all."""
        sites, numbers = distinct_sites(self.crystal), self.crystal.numbers
        return _in_turn([site.atoms for site in sites if numbers[site.index] == number] for number in self.elements)

    @cached_property
    def _slabs(self) -> list[Slab]:
        return list(islice(cycle(self.distinct_slabs()), self.recipe.surfaces))

    def distinct_slabs(self) -> Iterator[Slab]:
        """The best cut of each face comes first. A dipole is beyond a local potential, and makes DFT hard."""
        most = max(self.recipe.atoms, len(self.crystal))
        for largest in (1, 2):
            faces = (face for face in distinct_faces(self.crystal, largest) if max(map(abs, face)) == largest)
            made = _in_turn(
                slabs(self.crystal, face, _SLAB_THICKNESS, VACUUM, most, symmetrised=True) for face in faces
            )
            small = [slab for slab in made if len(slab.frame) <= most and _has_an_inside(slab)]
            yield from [slab for slab in small if not slab.polar] or small

    def surface(self, index: int, rng: np.random.Generator) -> Atoms:
        slab = repeated(self._slabs[index].frame.to_atoms(), self.recipe.atoms)
        slab.positions += rng.normal(0, max(SYMMETRY_BREAKING, self.recipe.max_rattle / 3), (len(slab), 3))
        return slab

    def dense(self, index: int, rng: np.random.Generator) -> Atoms:
        side = (self.supercell.get_volume() * rng.uniform(0.9, 1.25)) ** (1 / 3)
        positions = rng.uniform(0, side, (len(self.supercell), 3))
        moments = self.supercell.get_initial_magnetic_moments()
        return Atoms(self.supercell.numbers, positions, cell=[side] * 3, pbc=True, magmoms=moments)

    def dimers(self) -> list[Atoms]:
        made = []
        for pair in combinations_with_replacement(self.elements, 2):
            shortest = 1.001 * self.radii[list(pair)].sum()
            longest = max(1.4 * covalent_radii[list(pair)].sum(), 1.4 * shortest)
            for distance in np.geomspace(shortest, longest, self.recipe.dimers):
                atoms = Atoms(pair, [(0, 0, 0), (distance, 0, 0)], pbc=True)
                atoms.center(vacuum=VACUUM / 2)
                made.append(atoms)
        return made
