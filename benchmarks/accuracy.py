"""Test errors and times: default settings on every set, two published results, and liquid MD with the defaults."""

import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.md.bussi import Bussi
from ase.neighborlist import neighbor_list
from common import SEEDS, fit, median_errors, median_of, parser, triple

from pygnep import NEPCalculator

LARGE_SILICON = {"cutoff": [5.5, 5], "n_max": [8, 8], "basis_size": [10, 10], "l_max": [6, 2, 1, 1, 1], "neuron": 30}
LARGE_SILICON |= {"huber": 0.03, "lambda_e": 25, "epoch": 120}
LIQUIDS = {
    "si-mlearn": (bulk("Si", a=5.27, cubic=True) * 3, 3500, 2000),
    "gete": (bulk("GeTe", "rocksalt", a=6.2, cubic=True) * 3, 2000, 1200),
}


def report(name: str, results: list[dict]) -> None:
    settings = results[0]["settings"]
    print(
        f"{name}: RMSE {triple(median_errors(results))}, MAE {triple(median_errors(results, 'mae'))}, "
        f"batch {settings['batch']}, {settings['epoch']} epochs, {median_of(results, 'cpu_seconds'):.0f} CPU s, "
        f"{median_of(results, 'wall_seconds'):.0f} s, {sum(result['rollbacks'] for result in results)} rollbacks",
        flush=True,
    )


def melt(nep: str, crystal: Atoms, hot: float, warm: float, device: str) -> str:
    """5 ps to melt, then 50 ps of the liquid, in steps of 2 fs."""
    atoms, rng = crystal.copy(), np.random.default_rng(0)
    atoms.set_momenta(np.sqrt(atoms.get_masses() * units.kB * hot)[:, None] * rng.normal(size=(len(atoms), 3)))
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "nep.txt").write_text(nep)
        atoms.calc = NEPCalculator(Path(folder) / "nep.txt", device=device, threads=1)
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


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", choices=["defaults", "published"])
    arguments = options.parse_args()
    sets, device = arguments.sets, arguments.device
    if arguments.only != "published":
        for data in sorted(path.parent for path in sets.glob("*/train.xyz")):
            results = [fit(data, {"seed": seed}, device) for seed in SEEDS]
            report(data.name, results)
            if data.name in LIQUIDS:
                print("  " + melt(results[0]["nep"], *LIQUIDS[data.name], device), flush=True)
    if arguments.only != "defaults":
        nep_in = (sets / "mosi2n4/nep.in").read_text()
        report("mosi2n4, its nep.in", [fit(sets / "mosi2n4", f"{nep_in}\nseed {seed}\n", device) for seed in SEEDS])
        report("si-mlearn, large", [fit(sets / "si-mlearn", LARGE_SILICON | {"seed": seed}, device) for seed in SEEDS])
