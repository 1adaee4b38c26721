"""How often the RDF check fails a perfect potential, passes it, and catches one whose first peak is 0.2 Å off.

The references and the runs of the perfect potential are cut from different parts of one long trajectory of it. The
wrong potential is the same one with all its lengths scaled, at the same density.
"""

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk

from pygnep import Frame, NEPCalculator, read_frames
from pygnep.formats.nep_txt import read_nep
from pygnep.simulation import pair_distribution
from pygnep.simulation.builtin import run_job
from pygnep.simulation.job import Job, Run, Stage
from pygnep.structures.cells import supercell
from pygnep.validation.rdf import RdfSettings, compare_trajectories
from pygnep.validation.table import Tolerances
from pygnep.validation.verdict import verdict_on

FRAMES_PER_PS = 25
RUN = 32
"""The ps that the default protocol samples."""

Trial = tuple[Sequence[Frame], Sequence[Frame]]
"""A run of the potential, and a reference."""


@dataclass(frozen=True)
class Liquid:
    name: str
    folder: str
    start: Frame
    temperature: float
    time_step: float
    time: float
    """Of the long trajectory, in ps."""
    long: float
    """Of a long reference, in ps."""
    stretches: tuple[float, float]
    """The factors on the potential's lengths that move the first peak by 0.2 Å."""


def liquids() -> list[Liquid]:
    sbte = read_frames(Path(__file__).parents[1] / "examples/sbte/aimd.xyz")[-1]
    gete = bulk("Te", "fcc", a=4.915, cubic=True) * 2
    gete.symbols[::2] = "Ge"
    silicon = bulk("Si", a=5.27, cubic=True) * 2
    return [
        Liquid("Sb2Te3", "sbte-model-only", sbte, 1100, 10, 2400, 150, (0.948, 1.052)),
        Liquid("GeTe", "gete", Frame.from_atoms(gete), 1100, 8, 840, 60, (0.94, 1.068)),
        Liquid("Si", "si-gap18-diamond", Frame.from_atoms(silicon), 2000, 4, 500, 25, (0.918, 1.093)),
    ]


def trajectory(liquid: Liquid, time: float, options: Any, stretch: float = 1.0) -> list[Frame]:
    start = liquid.start
    path = options.cache / f"{liquid.name}_{len(start)}_{time:g}ps_x{stretch:g}_seed{options.seed}.npy"
    if not path.exists():
        model = read_nep(options.sets / liquid.folder / "nep.txt")
        # Without ZBL, a NEP knows distances only as fractions of its cutoffs.
        cutoffs = {
            name: tuple(stretch * each for each in getattr(model.architecture, name))
            for name in ("cutoff_radial", "cutoff_angular")
        }
        model = replace(model, architecture=replace(model.architecture, **cutoffs))

        def nvt(time: float, time_step: float, heat: float = 1.0, **outputs: Any) -> Stage:
            steps, temperature = round(1000 * time / time_step), heat * liquid.temperature
            return Stage(kind="nvt", steps=steps, time_step=time_step, temperature=temperature, **outputs)

        step = liquid.time_step
        sampling = nvt(time, step, dump_every=round(1000 / FRAMES_PER_PS / step), thermo_every=0)
        run = Run(name="liquid", stages=(nvt(3, step / 2, 1.6), nvt(5, step), sampling), seed=options.seed)
        ((_, result),) = run_job(Job(runs=(run,)), [start], [NEPCalculator(model, device="cpu", threads=1)])
        if result.status != "finished":
            raise SystemExit(f"{liquid.name}: {result.message}")
        np.save(path, result.frames["positions"].astype(np.float32))
    return [Frame(start.numbers, positions, start.cell, start.pbc) for positions in np.load(path).astype(float)]


def cut(frames: Sequence[Frame], time: float) -> list[Sequence[Frame]]:
    """Stretches of that many ps, which do not overlap."""
    length = round(time * FRAMES_PER_PS)
    return [frames[start : start + length] for start in range(0, len(frames) - length + 1, length)]


def spread(items: Sequence[Any], count: int) -> list[Any]:
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


def judged(run: Sequence[Frame], reference: Sequence[Frame]) -> tuple[str, str]:
    """The verdict with all curves to be settled, and with the total alone. Every second frame of the run serves."""
    report = compare_trajectories(run[::2], reference, RdfSettings(temperature=1)).as_dict()
    report |= {"format_version": 3, "formula": "", "temperature": 1, "density": 1, "atoms": len(run[0])}
    report |= {"problem": None, "deviation": None, "notices": [], "has_reference": True}
    total = report | {"pairs": [pair | {"required": not row} for row, pair in enumerate(report["pairs"])]}
    first, second = (verdict_on({"rdf": {"": each}}, Tolerances(), {})["verdict"] for each in (report, total))
    return first, second


def across_halves(frames: Sequence[Frame], time: float, run_time: float, pieces: int, trials: int) -> Iterator[Trial]:
    """References from each half of the trajectory against runs from the other. No two references share a frame."""
    halves = frames[: len(frames) // 2], frames[len(frames) // 2 :]
    for own, other in (halves, halves[::-1]):
        stretches = cut(own, time / pieces)
        count = len(stretches) // pieces
        references = [
            [frame for piece in stretches[first::count][:pieces] for frame in piece] for first in range(count)
        ]
        yield from zip(cycle(cut(other, run_time)), spread(references, trials // 2))


def cases(liquid: Liquid, options: Any) -> Iterator[tuple[str, Iterable[Trial]]]:
    frames, trials = trajectory(liquid, liquid.time, options), options.trials
    for time in (2, 5, 10, 20, 40):
        yield f"perfect, {RUN} ps | {time} ps", across_halves(frames, time, RUN, 1, trials)
    yield f"perfect, {RUN} ps | 5 pieces of 2 ps", across_halves(frames, 10, RUN, 5, trials)
    yield "perfect, 10 ps | 2 ps", across_halves(frames, 2, 10, 1, trials)
    yield f"perfect, {liquid.long} ps | {liquid.long} ps", across_halves(frames, liquid.long, liquid.long, 1, trials)
    if len(liquid.start) < 32:
        large = cut(trajectory(replace(liquid, start=supercell(liquid.start, 160)), 3 * RUN, options), RUN)
        for time in (2, 10, liquid.long):
            references = spread(cut(frames, time), trials // 2)
            yield f"perfect, {RUN} ps of 160 atoms | {time} ps", zip(cycle(large), references)
    truth = first_peak(frames[::20])
    for stretch in liquid.stretches:
        wrong = trajectory(liquid, 2 * RUN, options, stretch)
        label = f"{first_peak(wrong[::2]) - truth:+.2f} Å, {RUN} ps | 10 ps"
        yield label, zip(cycle(cut(wrong, RUN)), spread(cut(frames, 10), trials))


def first_peak(frames: Sequence[Frame]) -> float:
    return compare_trajectories(frames, [], RdfSettings(temperature=1)).pairs[0].model.peak_position.value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", type=Path, help="the folder of the data sets, for their potentials")
    parser.add_argument("cache", type=Path, help="a folder that keeps the trajectories")
    parser.add_argument("--seed", type=int, default=2, help="the method was developed on 1")
    parser.add_argument("--trials", type=int, default=60, help="the most for each row")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    # A frame serves in many trials.
    pair_distribution.frame_rdf = cache(pair_distribution.frame_rdf)
    print("| Liquid | Potential and its run | Reference | Trials | Failed | Incomplete | Passed | Passed, total |")
    for liquid in liquids():
        for label, trials in cases(liquid, options):
            verdicts = [judged(*trial) for trial in trials]
            every, total = (Counter(column) for column in zip(*verdicts, strict=True))
            counts = (len(verdicts), every["failed"], every["incomplete"], every["passed"], total["passed"])
            print(f"| {liquid.name} | {label} | {' | '.join(map(str, counts))} |", flush=True)


if __name__ == "__main__":
    main()
