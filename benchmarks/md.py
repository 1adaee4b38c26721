"""``pygnep simulate`` on silicon with ZBL: its speed, the gain from a second thread, and its memory."""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

from ase.build import bulk
from common import PYGNEP, SILICON, Cost, cost_of, fit, parser

from pygnep.formats.extxyz.files import write_extxyz
from pygnep.frames import Frame

HOT = {"temperature": 1000, "time_step": 2}
TRIES = 5
"""The cases take turns, and the quickest try of each counts, since a virtual core is at times much slower."""


class Case(NamedTuple):
    repeat: int
    kind: str
    steps: int
    runs: int = 1
    threads: int = 1


class Bench(NamedTuple):
    potential: str

    def simulate(self, repeat: int, runs: list[dict], threads: int) -> Cost:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "nep.txt").write_text(self.potential)
            (folder / "job.json").write_text(json.dumps({"runs": runs}))
            write_extxyz(folder / "structures.xyz", [Frame.from_atoms(bulk("Si", a=5.47, cubic=True) * repeat)])
            return cost_of([*PYGNEP, "simulate", name, "--device", "cpu", "--threads", threads])

    def time(self, *cases: Case) -> list[tuple[Cost, Cost]]:
        """Returns for each case the cost of the whole process, and that of an atom's step without the start-up."""

        def cost(case: Case, steps: int) -> Cost:
            runs = seeded([{"kind": case.kind, "steps": steps, **HOT}], range(1, case.runs + 1))
            return self.simulate(case.repeat, runs, case.threads)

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
        ((whole, step),) = bench.time(Case(repeat, kind, steps))
        print(
            f"{8 * repeat**3} atoms, {steps} steps of {kind}: {whole.cpu:.2f} CPU s, "
            f"{1e6 * step.cpu:.2f} us an atom and step",
            flush=True,
        )


def threads(bench: Bench) -> None:
    """Measures wall time, so the machine must be idle."""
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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, threads, million)}
    options = parser(__doc__)
    options.add_argument("--only", choices=parts, nargs="+")
    arguments = options.parse_args()
    potential = fit(arguments.sets / "si-mlearn", SILICON | {"zbl": 2, "epoch": 20}, "cpu")["nep"]
    for name in arguments.only or parts:
        parts[name](Bench(potential))
