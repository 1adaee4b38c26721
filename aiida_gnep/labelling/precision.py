"""How far labels are from converged: one small cell at the given settings, and at finer ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from ase import units
from pydantic import PositiveFloat

from aiida_gnep.labelling.automatic import check_structures
from aiida_gnep.labelling.engine import get_engine
from aiida_gnep.labelling.kpoints import dispersing_axes
from aiida_gnep.labelling.plan import placements_of
from aiida_gnep.protocols import merge
from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame, formula_of
from pygnep.structures.cells import geometry, supercell, thicknesses

BASE = "given"

_SMALL = 16
"""Atoms. A larger cell gets one finer mesh, not two."""
_RATTLE = 0.05
_FINEST_MESH, _FINEST_SPACING = 1.5, 0.002
_FINER_CUTOFF = {"cp2k": 1.5, "vasp": 1.3}
_QUANTITIES = {"energy": ("meV/atom", 1000), "force": ("meV/A", 1000), "stress": ("GPa", 1)}


class Limits(Settings):
    """The differences above which the user is warned: eV/atom, RMS eV/A, and GPa in any component."""

    energy: PositiveFloat = 0.0025
    force: PositiveFloat = 0.025
    stress: PositiveFloat = 0.5


def probe_cell(frames: Sequence[Frame], seed: int) -> Frame:
    """Rattled, from a bulk cell that is small and, of those, has the most elements."""

    def rank(frame: Frame) -> tuple[Any, ...]:
        bulk = frame.pbc.all() and dispersing_axes(frame).all()
        return not bulk, max(len(frame), _SMALL), -len(set(frame.symbols)), len(frame)

    cell = min((_unrepeated(geometry(frame)) for frame in frames), key=rank)
    # One atom has no force on it.
    cell = supercell(cell, 2) if cell.pbc.all() else cell
    shifts = np.random.default_rng(seed).normal(0, _RATTLE, (len(cell), 3))
    return replace(cell, positions=cell.positions + shifts, info={"config_type": "precision"}, origin="")


def _unrepeated(frame: Frame) -> Frame:
    """The cell of which this one is a plain repetition, magnetic order included."""
    if not frame.pbc.all():
        return frame
    fractions = frame.positions @ np.linalg.inv(frame.cell)
    kinds = np.column_stack([frame.numbers, np.zeros(len(frame)) if frame.moments is None else frame.moments])

    def images(atom: int, shift: np.ndarray) -> np.ndarray:
        apart = fractions - fractions[atom] - shift
        return (np.abs(apart - np.rint(apart)).max(axis=1) < 1e-5) & (kinds == kinds[atom]).all(axis=1)

    for axis, step in enumerate(np.eye(3)):
        for count in (count for count in range(len(frame), 1, -1) if len(frame) % count == 0):
            if all(images(atom, step / count).any() for atom in range(len(frame))):
                first = (fractions[:, axis] + 1e-4) % 1 < 1 / count
                atoms = frame.to_atoms()[first]
                atoms.cell[axis] /= count
                return _unrepeated(Frame.from_atoms(atoms))
    return frame


def variants(settings: Mapping[str, Any], cell: Frame, frames: Sequence[Frame]) -> dict[str, dict[str, Any]]:
    """By name, the changes to the settings with which ``cell`` is labelled. It stands for ``frames``."""
    found = _mesh_variants(settings, cell, frames)
    try:
        for changes in found.values():
            check_structures(merge(settings, changes), [cell])
    except InputError:
        # CP2K's +U allows no mesh.
        found = {BASE: {}}
    if cutoff := _finer_cutoff(settings):
        found["cutoff"] = found[BASE] | cutoff
    return found


def _mesh_variants(settings: Mapping[str, Any], cell: Frame, frames: Sequence[Frame]) -> dict[str, dict[str, Any]]:
    def sampled(changes: Mapping[str, Any]) -> list[float]:
        return _sampled_lengths(merge(settings, changes), [cell])

    if not sampled({}):
        return {BASE: {}}
    spacing, thinnest = settings["kpoints_spacing"], min(_sampled_lengths(settings, frames), default=np.inf)
    # Gamma alone was chosen for the campaign's cells, which may be larger than this, so it gets an equal mesh.
    base = _mesh(settings, thinnest) if spacing is None and min(sampled({})) < thinnest < np.inf else {}
    # Cells of other sizes round their meshes otherwise, and an even mesh may be shifted where an odd one is not.
    found = {BASE: base, "next_mesh": _mesh(settings, 1.001 * max(sampled(base)))}
    if len(cell) <= _SMALL:
        length = max(_FINEST_MESH * max(sampled(base)), 1.001 * max(sampled(found["next_mesh"])))
        found["finest_mesh"] = _mesh(settings, length)
    # Only gamma_above can leave a direction with less than the spacing asks for.
    if spacing and thinnest * spacing < 1 - 1e-5 and sampled(gamma := _mesh(settings, thinnest)) != sampled(base):
        found["gamma"] = gamma
    return found


def _sampled_lengths(settings: Mapping[str, Any], frames: Sequence[Frame]) -> list[float]:
    """For each direction without vacuum, the thickness of the supercell that the k-mesh amounts to."""
    engine, lengths = get_engine(settings), []
    for placed in (placement.placed for placement in placements_of(engine, frames)):
        mesh = np.array(engine.mesh(placed))
        lengths += (mesh * thicknesses(placed.cell))[dispersing_axes(placed)].tolist()
    return lengths


def _mesh(settings: Mapping[str, Any], length: float) -> dict[str, Any]:
    spacing = {"kpoints_spacing": max(1 / length, _FINEST_SPACING)}
    return spacing | ({"gamma_above": None} if "gamma_above" in settings else {})


def _finer_cutoff(settings: Mapping[str, Any]) -> dict[str, Any]:
    parsed: Any = get_engine(settings).settings
    factor = _FINER_CUTOFF[parsed.engine]
    try:
        if parsed.engine == "vasp":
            return {"incar": {"encut": round(factor * float(parsed.incar["encut"]))}}
        raw = {name: factor * float(each) for name in ("CUTOFF", "REL_CUTOFF") if (each := parsed.raw(f"MGRID/{name}"))}
    except (KeyError, TypeError, ValueError):
        return {}
    finer = {"cutoff": factor * parsed.cutoff, "rel_cutoff": factor * parsed.rel_cutoff}
    return {**finer, "parameters": {"FORCE_EVAL": {"DFT": {"MGRID": raw}}}} if raw else finer


def compare(
    labels: Mapping[str, Frame], changes: Mapping[str, Mapping[str, Any]], settings: Mapping[str, Any], limits: Limits
) -> dict[str, Any]:
    """The differences by setting, the largest of them as the precision, and a warning for each that is too large."""
    meshes = [name for name in (BASE, "next_mesh", "finest_mesh") if name in labels]
    pairs = {
        "kpoints_spacing": list(combinations(meshes, 2)),
        "gamma_above": [("gamma", name) for name in meshes if "gamma" in labels],
        "cutoff" if settings["engine"] == "cp2k" else "encut": [(BASE, "cutoff")] if "cutoff" in labels else [],
    }
    differences, warnings = {}, []
    for setting, compared in pairs.items():
        if not compared:
            continue
        each = [_difference(labels[one], labels[other]) for one, other in compared]
        found = differences[setting] = {name: max(values[name] for values in each) for name in each[0]}
        if setting in ("cutoff", "encut"):
            # A finer grid shifts each element's energy by a constant, which a potential absorbs.
            del found["energy"]
        if large := {name: value for name, value in found.items() if value > getattr(limits, name)}:
            allowed = in_words({name: getattr(limits, name) for name in large})
            warnings.append(
                f"The labels are not converged in {setting}: a test cell changes by {in_words(large)}, where the "
                f"tolerances allow {allowed}. {_cure(setting, [changes[name] for name in labels], settings)}"
            )
    if failed := [name.replace("_", " ") for name in changes if name not in labels]:
        warnings.append(
            f"The precision of the labels is known only in part, since these tests failed: {', '.join(failed)}."
        )
    largest = {
        name: max((found[name] for found in differences.values() if name in found), default=None)
        for name in _QUANTITIES
    }
    return {
        "format_version": 1,
        "cell": formula_of(labels[BASE].symbols),
        **largest,
        "by_setting": differences,
        "limits": limits.model_dump(),
        "tried": {name: dict(changes[name]) for name in labels},
        "warnings": warnings,
    }


def _difference(one: Frame, other: Frame) -> dict[str, float]:
    assert one.energy is not None and other.energy is not None and one.forces is not None and other.forces is not None
    found = {
        "energy": abs(one.energy - other.energy) / len(one),
        "force": float(np.sqrt(np.mean((one.forces - other.forces) ** 2))),
    }
    if one.virial is not None and other.virial is not None:
        found["stress"] = float(np.abs(one.virial - other.virial).max() / one.volume / units.GPa)
    return found


def _cure(setting: str, tried: Sequence[Mapping[str, Any]], settings: Mapping[str, Any]) -> str:
    if setting == "gamma_above":
        return "Large cells get one k-point: set gamma_above: null under reference: overrides."
    if setting == "kpoints_spacing":
        finest = min(changes[setting] for changes in tried if setting in changes)
        return f"Set kpoints_spacing: {finest:.2g} or less under reference: overrides."
    finer = _finer_cutoff(settings)
    if setting == "encut":
        return f"Set incar: {{encut: {finer['incar']['encut']}}} or more under reference: overrides."
    return (
        f"Set cutoff: {finer['cutoff']:g} and rel_cutoff: {finer['rel_cutoff']:g} or more under reference: overrides."
    )


def in_words(values: Mapping[str, Any]) -> str:
    """Those of ``energy``, ``force`` and ``stress`` that it has."""
    known = [(values[name], *unit) for name, unit in _QUANTITIES.items() if values.get(name) is not None]
    return ", ".join(f"{float(f'{scale * value:.2g}'):g} {unit}" for value, unit, scale in known)
