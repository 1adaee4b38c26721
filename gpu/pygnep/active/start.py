"""Chooses the structures that a loop labels before it has a potential. The cost of DFT follows the atoms."""

import math
from typing import Any

from pygnep.frames import Frame
from pygnep.structures.crystal import primitive_cell
from pygnep.structures.materials import alloy_lattice, is_crystal, mixed_sites

_NONE = {"strained": 0, "rattled": 0, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}
_MOST_DIMERS, _MOST_DISTANCES = 12, 4
_ORDERINGS_PER_PAIR, _MOST_ORDERINGS = 8, 200
_SMALL_CELL, _DEFECT_CELL = 8, 16


def first_recipes(structure: Frame, atoms: int, has_prior: bool = False) -> list[dict[str, Any]]:
    """Returns the keys of each ``Recipe`` for a structure whose MD will have up to that many atoms."""
    if has_prior:
        # The prior explores first, and finds better structures.
        return [_NONE | {"atoms": atoms, "strained": 4, "rattled": 2}]
    pairs = math.comb(len(set(structure.numbers)) + 1, 2)
    dimers = {"dimers": min(_MOST_DIMERS // pairs, _MOST_DISTANCES)}
    whole_cells = {"atoms": atoms, "vacancies": 2, "surfaces": 2, "dense": 2, **dimers}
    if alloy_lattice(structure) is not None:
        # A cell has one energy whatever its size, and what each pair of neighbours costs is learnt from energies.
        orderings = min(_ORDERINGS_PER_PAIR * pairs, _MOST_ORDERINGS)
        return [whole_cells | {"strained": 4, "rattled": 4, "orderings": orderings}]
    if mixed_sites(structure):
        # Each of these has an ordering of its own.
        return [whole_cells | {"strained": 12, "rattled": 20}]
    if not is_crystal(structure) or 2 * (primitive := len(primitive_cell(structure))) > atoms:
        return [whole_cells | {"strained": 6, "rattled": 10}]

    def recipe(size: int, **counts: Any) -> dict[str, Any]:
        size = min(max(size, primitive), atoms)
        return _NONE | {"atoms": size, "primitive": size < len(structure), "perfect": False} | counts

    return [
        # These find the reference's own lattice, even if the given one is far off.
        recipe(2, scaled=6, strained=8, max_strain=0.08),
        recipe(_SMALL_CELL, strained=4, rattled=8, dense=2, **dimers),
        recipe(_DEFECT_CELL, vacancies=2, surfaces=3),
        recipe(atoms, rattled=2),
    ]
