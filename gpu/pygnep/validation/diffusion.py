"""Self-diffusion of each element, from the mean square displacement along unwrapped paths. Its unit is cm²/s."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase import units
from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame, elements_of
from pygnep.simulation.conditions import Temperatures
from pygnep.simulation.job import KEEP_NO_FRAMES
from pygnep.simulation.results import RunResult, deviation_summary
from pygnep.structures.cells import check_periodic, density, formula, geometry, is_same_structure, scaled, supercell
from pygnep.validation.check import NOT_APPLICABLE, NOT_JUDGED, Aim, Case, Figures, Finding, Judge, Sample
from pygnep.validation.crystal.relaxation import CRYSTAL
from pygnep.validation.thermal import dynamics
from pygnep.validation.thermal.displacement import FEWEST_HOPS, Paths, Spreading, paths_in, require_lags, spreading
from pygnep.validation.thermal.dynamics import DynamicsSettings, last_stage, simulated, stage
from pygnep.validation.thermal.study import Steps, Study, StudyResult, by_temperature, stated

_ATOMS = 1000
_FRAMES, _FEWEST_LAGS, _DEVIATION_CHECKS = 250, 12, 10
_SETTLING_TIME = 4.0
_LONGEST_LAG = 0.2
"""The mean square displacement is fitted up to this share of the run."""
_TRAINING_FRAMES = 3
_DENSITY_TOLERANCE = 0.01


class DiffusionSettings(DynamicsSettings):
    temperatures: Temperatures = ()
    """The temperatures in K, besides those of stated values. A reference trajectory is at the lowest."""
    liquid: bool = False
    """Whether the structure is melted first."""
    pressure: float = Field(default=0.0, ge=0, le=1000)
    """The pressure in GPa, which sets the density unless ``density`` or a reference trajectory does."""
    density: float | None = Field(default=None, gt=0, lt=50)
    """The density in g/cm³."""
    atoms: int | None = Field(default=None, ge=2)
    """The least number of atoms: 1000, or that of a reference trajectory."""
    time: float = Field(default=25.0, gt=0)
    """The time that is sampled at each temperature, in ps."""
    reference_interval: float | None = Field(default=None, gt=0)
    """The time between the frames of a reference trajectory in fs, if they have no ``time_fs``."""


class DiffusionTolerances(Settings):
    diffusion: float = Field(default=30.0, gt=0)
    """The error in each element's diffusion coefficient, in %."""


class Activation(Figures):
    """Arrhenius' law for one element, in eV and cm²/s."""

    energy: float
    error: float
    prefactor: float


class DiffusionResult(StudyResult):
    """Each element has a list with an entry for each temperature, which is None where there were too few hops."""

    temperatures: list[float] = []
    coefficients: dict[str, list[float | None]] = {}
    errors: dict[str, list[float | None]] = {}
    activation: dict[str, Activation] = {}
    densities: list[float] = []
    atoms: int = 0
    time: float = 0.0
    model: list[dict[str, Spreading]] = []
    reference: list[dict[str, Spreading]] = []
    deviation: list[dict[str, float] | None] = []


class _Start(NamedTuple):
    cell: Frame
    is_fixed: bool


class Diffusion(Study[DiffusionResult]):
    title = "Diffusion"
    settings = DiffusionSettings
    tolerances = DiffusionTolerances
    result = DiffusionResult
    shares_with = "rdf"

    def require(self, case: Case) -> None:
        if isinstance(case.reference, Mapping) and CRYSTAL in case.reference:
            raise InputError("phonopy's files say nothing of diffusion. Give a trajectory or stated values.")
        if not _temperatures(case):
            raise InputError("Diffusion needs `temperatures`, as in temperatures: [1000, 1200].")
        elements = elements_of([_start(case, 1).cell])
        if unknown := {name for each in _stated(case).values() for name in each} - set(elements):
            raise InputError(
                f"The reference has a diffusion of {min(unknown)}, but the elements are {', '.join(elements)}."
            )
        if trajectory := _trajectory(case):
            require_lags(paths_in(trajectory, case.settings.reference_interval), _longest_lag(case))

    def can_share(self, case: Case, other: Case) -> bool:
        """An RDF's trajectory serves if it is of the same liquid, or the same solid, under the same conditions."""
        ours, theirs = case.settings, other.settings
        if case.structure is None or ours.pressure or theirs.reference_skip:
            return False
        if min(ours.temperatures) != theirs.temperature or ours.liquid != bool(theirs.melt_time):
            return False
        if ours.liquid:
            is_same = formula(case.structure) == formula(other.reference[-1])
        else:
            is_same = other.structure is not None and is_same_structure(case.structure, other.structure)
        try:
            self.require(case._replace(reference=other.reference))
        except InputError:
            return False
        return is_same

    def steps(self, case: Case, potentials: int) -> Steps[list[RunResult]]:
        settings, trajectory = case.settings, _trajectory(case)
        cells = yield from _settled(case, settings.atoms or (len(trajectory[-1]) if trajectory else _ATOMS))
        frames, runs = max(_FRAMES, round(_FEWEST_LAGS * settings.time / _longest_lag(case))), {}
        for temperature, cell in zip(_temperatures(case), cells, strict=True):
            sampling = stage("nvt", settings.time, temperature, cell, settings, frames)
            if potentials > 1:
                every = sampling.dump_every * max(1, sampling.steps // sampling.dump_every // _DEVIATION_CHECKS)
                sampling = sampling.model_copy(update={"deviation_every": every, "deviation_threshold": KEEP_NO_FRAMES})
            runs[f"diffusion at {temperature:g} K"] = cell, [stage("nvt", 1, temperature, cell, settings), sampling]
        return [last_stage(run) for run in (yield from simulated(runs, settings, record=("unwrapped",)))]

    def figures(self, case: Case, measured: list[RunResult]) -> DiffusionResult:
        temperatures, longest_lag = _temperatures(case), _longest_lag(case)
        model = [spreading([_paths_of(run)], longest_lag) for run in measured]
        result = DiffusionResult(
            temperatures=temperatures,
            coefficients={name: [each[name].coefficient for each in model] for name in model[0]},
            errors={name: [each[name].error for each in model] for name in model[0]},
            densities=[density(run.structures()[-1:]) for run in measured],
            atoms=len(measured[0].numbers),
            time=case.settings.time,
            model=model,
            deviation=[deviation_summary(run) for run in measured],
        )
        for name in model[0]:
            if activation := _arrhenius(temperatures, [each[name] for each in model]):
                result.activation[name] = activation
        for temperature, run in zip(temperatures, measured, strict=True):
            if case.settings.liquid and not dynamics.is_liquid(run):
                result.notices.append(f"At {temperature:g} K the melt froze or hardly flows.")
        if values := _stated(case):
            result.source = "stated values"
            result.reference = [
                {name: Spreading(coefficient=value) for name, value in values.get(temperature, {}).items()}
                for temperature in temperatures
            ]
        elif trajectory := _trajectory(case):
            pieces = paths_in(trajectory, case.settings.reference_interval)
            result.source = f"{sum(piece.duration for piece in pieces):.3g} ps of MD with {len(trajectory[-1])} atoms"
            result.reference = [spreading(pieces, longest_lag), *({} for _ in temperatures[1:])]
            result.notices.append("The reference's trajectory sets the density, in place of the pressure.")
        return result

    def findings(self, judge: Judge, result: DiffusionResult) -> Iterator[Finding]:
        references = result.reference or [{} for _ in result.model]
        for temperature, model, reference in zip(result.temperatures, result.model, references, strict=True):
            is_still = all(each.coefficient is None for each in model.values())
            for name, own in model.items():
                where, theirs = f"{name} at {temperature:g} K", reference.get(name)
                if theirs and theirs.coefficient is None and own.coefficient is None and not is_still:
                    yield judge.state("diffusion", NOT_APPLICABLE, f"{where} stays in place, as in the reference")
                elif theirs and theirs.coefficient is None:
                    yield judge.state("diffusion", NOT_JUDGED, f"{where} has too few hops in the reference")
                elif own.coefficient is None and (theirs or is_still):
                    text = f"{where} has too few hops: {own.hops}, where {FEWEST_HOPS} and a steady rise are needed"
                    fix = "Raise `time` or `temperatures`, or set `liquid: true` to melt the structure first"
                    yield judge.state("diffusion", NOT_JUDGED, text, fix)
                elif own.coefficient and theirs and theirs.coefficient:
                    ratio = own.coefficient / theirs.coefficient
                    noise = (own.error or 0) / own.coefficient, (theirs.error or 0) / theirs.coefficient
                    what = f"{where}, with {own.coefficient:.2e} cm²/s, differs from {theirs.coefficient:.2e} by"
                    found = judge.measure("diffusion", what, 100 * (ratio - 1), "%", 100 * ratio * math.hypot(*noise))
                    fix = "Raise `time`" if noise[0] > noise[1] else "Give a longer reference trajectory"
                    yield replace(found, text=f"{found.text}. {fix}") if found.status == NOT_JUDGED else found

    def sample(self, name: str, case: Case) -> Sample:
        temperatures = _temperatures(case) or [300.0]
        return Sample(name, _start(case, 1).cell, temperatures[-1], temperatures[0])

    def planned_training(self, case: Case, aim: Aim) -> list[Frame]:
        return dynamics.stand_ins(_start(case, aim.atoms).cell, _TRAINING_FRAMES * len(_temperatures(case)))

    def training_steps(self, case: Case, aim: Aim) -> Steps[list[Frame]]:
        settings, cells = case.settings, (yield from _settled(case, aim.atoms))
        runs = {
            f"frames at {temperature:g} K": (cell, [stage("nvt", 6, temperature, cell, settings, _TRAINING_FRAMES)])
            for temperature, cell in zip(_temperatures(case), cells, strict=True)
        }
        moments = _start(case, aim.atoms).cell.moments
        return [
            replace(frame, moments=moments)
            for run in (yield from simulated(runs, settings))
            for frame in run.structures()
        ]

    def caption(self, settings: DiffusionSettings) -> str:
        return f" {settings.temperatures[0]:.0f}K" if len(settings.temperatures) == 1 else ""


def _trajectory(case: Case) -> Sequence[Frame]:
    return [] if isinstance(case.reference, Mapping) else case.reference


def _stated(case: Case) -> dict[float, dict[str, float]]:
    """Returns the stated coefficients by temperature and element. A campaign file's keys come in lower case."""
    given = by_temperature(stated(case, "diffusion").get("diffusion"))
    return {kelvin: {name.capitalize(): value for name, value in each.items()} for kelvin, each in given.items()}


def _temperatures(case: Case) -> list[float]:
    return sorted({*case.settings.temperatures, *_stated(case)})


def _start(case: Case, atoms: int) -> _Start:
    """Returns the cell to start from, and whether its density is settled."""
    trajectory, settings = _trajectory(case), case.settings
    if case.structure is None and not trajectory:
        raise InputError("Diffusion needs a structure or a reference trajectory.")
    check_periodic([case.structure, *trajectory] if case.structure else trajectory)
    start = geometry(case.structure or trajectory[-1])
    target = density(trajectory) if trajectory else settings.density
    if settings.density and abs(settings.density / target - 1) > _DENSITY_TOLERANCE:
        raise InputError(f"The reference trajectory sets the density, to {target:.4g} g/cm³. Remove `density`.")
    return _Start(supercell(scaled(start, density([start]) / target) if target else start, max(atoms, 2)), bool(target))


def _settled(case: Case, atoms: int) -> Steps[list[Frame]]:
    """Returns a cell in equilibrium for each temperature."""
    (start, is_fixed), settings = _start(case, atoms), case.settings
    cell = start
    if settings.liquid:
        cell = dynamics.in_cell((yield from dynamics.melted(start, settings.pressure, settings))[0], start.cell)
    freedom, runs = None if settings.liquid else "axes", {}
    for temperature in _temperatures(case):
        ensemble: dict[str, Any] = {} if is_fixed else {"pressure": settings.pressure, "cell": freedom}
        settling = stage("nvt" if is_fixed else "npt", _SETTLING_TIME, temperature, start, settings, **ensemble)
        runs[f"settling at {temperature:g} K"] = cell, [settling, settling]
    ends = map(last_stage, (yield from simulated(runs, settings)))
    return [dynamics.in_cell(run.structures()[-1], run.thermo["cell"].mean(axis=0)) for run in ends]


def _longest_lag(case: Case) -> float:
    """Returns the end of the fit in ps. Both sides have the same, so that what is not yet diffusion cancels."""
    own = _LONGEST_LAG * case.settings.time
    if not (trajectory := _trajectory(case)):
        return own
    return min(own, max(piece.duration for piece in paths_in(trajectory, case.settings.reference_interval)) / 2)


def _paths_of(run: RunResult) -> Paths:
    times = run.frames["time"]
    return Paths(
        run.numbers,
        run.frames["unwrapped"],
        (times[-1] - times[0]) / max(1, len(times) - 1) / 1000,
        run.frames["cell"][0],
    )


def _arrhenius(temperatures: Sequence[float], found: Sequence[Spreading]) -> Activation | None:
    known = [(t, each.coefficient, each.error) for t, each in zip(temperatures, found, strict=True) if each.coefficient]
    if len(known) < 2:
        return None
    kelvins, values, errors = np.array(known, float).T
    betas, weights = 1 / (units.kB * kelvins), values / errors
    (slope, offset), covariance = np.polyfit(betas, np.log(values), 1, w=weights, cov="unscaled")
    # Points that do not lie on a line widen the error bar.
    misfit = ((weights * (np.log(values) - slope * betas - offset)) ** 2).sum() / max(1, len(known) - 2)
    return Activation(energy=-slope, error=np.sqrt(covariance[0, 0] * max(1, misfit)), prefactor=np.exp(offset))
