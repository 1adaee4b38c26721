"""The crystal that a case starts from, its relaxation, and the runs on the cells that are made of it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import units
from ase.data import covalent_radii

from pygnep.errors import DivergedError, InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.inspection.geometry import pairs_within
from pygnep.simulation.health import collapse
from pygnep.simulation.job import Dispersion, Job, Run, Stage
from pygnep.simulation.results import RunResult
from pygnep.structures.cells import check_periodic, geometry
from pygnep.structures.crystal import primitive_cell
from pygnep.validation.check import Reference
from pygnep.validation.crystal.symmetry import Symmetry, fractions_of, shifts_between
from pygnep.validation.tasks import Results, Simulate

PROBE, CHECK, CRYSTAL = "probe", "check", "crystal"
"""Under these keys, a frame's ``info`` has its name, its check, and the crystal that it was made of."""
TIGHT = 1e-4
"""The force, in eV/A, down to which a relaxation goes if differences are taken of it."""
_MOST_STEPS = 3000
_RESTING_FORCE, _RESTING_STRESS = 0.02, 0.1
_VOLUME_RATIO = 1.6
_SHORTEST_BOND = 0.7
"""A relaxed cell has collapsed below this share of the crystal's shortest bond. Molecules on a surface stay above."""
_LARGEST_ASYMMETRY = 0.05
_NO_SINGLE_POINT = (
    "is not a labelled single point of this check. Give stated values or phonopy's files as the reference, "
    "or none, to have it computed."
)
_IN_GIVEN_CELL = "crystal in the reference's cell"


class CrystalSettings(Settings):
    stable: bool = True
    """Whether the crystal should be stable at 0 K. A cubic perovskite needs ``false``."""
    d3: Dispersion | None = None
    """A D3 correction to add, as in ``{functional: pbe}``."""


def has_single_points(reference: Reference) -> bool:
    return bool(reference) and not isinstance(reference, Mapping)


def require_single_points(frames: Sequence[Frame], check: str) -> None:
    for frame in frames:
        if frame.info.get(CHECK) != check or PROBE not in frame.info or frame.energy is None or frame.forces is None:
            raise InputError(f"{frame.origin or 'A frame'} {_NO_SINGLE_POINT}")


def with_crystal(frames: Sequence[Frame], crystal: Frame, check: str) -> list[Frame]:
    """Each single point remembers its crystal, so that its labels are a reference by themselves."""
    parts = {"numbers": crystal.numbers, "cell": crystal.cell, "fractions": fractions_of(crystal)}
    parts |= {} if crystal.moments is None else {"moments": crystal.moments}
    text = json.dumps({key: value.round(12).tolist() for key, value in parts.items()})
    return [replace(geometry(frame), info=frame.info | {CHECK: check, CRYSTAL: text}) for frame in frames]


def given_crystal(structure: Frame | None, reference: Reference) -> Frame:
    """Returns the reference's crystal if it has one, since its values belong to that cell, or else the structure."""
    if structure is not None:
        check_periodic([structure])
    if has_single_points(reference):
        try:
            crystal = _crystal_from(json.loads(reference[0].info[CRYSTAL]))
        except (KeyError, ValueError, TypeError):
            raise InputError(f"{reference[0].origin or 'A frame'} {_NO_SINGLE_POINT}") from None
    elif reference and CRYSTAL in reference:
        crystal = _crystal_from(reference[CRYSTAL])
    elif structure is None:
        raise InputError("The reference holds no crystal. Give a structure too.")
    else:
        return geometry(structure)
    if structure is not None:
        check_periodic([structure, crystal])
    return crystal


def _crystal_from(parts: Mapping[str, Any]) -> Frame:
    cell, moments = np.array(parts["cell"], float), np.array(parts["moments"]) if "moments" in parts else None
    positions = np.array(parts["fractions"]) @ cell
    return Frame(np.array(parts["numbers"]), positions, cell, np.ones(3, bool), origin="The reference", moments=moments)


def starting_crystal(structure: Frame | None, reference: Reference) -> Frame:
    """Returns a primitive cell in the given axes, with its symmetry made exact."""
    crystal = given_crystal(structure, reference)
    if not has_single_points(reference) and not (reference and CRYSTAL in reference):
        crystal = primitive_cell(crystal)
    return Symmetry(crystal).imposed_on(crystal)


def relaxation_task(start: Frame, reference: Reference, settings: CrystalSettings, potentials: int) -> Simulate:
    """Returns the job in which each potential relaxes the crystal."""
    runs = [
        Run(name=_crystal_run(member), potential=member, stages=(_stage(TIGHT, "full"),))
        for member in range(potentials)
    ]
    if has_single_points(reference):
        runs.append(Run(name=_IN_GIVEN_CELL, stages=(_stage(TIGHT),)))
    return Simulate(Job(runs=tuple(runs), d3=settings.d3), [_runnable(start)], precision="float64")


def relaxed_crystal(start: Frame, results: Results, member: int = 0, in_given_cell: bool = False) -> tuple[Frame, bool]:
    """Returns the crystal with its start's symmetry, and whether it kept that itself. Raises DivergedError."""
    result = results[_IN_GIVEN_CELL if in_given_cell else _crystal_run(member)]
    relaxed = _at_rest(start, result, "the crystal", relaxed=True)
    ratio = relaxed.volume / start.volume
    if not 1 / _VOLUME_RATIO < ratio < _VOLUME_RATIO:
        raise DivergedError(f"the crystal is not stable: its relaxation changed the volume by {ratio - 1:+.0%}")
    if not in_given_cell and (stress := np.abs(stress_of(relaxed)).max()) > _RESTING_STRESS:
        raise DivergedError(f"the cell did not come to rest: a stress of {stress:.2g} GPa is left")
    symmetric = Symmetry(start).imposed_on(relaxed)
    lengths = [
        np.linalg.norm([*each.cell, *(each.cell - np.roll(each.cell, 1, 0))], axis=1) for each in (symmetric, relaxed)
    ]
    moves = shifts_between(symmetric, relaxed) @ symmetric.cell
    kept = max(np.abs(moves).max(), np.abs(lengths[0] - lengths[1]).max()) < _LARGEST_ASYMMETRY
    # It may have gained symmetry too, which phonopy needs to be exact or absent.
    return Symmetry(symmetric).imposed_on(symmetric), bool(kept)


def probing_task(
    probes: Sequence[Frame], force_tolerance: float | None, settings: CrystalSettings, potentials: int
) -> Simulate:
    """Returns the job in which each potential relaxes each probe's atoms or, without a tolerance, evaluates it."""
    stage = _stage(force_tolerance) if force_tolerance else Stage(kind="point", thermo_every=0)
    runs = [
        Run(name=_probe_run(probe, member), structure=index, potential=member, stages=(stage,))
        for member in range(potentials)
        for index, probe in enumerate(probes)
    ]
    return Simulate(Job(runs=tuple(runs), d3=settings.d3), [_runnable(each) for each in probes], precision="float64")


def labelled_probes(probes: Sequence[Frame], results: Results, member: int, relaxed: bool) -> list[Frame]:
    """Returns the probes with a member's predictions as their labels. Raises DivergedError."""
    return [
        _at_rest(probe, results[_probe_run(probe, member)], f"the {probe.info[PROBE]}", relaxed) for probe in probes
    ]


def committee_size(results: Results) -> int:
    return sum(_crystal_run(member) in results for member in range(len(results)))


def stress_of(frame: Frame) -> np.ndarray:
    """Returns the stress in GPa, which is positive under tension."""
    if frame.virial is None:
        raise InputError(f"{frame.origin or 'A single point'} has no stress.")
    return -frame.virial / frame.volume / units.GPa


def largest_force(frame: Frame) -> float:
    assert frame.forces is not None
    return float(np.linalg.norm(frame.forces, axis=1).max())


def _at_rest(planned: Frame, result: RunResult, name: str, relaxed: bool) -> Frame:
    if result.status != "finished":
        raise DivergedError(f"{name} is not stable: {result.message}")
    last = {key: column[-1] for key, column in result.points.items()}
    copies, atoms = len(result.numbers) // len(planned), slice(len(planned))
    frame = replace(
        planned,
        cell=last["cell"] / [[copies], [1], [1]],
        positions=last["positions"][atoms],
        energy=float(last["energy"]) / copies,
        forces=last["forces"][atoms],
        virial=last["virial"] / copies,
    )
    # An engine wraps atoms into the cell, and a cell that has not moved must stay the same to share its label.
    frame = replace(frame, positions=(fractions_of(planned) + shifts_between(planned, frame)) @ frame.cell)
    if relaxed and largest_force(frame) > _RESTING_FORCE:
        raise DivergedError(f"{name} did not come to rest: a force of {largest_force(frame):.2g} eV/Å is left")
    if relaxed and (problem := collapse(frame, _SHORTEST_BOND * _closest(planned))):
        raise DivergedError(f"{name} is not stable: {problem[1]} once it has relaxed")
    return frame


def _closest(frame: Frame) -> float:
    """Returns the least distance between two atoms, as a share of their covalent radii, but at most 1."""
    radii = covalent_radii[frame.numbers]
    first, second, vectors = pairs_within(frame, 2 * radii.max())
    return float((np.linalg.norm(vectors, axis=1) / (radii[first] + radii[second])).min(initial=1))


def _runnable(frame: Frame) -> Frame:
    """GPUMD refuses a cell with one atom."""
    return Frame.from_atoms(frame.to_atoms().repeat((2, 1, 1))) if len(frame) == 1 else geometry(frame)


def _stage(force_tolerance: float, cell: Any = None) -> Stage:
    return Stage(kind="relax", force_tolerance=force_tolerance, steps=_MOST_STEPS, cell=cell, thermo_every=0)


def _crystal_run(member: int) -> str:
    return f"potential {member}, crystal"


def _probe_run(probe: Frame, member: int) -> str:
    return f"potential {member}, {probe.info[PROBE]}"
