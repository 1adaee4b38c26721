"""Turns the options of ``pygnep md`` into a job for any MD engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.simulation.health import check_job
from pygnep.simulation.job import Job, Run, Stage, default_time_step
from pygnep.structures.cells import geometry, supercell, vacuum_axes

CHECK_STEPS = 200
"""The committee looks at every step that is a multiple of this, which costs about a twentieth of the MD."""
_THERMO_STEPS = 50
_BAROSTAT_STEPS = 200
"""With the engine's default, a melt as soft as 5 GPa would lag tens of picoseconds behind a ramp."""
_CUBIC = ("CUB", "FCC", "BCC")
FEWEST_FRAMES, _MOST_FRAMES = 5, 1000


@dataclass(frozen=True)
class Request:
    """A request has the user's options. Each sequence has one value for all stages, or one for each stage."""

    temperatures: Sequence[tuple[float, float]]
    """These are in K, at the start and the end of a stage."""
    times: Sequence[float]
    """These are in ps."""
    pressures: Sequence[float] = ()
    """These are in GPa."""
    ensembles: Sequence[str] = ()
    cell: str | None = None
    atoms: int = 1
    time_step: float | None = None
    """This and ``frame_interval`` are in fs."""
    frame_interval: float | None = None
    seed: int = 1


class Plan(NamedTuple):
    """A plan is a job of one run, with the structure that it starts from."""

    job: Job
    start: Frame

    @property
    def run(self) -> Run:
        return self.job.runs[0]

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.run.stages)


def plan_md(request: Request, structure: Frame, model: Model) -> Plan:
    """Raises InputError for a run that cannot start."""
    model.architecture.types_of(structure.numbers, structure.origin or "The structure")
    if structure.volume < 1e-6:
        raise InputError(f"{structure.origin or 'The structure'} has no cell. Give it one, even if it is not periodic.")
    time_step = request.time_step or default_time_step(structure)
    rows = _by_stage(request)
    steps = [_whole_steps(1000 * time, time_step, "--time") for _, time, _, _ in rows]
    if request.frame_interval:
        frame_steps = _whole_steps(request.frame_interval, time_step, "--frame-interval")
    else:
        frame_steps = _default_frame_steps(sum(steps))
    stages = []
    for ((first, last), _, pressure, kind), count in zip(rows, steps, strict=True):
        if kind == "nve" and first != last:
            raise InputError("A ramp of --temperature needs a thermostat. Use --ensemble nvt or npt for that stage.")
        stage: dict[str, Any] = {"kind": kind, "steps": count, "time_step": time_step, "temperature": first}
        stage |= {"thermo_every": min(_THERMO_STEPS, frame_steps), "dump_every": min(frame_steps, count)}
        if first != last:
            stage["final_temperature"] = last
        if kind == "npt":
            stage |= {"pressure": pressure, "cell": request.cell or _default_freedom(structure)}
            stage["barostat_steps"] = _BAROSTAT_STEPS
        stages.append(stage)
    if (request.pressures or request.cell) and all(stage["kind"] != "npt" for stage in stages):
        raise InputError("--pressure and --cell are for NPT. Give a pressure, and no other --ensemble.")
    job = Job.parse({"runs": [{"name": "md", "seed": request.seed, "stages": stages}]}, "The options")
    start = _repeated(geometry(structure), request.atoms)
    try:
        check_job(job, [start], [model.architecture.elements])
    except InputError as error:
        text = str(error).removeprefix("Run 'md': ").replace(", or lower collapse_fraction", "")
        raise InputError(
            f"{structure.origin or 'The structure'}: {text.replace('Repeat the cell', 'Give --atoms')}"
        ) from None
    return Plan(job, start)


def describe(stage: Stage) -> str:
    """Returns a stage in words, such as 'NPT for 50 ps from 1500 to 300 K at 0 GPa'."""
    words = f"{stage.kind.upper()} for {stage.steps * stage.time_step / 1000:g} ps"
    if stage.final_temperature:
        words += f" from {stage.temperature:g} to {stage.final_temperature:g} K"
    elif stage.has_thermostat:
        words += f" at {stage.temperature:g} K"
    shape = {"volume": "keeps its shape", "axes": "keeps its angles", "full": "may change its shape"}
    return words + (f" and {stage.pressure:g} GPa, in a cell that {shape[stage.cell]}" if stage.cell else "")


def _by_stage(request: Request) -> list[tuple[Any, ...]]:
    """Returns the temperatures, time, pressure and ensemble of each stage."""
    options: dict[str, Sequence[Any]] = {
        "--temperature": request.temperatures,
        "--time": request.times,
        "--pressure": request.pressures or [0.0],
        "--ensemble": request.ensembles or ["npt" if request.pressures else "nvt"],
    }
    count = max(map(len, options.values()))
    for name, values in options.items():
        if len(values) not in (1, count):
            raise InputError(f"There are {count} stages, but {len(values)} of {name}. Give it once, or for each stage.")
    return list(zip(*(list(values) * (count // len(values)) for values in options.values()), strict=True))


def _repeated(structure: Frame, atoms: int) -> Frame:
    """Returns a supercell of at least that size. A slab or a wire is not repeated across its vacuum."""
    solid = structure.pbc & ~vacuum_axes(structure)
    return replace(supercell(replace(structure, pbc=solid) if solid.any() else structure, atoms), pbc=structure.pbc)


def _whole_steps(femtoseconds: float, time_step: float, option: str) -> int:
    if not 0.5 < femtoseconds / time_step < 1e12:
        raise InputError(f"{option} is {femtoseconds:g} fs, but must be from 1 to 10^12 steps of {time_step:g} fs.")
    return round(femtoseconds / time_step)


def _default_frame_steps(steps: int) -> int:
    """Returns a round interval that gives from ``FEWEST_FRAMES`` to ``_MOST_FRAMES`` frames."""
    if steps < FEWEST_FRAMES * CHECK_STEPS:
        return next((each for each in (100, 50, 10, 5) if each * FEWEST_FRAMES <= steps), 1)
    return CHECK_STEPS * math.ceil(steps / (_MOST_FRAMES * CHECK_STEPS))


def _default_freedom(structure: Frame) -> str:
    """Returns 'volume' for a cubic crystal or a cube, as of a liquid. Any other cell would be stressed by that."""
    lattice = structure.to_atoms().cell
    return "volume" if np.all(structure.pbc) and lattice.get_bravais_lattice(1e-3).name in _CUBIC else "full"
