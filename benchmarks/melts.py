"""Whether a potential survives 50 ps as a liquid."""

from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.md.bussi import Bussi
from ase.neighborlist import neighbor_list

from pygnep import NEPCalculator

LIQUIDS = {
    "si-mlearn": (bulk("Si", a=5.27, cubic=True) * 3, 3500, 2000),
    "gete": (bulk("GeTe", "rocksalt", a=6.2, cubic=True) * 3, 2000, 1200),
}


def melt(potential: Path, crystal: Atoms, hot: float, warm: float) -> str:
    """5 ps to melt, then 50 ps of the liquid, in steps of 2 fs."""
    atoms, rng = crystal.copy(), np.random.default_rng(0)
    atoms.set_momenta(np.sqrt(atoms.get_masses() * units.kB * hot)[:, None] * rng.normal(size=(len(atoms), 3)))
    atoms.calc = NEPCalculator(potential, device="cpu", threads=1)
    Bussi(atoms, 2 * units.fs, hot, 100 * units.fs, rng=rng).run(2500)
    start, dynamics = atoms.get_positions(), Bussi(atoms, 2 * units.fs, warm, 200 * units.fs, rng=rng)
    temperatures, distances = [], []
    for _ in range(100):
        dynamics.run(250)
        temperatures.append(atoms.get_temperature())
        distances.append(neighbor_list("d", atoms, 3.0).min())
    moved = atoms.positions - start
    return (
        f"{len(atoms)} atoms, 50 ps at {warm} K: {min(temperatures):.0f} to {max(temperatures):.0f} K, closest pair "
        f"{min(distances):.2f} A, RMS displacement {np.sqrt(moved.var(axis=0).sum()):.1f} A"
    )
