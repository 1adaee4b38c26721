"""The melting point by coexistence of two phases, with the latent heat.

Another method's melting point follows from single points: to first order, it is higher by that method's excess energy
in the liquid, less that in the solid, over the entropy of melting. The scatter of that excess gives the second order.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase import units
from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.structures.cells import scaled, vacuum_axes
from pygnep.validation.check import NOT_JUDGED, Aim, Case, Figures, Finding, Judge
from pygnep.validation.crystal import relaxation
from pygnep.validation.crystal.relaxation import CRYSTAL, PROBE, has_single_points, starting_crystal
from pygnep.validation.tasks import Label, Simulate
from pygnep.validation.thermal import dynamics
from pygnep.validation.thermal.coexistence import Coexistence, Course, Phases, Search, Trial
from pygnep.validation.thermal.dynamics import DynamicsSettings, block_of, last_stage, simulated, stage, upright
from pygnep.validation.thermal.study import Steps, Study, StudyResult, UndecidedError, predictions, stated

PHASES = ("solid", "liquid")
_LATENT_TIME = 20.0
_FLATNESS, _THINNEST = 0.6, 4.4
"""A block is flat, but no fewer spacings of atoms thick than this if it can be, since a thinner melt soon freezes."""
_FRAME_TIME = 1.0
"""Frames that are this many ps apart are nearly independent."""
_TRAINING_FRAMES, _TRAINING_RATIOS = 3, (0.9, 1.1)
_STATED = ("melting_temperature", "latent_heat")


class MeltingSettings(DynamicsSettings):
    pressure: float = Field(default=0.0, ge=0, le=1000)
    """The pressure in GPa."""
    atoms: int = Field(default=2400, ge=200)
    """The rough number of atoms in the cell with both phases. A metal gets more."""
    precision: float = Field(default=0.5, gt=0)
    """The run ends once the error bar is below this share of the melting point, in %."""
    time: float = Field(default=400.0, gt=0)
    """The longest time for which the two phases are followed, in ps."""
    reference_atoms: int = Field(default=100, ge=24)
    """The rough number of atoms in the cells of a computed reference."""
    reference_frames: int = Field(default=6, ge=3)
    """The number of those cells for each phase."""


class MeltingTolerances(Settings):
    melting_temperature: float = Field(default=3.0, gt=0)
    """The error in the melting point, in %."""
    latent_heat: float = Field(default=10.0, gt=0)
    """The error in a stated latent heat, in %."""


class MeltingReference(Figures):
    """The reference's figures. ``error`` is that of a computed melting point's difference from the potential's."""

    temperature: float | None = None
    error: float | None = None
    latent_heat: float | None = None


class MeltingResult(StudyResult):
    """Temperatures are in K, the latent heat is in eV/atom, and the volumes of solid and liquid are in Å³/atom."""

    pressure: float = 0.0
    temperature: float = 0.0
    error: float = 0.0
    spread: float | None = None
    latent_heat: float = 0.0
    latent_heat_error: float = 0.0
    volumes: list[float] = []
    atoms: int = 0
    time: float = 0.0
    superheated: float = 0.0
    """A perfect crystal lasted up to this temperature when it was heated."""
    trials: list[Trial] = []
    courses: list[Course] = []
    reference: MeltingReference | None = None


class _Measured(NamedTuple):
    search: Search
    found: Coexistence
    pure: list[Any]
    by_members: list[list[Frame]]
    on_reference: list[Frame]


class Melting(Study[MeltingResult]):
    title = "Melting"
    settings = MeltingSettings
    tolerances = MeltingTolerances
    result = MeltingResult

    def require(self, case: Case) -> None:
        if has_single_points(case.reference):
            relaxation.require_single_points(case.reference, self.title)
        elif CRYSTAL in case.reference:
            raise InputError("phonopy's files say nothing of melting. State melting_temperature, or give no reference.")
        stated(case, *_STATED)
        if vacuum_axes(starting_crystal(case.structure, case.reference)).any():
            raise InputError("Melting needs a bulk crystal, but the structure has a vacuum.")

    def steps(self, case: Case, potentials: int) -> Steps[_Measured]:
        search, settings = _search(case), case.settings
        found = yield from search.settle((yield from search.heat()))
        runs = {
            f"{name} at the melting point": (
                start,
                search.equilibrium(name, _LATENT_TIME, found.temperature, search.block),
            )
            for name, start in zip(PHASES, (search.phases.solid, search.phases.liquid), strict=True)
        }
        pure = [last_stage(run) for run in (yield from simulated(runs, settings))]
        if [dynamics.is_liquid(run) for run in pure] != [False, True]:
            text = f"the phases coexisted at {found.temperature:.0f} K, but one of them did not last there on its own"
            raise UndecidedError(text, "Raise `atoms`")
        by_members, on_reference = list[list[Frame]](), list[Frame]()
        if potentials > 1:
            frames = [frame for run in pure for frame in run.structures()]
            by_members = yield from predictions(frames, potentials, "frame", settings)
        if has_single_points(case.reference):
            (on_reference,) = yield from predictions(case.reference, 1, "reference's frame", settings)
        return _Measured(search, found, pure, by_members, on_reference)

    def figures(self, case: Case, measured: _Measured) -> MeltingResult:
        search, found, pure, by_members, on_reference = measured
        (solid, first), (liquid, second) = (
            dynamics.mean_and_error(dynamics.enthalpies(run, case.settings.pressure)) for run in pure
        )
        result = MeltingResult(
            pressure=case.settings.pressure,
            temperature=found.temperature,
            error=found.error,
            latent_heat=liquid - solid,
            latent_heat_error=float(np.hypot(first, second)),
            volumes=[dynamics.volumes(run).mean() for run in pure],
            atoms=found.atoms,
            time=found.time,
            superheated=search.superheated,
            trials=search.trials,
            courses=found.courses,
        )
        if 100 * found.error > case.settings.precision * found.temperature:
            result.notices.append(f"The error bar was still above `precision` after {found.time:g} ps.")
        if by_members:
            is_liquid = np.arange(len(by_members[0])) >= len(pure[0].frames["step"])
            result.spread = float(np.std([_shift(result, by_members[0], each, is_liquid)[0] for each in by_members]))
        if values := stated(case, *_STATED):
            result.source = "stated values"
            result.reference = MeltingReference(
                temperature=values.get("melting_temperature"), latent_heat=values.get("latent_heat")
            )
        elif on_reference:
            is_liquid = np.array([frame.info[PROBE].startswith("liquid") for frame in case.reference])
            if min(is_liquid.sum(), (~is_liquid).sum()) < 2:
                result.notices.append("The reference cannot be used, since too few cells of one phase have a label.")
                return result
            shift, error = _shift(result, on_reference, case.reference, is_liquid)
            result.source = f"{len(on_reference)} single points"
            result.reference = MeltingReference(temperature=found.temperature + shift, error=error)
        return result

    def findings(self, judge: Judge, result: MeltingResult) -> Iterator[Finding]:
        expected = result.reference or MeltingReference()
        if theirs := expected.temperature:
            what = f"the melting point, {result.temperature:.0f} K, differs from the reference's {theirs:.0f} K by"
            off, error = (
                100 * (result.temperature / theirs - 1),
                100 * (result.error if expected.error is None else expected.error) / theirs,
            )
            found = judge.measure("melting_temperature", what, off, "%", error)
            if found.status == NOT_JUDGED:
                fix = "Lower `precision`" if result.source == "stated values" else "Raise `reference_frames`"
                found = replace(found, text=f"{found.text}. {fix}")
            yield found
        if heat := expected.latent_heat:
            off, error = 100 * (result.latent_heat / heat - 1), 100 * result.latent_heat_error / heat
            yield judge.measure("latent_heat", "the latent heat is off by", off, "%", error)

    def planned_tasks(self, case: Case) -> list[Simulate]:
        search = _search(case)
        both = search.joined(Phases(search.block, search.block, 300))
        run = both, search.equilibrium("solid", 1, 300, both)
        return [*super().planned_tasks(case), dynamics.task({"both phases": run}, case.settings)]

    def planned_reference(self, case: Case) -> Label:
        cell = _small_cell(starting_crystal(case.structure, []), case.settings.reference_atoms)
        return Label(dynamics.stand_ins(cell, 2 * case.settings.reference_frames))

    def reference_tasks(self, case: Case) -> Steps[Label]:
        """The correction hardly depends on the temperature, so the first balance of the two phases is near enough."""
        search, settings = _search(case), case.settings
        yield from search.balance((yield from search.heat()))
        phases = yield from search.phases_near(round(search.trials[-1].end))
        frames = yield from _small_frames(search, phases, settings.reference_atoms, settings.reference_frames, (1.0,))
        if len(frames) < 2 * settings.reference_frames:
            raise UndecidedError("one phase does not last in the reference's small cell. Raise `reference_atoms`")
        return Label(relaxation.with_crystal(frames, search.crystal, self.title))

    def outdates_reference(self, failed: Collection[str]) -> bool:
        """The correction holds for frames that the potential itself would sample."""
        return bool(failed)

    def planned_training(self, case: Case, aim: Aim) -> list[Frame]:
        cell = _small_cell(starting_crystal(case.structure, case.reference), case.settings.reference_atoms)
        return dynamics.stand_ins(cell, 2 * _TRAINING_FRAMES * len(_TRAINING_RATIOS))

    def training_steps(self, case: Case, aim: Aim) -> Steps[list[Frame]]:
        settings, search = case.settings, _search(case, is_small=True)
        phases = yield from search.phases_near((yield from search.heat()))
        return (yield from _small_frames(search, phases, settings.reference_atoms, _TRAINING_FRAMES, _TRAINING_RATIOS))

    def caption(self, settings: MeltingSettings) -> str:
        return f" {settings.pressure:g}GPa" if settings.pressure else ""


def _search(case: Case, is_small: bool = False) -> Search:
    crystal = starting_crystal(case.structure, case.reference)
    atoms = case.settings.reference_atoms if is_small else case.settings.atoms // 4
    block = block_of(crystal, atoms, 1.0 if is_small else float(np.clip(np.sqrt(_THINNEST**3 / atoms), _FLATNESS, 1)))
    turned = upright(block)
    crystal = dynamics.in_cell(crystal, crystal.cell @ np.linalg.solve(block.cell, turned.cell))
    return Search(crystal, turned, case.settings)


def _small_cell(crystal: Frame, atoms: int) -> Frame:
    return upright(block_of(crystal, atoms))


def _small_frames(
    search: Search, phases: Phases, atoms: int, count: int, ratios: Sequence[float]
) -> Steps[list[Frame]]:
    """Returns frames of a small cell of each phase that lasts, at these ratios of the temperature of ``phases``."""
    perfect, settings = _small_cell(search.crystal, atoms), search.settings
    solid = dynamics.in_cell(perfect, perfect.cell @ np.linalg.solve(search.block.cell, phases.solid.cell))
    starts = {"solid": solid, "liquid": scaled(solid, phases.liquid.volume / phases.solid.volume)}
    # A small crystal in a fixed cell lasts far longer than a large one that can expand.
    melt = stage("nvt", 4 * _FRAME_TIME, 1.7 * search.superheated, perfect, settings)
    runs = {}
    for ratio in ratios:
        for phase, start in starts.items():
            at = ratio * phases.temperature, perfect, settings
            cooling = stage("nvt", 3 * _FRAME_TIME, *at)
            stages = [cooling, stage("nvt", max(count, 6) * _FRAME_TIME, *at, count)]
            runs[f"small {phase} at {ratio:g}"] = start, [melt, *stages] if phase == "liquid" else stages
    frames: list[Frame] = []
    for name, run in zip(runs, map(last_stage, (yield from simulated(runs, settings))), strict=True):
        phase = name.split()[1]
        if dynamics.is_liquid(run) == (phase == "liquid"):
            for frame in run.structures()[-count:]:
                frames.append(replace(frame, info={PROBE: f"{phase} {len(frames) + 1}"}, moments=perfect.moments))
    return frames


def _shift(
    result: MeltingResult, own: Sequence[Frame], other: Sequence[Frame], is_liquid: np.ndarray
) -> tuple[float, float]:
    """Returns by how much another method melts higher (K), from its energies of the frames, and the error of that.

    A few small cells miss the true difference in energy between the phases, which the large ones have measured. So
    the part of the excess that follows the potential's own energy is taken at that difference.
    """
    ours, theirs = (np.array([(frame.energy or 0) / len(frame) for frame in frames]) for frames in (own, other))
    excess = theirs - ours
    gap = result.latent_heat - result.pressure * units.GPa * (result.volumes[1] - result.volumes[0])
    terms = np.column_stack([is_liquid, ours - ours[~is_liquid].mean() - gap * is_liquid, np.ones(len(ours))])
    weights = np.linalg.pinv(terms)
    first, residuals = weights[0] @ excess, excess - terms @ weights @ excess
    freedom = len(ours) - terms.shape[1]
    variances = len(ours) / freedom * np.array([np.mean(residuals[phase] ** 2) for phase in (is_liquid, ~is_liquid)])
    # The other method's atoms would seek out where it is lower, and gain more in the phase whose excess scatters more.
    gains = len(own[0]) * variances / (2 * units.kB * result.temperature)
    difference, entropy = first - gains[0] + gains[1], result.latent_heat / result.temperature
    noise = np.sqrt((weights[0] ** 2).sum() * variances.mean()), *(2 * gains / np.sqrt(freedom))
    error = np.linalg.norm([*noise, difference * result.latent_heat_error / result.latent_heat])
    return float(difference / entropy), float(error / entropy)
