"""The equation of state. Volumes and energies are per atom."""

from collections.abc import Iterator, Mapping, Sequence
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
from pygnep.structures.starting import repeated, scaled_cells
from pygnep.validation.check import FAILED, NOT_JUDGED, CaseCheck, Finding, Judge, Reference, Sample

_FEWEST_VOLUMES = 5


class EosSettings(Settings):
    """With a reference, its geometries are used as they are, and only ``d3`` applies."""

    points: int = Field(default=11, ge=_FEWEST_VOLUMES, le=101)
    """The number of volumes, if there is no reference file."""
    volume_range: float = Field(default=0.1, gt=0, le=0.5)
    """The volumes reach this fraction below and above the structure's."""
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


def eos_geometries(structure: Frame | None, reference: Sequence[Frame], settings: EosSettings) -> list[Frame]:
    """In order of volume."""
    if not reference:
        if structure is None:
            raise InputError("An EOS needs a structure or a reference.")
        check_periodic([structure])
        return [scaled(structure, ratio) for ratio in settings.volume_ratios]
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


def plan_eos(
    structure: Frame | None, reference: Sequence[Frame], settings: EosSettings, potentials: int
) -> tuple[Job, list[Frame]]:
    # GPUMD refuses a cell with one atom.
    frames = [supercell(geometry(frame), 2) for frame in eos_geometries(structure, reference, settings)]
    stage = Stage(kind="relax" if settings.relax else "point")
    runs = [
        Run(name=_run_name(member, index), structure=index, potential=member, stages=(stage,))
        for member in range(potentials)
        for index in range(len(frames))
    ]
    return Job(runs=tuple(runs), d3=settings.d3), frames


def fit_eos(volumes: np.ndarray, energies: np.ndarray) -> dict[str, Any] | None:
    """Third-order Birch-Murnaghan: V0 in A^3, E0 in eV, B0 in GPa. None if the fitted curve has no minimum.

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
    return {
        "v0": float(v0),
        "e0": float(cubic(x0) + energies.min()),
        "b0": float(4 / 9 * cubic.deriv(2)(x0) * x0**2 / v0 / units.GPa),
        "b0_prime": float(4 + 2 / 3 * x0 * cubic.deriv(3)(x0) / cubic.deriv(2)(x0)),
        "extrapolated": bool(not volumes.min() <= v0 <= volumes.max()),
        "residual": float(np.abs(cubic(x) + energies.min() - energies).max()),
    }


def analyse_eos(
    structure: Frame | None, reference: Sequence[Frame], settings: EosSettings, results: Mapping[str, RunResult]
) -> dict[str, Any]:
    frames = eos_geometries(structure, reference, settings)
    volumes = np.array([_atomic_volume(frame) for frame in frames])
    curves = [
        _model_curve(volumes, [results[_run_name(member, index)] for index in range(len(frames))])
        for member in range(len(results) // len(frames))
    ]
    model, committee = curves[0], curves[1:]
    fits = [curve["fit"] for curve in curves if curve["fit"]]
    report: dict[str, Any] = {
        "format_version": 1,
        "formula": formula(frames[0]),
        "volumes": volumes.tolist(),
        "model": model,
        "committee": committee,
        "spread": {key: float(np.std([fit[key] for fit in fits])) for key in ("v0", "b0")} if len(fits) > 1 else None,
        "reference": None,
        "delta": None,
        "largest_error": None,
        "largest_aligned_error": None,
    }
    if reference:
        energies = np.array([frame.energy for frame in frames]) / [len(frame) for frame in frames]
        fit = fit_eos(volumes, energies)
        report["reference"] = {"energies": energies.tolist(), "fit": fit}
        if model["energies"]:
            errors = np.array(model["energies"]) - energies
            report["largest_error"] = float(np.abs(errors).max())
            report["largest_aligned_error"] = float(np.abs(errors - errors.mean()).max())
        if fit and model["fit"]:
            parameters = [(each["v0"], each["b0"] * units.GPa, each["b0_prime"]) for each in (model["fit"], fit)]
            report["delta"] = float(delta(*parameters[0], *parameters[1]))
    return report


def _model_curve(volumes: np.ndarray, runs: Sequence[RunResult]) -> dict[str, Any]:
    notices = []
    for volume, run in zip(volumes, runs, strict=True):
        if run.status != "finished":
            return {"energies": None, "fit": None, "problem": f"at {volume:.2f} Å³/atom {run.message}", "notices": []}
        notices += [f"At {volume:.2f} Å³/atom: {notice}" for notice in run.notices]
    energies = np.array([run.points["energy"][0] / len(run.numbers) for run in runs])
    return {"energies": energies.tolist(), "fit": fit_eos(volumes, energies), "problem": None, "notices": notices}


def _atomic_volume(frame: Frame) -> float:
    return frame.volume / len(frame)


def _run_name(member: int, index: int) -> str:
    return f"potential {member}, volume {index}"


def _judge(judge: Judge, report: Mapping[str, Any]) -> Iterator[Finding]:
    model, reference = report["model"], report["reference"]
    if model["problem"]:
        yield judge.state("curve", FAILED, model["problem"])
    elif not reference:
        yield judge.state("curve", NOT_JUDGED, "there is no reference")
    elif not reference["fit"] or reference["fit"]["extrapolated"]:
        yield judge.state("curve", NOT_JUDGED, "the reference has no minimum within its volumes; add points around it")
    elif not model["fit"]:
        yield judge.state("curve", FAILED, "the energy has no minimum, whereas that of the reference has")
    else:
        for key, unit in (("v0", "Å³/atom"), ("b0", "GPa")):
            ours, theirs = model["fit"][key], reference["fit"][key]
            what = f"{key.upper()} is {ours:.4g} against {theirs:.4g} {unit}, off by"
            yield judge.measure(key, what, 100 * (ours / theirs - 1), "%")
        yield judge.measure("delta", "Delta is", 1000 * report["delta"], "meV/atom")


def _reference(structure: Frame, settings: EosSettings) -> Reference | None:
    """A reference is of fixed geometries."""
    return None if settings.relax else Reference(scaled_cells(structure, settings.volume_ratios))


def _sample(name: str, structure: Frame | None, reference: Sequence[Frame], _: EosSettings) -> Sample:
    ordered = eos_geometries(structure, reference, EosSettings())
    return Sample(name, geometry(ordered[len(ordered) // 2]))


def _ends(structure: Frame | None, reference: Sequence[Frame], settings: EosSettings, atoms: int) -> list[Frame]:
    ordered = eos_geometries(structure, reference, settings)
    return [Frame.from_atoms(repeated(geometry(end).to_atoms(), atoms)) for end in (ordered[0], ordered[-1])]


EOS = CaseCheck(
    "EOS", EosTolerances, _judge, EosSettings, eos_geometries, plan_eos, analyse_eos, _reference, _sample, explore=_ends
)
