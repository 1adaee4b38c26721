"""``pygnep simulate`` on silicon with ZBL: its speed and its ensembles against a release that steps with ASE."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import units
from ase.build import bulk
from common import SILICON, Cost, add_release_option, cost_of, fit, parser

from pygnep.formats.extxyz.files import write_extxyz
from pygnep.frames import Frame
from pygnep.simulation.results import RunResult, read_results

HOT = {"temperature": 1000, "time_step": 2}
TRIES = 5
"""The cases take turns, and the quickest try of each counts, since a virtual core is at times much slower."""


class Case(NamedTuple):
    repeat: int
    kind: str
    steps: int
    runs: int = 1
    threads: int = 1
    python: str = sys.executable


class Bench(NamedTuple):
    potential: str
    release: str

    def simulate(self, python: str, repeat: int, runs: list[dict], threads: int = 1) -> tuple[Cost, list[RunResult]]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "nep.txt").write_text(self.potential)
            (folder / "job.json").write_text(json.dumps({"runs": runs}))
            write_extxyz(folder / "structures.xyz", [Frame.from_atoms(bulk("Si", a=5.47, cubic=True) * repeat)])
            cost = cost_of([python, "-m", "pygnep", "simulate", name, "--device", "cpu", "--threads", threads])
            return cost, list(read_results(folder / "results.npz").values())

    def time(self, *cases: Case) -> list[tuple[Cost, Cost]]:
        """For each, of the whole process, and of an atom's step once the cost of a job of one step is taken off."""

        def cost(case: Case, steps: int) -> Cost:
            runs = seeded([{"kind": case.kind, "steps": steps, **HOT}], range(1, case.runs + 1))
            return self.simulate(case.python, case.repeat, runs, case.threads)[0]

        tries = [[(cost(case, 1), cost(case, case.steps + 1)) for case in cases] for _ in range(TRIES)]
        found = []
        for case, pairs in zip(cases, zip(*tries, strict=True), strict=True):
            short, long = (min(costs, key=lambda each: each.wall) for costs in zip(*pairs, strict=True))
            work = 8 * case.repeat**3 * case.steps * case.runs
            found.append((long, long._replace(cpu=(long.cpu - short.cpu) / work, wall=(long.wall - short.wall) / work)))
        return found


def seeded(stages: list[dict], seeds: range) -> list[dict]:
    return [{"name": str(seed), "seed": seed, "stages": stages} for seed in seeds]


def speed(bench: Bench) -> None:
    for repeat, kind, steps in [(2, "npt", 20_000), (8, "nvt", 2000)]:
        case = Case(repeat, kind, steps)
        (whole, step), (old_whole, old_step) = bench.time(case, case._replace(python=bench.release))
        print(
            f"{8 * repeat**3} atoms, {steps} steps of {kind}: {whole.cpu:.2f} against {old_whole.cpu:.2f} CPU s, "
            f"{old_whole.cpu / whole.cpu:.1f}x; {1e6 * step.cpu:.2f} against {1e6 * old_step.cpu:.2f} us an atom and "
            f"step, {old_step.cpu / step.cpu:.1f}x",
            flush=True,
        )


def threads(bench: Bench) -> None:
    """In wall time, so the machine must be idle."""
    for repeat, kind, steps, runs in [(8, "nvt", 2000, 1), (2, "npt", 5000, 8)]:
        (whole, step), (both, both_step) = bench.time(*(Case(repeat, kind, steps, runs, count) for count in (1, 2)))
        print(
            f"{runs} x {8 * repeat**3} atoms on two threads: {whole.wall / both.wall:.2f}x for the process, "
            f"{step.wall / both_step.wall:.2f}x for the steps",
            flush=True,
        )


def million(bench: Bench) -> None:
    (_, small), (whole, large) = bench.time(Case(8, "nvt", 1000), Case(50, "nvt", 50))
    print(
        f"A million atoms: {whole.cpu:.0f} CPU s for 51 steps, peak {whole.memory / 1e9:.2f} GB, "
        f"{1e6 * large.cpu:.2f} us an atom and step, {large.cpu / small.cpu:.2f}x the cost at 4096 atoms"
    )


def figures_of(run: RunResult) -> dict[str, float]:
    thermo, atoms = run.thermo, len(run.numbers)
    npt, nvt, nve = ({name: column[thermo["stage"] == stage] for name, column in thermo.items()} for stage in (1, 3, 4))
    canonical = np.sqrt(1.5 * atoms) * units.kB * HOT["temperature"]
    total = (nve["kinetic_energy"] + nve["potential_energy"]) / atoms
    return {
        "NVE drift, ueV/atom/ps": 1e9 * np.polyfit(nve["time"], total, 1)[0],
        "NVE spread of the energy, ueV/atom": 1e6 * total.std(),
        "NVT spread of the kinetic energy over the canonical one": nvt["kinetic_energy"].std() / canonical,
        "NPT mean volume, A^3/atom": np.linalg.det(npt["cell"]).mean() / atoms,
    }


def ensembles(bench: Bench) -> None:
    """The two have different seeds: with the same ones they would follow the same path for a long time."""
    common: dict[str, Any] = {"thermo_every": 10, "thermostat_steps": 20, "barostat_steps": 100, **HOT}
    lengths = [("npt", 300), ("npt", 1500), ("nvt", 100), ("nvt", 2000), ("nve", 1500)]
    stages = [{"kind": kind, "steps": steps, **common} for kind, steps in lengths]
    results = [
        [figures_of(run) for run in bench.simulate(python, 2, seeded(stages, seeds))[1]]
        for python, seeds in [(sys.executable, range(1, 13)), (bench.release, range(13, 25))]
    ]
    for name in results[0][0]:
        values = np.array([[run[name] for run in runs] for runs in results])
        means, errors = values.mean(axis=1), values.std(axis=1, ddof=1) / np.sqrt(values.shape[1])
        print(f"{name}: {means[0]:.4f} +- {errors[0]:.4f}, with ASE {means[1]:.4f} +- {errors[1]:.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, threads, million, ensembles)}
    options = parser(__doc__)
    add_release_option(options, required=True)
    options.add_argument("--only", choices=parts, nargs="+")
    arguments = options.parse_args()
    potential = fit(arguments.sets / "si-mlearn", SILICON | {"zbl": 2, "epoch": 20}, "cpu")["nep"]
    for name in arguments.only or parts:
        parts[name](Bench(potential, arguments.release))
