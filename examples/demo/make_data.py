"""Writes the demo's structures beside this script, in a few minutes. They are sampled with ASE's EMT, unlabelled."""

from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import write
from ase.md.langevin import Langevin

FOLDER = Path(__file__).parent
LATTICE = {"Cu": 3.59, "Au": 4.06}
LIQUID_VOLUME = 1.2


def fcc(symbols: str, repeat: int = 1, volume: float = 1.0) -> Atoms:
    """Cubic fcc cells, at ``volume`` times the volume that Vegard's law gives."""
    atoms = bulk("Cu", a=1.0, cubic=True) * repeat
    atoms.symbols = list(Atoms(symbols).symbols) * (len(atoms) // len(Atoms(symbols)))
    lattice = np.mean([LATTICE[symbol] for symbol in atoms.symbols]) * volume ** (1 / 3)
    atoms.set_cell(atoms.cell * lattice, scale_atoms=True)
    return atoms


def random_alloy(rng: np.random.Generator, gold: int, volume: float, repeat: int = 2) -> Atoms:
    return fcc("".join(rng.permutation(["Au"] * gold + ["Cu"] * (4 * repeat**3 - gold))), repeat, volume)


def dynamics(atoms: Atoms, temperature: float, frames: int, every: int, rng: np.random.Generator) -> list[Atoms]:
    """Langevin dynamics with steps of 5 fs. ``atoms`` is left at the last frame."""
    atoms.calc = EMT()
    integrator = Langevin(
        atoms, 5 * units.fs, temperature_K=temperature, friction=0.004 / units.fs, rng=rng, fixcm=False
    )
    kept = []
    for _ in range(frames):
        integrator.run(every)
        positions = atoms.get_positions(wrap=True).round(3)
        kept.append(Atoms(atoms.symbols, positions, cell=atoms.cell, pbc=True))
    return kept


def sample(rng: np.random.Generator, golds: list[int], frames: int) -> list[Atoms]:
    """For each composition: strained and rattled crystals, then a liquid as it cools."""
    structures = []
    for gold in golds:
        for _ in range(frames):
            crystal = random_alloy(rng, gold, rng.uniform(0.88, 1.14))
            crystal.set_cell(crystal.cell @ (np.eye(3) + rng.uniform(-0.02, 0.02, (3, 3))), scale_atoms=True)
            crystal.rattle(rng.uniform(0.01, 0.12), rng=rng)
            structures.append(crystal)
        liquid = random_alloy(rng, gold, LIQUID_VOLUME * rng.uniform(0.94, 1.06))
        dynamics(liquid, 4000, 1, 150, rng)
        structures += dynamics(liquid, 2800, frames, 30, rng) + dynamics(liquid, 1500, frames, 30, rng)
    return structures


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    write(FOLDER / "Cu3Au.xyz", fcc("AuCu3"))
    ordered = [fcc("AuCu3", volume=volume) for volume in np.linspace(0.86, 1.14, 6)]
    write(FOLDER / "train.xyz.gz", ordered + sample(rng, [4, 8, 12, 15, 16, 17, 20, 26], frames=5))
    write(FOLDER / "test.xyz.gz", sample(rng, [9, 16, 22], frames=2))
    melt = random_alloy(rng, 54, LIQUID_VOLUME, repeat=3)
    dynamics(melt, 4000, 1, 500, rng)
    dynamics(melt, 1500, 1, 500, rng)
    write(FOLDER / "liquid.xyz.gz", dynamics(melt, 1500, 150, 40, rng))
