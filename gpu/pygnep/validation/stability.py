"""Checks that need no reference: MD in a larger cell, and dimers pressed together."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from pydantic import Field

from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import KEEP_NO_FRAMES, Job, Run, Stage, default_time_step
from pygnep.simulation.results import RunResult, deviation_summary
from pygnep.structures.cells import formula, supercell
from pygnep.validation.check import FAILED, PASSED, Check, Figures, Finding, Judge, Matrix, Sample
from pygnep.validation.tasks import Results

_DIMER_POINTS = 48
_SHORTEST_BOND = 0.55  # of the covalent radii: even the sextuple bonds of Cr2 and Mo2 are longer
_CLOSEST = 0.3
"""A dimer's atoms come as close as this share of the sum of their covalent radii."""
_CHECKS = 20


class StabilitySettings(Settings):
    atoms: int = Field(default=1000, ge=2)
    """The least number of atoms."""
    time: float = Field(default=5.0, gt=0)
    """The length of the run, in ps."""
    temperature: float | None = Field(default=None, gt=0)
    """The temperature in K. By default it is the loop's highest, that of an RDF and its melt, or else 300."""
    time_step: float | None = Field(default=None, gt=0)
    """The time step in fs. By default it suits the lightest element."""
    seed: int = Field(default=1, ge=1, lt=2**30)
    """The seed of the MD."""


class StabilityTolerances(Settings):
    dimer_wall: float = Field(default=1.0, gt=0)
    """The lowest repulsive wall that a dimer may have, in eV."""


class HeatedCell(Figures):
    """One structure's MD, from its first temperature in K to its last, for a time in ps."""

    name: str
    formula: str
    atoms: int
    temperatures: list[float]
    pressure: float | None = None
    time: float
    problem: str | None
    deviation: dict[str, float] | None


class Dimer(Figures):
    """One pair's energies in eV against its distances in angstrom, and the height of its repulsive wall."""

    name: str
    distances: list[float]
    energies: list[float]
    committee: Matrix
    wall: float
    hole_below: float | None
    committee_walls: list[float]


class StabilityResult(Figures):
    format_version: int
    dynamics: list[HeatedCell]
    dimers: list[Dimer]
    dimer_problem: str | None


class Stability(Check[StabilityResult]):
    title = "Stability and dimers"
    tolerances = StabilityTolerances
    result = StabilityResult

    def judge(self, judge: Judge, result: StabilityResult) -> Iterator[Finding]:
        for run in result.dynamics:
            first, last = run.temperatures
            heat = f"at {first:g} K" if first == last else f"from {first:g} to {last:g} K"
            heat += "" if run.pressure is None else f" and {run.pressure:g} GPa"
            outcome = f": {run.problem}" if run.problem else f" were stable for {run.time:g} ps"
            status, text = FAILED if run.problem else PASSED, f"{run.atoms} atoms {heat}{outcome}"
            yield Finding("stability", f"Stability of {run.name}", "dynamics", status, text)
        if result.dimer_problem:
            yield Finding("dimer", "Dimers", "dimer_wall", FAILED, result.dimer_problem)
        for dimer in result.dimers:
            least = judge.tolerances.dimer_wall
            hole = f"; below {dimer.hole_below:.2f} Å the energy falls again" if dimer.hole_below else ""
            text = f"the repulsive wall is {dimer.wall:.3g} eV high (at least {least:g} eV){hole}"
            status = PASSED if dimer.wall >= least else FAILED
            if status == FAILED:
                text += ". Train with `zbl`, or add close pairs to the data"
            yield Finding("dimer", f"Dimer {dimer.name}", "dimer_wall", status, text, dimer.wall, None, least, "eV")


def stability_run(sample: Sample, settings: StabilitySettings, index: int, potentials: int) -> tuple[Run, Frame]:
    frame = supercell(sample.frame, settings.atoms)
    time_step = settings.time_step or default_time_step(frame)
    steps = max(1, round(1000 * settings.time / time_step))
    every = max(1, steps // _CHECKS)
    stage = Stage(
        kind="nvt" if sample.pressure is None else "npt",
        pressure=sample.pressure or 0.0,
        steps=steps,
        time_step=time_step,
        temperature=settings.temperature or sample.first,
        final_temperature=settings.temperature or sample.last,
        dump_every=every,
        deviation_every=every if potentials > 1 else 0,
        deviation_threshold=KEEP_NO_FRAMES,
    )
    return Run(name=sample.name, structure=index, stages=(stage,), seed=settings.seed), frame


def dimer_box(elements: Sequence[str], cutoff: float) -> Frame:
    """Returns a box with every pair at every distance, so far apart that one evaluation gives all the curves."""
    pairs = list(combinations_with_replacement(sorted(atomic_numbers[symbol] for symbol in elements), 2))
    numbers = np.repeat(pairs, _DIMER_POINTS, axis=0)
    bonds = covalent_radii[np.array(pairs)].sum(axis=1)
    # The points crowd at short range, and the last lies beyond the cutoff, where it is the zero of energy.
    distances = np.geomspace(_CLOSEST * bonds, np.maximum(cutoff + 0.01, bonds), _DIMER_POINTS).T.ravel()
    spacing = np.array([cutoff + 2, cutoff + 2, cutoff + 2 + distances.max()])
    side = max(3, int(np.ceil(len(distances) ** (1 / 3))))
    sites = 1 + spacing * np.array(np.unravel_index(np.arange(len(distances)), (side,) * 3)).T
    positions = np.stack([sites, sites + np.outer(distances, [0, 0, 1])], axis=1).reshape(-1, 3)
    return Frame(numbers.ravel(), positions, np.diag(side * spacing), np.ones(3, dtype=bool))


def plan_stability(
    samples: Sequence[Sample], settings: StabilitySettings, dimers: Frame | None, potentials: int
) -> tuple[Job, list[Frame]]:
    planned = [stability_run(sample, settings, index, potentials) for index, sample in enumerate(samples)]
    runs, frames = [run for run, _ in planned], [frame for _, frame in planned]
    if dimers:
        point = (Stage(kind="point"),)
        runs += [
            Run(name=f"dimers {member}", structure=len(frames), potential=member, stages=point)
            for member in range(potentials)
        ]
        frames.append(dimers)
    return Job(runs=tuple(runs)), frames


def analyse_stability(job: Job, frames: Sequence[Frame], results: Results) -> StabilityResult:
    dynamics = [
        _heated_cell(run, frames[run.structure], results[run.name]) for run in job.runs if run.stages[0].is_dynamics
    ]
    scans = [results[run.name] for run in job.runs if not run.stages[0].is_dynamics]
    problem = scans[0].message if scans and scans[0].status != "finished" else None
    dimers = _describe_dimers(frames[-1], scans) if scans and not problem else []
    return StabilityResult(format_version=1, dynamics=dynamics, dimers=dimers, dimer_problem=problem)


def _heated_cell(run: Run, frame: Frame, result: RunResult) -> HeatedCell:
    stage = run.stages[0]
    return HeatedCell(
        name=run.name,
        formula=formula(frame),
        atoms=len(frame),
        temperatures=[stage.temperature_at(0), stage.temperature_at(stage.steps)],
        pressure=stage.pressure if stage.kind == "npt" else None,
        time=run.time_at(0, stage.steps) / 1000,
        problem=None if result.status == "finished" else result.message,
        deviation=deviation_summary(result),
    )


def _describe_dimers(box: Frame, scans: Sequence[RunResult]) -> list[Dimer]:
    distances = np.diff(box.positions[:, 2])[::2].reshape(-1, _DIMER_POINTS)
    energies = np.array([scan.points["atom_energies"][0] for scan in scans if scan.status == "finished"])
    energies = energies.reshape(len(energies), -1, _DIMER_POINTS, 2).sum(axis=-1)
    energies -= energies[:, :, -1:]
    symbols = box.symbols
    described = []
    for pair, radii in enumerate(distances):
        first = 2 * _DIMER_POINTS * pair
        bond = covalent_radii[box.numbers[first : first + 2]].sum()
        walls = [repulsive_wall(radii, curve, bond) for curve in energies[:, pair]]
        described.append(
            Dimer(
                name="-".join(symbols[first : first + 2]),
                distances=radii.round(5).tolist(),
                energies=energies[0, pair].round(5).tolist(),
                committee=energies[1:, pair].round(5).tolist(),
                wall=walls[0][0],
                hole_below=walls[0][1],
                committee_walls=[height for height, _ in walls[1:]],
            )
        )
    return described


def repulsive_wall(distances: np.ndarray, energies: np.ndarray, bond: float) -> tuple[float, float | None]:
    """Returns the highest climb that two approaching atoms face within ``bond``, and where a hole behind it begins."""
    climbs = energies - np.minimum.accumulate(energies[::-1])[::-1]
    # Atoms that reach a new low this close have collapsed, and a wall further in, such as ZBL's, comes too late.
    collapsed = distances[(climbs == 0) & (distances < _SHORTEST_BOND * bond)]
    inside = np.flatnonzero((distances <= bond) & (distances >= collapsed.max(initial=0)))[::-1]
    top = inside[climbs[inside].argmax()]
    return float(climbs[top]), float(distances[top]) if top else None
