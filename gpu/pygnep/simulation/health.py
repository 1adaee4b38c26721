"""Tests whether a job is fit to start and whether a run stayed physical, alike for all MD engines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from ase import units
from ase.data import chemical_symbols, covalent_radii
from vesin import NeighborList

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation.job import Job, Run
from pygnep.simulation.results import RunResult

Problem = tuple[str, str]
"""A status and what was seen."""

NOT_FINITE: Problem = ("nan", "the energy or the forces stopped being finite numbers")
_RELAXED_PRESSURE = 0.05


def check_job(
    job: Job,
    structures: Sequence[Frame],
    elements: Sequence[Sequence[str]],
    earlier: Mapping[str, RunResult] | None = None,
) -> None:
    """Raises InputError for a job that cannot start. ``elements`` are those of each potential."""
    for run in job.runs:
        if problem := next(_input_problems(job, run, structures, elements), None):
            raise InputError(f"Run '{run.name}': {problem}")
        before = (earlier or {}).get(run.name)
        if before and not np.array_equal(before.numbers, structures[run.structure].numbers):
            raise InputError(f"Run '{run.name}': the earlier results are of another structure. Start afresh.")


def check_builtin(job: Job) -> None:
    for run in job.runs:
        if any(stage.extra_lines for stage in run.stages):
            raise InputError(f"Run '{run.name}': extra_lines are GPUMD commands. Use a GPUMD code, or remove them.")


def _input_problems(
    job: Job, run: Run, structures: Sequence[Frame], elements: Sequence[Sequence[str]]
) -> Iterator[str]:
    if run.structure >= len(structures):
        yield f"there is no structure {run.structure}; there are {len(structures)}, counted from 0."
    if run.potential >= len(elements):
        yield f"there is no potential {run.potential}; there are {len(elements)}, counted from 0."
    frame = structures[run.structure]
    if run.uses("deviation") and len(elements) < 2:
        yield "deviation_every needs a committee. Give at least one more potential."
    for known in elements if run.uses("deviation") else [elements[run.potential]]:
        if missing := sorted(set(frame.symbols) - set(known)):
            yield f"the structure has {', '.join(missing)}, but the potential knows only {', '.join(known)}."
    if frame.volume < 1e-6:
        yield "the structure has no cell. Give it one, even if it is not periodic."
    if not frame.pbc.all() and any(stage.kind == "npt" or stage.cell or stage.rdf_every for stage in run.stages):
        yield "an RDF or a changing cell needs a structure that is periodic in all three directions."
    if len(frame) < 2 and any(stage.is_dynamics for stage in run.stages):
        yield "MD needs at least two atoms. Repeat the cell."
    if run.stages[0].is_dynamics and (close := collapse(frame, job.collapse_fraction)):
        yield f"{close[1]} at the start. Check the structure, or lower collapse_fraction."


def temperature_limit(run: Run) -> float:
    """Returns a temperature (K) far above the fluctuations of a small cell and the heat of an unrelaxed start."""
    return 3 * max(stage.temperature_at(step) for stage in run.stages for step in (0, stage.steps)) + 3000


def overheating(temperature: float, limit: float) -> Problem | None:
    if not np.isfinite(temperature):
        return NOT_FINITE
    return ("runaway", f"the temperature ran away to {temperature:.0f} K") if temperature > limit else None


def collapse(frame: Frame, fraction: float) -> Problem | None:
    if not (np.isfinite(frame.positions).all() and np.isfinite(frame.cell).all()):
        return NOT_FINITE
    if fraction == 0:
        return None
    radii = fraction * covalent_radii[frame.numbers]
    # A cell this dense would take for ever to search.
    if frame.pbc.all() and frame.volume < (radii**3).sum():
        return "collapsed", f"the cell shrank to {frame.volume / len(frame):.2g} Å³ an atom"
    # The search is fastest when its cells hold about one atom each.
    spacing = (frame.volume / len(frame)) ** (1 / 3)
    search = NeighborList(cutoff=max(2 * radii.max(), min(spacing, 4.0)), full_list=False, n_threads=1)
    first, second, distances = search.compute(frame.positions, frame.cell, frame.pbc, quantities="ijd")
    ratios = distances / (radii[first] + radii[second])
    if not len(ratios) or ratios.min() >= 1:
        return None
    pair = ratios.argmin()
    names = " and ".join(f"{chemical_symbols[frame.numbers[i]]} {i + 1}" for i in sorted((first[pair], second[pair])))
    return "collapsed", f"atoms {names} are only {distances[pair]:.2f} Å apart"


def stopped(result: RunResult, run: Run, stage: int, step: int, problem: Problem) -> RunResult:
    """Returns the run up to the step that has this problem."""
    current = run.stages[stage]
    target = f" at {current.temperature_at(step):.0f} K" if current.has_thermostat else ""
    when = f"stage {stage} ({current.kind}{target})"
    if current.is_dynamics:
        when = f"step {step} of {when}, {run.time_at(stage, step) / 1000:g} ps in"
    return replace(result.before(stage, step), status=problem[0], message=f"{problem[1]} at {when}.")


def screen(result: RunResult, run: Run, job: Job) -> RunResult:
    """Cuts a run at its first unphysical row, whatever the engine said of it."""
    limit = temperature_limit(run)
    for name in ("thermo", "deviation", "points", "frames", "uncertain", "state"):
        rows = getattr(result, name)
        if not rows:
            continue
        finite = np.all([np.isfinite(column).reshape(len(column), -1).all(axis=1) for column in rows.values()], axis=0)
        for row, (stage, step) in enumerate(zip(rows["stage"].tolist(), rows["step"].tolist(), strict=True)):
            problem = None if finite[row] else NOT_FINITE
            if not problem and "temperature" in rows:
                problem = overheating(rows["temperature"][row], limit)
            # A single point is computed where the user put the atoms, however close.
            if not problem and "positions" in rows and run.stages[stage].kind != "point":
                frame = Frame(result.numbers, rows["positions"][row], rows["cell"][row], result.pbc)
                problem = collapse(frame, job.collapse_fraction)
            if problem:
                result = stopped(result, run, stage, step, problem)
                break
    return result


def with_relaxation_notices(result: RunResult, run: Run) -> RunResult:
    """Adds a notice for each relaxation that ran out of steps, which no MD engine treats as an error."""
    notices = []
    points = result.points
    for row, index in enumerate(points.get("stage", ())):
        stage = run.stages[index]
        force = np.abs(points["forces"][row]).max()
        pressure = np.trace(points["virial"][row]) / 3 / abs(np.linalg.det(points["cell"][row])) / units.GPa
        if stage.kind == "relax" and (
            force > 1.1 * stage.force_tolerance or (stage.cell and abs(pressure) > _RELAXED_PRESSURE)
        ):
            notices.append(
                f"The relaxation in stage {index} did not converge in {stage.steps} steps: "
                f"the largest force is {force:.2g} eV/Å and the pressure {pressure:.2g} GPa."
            )
    return replace(result, notices=(*result.notices, *notices))
