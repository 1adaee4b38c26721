"""Writes the structure files of the demo, beside this script. None of them holds a label."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.io import write

FOLDER = Path(__file__).parent
LATTICE = {"Cu": 3.59, "Au": 4.06}


def fcc(symbols: str) -> Atoms:
    """A cubic fcc cell with these four atoms, at the lattice constant of Vegard's law."""
    cell = bulk("Cu", a=np.mean([LATTICE[symbol] for symbol in Atoms(symbols).symbols]), cubic=True)
    cell.symbols = symbols
    return cell


def disordered_alloy(rng: np.random.Generator) -> Atoms:
    """32 atoms of any composition, from a cold crystal to one that is as swollen and shaken as the liquid."""
    atoms = fcc("Cu4") * 2
    atoms.symbols[rng.random(len(atoms)) < rng.uniform(0.1, 0.9)] = "Au"
    heat = rng.random()
    size = np.mean([LATTICE[symbol] for symbol in atoms.symbols]) / LATTICE["Cu"] * (0.98 + 0.1 * heat)
    atoms.set_cell(atoms.cell @ (size * np.eye(3) + rng.uniform(-0.025, 0.025, (3, 3))), scale_atoms=True)
    radii = np.array([LATTICE[symbol] for symbol in atoms.symbols]) / 8**0.5
    cell, inverse = atoms.cell.array, np.linalg.inv(atoms.cell)
    for _ in range(round(1 + 30 * heat**2)):
        for index in range(len(atoms)):
            moved = atoms.positions[index] + rng.normal(0, 0.04 + 0.15 * heat, 3)
            apart = (atoms.positions - moved) @ inverse
            gaps = np.linalg.norm((apart - apart.round()) @ cell, axis=1) - 0.84 * (radii + radii[index])
            if np.delete(gaps, index).min() >= 0:
                atoms.positions[index] = moved
    atoms.wrap()
    return atoms


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    write(FOLDER / "Cu3Au.xyz", fcc("AuCu3"))
    write(FOLDER / "CuAu.xyz", fcc("Cu2Au2"))
    write(FOLDER / "alloys.xyz", [disordered_alloy(rng) for _ in range(60)])
    write(FOLDER / "test.xyz", [disordered_alloy(rng) for _ in range(15)])
