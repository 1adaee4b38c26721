"""A crystal's lattice and its thermal expansion against temperature, or a liquid's density.

The quasi-harmonic approximation serves while the heat capacity falls further short of the classical one than the
crystal has expanded. Above that, MD does. Another method's cell follows from its pressures on the potential's frames.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from ase import units
from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.conditions import Temperatures
from pygnep.simulation.results import RunResult
from pygnep.structures.cells import check_periodic, density, geometry, supercell, vacuum_axes
from pygnep.structures.crystal import conventional_cell
from pygnep.validation.check import NOT_JUDGED, Aim, Case, Figures, Finding, Judge, Matrix
from pygnep.validation.crystal import relaxation
from pygnep.validation.crystal.relaxation import CRYSTAL, PROBE, given_crystal, has_single_points, starting_crystal
from pygnep.validation.crystal.symmetry import lattice_of
from pygnep.validation.liquid.motion import has_melted
from pygnep.validation.tasks import Label, Simulate
from pygnep.validation.thermal import dynamics, quasi_harmonic
from pygnep.validation.thermal.dynamics import (
    DynamicsSettings,
    Lattice,
    block_of,
    in_cell,
    last_stage,
    simulated,
    stage,
)
from pygnep.validation.thermal.quasi_harmonic import State, StrainedCells
from pygnep.validation.thermal.study import (
    Steps,
    Study,
    StudyResult,
    Three,
    UndecidedError,
    by_temperature,
    predictions,
    stated,
)

QUASI_HARMONIC, MD = "quasi-harmonic", "md"
_SIDE = 0.1
"""MD runs this share below and above each temperature."""
_SETTLING_TIME, _BLOCKS = 4.0, 40
_CLASSICAL = 0.9
_SMALL_EXPANSION = 2e-6
"""An error counts against at least this coefficient, in 1/K, since some crystals hardly expand."""
_TRAINING_FRAMES = 2
_AT_REST = "cell at rest"
_Pairs = Sequence[tuple[Frame, Frame]]
_STATED = ("expansion", "density")


class ExpansionSettings(DynamicsSettings):
    temperatures: Temperatures = (300.0, 600.0, 900.0)
    """The temperatures in K, besides those of stated values."""
    method: Literal["auto", "quasi-harmonic", "md"] = "auto"
    """One of ``quasi-harmonic``, ``md`` and ``auto``, which takes the better one at each temperature."""
    liquid: bool = False
    """Whether the structure is melted first."""
    size: float = Field(default=15.0, ge=2, le=60)
    """The least distance between an atom and its images in the supercell for phonons, in Å."""
    supercell: Three | None = None
    """Three repeats of the conventional cell, in place of ``size``."""
    atoms: int = Field(default=500, ge=24)
    """The rough number of atoms in MD."""
    time: float = Field(default=20.0, ge=1)
    """The time that MD samples on either side of a temperature, in ps."""
    reference_atoms: int = Field(default=64, ge=8)
    """The rough number of atoms in the cells of a computed reference."""
    reference_frames: int = Field(default=3, ge=2)
    """The number of those cells for each temperature."""


class ExpansionTolerances(Settings):
    expansion: float = Field(default=15.0, gt=0)
    """The error in the thermal expansion along each axis, in % of the largest."""
    density: float = Field(default=2.0, gt=0)
    """The error in the density at a temperature, in %."""


class ExpansionReference(Figures):
    """The reference's figures at one temperature, and the errors of their differences from the potential's."""

    linear: list[float] | None = None
    error: list[float] | None = None
    density: float | None = None
    density_error: float = 0.0


class ExpansionResult(StudyResult):
    """Each list has an entry for each temperature. ``linear`` (1/K) and ``lengths`` (Å) go along a, b and c."""

    liquid: bool = False
    temperatures: list[float] = []
    methods: list[str] = []
    linear: Matrix = []
    error: Matrix = []
    """For MD this is the standard error, and otherwise an estimate of what the approximation leaves out."""
    spread: list[list[float] | None] = []
    lengths: Matrix = []
    densities: list[float] = []
    volumes: list[float] = []
    missing: list[str] = []
    """These say why there is no figure at some of the temperatures that were asked for."""
    reference: list[ExpansionReference] = []


@dataclass
class _Cells:
    """What the potential makes of ``start``, which is the relaxed crystal or a cell of the liquid."""

    start: Frame
    states: dict[float, State] = field(default_factory=dict)
    sampled: set[float] = field(default_factory=set)
    missing: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    strained: StrainedCells | None = None
    on_reference: list[Frame] = field(default_factory=list)

    def at(self, temperature: float, cell: Frame) -> Frame:
        """Returns a supercell of the start, strained as it is at that temperature."""
        return in_cell(cell, cell.cell @ (np.eye(3) + self.states[temperature].strain))


class Expansion(Study[ExpansionResult]):
    title = "Expansion"
    settings = ExpansionSettings
    tolerances = ExpansionTolerances
    result = ExpansionResult

    def require(self, case: Case) -> None:
        if has_single_points(case.reference):
            relaxation.require_single_points(case.reference, self.title)
        elif CRYSTAL in case.reference:
            raise InputError("phonopy's files have one volume. State the expansion, or give no reference.")
        if not _temperatures(case):
            raise InputError("temperatures is empty. Give at least one.")
        if case.settings.liquid and case.settings.method == QUASI_HARMONIC:
            raise InputError("A liquid has no quasi-harmonic expansion. Remove `method`.")
        check_periodic([start := given_crystal(case.structure, case.reference)])
        if vacuum_axes(start).any():
            raise InputError("The expansion needs a bulk structure, but this one has a vacuum.")

    def steps(self, case: Case, potentials: int) -> Steps[_Cells]:
        cells = yield from _cells(case, potentials)
        if has_single_points(case.reference):
            (cells.on_reference,) = yield from predictions(case.reference, 1, "reference's frame", case.settings)
        return cells

    def figures(self, case: Case, measured: _Cells) -> ExpansionResult:
        start, states, is_liquid = measured.start, dict(sorted(measured.states.items())), case.settings.liquid
        axes = np.eye(3) if is_liquid else conventional_cell(start).cell
        axes = axes / np.linalg.norm(axes, axis=1)[:, None]

        def along_axes(tensor: np.ndarray) -> np.ndarray:
            return np.einsum("ai,...ij,aj->...a", axes, tensor, axes)

        hot = [measured.at(temperature, start) for temperature in states]
        result = ExpansionResult(
            liquid=is_liquid,
            temperatures=list(states),
            methods=[MD if temperature in measured.sampled else QUASI_HARMONIC for temperature in states],
            linear=[along_axes(state.expansion).tolist() for state in states.values()],
            error=[np.abs(along_axes(state.error)).tolist() for state in states.values()],
            lengths=[] if is_liquid else [lattice_of(cell.cell, start)["lengths"] for cell in hot],
            densities=[density([cell]) for cell in hot],
            volumes=[cell.volume / len(cell) for cell in hot],
            missing=measured.missing,
            notices=measured.notices,
        )
        others = measured.strained.free_energies(first=1) if measured.strained else []
        for temperature, state in states.items():
            members = [] if temperature in measured.sampled else [each.state(temperature) for each in others]
            tensors = [each.expansion for each in (state, *members) if each]
            result.spread.append(along_axes(np.array(tensors)).std(axis=0).tolist() if len(tensors) > 1 else None)
        if values := stated(case, *_STATED):
            linear, densities = (by_temperature(values.get(key)) for key in _STATED)
            result.source = "stated values"
            result.reference = [
                ExpansionReference(linear=linear.get(temperature), error=error, density=densities.get(temperature))
                for temperature, error in zip(states, result.error, strict=True)
            ]
        elif measured.on_reference and all(frame.virial is not None for frame in case.reference):
            pairs: dict[str, list[tuple[Frame, Frame]]] = {}
            for pair in zip(measured.on_reference, case.reference, strict=True):
                pairs.setdefault(pair[1].info[PROBE].partition(",")[0], []).append(pair)
            result.source = f"{len(case.reference)} single points"
            result.reference = [
                _corrected(state, own, pairs.get(_label(temperature), []), pairs.get(_AT_REST, []), along_axes)
                for (temperature, state), own in zip(states.items(), result.densities, strict=True)
            ]
        elif measured.on_reference:
            result.notices.append("The reference cannot be used, since its single points have no stress.")
        return result

    def findings(self, judge: Judge, result: ExpansionResult) -> Iterator[Finding]:
        for text in result.missing:
            yield judge.state("expansion", NOT_JUDGED, text)
        if result.source and not any(each.linear or each.density for each in result.reference):
            yield judge.state("reference", NOT_JUDGED, "the reference has no figure at these temperatures")
        for n, expected in enumerate(result.reference):
            where = f"at {result.temperatures[n]:g} K"
            if expected.linear and expected.error:
                scale = max(*np.abs(expected.linear), _SMALL_EXPANSION) / 100
                axis = int(np.abs(np.subtract(result.linear[n], expected.linear).round(12)).argmax())
                own, theirs = result.linear[n][axis], expected.linear[axis]
                what = f"{where} the expansion along {'abc'[axis]}, {own:.3g}/K, differs from {theirs:.3g} by"
                yield judge.measure(
                    "expansion", what, float((own - theirs) / scale), "%", float(expected.error[axis] / scale)
                )
            if expected.density:
                off, error = result.densities[n] / expected.density - 1, expected.density_error / expected.density
                yield judge.measure("density", f"{where} the density is off by", 100 * off, "%", 100 * error)

    def planned_tasks(self, case: Case) -> list[Simulate]:
        cell, settings = _md_cell(_given(case), case.settings.atoms, case.settings), case.settings
        md = dynamics.task({"expansion": (cell, [stage("npt", 1, 300, cell, settings, cell="full")])}, settings)
        return super().planned_tasks(case) + ([] if settings.method == QUASI_HARMONIC else [md])

    def planned_reference(self, case: Case) -> Label:
        cell = _md_cell(_given(case), case.settings.reference_atoms, case.settings)
        frames = dynamics.stand_ins(cell, case.settings.reference_frames * len(_temperatures(case)))
        return Label(frames if case.settings.liquid else [cell, *frames])

    def reference_tasks(self, case: Case) -> Steps[Label]:
        cells = yield from _cells(case, 1)
        frames = yield from _small_frames(cells, case, case.settings.reference_atoms, case.settings.reference_frames)
        return Label(relaxation.with_crystal(frames, _given(case) if case.settings.liquid else cells.start, self.title))

    def outdates_reference(self, failed: Collection[str]) -> bool:
        return not {"run", "density"}.isdisjoint(failed)

    def planned_training(self, case: Case, aim: Aim) -> list[Frame]:
        cell = _md_cell(_given(case), case.settings.reference_atoms, case.settings)
        return dynamics.stand_ins(cell, _TRAINING_FRAMES * len(_temperatures(case)))

    def training_steps(self, case: Case, aim: Aim) -> Steps[list[Frame]]:
        """Thermal expansion is how vibrations change with strain, so the frames are from a cell that breathes."""
        settings = case.settings
        start = perfect = _md_cell(_given(case), settings.reference_atoms, settings)
        if settings.liquid:
            start, _ = yield from dynamics.melted(perfect, 0.0, settings)
        freedom, runs = None if settings.liquid else "axes", {}
        for temperature in _temperatures(case):
            md = stage("npt", 3 * _TRAINING_FRAMES, temperature, start, settings, _TRAINING_FRAMES, cell=freedom)
            runs[f"frames at {_label(temperature)}"] = start, [md]
        frames = [frame for run in (yield from simulated(runs, settings)) for frame in run.structures()]
        strains = np.resize([0.99, 1.01], len(frames))
        return [
            replace(in_cell(each, strain * each.cell), moments=perfect.moments)
            for each, strain in zip(frames, strains, strict=True)
        ]


def _temperatures(case: Case) -> list[float]:
    given = (temperature for values in stated(case, *_STATED).values() for temperature in by_temperature(values))
    return sorted({*case.settings.temperatures, *given})


def _label(temperature: float) -> str:
    return f"{temperature:g} K"


def _given(case: Case) -> Frame:
    return (given_crystal if case.settings.liquid else starting_crystal)(case.structure, case.reference)


def _md_cell(start: Frame, atoms: int, settings: ExpansionSettings) -> Frame:
    return supercell(geometry(start), atoms) if settings.liquid else block_of(start, atoms)


def _cells(case: Case, potentials: int) -> Steps[_Cells]:
    settings, temperatures, start = case.settings, _temperatures(case), _given(case)
    if settings.liquid:
        cells = _Cells((yield from dynamics.melted(_md_cell(start, settings.atoms, settings), 0.0, settings))[0])
    else:
        cells = _Cells(relaxation.relaxed_crystal(start, (yield relaxation.relaxation_task(start, [], settings, 1)))[0])
    if not settings.liquid and settings.method != MD:
        yield from _add_quasi_harmonic(cells, temperatures, settings, potentials)
    if settings.method != QUASI_HARMONIC and (left := [each for each in temperatures if each not in cells.states]):
        yield from _add_sampled(cells, left, settings)
    if not cells.states:
        raise UndecidedError(". ".join(cells.missing))
    return cells


def _add_quasi_harmonic(cells: _Cells, temperatures: Sequence[float], settings: Any, potentials: int) -> Steps[None]:
    cells.strained = yield from quasi_harmonic.strained_cells(cells.start, settings, potentials)
    (free,) = cells.strained.free_energies(last=1)
    for temperature in temperatures:
        state, where = free.state(temperature), f"at {_label(temperature)}"
        why = "the free energy has no minimum near the static cell" if free.is_stable else "some modes are imaginary"
        if state and (
            settings.method == QUASI_HARMONIC or 1 - state.heat_capacity > np.trace(state.expansion) * temperature
        ):
            cells.states[temperature] = state
        elif settings.method == QUASI_HARMONIC:
            cells.missing.append(f"{where} there is no quasi-harmonic value, since {why}")
        elif not state and (share := free.heat_capacity(temperature)) < _CLASSICAL:
            cells.notices.append(
                f"There is no quasi-harmonic value {where}, since {why}. MD is classical, and so overstates the heat "
                f"capacity and the expansion there by about {1 / share - 1:.0%}."
            )


def _add_sampled(cells: _Cells, temperatures: Sequence[float], settings: ExpansionSettings) -> Steps[None]:
    is_liquid = settings.liquid
    start = cells.start if is_liquid else block_of(cells.start, settings.atoms)
    modes = np.eye(3)[None] / np.sqrt(3) if is_liquid else quasi_harmonic.strain_modes(cells.start)
    # A liquid starts far hotter and thinner than it will be.
    times, runs = ((2 if is_liquid else 1) * _SETTLING_TIME, settings.time), {}
    for temperature in temperatures:
        for name, side in (("below", 1 - _SIDE), ("above", 1 + _SIDE)):
            npt = side * temperature, start, settings, 4
            stages = [stage("npt", time, *npt, cell=None if is_liquid else "full") for time in times]
            runs[f"{name} {_label(temperature)}"] = start, stages
    ends = [last_stage(run) for run in (yield from simulated(runs, settings))]
    for temperature, pair in zip(temperatures, zip(ends[::2], ends[1::2], strict=True), strict=True):
        if is_liquid:
            problem = "" if all(map(dynamics.is_liquid, pair)) else "the melt froze or hardly flows"
        elif any(has_melted(start, run.structures()[-1]) for run in pair):
            problem = "the crystal melted. For the melt, set `liquid: true`"
        else:
            is_kept = all(Lattice(cells.start, start, run.structures()[-1]).is_kept for run in pair)
            problem = "" if is_kept else "the crystal took another structure"
        if problem:
            cells.missing.append(f"near {_label(temperature)} {problem}")
        else:
            cells.states[temperature] = _sampled_state(pair, temperature, start, modes)
            cells.sampled.add(temperature)


def _sampled_state(pair: Sequence[RunResult], temperature: float, start: Frame, modes: np.ndarray) -> State:
    means, errors, compliances, flat = [], [], [], modes.reshape(-1, 9)
    for run, target in zip(pair, temperature * np.array([1 - _SIDE, 1 + _SIDE]), strict=True):
        deformations = np.linalg.solve(start.cell, run.thermo["cell"])
        squares, axes = np.linalg.eigh(deformations @ deformations.transpose(0, 2, 1))
        strains = np.einsum("tia,ta,tja->tij", axes, np.log(squares) / 2, axes).reshape(-1, 9) @ flat.T
        # The pressure and the temperature have known means, so the noise that goes with theirs can be taken out.
        known = np.c_[
            run.thermo["pressure"][:, [0, 5, 4, 5, 1, 3, 4, 3, 2]] @ flat.T, run.thermo["temperature"] - target
        ]
        blocks = [np.array([part.mean(axis=0) for part in np.array_split(each, _BLOCKS)]) for each in (known, strains)]
        slopes = np.linalg.lstsq(np.c_[blocks[0], np.ones(_BLOCKS)], blocks[1])[0][:-1]
        mean, error = np.transpose([dynamics.mean_and_error(each) for each in (blocks[1] - blocks[0] @ slopes).T])
        means.append(mean)
        errors.append(error)
        volume = dynamics.volumes(run).mean() * len(start)
        compliances.append(np.atleast_2d(np.cov(strains.T)) * volume * units.GPa / (units.kB * target))
    values, axes = np.linalg.eigh(np.tensordot(np.mean(means, axis=0), modes, 1))
    span = 2 * _SIDE * temperature
    return State(
        strain=axes * np.expm1(values) @ axes.T,
        expansion=np.tensordot(means[1] - means[0], modes, 1) / span,
        error=np.sqrt(np.tensordot(np.sum(np.square(errors), axis=0), modes**2, 1)) / span,
        compliance=flat.T @ np.mean(compliances, axis=0) @ flat,
        classical_temperature=temperature,
    )


def _small_frames(cells: _Cells, case: Case, atoms: int, count: int) -> Steps[list[Frame]]:
    """Returns frames of a small cell, as the potential has it at each temperature, after a crystal's cell at rest."""
    settings, runs = case.settings, {}
    start = perfect = _md_cell(_given(case) if settings.liquid else cells.start, atoms, settings)
    if settings.liquid:
        start, _ = yield from dynamics.melted(perfect, 0.0, settings, "small ")
        start = in_cell(start, perfect.cell * (density([perfect]) / density([cells.start])) ** (1 / 3))
    for temperature, state in sorted(cells.states.items()):
        stages = [stage("nvt", time, state.classical_temperature, start, settings, count) for time in (2, count)]
        runs[f"small cell at {_label(temperature)}"] = cells.at(temperature, start), stages
    frames = [] if settings.liquid else [replace(perfect, info={PROBE: _AT_REST})]
    for temperature, run in zip(sorted(cells.states), (yield from simulated(runs, settings)), strict=True):
        for number, frame in enumerate(last_stage(run).structures(), 1):
            frames.append(
                replace(frame, info={PROBE: f"{_label(temperature)}, frame {number}"}, moments=perfect.moments)
            )
    return frames


def _corrected(state: State, own_density: float, hot: _Pairs, at_rest: _Pairs, along_axes: Any) -> ExpansionReference:
    """Returns the reference's figures, from the potential's and the reference's labels of the same frames.

    A method whose forces are all larger by some factor behaves like the potential at a temperature that is lower by
    that factor. Whatever pressure the reference has beyond this strains the cell.
    """
    if len(hot) < 2:
        return ExpansionReference()
    own, theirs = (np.array([frame.forces for frame in side]) for side in zip(*hot, strict=True))
    factor, temperature = np.vdot(own, theirs) / np.vdot(own, own), state.classical_temperature

    def strains(pairs: _Pairs) -> np.ndarray:
        pressures = [relaxation.stress_of(ours) - relaxation.stress_of(other) / factor for ours, other in pairs]
        return (np.reshape(pressures, (-1, 9)) @ state.compliance).reshape(-1, 3, 3)

    changes = strains(hot) - (1 - 1 / factor) * temperature * state.expansion / state.heat_capacity
    swelling, noise = _mean_and_error(np.trace(changes, axis1=1, axis2=2))
    expected = ExpansionReference(density=own_density * np.exp(-swelling), density_error=own_density * noise)
    if at_rest:
        # The mean error up to this temperature stands for the error at it.
        change, error = _mean_and_error(along_axes(changes - strains(at_rest)) * state.heat_capacity / temperature)
        expected.linear, expected.error = (along_axes(state.expansion) + change).tolist(), error.tolist()
    return expected


def _mean_and_error(samples: np.ndarray) -> tuple[Any, Any]:
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
