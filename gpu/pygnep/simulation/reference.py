"""Turns reference MD into a Job of definite length, refuses what no engine can run, and makes its frames."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from pygnep.errors import DivergedError, InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.health import collapse
from pygnep.simulation.job import Job, Run, Stage, default_time_step

_SOURCE = "Reference MD"


class MdSettings(Settings):
    """These settings give the length of reference MD, its time step and the interval of its frames.

    Without a ``timestep``, the counts are in steps of ``max_timestep``, which light atoms take in several parts.
    """

    steps: int = Field(4000, ge=1, le=10**8)
    """The number of steps, including those of ``equilibration``."""
    equilibration: int = Field(1000, ge=0)
    """The number of first steps that are dropped."""
    interval: int = Field(10, ge=1)
    """The number of steps between frames."""
    timestep: float | None = Field(None, gt=0, le=20)
    """A time step in fs that is taken as it is, in place of ``max_timestep``."""
    max_timestep: float = Field(2.0, gt=0, le=20)
    """The length of a step, in fs. With light elements, each step is taken in several parts."""
    thermostat_time: float = Field(100.0, gt=0)
    """The coupling time of the thermostat, in fs."""

    @model_validator(mode="after")
    def _keeps_a_frame(self) -> Self:
        if self.steps // self.interval <= self.equilibration // self.interval:
            raise ValueError(
                f"{self.steps} steps leave no frame after an equilibration of {self.equilibration} "
                f"at an interval of {self.interval}; raise steps or lower equilibration"
            )
        return self

    def stages(self, conditions: Stage, start: Frame) -> tuple[Stage, ...]:
        """Returns the stages that equilibrate ``start`` and then sample it, in the ensemble of ``conditions``."""
        parts = 1 if self.timestep else math.ceil(self.max_timestep / default_time_step(start))
        time_step, interval = self.timestep or self.max_timestep / parts, parts * self.interval
        dropped, total = (count // self.interval * interval for count in (self.equilibration, self.steps))
        stage = conditions.model_copy(
            update={"time_step": time_step, "thermostat_steps": max(1.0, self.thermostat_time / time_step)}
        )
        equilibration = stage.model_copy(update={"steps": dropped, "dump_every": 0, "final_temperature": None})
        sampling = stage.model_copy(update={"steps": total - dropped, "dump_every": interval})
        return (equilibration, sampling) if dropped else (sampling,)


class _Conditions(Settings):
    temperature: float = Field(gt=0, le=1e5)
    seed: int = Field(1, ge=0, lt=2**31)


class _NvtFile(MdSettings, _Conditions):
    pass


def nvt_job(temperature: float, seed: int = 1) -> Job:
    """Returns NVT at ``temperature`` (K), whose length is left to the engine's ``md`` settings."""
    _Conditions.parse({"temperature": temperature, "seed": seed}, _SOURCE)
    return Job(runs=(Run(name="reference", seed=seed, stages=(Stage(kind="nvt", temperature=temperature),)),))


def parse_md(values: Mapping[str, Any], source: str) -> tuple[Job, MdSettings]:
    """Reads the file of ``pygnep label --md``, which holds a Job, or a temperature with a seed and ``md`` settings."""
    if "runs" in values:
        return Job.parse(values, source), MdSettings()
    given = _NvtFile.parse(values, source)
    return nvt_job(given.temperature, given.seed), given


def timed_job(job: Job, settings: MdSettings, start: Frame) -> Job:
    """Returns the job as an engine runs it from ``start``. Raises InputError for one that no engine can run.

    A lone NVT or NPT stage that sets no ``steps`` gets its length, time step and frames from ``settings``.
    """
    run = job.runs[0]
    stages, first = run.stages, run.stages[0]
    if len(stages) == 1 and first.has_thermostat and "steps" not in first.model_fields_set:
        stages = settings.stages(first, start)
    if problem := _problem(job, stages, start):
        raise InputError(f"{_SOURCE} {problem}")
    # Thermodynamic data is not kept, and its pressure would cost a stress.
    stages = tuple(stage.model_copy(update={"thermo_every": 0}) for stage in stages)
    # Distances are judged only if the start passes, which takes a cell.
    fraction = job.collapse_fraction if start.volume and not collapse(start, job.collapse_fraction) else 0.0
    runs = (Run(name="reference", seed=run.seed, stages=stages),)
    return Job(runs=runs, collapse_fraction=fraction).for_structures([start])


def _problem(job: Job, stages: tuple[Stage, ...], start: Frame) -> str | None:
    if len(start) < 2:
        return f"needs a supercell, but {start.origin or 'the structure'} has one atom."
    if len(job.runs) > 1 or job.runs[0].structure or not all(stage.is_dynamics for stage in stages):
        return "takes one run from the one structure, through stages that are nve, nvt or npt."
    if job.d3:
        return "takes no d3, since the settings of the engine decide on dispersion."
    if job.runs[0].record or any(stage.rdf_every or stage.deviation_every or stage.extra_lines for stage in stages):
        return "gives positions and cells only. Remove record, rdf_every, deviation_every and extra_lines."
    if not any(stage.dump_every for stage in stages):
        return "would give no frame. Set dump_every in a stage."
    if any(stage.kind == "npt" for stage in stages) and not start.pbc.all():
        return "in NPT needs a structure that is periodic in all three directions."
    return None


def trajectory_frame(start: Frame, run: Run, stage: int, step: int, positions: np.ndarray, cell: np.ndarray) -> Frame:
    """Returns the unlabelled frame at ``step`` of ``stage``, with its time and its thermostat's temperature."""
    info = {"step": str(run.steps_at(stage, step)), "time_fs": f"{run.time_at(stage, step):.10g}"}
    if run.stages[stage].has_thermostat:
        info["temperature"] = f"{run.stages[stage].temperature_at(step):g}"
    return Frame(start.numbers, positions, cell, start.pbc, info=info, moments=start.moments)


def blown_up(what: str) -> DivergedError:
    return DivergedError(f"The MD blew up: {what} Shorten the timestep or relax the structure.")
