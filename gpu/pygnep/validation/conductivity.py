"""The lattice thermal conductivity, from three-phonon scattering with relaxation times. Its unit is W/m/K."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.conditions import Temperatures
from pygnep.structures.cells import vacuum_axes
from pygnep.validation.check import NOT_JUDGED, Aim, Case, Figures, Finding, Judge, Matrix
from pygnep.validation.crystal import relaxation
from pygnep.validation.crystal.relaxation import CRYSTAL, PROBE, CrystalSettings, has_single_points, starting_crystal
from pygnep.validation.crystal.symmetry import chosen_supercell
from pygnep.validation.crystal.values import read_values
from pygnep.validation.tasks import Label
from pygnep.validation.thermal.phono3py_files import read_phono3py, supercell_of
from pygnep.validation.thermal.study import (
    Steps,
    Study,
    StudyResult,
    Three,
    UndecidedError,
    by_temperature,
    predictions,
    progress,
    stated,
)
from pygnep.validation.thermal.three_phonons import Mesh, Supercell, UnstableError

CONVERGED = 0.03
"""The mesh has converged once a finer one changes the conductivity by less than this share."""
_MOST_ATOMS = 600
_OWN_CELLS, _REFERENCE_CELLS = 100, 12
_COMPARED_MESH_LENGTH = 35
_TRAINING_CELLS = 4


class ConductivitySettings(CrystalSettings):
    temperatures: Temperatures = (200.0, 300.0, 400.0, 600.0, 800.0)
    """The temperatures in K, besides those of stated values."""
    mesh: Three | None = None
    """The q-mesh of the primitive cell. By default it is refined until it converges or takes about a minute."""
    size: float = Field(default=10.0, ge=2, le=30)
    """The least distance between an atom and its images, in Å."""
    supercell: Three | None = None
    """Three repeats of the conventional cell, in place of ``size``."""
    relax: bool = True
    """Whether the potential relaxes the crystal first. One that was fitted at a single volume needs ``false``."""
    displacement: float = Field(default=0.03, ge=1e-3, le=0.2)
    """The displacement in Å. The potential's random displacements are a third of it."""
    isotopes: bool = False
    """Whether the natural mixture of isotopes scatters too."""
    seed: int = Field(default=1, ge=0, lt=2**30)
    """The seed of random displacements."""


class ConductivityTolerances(Settings):
    conductivity: float = Field(default=10.0, gt=0)
    """The error in the thermal conductivity along each axis, in %."""


class MeshStep(Figures):
    """The potential's conductivity on one mesh, as the mean over the axes, for each temperature."""

    mesh: list[int]
    mean: list[float]


class ConductivityResult(StudyResult):
    temperatures: list[float] = []
    kappa: list[Matrix] = []
    error: list[Matrix] = []
    """This is the change from the next coarser mesh."""
    spread: list[Matrix] | None = None
    reference: list[list[float] | None] = []
    """These are the reference's xx, yy and zz, where it has a value."""
    is_same_mesh: bool = False
    meshes: list[MeshStep] = []
    mesh_change: float = 0.0
    converged: bool = False
    atoms: int = 0
    cells: int = 0
    left_out: list[str] = []


class _Forces(NamedTuple):
    supercell: Supercell
    dataset: Mapping[str, Any]
    members: list[np.ndarray]
    reference: np.ndarray | None


def _read_files(paths: Sequence[Path]) -> dict[str, Any] | None:
    return read_values(paths, read_phono3py)


class Conductivity(Study[ConductivityResult]):
    title = "Conductivity"
    settings = ConductivitySettings
    tolerances = ConductivityTolerances
    result = ConductivityResult
    read_values = staticmethod(_read_files)

    def require(self, case: Case) -> None:
        if has_single_points(case.reference):
            relaxation.require_single_points(case.reference, self.title)
        if not _temperatures(case):
            raise InputError("temperatures is empty. Give at least one.")
        crystal = starting_crystal(case.structure, case.reference)
        if not _has_cells(case):
            atoms = round(np.linalg.det(_supercell(crystal, case.settings).matrix)) * len(crystal)
            if atoms > _MOST_ATOMS:
                raise InputError(f"The supercell for the conductivity has {atoms} atoms. Lower `size` or `supercell`.")

    def steps(self, case: Case, potentials: int) -> Steps[_Forces]:
        settings, reference, expected = case.settings, case.reference, None
        if has_single_points(reference):
            supercell, dataset, expected = _from_single_points(starting_crystal(None, reference), reference)
        elif _has_cells(case):
            supercell, dataset, expected = supercell_of(reference), reference["dataset"], np.array(reference["forces"])
        else:
            supercell = _supercell((yield from _crystal(case)), settings)
            dataset = supercell.dataset(settings.displacement, settings.seed, _OWN_CELLS)
        members = yield from predictions(supercell.cells(dataset), potentials, "supercell", settings)
        return _Forces(supercell, dataset, [_less_rest(frames) for frames in members], expected)

    def figures(self, case: Case, measured: _Forces) -> ConductivityResult:
        supercell, dataset, (own, *others), expected = measured
        settings, temperatures = case.settings, _temperatures(case)

        def conductivities(forces: np.ndarray, meshes: Sequence[Mesh], whose: str) -> Iterator[np.ndarray]:
            supercell.fit(dataset, forces)
            for mesh in meshes:
                progress.info(f"{whose} conductivity on a mesh of {' x '.join(map(str, mesh))}")
                yield supercell.conductivity(mesh, temperatures, settings.isotopes)

        meshes, tensors = _meshes(supercell, settings, is_compared=expected is not None), []
        try:
            for tensor in conductivities(own, meshes, "The"):
                tensors.append(tensor)
                # Two coarse meshes can agree by chance.
                if len(tensors) > 2 and max(_change(*tensors[-2:]), _change(*tensors[-3:-1]) / 3) < CONVERGED:
                    break
        except UnstableError as error:
            if settings.stable:
                raise
            raise UndecidedError(str(error)) from None
        meshes, kappa = meshes[: len(tensors)], tensors[-1]
        result = ConductivityResult(
            temperatures=temperatures,
            kappa=(kappa.round(6) + 0.0).tolist(),
            error=np.abs(kappa - tensors[-2]).round(6).tolist(),
            meshes=[
                MeshStep(mesh=list(mesh), mean=_mean(each).tolist()) for mesh, each in zip(meshes, tensors, strict=True)
            ],
            mesh_change=_change(*tensors[-2:]),
            converged=_change(*tensors[-2:]) < CONVERGED,
            atoms=own.shape[1],
            cells=len(own),
            left_out=_left_out(settings, dataset),
            notices=_notices(case, supercell.unit),
        )
        if values := by_temperature(stated(case, "conductivity").get("conductivity")):
            result.source, result.reference = "stated values", [values.get(each) for each in temperatures]
        elif expected is not None:
            try:
                (theirs,) = conductivities(expected, meshes[-1:], "The reference's")
            except UnstableError as error:
                result.notices.append(f"The reference cannot be used, since for it {error}.")
            else:
                result.reference, result.is_same_mesh = np.diagonal(theirs, 0, 1, 2).tolist(), True
                result.source = (
                    f"{len(own) + 1} single points" if has_single_points(case.reference) else "phono3py's files"
                )
        members = [tensors[0]]
        for forces in others:
            try:
                members += conductivities(forces, meshes[:1], "A member's")
            except UnstableError as error:
                result.notices.append(f"A member of the committee is left out, since for it {error}.")
        if len(members) > 1:
            result.spread = (np.std(members, axis=0) * (_mean(kappa) / _mean(tensors[0]))[:, None, None]).tolist()
        return result

    def findings(self, judge: Judge, result: ConductivityResult) -> Iterator[Finding]:
        compared = []
        for temperature, tensor, bar, theirs in zip(
            result.temperatures, result.kappa, result.error, result.reference, strict=False
        ):
            for axis, value in enumerate(theirs or ()):
                # Nothing is conducted across a vacuum.
                if value > 1e-4 * max(theirs or ()):
                    error = None if result.is_same_mesh else 100 * bar[axis][axis] / value
                    where = f"at {temperature:g} K along {'xyz'[axis]}"
                    what = f"{where}, {tensor[axis][axis]:.4g} W/m/K differs from {value:.4g} by"
                    compared.append((round(100 * (tensor[axis][axis] / value - 1), 6), error, what))
        if compared:
            value, error, what = max(compared, key=lambda each: abs(each[0]))
            found = judge.measure("conductivity", what, value, "%", error)
            if found.status == NOT_JUDGED:
                found = replace(found, text=f"{found.text}. Raise `mesh`, or give phono3py's files as the reference")
            yield found

    def planned_reference(self, case: Case) -> Label:
        return Label(_reference_cells(starting_crystal(case.structure, []), case.settings))

    def reference_tasks(self, case: Case) -> Steps[Label]:
        crystal = yield from _crystal(case)
        return Label(relaxation.with_crystal(_reference_cells(crystal, case.settings), crystal, self.title))

    def outdates_reference(self, failed: Collection[str]) -> bool:
        return "run" in failed

    def planned_training(self, case: Case, aim: Aim) -> list[Frame]:
        return _training_cells(starting_crystal(case.structure, case.reference), case.settings, aim)

    def training_steps(self, case: Case, aim: Aim) -> Steps[list[Frame]]:
        return _training_cells((yield from _crystal(case)), case.settings, aim)


def _has_cells(case: Case) -> bool:
    """Returns whether the reference has displaced supercells, on which the potential is then compared with it."""
    return has_single_points(case.reference) or CRYSTAL in case.reference


def _temperatures(case: Case) -> list[float]:
    return sorted({*case.settings.temperatures, *by_temperature(stated(case, "conductivity").get("conductivity"))})


def _crystal(case: Case) -> Steps[Frame]:
    start = starting_crystal(case.structure, case.reference)
    if not case.settings.relax:
        return start
    return relaxation.relaxed_crystal(start, (yield relaxation.relaxation_task(start, [], case.settings, 1)))[0]


def _supercell(crystal: Frame, settings: ConductivitySettings) -> Supercell:
    return Supercell(crystal, chosen_supercell(crystal, settings.supercell, settings.size))


def _reference_cells(crystal: Frame, settings: ConductivitySettings) -> list[Frame]:
    supercell = _supercell(crystal, settings)
    cells = supercell.cells(supercell.random_dataset(settings.displacement, settings.seed, _REFERENCE_CELLS))
    names = ["supercell at rest", *(f"displaced supercell {number}" for number in range(1, len(cells)))]
    return [replace(cell, info={PROBE: name}) for cell, name in zip(cells, names, strict=True)]


def _training_cells(crystal: Frame, settings: ConductivitySettings, aim: Aim) -> list[Frame]:
    """Returns supercells with displacements from those of the reference up to thermal ones."""
    supercell, rng = _supercell(crystal, settings), np.random.default_rng(aim.seed)
    widths = settings.displacement * np.linspace(0.6, 2, _TRAINING_CELLS)[:, None, None]
    moves = widths * rng.normal(size=(_TRAINING_CELLS, len(supercell.phono3py.supercell), 3))
    return supercell.cells({"displacements": moves})[1:]


def _from_single_points(crystal: Frame, labelled: Sequence[Frame]) -> tuple[Supercell, dict[str, Any], np.ndarray]:
    """Returns the supercell, the displacements and the forces of a computed reference."""
    if labelled[0].info[PROBE] != "supercell at rest" or len(labelled) < 2:
        raise InputError("The reference lacks the label of the supercell at rest, or of all the others.")
    supercell = Supercell(crystal, np.rint(labelled[0].cell @ np.linalg.inv(crystal.cell)).astype(int))
    rest = labelled[0]
    # A DFT code may have wrapped the atoms, and rounding may have moved an atom on a face to the opposite one.
    moves = np.array([frame.positions - rest.positions for frame in labelled[1:]]) @ np.linalg.inv(rest.cell)
    dataset = {"displacements": (moves - np.rint(moves)) @ rest.cell, "cutoff_distance": supercell.reach(len(moves))[0]}
    return supercell, dataset, _less_rest(labelled)


def _less_rest(labelled: Sequence[Frame]) -> np.ndarray:
    forces = np.array([frame.forces for frame in labelled])
    return forces[1:] - forces[0]


def _meshes(supercell: Supercell, settings: ConductivitySettings, is_compared: bool) -> list[Mesh]:
    if mesh := settings.mesh:
        first, second, third = (max(1, round(0.7 * points)) for points in mesh)
        return [(first, second, third), mesh]
    # On the same mesh, most of its error is the same on both sides.
    return supercell.meshes(_COMPARED_MESH_LENGTH)[-2:] if is_compared else supercell.meshes()[-4:]


def _mean(tensors: np.ndarray) -> np.ndarray:
    return np.trace(tensors, axis1=1, axis2=2) / 3


def _change(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Returns the largest change of a component, as a share of the largest component at its temperature."""
    return float((np.abs(fine - coarse).max(axis=(1, 2)) / np.abs(fine).max(axis=(1, 2)).clip(1e-12)).max())


def _left_out(settings: ConductivitySettings, dataset: Mapping[str, Any]) -> list[str]:
    parts = ["electrons", "four-phonon scattering", "defects and boundaries", "thermal expansion", "LO-TO splitting"]
    parts.append("collective and wave-like transport")
    if not settings.isotopes:
        parts.append("isotopes")
    if cutoff := dataset.get("cutoff_distance"):
        parts.append(f"third-order force constants beyond {cutoff:g} Å")
    return parts


def _notices(case: Case, crystal: Frame) -> list[str]:
    notices = []
    if _has_cells(case):
        notices.append("Both sides are from the reference's own cell and displacements.")
    if isinstance(case.reference, Mapping) and case.reference.get("is_partial"):
        notices.append("The Born charges and any larger supercell for the harmonic part in its files are left out.")
    if vacuum_axes(crystal).any():
        notices.append("The conductivity is for the volume of the cell, with its vacuum.")
    return notices
