"""The error that the loop reaches with its picks, against random picks from its own MD.

The loop's own functions make every decision, with nothing set by hand. Each potential is scored on hot and defective
frames from the teacher's own MD, with other seeds. Results are kept in the cache folder.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import BaseCalculator
from ase.calculators.emt import EMT
from committee import Trained, balanced

from pygnep import Frame, NEPCalculator, read_frames
from pygnep.active.committee import Committee, deviations_and_errors
from pygnep.active.exploration import Pool, gather, plan_runs, starting_cells
from pygnep.active.progress import errors_on_labels
from pygnep.active.rounds import choose_batch, has_outgrown, round_rng
from pygnep.active.settings import LoopSettings
from pygnep.formats.text import write_text
from pygnep.model import Model
from pygnep.simulation.builtin import run_job
from pygnep.simulation.job import Job
from pygnep.simulation.labelling import label_frame
from pygnep.structures.starting import Recipe, starting_structures
from pygnep.training.splitting import grown_split

MEMBERS, LABELS, ROUNDS = 4, 8, 2
START = {"strained": 4, "rattled": 6, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}
HERE = Path(__file__).parent


@dataclass(frozen=True)
class System:
    start: Atoms
    potential: Path | None
    """The teacher, unless that is EMT."""
    temperatures: tuple[float, ...]
    is_liquid: bool = False

    def teacher(self) -> BaseCalculator:
        return NEPCalculator(self.potential, threads=1) if self.potential else EMT()

    def cells(self, seed: int) -> list[Frame]:
        """The liquid; or the crystal, the crystal with two vacancies and an exchanged pair, and a slab."""
        if self.is_liquid:
            return [Frame.from_atoms(self.start)]
        rng = np.random.default_rng(seed)
        defective, slab = self.start.copy(), self.start.copy()
        pair = [rng.choice(np.flatnonzero(defective.numbers == number)) for number in np.unique(defective.numbers)]
        defective.numbers[pair] = defective.numbers[pair[::-1]]
        del defective[rng.choice(len(defective), 2, replace=False)]
        slab.center(vacuum=5, axis=2)
        return [Frame.from_atoms(atoms) for atoms in (self.start, defective, slab)]

    def label(self, frames: Sequence[Frame]) -> list[Frame]:
        calculator = self.teacher()
        return [label_frame(frame, calculator) for frame in frames]

    def settings(self, seed: int) -> LoopSettings:
        # A tolerance out of reach, so that every round spends its whole budget.
        budget = {"labels_per_iteration": LABELS, "force_tolerance": 1e-4, "iterations": ROUNDS}
        sizes = {"time": 6 if self.is_liquid else 2, "frames": 120 if self.is_liquid else 40, "atoms": 20}
        return LoopSettings(temperatures=self.temperatures, time_step=5, seed=seed, **sizes, **budget)


def systems(sets: Path) -> dict[str, System]:
    cu3au = bulk("Cu", a=3.75, cubic=True)
    cu3au.symbols[0] = "Au"
    gete = bulk("GeTe", "rocksalt", a=6.1, cubic=True).repeat((2, 2, 1))
    melt = read_frames(HERE.parent / "examples/sbte/dft/melt.xyz")[0].to_atoms()
    return {
        "emt": System(cu3au.repeat(2), None, (400, 900, 2000)),
        "gete": System(gete, sets / "gete/nep.txt", (300, 700, 1400)),
        "liquid": System(melt, sets / "sbte-model-only/nep.txt", (900, 1100, 1400), is_liquid=True),
    }


def explore(cells: list[Frame], calculator: BaseCalculator, settings: LoopSettings, number: int) -> Pool:
    job = Job(runs=tuple(plan_runs(cells, settings, number)))
    return gather(dict(run_job(job, cells, [calculator])), cells, settings, number)


@dataclass(frozen=True)
class Learner:
    seed: int
    train_set: list[Frame] = field(default_factory=list)
    held_out: list[Frame] = field(default_factory=list)
    trained: Trained | None = None

    def after(self, new: list[Frame], number: int) -> "Learner":
        train_set, held_out, _ = grown_split(
            self.train_set, self.held_out, [], new, [], fraction=0.1, seed=self.seed + number, trajectories=True
        )
        start, search = (self.trained.members, self.trained.search) if self.trained else (None, None)
        search = None if search is None or has_outgrown(search, sum(map(len, train_set))) else search
        sets, is_last = {"train": train_set, "validation": held_out}, number == ROUNDS
        return Learner(
            self.seed, train_set, held_out, balanced(sets, seeds_of(self.seed), 1, None, start, search, is_last)
        )


def seeds_of(seed: int) -> list[int]:
    return list(range(10 * seed, 10 * seed + MEMBERS))


def errors(model: Model, test: list[Frame]) -> list[float]:
    """Force RMSE and worst atom, in meV/A."""
    scored = errors_on_labels(Committee([model], "cpu", 1).predict(test), test, None)
    return [1000 * scored["force_rmse"], 1000 * scored["worst_force_error"]]


def test_frames(system: System) -> list[Frame]:
    changes = {"temperatures": system.temperatures[1:], "frames": 60 if system.is_liquid else 20}
    return system.label(
        explore(system.cells(1000), system.teacher(), system.settings(1000).model_copy(update=changes), 0).frames
    )


def ours_and_random(
    system: System, settings: LoopSettings, cells: list[Frame], first: list[Frame], test: list[Frame]
) -> dict:
    ours = chance = Learner(settings.seed).after(first, 0)
    pairs, calibrations = np.empty((2, 0)), []
    for number in range(1, ROUNDS + 1):
        rng, committee = round_rng(settings, number), Committee(list(ours.trained.members.values()), "cpu", 1)
        pool = explore(cells, NEPCalculator(committee.members[0].model, threads=1), settings, number)
        chosen, calibration = choose_batch(pool, committee, ours.train_set, ours.held_out, pairs, settings, rng)
        labelled = system.label(chosen.frames)
        pairs, scored = (
            deviations_and_errors(chosen.predictions, labelled),
            errors_on_labels(chosen.predictions, labelled, calibration),
        )
        calibrations.append([scored["rank_correlation"], scored["coverage"]])
        picks = rng.choice(len(pool.frames), len(labelled), replace=False)
        ours, chance = ours.after(labelled, number), chance.after(system.label([pool.frames[i] for i in picks]), number)
    found = {"ours": errors(ours.trained.potential, test), "random": errors(chance.trained.potential, test)}
    return found | {"calibration": calibrations}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("sets", type=Path, help="a folder that holds gete/nep.txt and sbte-model-only/nep.txt")
    options.add_argument("cache", type=Path)
    options.add_argument("--teacher", choices=["emt", "gete", "liquid"], nargs="+", default=["emt", "gete", "liquid"])
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    arguments = options.parse_args()
    arguments.cache.mkdir(exist_ok=True)
    for name in arguments.teacher:
        system = systems(arguments.sets)[name]
        test, runs = test_frames(system), []
        for seed in arguments.seeds:
            if not (path := arguments.cache / f"loop_{name}_{seed}.json").exists():
                settings = system.settings(seed)
                cells = starting_cells(system.cells(seed), settings)
                first = system.label(starting_structures(cells[0], Recipe(seed=seed, atoms=20, **START)))
                write_text(path, json.dumps(ours_and_random(system, settings, cells, first, test)))
            run = json.loads(path.read_text())
            runs.append(run)
            print(
                name,
                seed,
                {key: np.round(values[0]).item() for key, values in run.items() if key != "calibration"},
                flush=True,
            )
        print(f"{name}, {len(test)} test frames, medians over the seeds of the force RMSE and the worst atom (meV/A):")
        for key in sorted(runs[0].keys() - {"calibration"}):
            print("  {:12}{:7.1f}{:7.0f}".format(key, *np.median([run[key] for run in runs], axis=0)))
        correlation, coverage = np.median([row for run in runs for row in run["calibration"]], axis=0)
        print(f"  Over rounds and seeds: rank correlation {correlation:.2f}, coverage {coverage:.0%}")


if __name__ == "__main__":
    main()
