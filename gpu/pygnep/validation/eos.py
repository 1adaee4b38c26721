"""The equation of state. Volumes and energies are per atom."""

from collections.abc import Collection, Generator, Iterator, Sequence
from typing import Any

import numpy as np
from ase import units
from ase.utils.deltacodesdft import delta
from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import Dispersion, Job, Run, Stage
from pygnep.simulation.results import RunResult
from pygnep.structures.cells import check_periodic, formula, geometry, scaled, supercell
from pygnep.structures.crystal import primitive_cell
from pygnep.structures.starting import scaled_cells
from pygnep.validation.check import FAILED, NOT_JUDGED, Aim, Case, CaseCheck, Figures, Finding, Judge, Sample
from pygnep.validation.crystal.training import nudged
from pygnep.validation.tasks import Label, Results, Simulate

_FEWEST_VOLUMES = 5
_FARTHEST_MINIMUM = 1.6


class EosSettings(Settings):
    """With a reference, its geometries are used as they are, and only ``d3`` applies."""

    points: int = Field(default=11, ge=_FEWEST_VOLUMES, le=101)
    """The number of volumes, if there is no reference file."""
    volume_range: float = Field(default=0.1, gt=0, le=0.5)
    """The volumes reach this fraction below and above the structure's, or the potential's if that is far off."""
    primitive: bool = False
    """Whether the structure is reduced to its primitive cell, which makes the labels cheaper."""
    relax: bool = False
    """Whether the atoms are relaxed at each volume. This does not go with a reference."""
    d3: Dispersion | None = None
    """A D3 correction to add, as in ``{functional: pbe}``."""

    @property
    def volume_ratios(self) -> np.ndarray:
        return np.linspace(1 - self.volume_range, 1 + self.volume_range, self.points)


class EosTolerances(Settings):
    v0: float = Field(default=1.0, gt=0)
    """The error of the equilibrium volume, in %."""
    b0: float = Field(default=10.0, gt=0)
    """The error of the bulk modulus, in %."""
    delta: float = Field(default=5.0, gt=0)
    """The RMS difference of the two equations of state near their minima, in meV/atom."""


class Fit(Figures):
    """A third-order Birch-Murnaghan fit, with V0 in A^3, E0 and the largest residual in eV, and B0 in GPa."""

    v0: float
    e0: float
    b0: float
    b0_prime: float
    extrapolated: bool
    residual: float


class Curve(Figures):
    """One method's energies in eV. They are None if there was a ``problem``, and so is a fit without a minimum."""

    energies: list[float] | None
    fit: Fit | None
    problem: str | None = None
    notices: list[str] = []


class EosResult(Figures):
    """The curves, the standard deviation of V0 and B0 over the committee, and the errors in eV."""

    format_version: int
    formula: str
    volumes: list[float]
    model: Curve
    committee: list[Curve]
    spread: dict[str, float] | None
    reference: Curve | None
    delta: float | None
    largest_error: float | None
    largest_aligned_error: float | None


class Eos(CaseCheck[EosResult]):
    title = "EOS"
    settings = EosSettings
    tolerances = EosTolerances
    result = EosResult
    is_default = True

    def require(self, case: Case) -> None:
        eos_geometries(*case)

    def tasks(self, case: Case, potentials: int) -> Generator[Simulate, Results, None]:
        # GPUMD refuses a cell with one atom.
        frames = [supercell(geometry(frame), 2) for frame in eos_geometries(*case)]
        stage = Stage(kind="relax" if case.settings.relax else "point")
        runs = [
            Run(name=_run_name(member, index), structure=index, potential=member, stages=(stage,))
            for member in range(potentials)
            for index in range(len(frames))
        ]
        yield Simulate(Job(runs=tuple(runs), d3=case.settings.d3), frames)

    def analyse(self, case: Case, results: Results) -> EosResult:
        frames = eos_geometries(*case)
        volumes = np.array([_atomic_volume(frame) for frame in frames])
        model, *committee = (
            _model_curve(volumes, [results[_run_name(member, index)] for index in range(len(frames))])
            for member in range(len(results) // len(frames))
        )
        fits = [curve.fit for curve in (model, *committee) if curve.fit]
        spread = {key: np.std([getattr(fit, key) for fit in fits]) for key in ("v0", "b0")} if len(fits) > 1 else None
        reference = gauge = largest = aligned = None
        if case.reference:
            energies = np.array([frame.energy for frame in frames]) / [len(frame) for frame in frames]
            reference = Curve(energies=energies.tolist(), fit=fit_eos(volumes, energies))
            if model.energies:
                errors = np.array(model.energies) - energies
                largest, aligned = np.abs(errors).max(), np.abs(errors - errors.mean()).max()
            if reference.fit and model.fit:
                ours, theirs = ((fit.v0, fit.b0 * units.GPa, fit.b0_prime) for fit in (model.fit, reference.fit))
                gauge = delta(*ours, *theirs)
        return EosResult(
            format_version=1,
            formula=formula(frames[0]),
            volumes=volumes.tolist(),
            model=model,
            committee=committee,
            spread=spread,
            reference=reference,
            delta=gauge,
            largest_error=largest,
            largest_aligned_error=aligned,
        )

    def judge(self, judge: Judge, result: EosResult) -> Iterator[Finding]:
        model, reference = result.model, result.reference
        if model.problem:
            yield judge.state("curve", FAILED, model.problem)
        elif not reference:
            yield judge.state("curve", NOT_JUDGED, "there is no reference")
        elif not reference.fit or reference.fit.extrapolated:
            text = "the reference has no minimum within its volumes; add points around it"
            yield judge.state("curve", NOT_JUDGED, text)
        elif not model.fit or result.delta is None:
            yield judge.state("curve", FAILED, "the energy has no minimum, whereas that of the reference has")
        else:
            for key, unit in (("v0", "Å³/atom"), ("b0", "GPa")):
                ours, theirs = getattr(model.fit, key), getattr(reference.fit, key)
                what = f"{key.upper()} is {ours:.4g} against {theirs:.4g} {unit}, off by"
                yield judge.measure(key, what, 100 * (ours / theirs - 1), "%")
            yield judge.measure("delta", "Delta is", 1000 * result.delta, "meV/atom")

    def planned_reference(self, case: Case) -> Label | None:
        # A reference is of fixed geometries.
        if case.structure is None or case.settings.relax:
            return None
        return Label(scaled_cells(_cell_of(case.structure, case.settings), case.settings.volume_ratios))

    def reference_tasks(self, case: Case) -> Generator[Simulate, Results, Label]:
        """The volumes move to the potential's own minimum if that lies outside their central half."""
        assert case.structure is not None
        cell, settings = _cell_of(case.structure, case.settings), case.settings
        ratio = yield from _ratio_at_rest(cell, settings)
        centre = ratio if abs(ratio - 1) > settings.volume_range / 2 else 1
        return Label(scaled_cells(cell, centre * settings.volume_ratios))

    def outdates_reference(self, failed: Collection[str]) -> bool:
        return "curve" in failed

    def planned_training(self, case: Case, aim: Aim) -> list[Frame]:
        return _training_cells(eos_geometries(*case), aim)

    def training_tasks(self, case: Case, aim: Aim) -> Generator[Simulate, Results, list[Frame]]:
        curve = eos_geometries(*case) if case.reference else (yield from self.reference_tasks(case)).structures
        return _training_cells(curve, aim)

    def default_settings(self, crystal: Frame) -> list[dict[str, Any]]:
        return [{"primitive": True, "points": points} for points in (7, _FEWEST_VOLUMES)]

    def sample(self, name: str, case: Case) -> Sample:
        ordered = eos_geometries(case.structure, case.reference, EosSettings())
        return Sample(name, geometry(ordered[len(ordered) // 2]))


def _cell_of(structure: Frame, settings: EosSettings) -> Frame:
    return primitive_cell(structure) if settings.primitive else structure


def _ratio_at_rest(cell: Frame, settings: EosSettings) -> Generator[Simulate, Results, float]:
    """Returns the ratio of the potential's relaxed volume to the cell's, or 1 if it finds none nearby."""
    start, run = supercell(geometry(cell), 2), Run(name="volume", stages=(Stage(kind="relax", cell="volume"),))
    result = (yield Simulate(Job(runs=(run,), d3=settings.d3), [start]))[run.name]
    ratio = result.structures("points")[-1].volume / start.volume if result.status == "finished" else 1.0
    return round(ratio, 2) if 1 / _FARTHEST_MINIMUM < ratio < _FARTHEST_MINIMUM else 1.0


def _training_cells(curve: Sequence[Frame], aim: Aim) -> list[Frame]:
    """Returns rattled primitive cells at volumes between those of the curve, and a little beyond its ends."""
    middle, rng = primitive_cell(geometry(curve[len(curve) // 2])), np.random.default_rng(aim.seed)
    smallest, largest = (_atomic_volume(end) / _atomic_volume(middle) for end in (curve[0], curve[-1]))
    ratios = np.linspace(0.98 * smallest, 1.02 * largest, 4 if len(middle) <= aim.atoms // 2 else 2)
    return [nudged(scaled(supercell(middle, 2), ratio), rng) for ratio in ratios]


def eos_geometries(structure: Frame | None, reference: Sequence[Frame], settings: EosSettings) -> list[Frame]:
    """Returns the cells of the curve, in order of volume."""
    if not reference:
        if structure is None:
            raise InputError("An EOS needs a structure or a reference.")
        check_periodic([structure])
        return [scaled(_cell_of(structure, settings), ratio) for ratio in settings.volume_ratios]
    check_periodic([structure, *reference] if structure else reference)
    if settings.relax:
        raise InputError("An EOS with a reference is computed on the reference's own geometries. Remove `relax`.")
    for frame in reference:
        if frame.energy is None:
            raise InputError(f"{frame.origin or 'A frame'}: no energy. Each frame of an EOS reference needs one.")
    if len({round(_atomic_volume(frame), 6) for frame in reference}) < _FEWEST_VOLUMES:
        where = reference[0].origin.split(", frame")[0] or "The reference"
        raise InputError(f"{where}: an EOS reference needs at least {_FEWEST_VOLUMES} different volumes.")
    return sorted(reference, key=_atomic_volume)


def fit_eos(volumes: np.ndarray, energies: np.ndarray) -> Fit | None:
    """Returns the Birch-Murnaghan fit of energies in eV to volumes in A^3, or None if it has no minimum.

    The form is a cubic in V^(-2/3), so the fit is linear and cannot fail to converge.
    """
    x = volumes ** (-2 / 3)
    cubic = np.polynomial.Polynomial.fit(x, energies - energies.min(), 3)
    roots = [complex(root) for root in cubic.deriv().roots()]
    minima = [root.real for root in roots if not root.imag and cubic.deriv(2)(root.real) > 0]
    if not minima or minima[0] <= 0:
        return None
    x0 = minima[0]
    v0 = x0**-1.5
    return Fit(
        v0=v0,
        e0=cubic(x0) + energies.min(),
        b0=4 / 9 * cubic.deriv(2)(x0) * x0**2 / v0 / units.GPa,
        b0_prime=4 + 2 / 3 * x0 * cubic.deriv(3)(x0) / cubic.deriv(2)(x0),
        extrapolated=not volumes.min() <= v0 <= volumes.max(),
        residual=np.abs(cubic(x) + energies.min() - energies).max(),
    )


def _model_curve(volumes: np.ndarray, runs: Sequence[RunResult]) -> Curve:
    notices = []
    for volume, run in zip(volumes, runs, strict=True):
        if run.status != "finished":
            return Curve(energies=None, fit=None, problem=f"at {volume:.2f} Å³/atom {run.message}", notices=[])
        notices += [f"At {volume:.2f} Å³/atom: {notice}" for notice in run.notices]
    energies = np.array([run.points["energy"][0] / len(run.numbers) for run in runs])
    return Curve(energies=energies.tolist(), fit=fit_eos(volumes, energies), problem=None, notices=notices)


def _atomic_volume(frame: Frame) -> float:
    return frame.volume / len(frame)


def _run_name(member: int, index: int) -> str:
    return f"potential {member}, volume {index}"
