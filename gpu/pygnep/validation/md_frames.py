"""A potential's errors on new frames of its own MD, which the reference method labels. They are in eV and Å."""

from collections.abc import Collection, Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.conditions import Pressures, Temperatures, condition_name, conditions_of, md_stage
from pygnep.simulation.job import Job, Run, Stage
from pygnep.simulation.results import RunResult
from pygnep.structures.cells import formula, geometry, supercell
from pygnep.structures.materials import mixed_sites, shuffled
from pygnep.structures.starting import md_cell
from pygnep.validation.accuracy import UNITS, default_tolerances, rmse_finding
from pygnep.validation.check import (
    FAILED,
    NOT_JUDGED,
    Case,
    CaseCheck,
    Figures,
    Finding,
    Judge,
    PreparationError,
    Sample,
)
from pygnep.validation.tasks import Label, Results, Simulate

_FEWEST_FRAMES = 4
_CONDITION = "run"


class MdFramesSettings(Settings):
    temperatures: Temperatures = Field(default=(300,), min_length=1, max_length=100)
    """The temperatures of the MD, in K."""
    pressures: Pressures = Field(default=(), max_length=100)
    """The pressures in GPa. Without any, the cell keeps its volume."""
    atoms: int = Field(default=32, ge=1, le=2000)
    """The structure is repeated up to this number of atoms."""
    frames: int | None = Field(default=None, ge=1, le=1000)
    """The number of frames at each condition. By default there are at least four in all."""
    time: float = Field(default=5.0, gt=0, le=1e5)
    """The length of each run, in ps."""
    time_step: float | None = Field(default=None, gt=0, le=20)
    """The time step in fs. By default it suits the lightest element."""
    force_tolerance: float | None = Field(default=None, gt=0)
    """A force RMSE in eV/Å that is accepted even if the default tolerance is smaller."""
    seed: int = Field(default=1, ge=0, lt=2**31)
    """The seed of the velocities, and of a solid solution's ordering."""

    @property
    def conditions(self) -> list[tuple[float, float | None]]:
        return conditions_of(self.temperatures, self.pressures)

    @property
    def frame_count(self) -> int:
        return self.frames or -(-_FEWEST_FRAMES // len(self.conditions))


class Errors(Figures):
    """The RMSE of each quantity that has labels, and the RMS of those labels. Energies and virials are per atom."""

    name: str
    frames: int
    rmse: dict[str, float]
    label_rms: dict[str, float]


class MdFramesResult(Figures):
    format_version: int
    formula: str
    problem: str | None
    force_tolerance: float | None
    total: Errors | None
    conditions: list[Errors]


class _NoTolerances(Settings):
    """The errors have the tolerances of a test set."""


class MdFrames(CaseCheck[MdFramesResult]):
    title = "MD frames"
    settings = MdFramesSettings
    tolerances = _NoTolerances
    result = MdFramesResult
    is_slow = True
    is_property = False

    def require(self, case: Case) -> None:
        for frame in case.reference:
            if frame.energy is None or frame.forces is None:
                raise InputError(f"{frame.origin or 'A frame'} of the reference needs an energy and forces.")
        if case.structure is not None:
            md_cell(case.structure, case.settings.atoms, bool(case.settings.pressures))

    def tasks(self, case: Case, potentials: int) -> Generator[Simulate, Results, None]:
        if case.reference:
            # GPUMD refuses a cell with one atom.
            frames, point = [supercell(geometry(frame), 2) for frame in case.reference], (Stage(kind="point"),)
            runs = (Run(name=f"frame {index}", structure=index, stages=point) for index in range(len(frames)))
            yield Simulate(Job(runs=tuple(runs)), frames)

    def planned_tasks(self, case: Case) -> list[Simulate]:
        return list(self.tasks(case, 1))

    def analyse(self, case: Case, results: Results) -> MdFramesResult:
        pairs = [(frame, results[f"frame {index}"]) for index, frame in enumerate(case.reference)]
        problem = next((run.message for _, run in pairs if run.status != "finished"), None)
        names = dict.fromkeys(frame.info[_CONDITION] for frame, _ in pairs if _CONDITION in frame.info and not problem)
        return MdFramesResult(
            format_version=1,
            formula=formula(case.structure or case.reference[0]),
            problem=problem,
            force_tolerance=case.settings.force_tolerance,
            total=_errors("all", pairs) if pairs and not problem else None,
            conditions=[
                _errors(name, [pair for pair in pairs if pair[0].info.get(_CONDITION) == name]) for name in names
            ],
        )

    def judge(self, judge: Judge, result: MdFramesResult) -> Iterator[Finding]:
        if result.problem or not (total := result.total):
            status = FAILED if result.problem else NOT_JUDGED
            yield judge.state("reference", status, result.problem or "there is no reference")
            return
        defaults = default_tolerances(total.label_rms, accepted=result.force_tolerance or 0.0)
        for quantity, rmse in total.rmse.items():
            tolerance = getattr(judge.tolerances, f"{quantity}_rmse") or defaults[quantity]
            finding = rmse_finding(judge.kind, judge.subject, quantity, rmse, tolerance)
            yield replace(finding, text=f"on {total.frames} frames, {finding.text}", case=judge.case)

    def planned_reference(self, case: Case) -> Label:
        return Label([_start(case)] * (len(case.settings.conditions) * case.settings.frame_count))

    def reference_tasks(self, case: Case) -> Generator[Simulate, Results, Label]:
        settings, start, runs = case.settings, _start(case), []
        for number, (temperature, pressure) in enumerate(settings.conditions):
            # The first of these frames is dropped, since the run has not yet reached its temperature.
            stage = md_stage(start, temperature, pressure, settings.time, settings.frame_count + 1, settings.time_step)
            seed = int(np.random.default_rng([settings.seed, number]).integers(1, 2**30))
            runs.append(Run(name=condition_name(temperature, pressure), stages=(stage,), seed=seed))
        frames = []
        for name, run in (yield Simulate(Job(runs=tuple(runs)), [start])).items():
            if run.status != "finished":
                raise PreparationError("md", f"its MD at {name} blew up: {run.message}")
            frames += [replace(each, info={_CONDITION: name}, moments=start.moments) for each in run.structures()[1:]]
        return Label(frames)

    def outdates_reference(self, failed: Collection[str]) -> bool:
        return True

    def sample(self, name: str, case: Case) -> Sample:
        hottest, pressures = max(case.settings.temperatures), case.settings.pressures
        frame = _start(case) if case.structure else geometry(case.reference[-1])
        return Sample(name, frame, hottest, hottest, max(pressures, default=None))


def _start(case: Case) -> Frame:
    """Returns the cell that the MD starts from. A solid solution gets an ordering of its own."""
    assert case.structure is not None
    cell = md_cell(case.structure, case.settings.atoms)
    return shuffled(cell, mixed_sites(cell), np.random.default_rng(case.settings.seed))


def _errors(name: str, pairs: Sequence[tuple[Frame, RunResult]]) -> Errors:
    labels: dict[str, list[np.ndarray]] = {quantity: [] for quantity in UNITS}
    misses: dict[str, list[np.ndarray]] = {quantity: [] for quantity in UNITS}
    for frame, run in pairs:
        atoms, upper = len(run.numbers), np.triu_indices(3)
        assert frame.energy is not None and frame.forces is not None
        compared: dict[str, Any] = {
            "energy": (frame.energy / len(frame), run.points["energy"][0] / atoms),
            "force": (frame.forces, run.points["forces"][0][: len(frame)]),
        }
        if frame.virial is not None:
            compared["virial"] = (frame.virial[upper] / len(frame), run.points["virial"][0][upper] / atoms)
        for quantity, (label, predicted) in compared.items():
            labels[quantity].append(np.ravel(label))
            misses[quantity].append(np.ravel(predicted - label))
    rmse, label_rms = (
        {quantity: float(np.sqrt(np.mean(np.concatenate(parts) ** 2))) for quantity, parts in each.items() if parts}
        for each in (misses, labels)
    )
    return Errors(name=name, frames=len(pairs), rmse=rmse, label_rms=label_rms)
