"""Describes what to simulate, in terms that every MD engine understands. The units are eV, Å, fs, K and GPa."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from ase.data import atomic_masses
from pydantic import Field, model_validator

from pygnep.formats.settings import Settings
from pygnep.frames import Frame

_RESTART_STEPS = 1000
COLLAPSE_FRACTION = 0.5
KEEP_NO_FRAMES = 1e9
"""A deviation threshold that nothing reaches."""


class Stage(Settings):
    """A stage is a single point, a relaxation, or MD. Output comes after steps n, 2n, ..., or never if n is 0."""

    kind: Literal["point", "relax", "nve", "nvt", "npt"]
    """One of ``point``, ``relax`` (FIRE), ``nve``, ``nvt`` (CSVR) and ``npt`` (CSVR with stochastic cell rescaling)."""
    steps: int = Field(default=1000, ge=1)
    """The number of steps, or the most that a relaxation may take."""
    time_step: float = Field(default=1.0, gt=0)
    """The time step in fs. With H or He, the default is 0.5."""
    temperature: float | None = Field(default=None, gt=0)
    """The thermostat's target in K. A run's first MD also draws its velocities at it."""
    final_temperature: float | None = Field(default=None, gt=0)
    """The target at the end of a linear ramp, in K."""
    thermostat_steps: float = Field(default=100, ge=1)
    """The coupling time of the thermostat, in steps."""
    pressure: float = 0.0
    """The barostat's target, in GPa."""
    modulus: float = Field(default=50.0, gt=0, le=2000)
    """A guess of the stiffness in GPa, which sets only how fast the barostat acts."""
    barostat_steps: float = Field(default=1000, ge=1)
    """The coupling time of the barostat, in steps."""
    cell: Literal["volume", "axes", "full"] | None = None
    """What may change: ``volume`` (the default of ``npt``), ``axes`` (only in ``npt``) or ``full``."""
    force_tolerance: float = Field(default=1e-3, gt=0)
    """The largest force at which a relaxation ends, in eV/Å."""
    thermo_every: int = Field(default=50, ge=0)
    """The steps between rows of the table ``thermo``, or 0 for none."""
    dump_every: int = Field(default=0, ge=0)
    """The steps between dumped frames."""
    rdf_every: int = Field(default=0, ge=0)
    """The steps between samples of the RDF."""
    deviation_every: int = Field(default=0, ge=0)
    """The steps between evaluations of the committee's force deviation."""
    deviation_threshold: float = Field(default=0.0, ge=0)
    """Frames with a larger deviation than this, in eV/Å, are kept."""
    extra_lines: tuple[str, ...] = ()
    """Lines for GPUMD's ``run.in``, before this stage's ``run``. An ``ensemble`` line replaces ours."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.has_thermostat and self.temperature is None:
            raise ValueError(f"an {self.kind} stage needs a temperature")
        if self.final_temperature and not self.has_thermostat:
            raise ValueError("final_temperature needs a thermostat: use nvt or npt")
        if self.pressure and self.kind != "npt":
            raise ValueError("only an npt stage takes a pressure")
        if self.cell and self.kind != "npt" and (self.kind != "relax" or self.cell == "axes"):
            raise ValueError("cell is for npt (volume, axes or full) and relax (volume or full)")
        for name in ("dump_every", "rdf_every", "deviation_every"):
            if getattr(self, name) and not self.is_dynamics:
                raise ValueError(f"{name} is for MD; a {self.kind} stage always records its one frame")
            if getattr(self, name) > self.steps:
                raise ValueError(f"{name} is more than the {self.steps} steps, so nothing would be recorded")
        return self

    @property
    def is_dynamics(self) -> bool:
        return self.kind not in ("point", "relax")

    @property
    def has_thermostat(self) -> bool:
        return self.kind in ("nvt", "npt")

    @property
    def extra_commands(self) -> list[list[str]]:
        """Returns the words of each extra line that has any."""
        return [words for line in self.extra_lines if (words := line.partition("#")[0].split())]

    @property
    def length(self) -> int:
        """A single point or a relaxation counts as one step that takes no time."""
        return self.steps if self.is_dynamics else 1

    def interval(self, output: str) -> int:
        """Steps between rows of ``thermo``, ``dump``, ``rdf``, ``deviation`` or ``restart``; 0 for none."""
        if not self.is_dynamics:
            return int(output == "dump" or (output == "thermo" and self.thermo_every > 0))
        if output == "restart":
            # A multiple of all the others, so that a continued run keeps their rhythm.
            common = math.lcm(*(self.interval(name) or 1 for name in ("thermo", "dump", "rdf", "deviation")))
            return min(self.steps, common * math.ceil(_RESTART_STEPS / common))
        return min(self.steps, getattr(self, f"{output}_every"))

    def temperature_at(self, step: int) -> float:
        first = self.temperature or 0.0
        return first + ((self.final_temperature or first) - first) * step / self.steps


class Run(Settings):
    """A run is one structure, taken through stages."""

    name: str = Field(min_length=1)
    """The run's name, which is unique in its Job."""
    stages: tuple[Stage, ...] = Field(min_length=1)
    """The stages, in order."""
    structure: int = Field(default=0, ge=0)
    """The index of the structure to start from."""
    potential: int = Field(default=0, ge=0)
    """The index of the potential. The committee follows 0, in the order of its labels."""
    seed: int = Field(default=1, ge=0, lt=2**31)
    """The seed. GPUMD seeds its thermostat from the clock, so only the built-in engine repeats exactly."""
    record: tuple[Literal["forces", "velocities", "unwrapped"], ...] = ()
    """What frames hold besides positions in the cell: ``forces``, ``velocities`` or ``unwrapped`` positions."""
    rdf_cutoff: float = Field(default=6.0, gt=0)
    """The range of the RDF, in Å."""
    rdf_bins: int = Field(default=120, ge=21, le=500)
    """The number of bins of the RDF."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        first = next((stage for stage in self.stages if stage.is_dynamics), None)
        if first and first.temperature is None:
            raise ValueError("the first MD of a run needs a temperature for its initial velocities")
        return self

    @property
    def initial_temperature(self) -> float:
        return next((stage.temperature_at(0) for stage in self.stages if stage.is_dynamics), 1.0)

    def uses(self, output: str) -> bool:
        return any(stage.interval(output) for stage in self.stages)

    def steps_at(self, stage: int, step: int) -> int:
        """Returns the steps of MD from the start of the run to ``step`` of ``stage``."""
        return sum(earlier.steps for earlier in self.stages[:stage] if earlier.is_dynamics) + step

    def time_at(self, stage: int, step: int) -> float:
        steps = [*(earlier.steps for earlier in self.stages[:stage]), step]
        return sum(count * each.time_step for count, each in zip(steps, self.stages, strict=False) if each.is_dynamics)

    def pending(self, done: tuple[int, int] = (0, 0)) -> Iterator[tuple[int, Stage, int]]:
        """Yields the index, stage and steps taken of what is left after step ``done[1]`` of stage ``done[0]``."""
        for index, stage in list(enumerate(self.stages))[done[0] :]:
            taken = done[1] if index == done[0] else 0
            if taken < stage.length:
                yield index, stage, taken

    def schedule(self, output: str, done: tuple[int, int] = (0, 0)) -> Iterator[tuple[int, int]]:
        """Yields the stage and step of each row of ``output`` that is still to come."""
        for index, stage, taken in self.pending(done):
            if every := stage.interval(output):
                yield from ((index, step) for step in range(taken + every, stage.length + 1, every))


class Dispersion(Settings):
    """This is DFT-D3 with Becke-Johnson damping, for a potential whose training data had none."""

    functional: str = Field(default="pbe", pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$")
    """The functional whose D3 parameters are used."""
    cutoff: float = Field(default=12.0, gt=0)
    """The cutoff of the pair term, in Å."""
    coordination_cutoff: float = Field(default=6.0, gt=0)
    """The cutoff of the coordination numbers, in Å."""


class Job(Settings):
    """A job is a set of independent runs. One that blows up does not stop the rest."""

    format_version: Literal[1] = 1
    runs: tuple[Run, ...] = Field(min_length=1)
    """The independent runs."""
    d3: Dispersion | None = None
    """The settings of a D3 correction, which is added to the potential."""
    collapse_fraction: float = Field(default=COLLAPSE_FRACTION, ge=0, lt=1)
    """Atoms have collapsed if they are closer than this times the sum of their covalent radii."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({run.name for run in self.runs}) < len(self.runs):
            raise ValueError("two runs have the same name")
        return self

    def for_structures(self, structures: Sequence[Frame]) -> Self:
        """Returns the job with a time step that suits the atoms in each stage that was given none."""

        def suited(stage: Stage, frame: Frame) -> Stage:
            if "time_step" in stage.model_fields_set:
                return stage
            return stage.model_copy(update={"time_step": min(stage.time_step, default_time_step(frame))})

        runs = [
            run.model_copy(update={"stages": tuple(suited(stage, structures[run.structure]) for stage in run.stages)})
            for run in self.runs
        ]
        return self.model_copy(update={"runs": tuple(runs)})

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


def default_time_step(frame: Frame) -> float:
    """Returns the time step (fs) that the lightest atom allows, in the potential's MD and the reference's alike."""
    lightest = atomic_masses[frame.numbers].min()
    return 0.5 if lightest < 5 else 1.0 if lightest < 20 else 2.0
