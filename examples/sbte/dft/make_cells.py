"""Writes the two crystals, the two cubic cells that the loop melts, and two of the paper's size."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io import write
from ase.spacegroup import crystal

# Measured lattice constants, stretched to about where this level of theory has no pressure. Atoms are not relaxed.
STRETCH = 1.015
# That of the GNEP paper's liquids: 180 atoms in a cube of 18.75 A.
LIQUID_VOLUME = 18.75**3 / 180
SEED = 1


def layered(symbols: list[str], sites: list[tuple[float, ...]], group: int, a: float, c: float) -> Atoms:
    lattice = [STRETCH * a, STRETCH * a, STRETCH * c, 90, 90, 120]
    atoms = crystal(symbols, sites, spacegroup=group, cellpar=lattice, primitive_cell=True)
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.minkowski_reduce()[0], pbc=True)


def loose_cube(formula: str, side: int = 3) -> Atoms:
    """Atoms on random sites of a cubic grid, which has that many along each side."""
    atoms = Atoms(formula, pbc=True)
    atoms.set_cell([(len(atoms) * LIQUID_VOLUME) ** (1 / 3)] * 3)
    sites = np.random.default_rng(SEED).permutation(list(np.ndindex(side, side, side)))
    atoms.set_scaled_positions(sites[: len(atoms)] / side)
    return atoms


sb2te_sites = [(0, 0, 0), (1 / 3, 2 / 3, 0.114), (2 / 3, 1 / 3, 0.208), (0, 0, 0.342), (1 / 3, 2 / 3, 0.430)]
cells = {
    "Sb2Te3": layered(["Te", "Te", "Sb"], [(0, 0, 0), (0, 0, 0.2128), (0, 0, 0.3988)], 166, 4.264, 30.458),
    "Sb2Te": layered(["Te", "Sb", "Te", "Sb", "Sb"], sb2te_sites, 164, 4.272, 17.633),
    "Sb8Te12": loose_cube("Sb8Te12"),
    "Sb12Te6": loose_cube("Sb12Te6"),
    "Sb72Te108": loose_cube("Sb72Te108", 6),
    "Sb120Te60": loose_cube("Sb120Te60", 6),
}
for name, atoms in cells.items():
    atoms.wrap()
    write(Path(__file__).with_name(f"{name}.xyz"), atoms)
