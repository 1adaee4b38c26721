"""The energies of low-index faces, in eV/A^2, from stoichiometric slabs with relaxed atoms."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from ase import units
from pydantic import Field, field_validator

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.cells import MESH_GROUP, vacuum_axes
from pygnep.structures.crystal import VACUUM, Miller, Slab, distinct_faces, slabs
from pygnep.structures.materials import is_molecular
from pygnep.training.aimed import DEFECT_ENERGY
from pygnep.validation.check import NOT_JUDGED, Aim, Figures, Finding, Judge, Reference
from pygnep.validation.crystal.defects import DEFECT_FORCE, DefectSettings, rattled
from pygnep.validation.crystal.property import (
    CrystalResult,
    GeometryTolerances,
    Property,
    PropertyFigures,
    stability_finding,
)
from pygnep.validation.crystal.relaxation import PROBE

JOULES_PER_SQUARE_METRE = units.m**2 / units.J
"""One eV/A^2 is this many J/m^2."""
_TRAINED_SLABS, _TRAINED_THICKNESS = 6, 10.0
_DEFAULT_FACES_TRIED = 3
_Index = Annotated[int, Field(ge=-9, le=9)]
_Repeats = Annotated[int, Field(ge=1, le=12)]


class SurfaceSettings(DefectSettings):
    faces: tuple[tuple[_Index, _Index, _Index], ...] = ()
    """A list of Miller indices such as ``[[1, 1, 1]]``, in place of ``max_index``."""
    max_index: int = Field(default=1, ge=1, le=3)
    """All distinct faces up to this Miller index are taken."""
    thickness: float = Field(default=12.0, ge=2, le=100)
    """The least thickness of a slab, in Å."""
    vacuum: float = Field(default=VACUUM, ge=9, le=100)
    """The thickness of the vacuum, in Å."""
    cuts: int = Field(default=2, ge=1)
    """The most ways to cut each face. Those through the widest gaps are taken."""
    polar: bool = False
    """Whether slabs with a dipole are taken too, without a dipole correction."""
    repeat: tuple[_Repeats, _Repeats] = (1, 1)
    """The repeats along the face, which leave room for a reconstruction."""

    @field_validator("faces", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        is_one = isinstance(value, list | tuple) and len(value) == 3 and all(isinstance(each, int) for each in value)
        return [value] if is_one else value


class SurfaceTolerances(GeometryTolerances):
    surface_energy: float = Field(default=10.0, gt=0)
    """The error of each surface energy, in %."""


class Surface(Figures):
    """The energy of one cut of a face, whose slab ends in these ``planes``."""

    name: str = ""
    face: str = ""
    planes: str = ""
    kind: str = ""
    atoms: int = 0
    energy: float


class SurfaceEnergies(PropertyFigures):
    """One method's slabs. Only stated values have ``faces``, each of which stands for its most stable cut."""

    slabs: list[Surface] = []
    faces: list[Surface] = []


class SurfaceSpread(Figures):
    slabs: list[float]


class SurfaceResult(CrystalResult[SurfaceEnergies]):
    spread: SurfaceSpread | None


def _name_of(face: Sequence[int]) -> str:
    return "".join(map(str, face))


def _faces(crystal: Frame, reference: Reference, settings: SurfaceSettings) -> list[Miller]:
    """Returns the faces of the settings, and any other that the reference has."""
    if isinstance(reference, Mapping):
        names = list(reference.get("surface_energies", ()))
    else:
        names = [frame.info["face"] for frame in reference if "face" in frame.info]
    stated: Any = [tuple(map(int, re.findall(r"-?\d", name))) for name in names]
    return list(dict.fromkeys([*(settings.faces or distinct_faces(crystal, settings.max_index)), *stated]))


def _cuts(crystal: Frame, face: Miller, settings: SurfaceSettings) -> list[Slab]:
    made = slabs(crystal, face, settings.thickness, settings.vacuum)
    return [slab for slab in made if settings.polar or not slab.polar][: settings.cuts]


class Surfaces(Property[SurfaceEnergies]):
    title = "Surfaces"
    settings = SurfaceSettings
    tolerances = SurfaceTolerances
    result = SurfaceResult
    is_default = True
    force_tolerance = DEFECT_FORCE
    teaches = DEFECT_ENERGY

    def probes(self, crystal: Frame, reference: Reference, settings: SurfaceSettings) -> list[Frame]:
        """Each face has its own cell of the bulk, with the slab's vectors and k-points along the face."""
        if vacuum_axes(crystal).any():
            raise InputError("The structure has a vacuum already. Surfaces are cut from a bulk crystal.")
        probes, repeats = [], (*settings.repeat, 1)
        for face in _faces(crystal, reference, settings):
            name, cuts = _name_of(face), _cuts(crystal, face, settings)
            shared = {"face": name, MESH_GROUP: f"face {name}"}
            for slab in cuts[:1]:
                bulk = Frame.from_atoms(slab.bulk.to_atoms().repeat(repeats))
                probes.append(replace(bulk, info={PROBE: f"bulk cell for ({name})", **shared}))
            for number, slab in enumerate(cuts, 1):
                title = f"({name})" + (f" cut {number}" if number > 1 else "")
                kind = "polar" if slab.polar else "symmetric" if slab.symmetric else "asymmetric"
                info = {PROBE: f"slab {title}", "slab": title, "planes": " / ".join(slab.terminations), "kind": kind}
                frame = rattled(Frame.from_atoms(slab.frame.to_atoms().repeat(repeats)), settings)
                probes.append(replace(frame, info=info | shared))
        if not probes:
            raise InputError("Every slab of these faces is polar. Choose other `faces`, or set `polar: true`.")
        return probes

    def figures(self, crystal: Frame, labelled: Sequence[Frame], settings: Any, expected: Any) -> SurfaceEnergies:
        bulk = {frame.info["face"]: frame for frame in labelled if "slab" not in frame.info}
        found = []
        for frame in labelled:
            if "slab" in frame.info and (cell := bulk.get(frame.info["face"])):
                assert frame.energy is not None and cell.energy is not None
                excess = frame.energy - cell.energy * len(frame) / len(cell)
                area = float(np.linalg.norm(np.cross(*frame.cell[:2])))
                described = {key: frame.info[key] for key in ("face", "planes", "kind")}
                found.append(Surface(name=frame.info["slab"], **described, atoms=len(frame), energy=excess / area / 2))
        return SurfaceEnergies(slabs=found)

    def stated(
        self, values: Mapping[str, Any], structure: Frame | None, crystal: Frame, settings: Any
    ) -> SurfaceEnergies:
        if "surface_energies" not in values:
            raise InputError("The reference has no surface energy. Give one in eV/Å², as in surface_energy_111: 0.08.")
        stated = values["surface_energies"].items()
        return SurfaceEnergies(faces=[Surface(face=face, energy=energy) for face, energy in stated])

    def spread(self, crystal: Frame, members: Sequence[Sequence[Frame]], settings: Any, result: Any) -> SurfaceSpread:
        energies = [[slab.energy for slab in self.figures(crystal, frames, settings, None).slabs] for frames in members]
        return SurfaceSpread(slabs=np.std(energies, axis=0).tolist())

    def complete(self, result: SurfaceResult, model: SurfaceEnergies, crystal: Frame, settings: Any) -> None:
        made = {slab.face for slab in model.slabs}
        if polar := [f"({name})" for name in map(_name_of, _faces(crystal, [], settings)) if name not in made]:
            result.notices.append(f"Left out, since every cut is polar: {', '.join(polar)}.")
        if (expected := result.reference) and expected.faces:
            by_energy = sorted(model.slabs, key=lambda slab: slab.energy)
            cheapest = {slab.face: slab.name for slab in reversed(by_energy)}
            expected.slabs = [
                Surface(name=cheapest.get(each.face, f"({each.face})"), energy=each.energy) for each in expected.faces
            ]

    def findings(self, judge: Judge, result: SurfaceResult, model: SurfaceEnergies) -> Iterator[Finding]:
        expected = result.reference or SurfaceEnergies()
        ours, theirs = (
            {slab.name: JOULES_PER_SQUARE_METRE * slab.energy for slab in side.slabs} for side in (model, expected)
        )
        cheapest = min(ours, key=lambda name: ours[name])
        text = f"the cheapest face, {cheapest}, costs {ours[cheapest]:.3f} J/m²"
        if ours[cheapest] <= 0:
            text = f"the crystal is not stable: it gains {-ours[cheapest]:.3f} J/m² by splitting along {cheapest}"
        yield stability_finding(judge, "formation", result, text, ours[cheapest] <= 0, theirs.get(cheapest, 1) <= 0)
        for name in theirs if expected.faces or not result.reference else ours | theirs:
            if name in ours and name in theirs:
                what = f"{name} costs {ours[name]:.3f} against {theirs[name]:.3f} J/m², off by"
                error = 100 * (ours[name] - theirs[name]) / max(abs(theirs[name]), 1e-3)
                yield judge.measure("surface_energy", what, error, "%")
            else:
                why = "has no label" if name in ours else "was not computed. If it is polar, set `polar: true`"
                yield judge.state("surface_energy", NOT_JUDGED, f"the slab {name} {why}")

    def training_cells(self, crystal: Frame, settings: SurfaceSettings, aim: Aim) -> list[Frame]:
        thin = settings.model_copy(update={"thickness": min(settings.thickness, _TRAINED_THICKNESS)})
        cuts = [slab.frame for face in _faces(crystal, [], settings) for slab in _cuts(crystal, face, thin)]
        return [Frame.from_atoms(slab.to_atoms().repeat((*settings.repeat, 1))) for slab in cuts[:_TRAINED_SLABS]]

    def default_settings(self, crystal: Frame) -> list[dict[str, Any]]:
        """A cut would break the molecules of a molecular crystal."""
        if is_molecular(crystal):
            return []
        return [{"cuts": 1}, *({"cuts": 1, "faces": [face]} for face in distinct_faces(crystal)[:_DEFAULT_FACES_TRIED])]
