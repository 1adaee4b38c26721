"""Defines the interface that all engines share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np
from aiida import orm
from aiida.engine import CalcJob, calcfunction
from aiida.plugins import CalculationFactory

from aiida_gnep.calculations.once import run_once
from aiida_gnep.calculations.options import require_plain_words
from aiida_gnep.calculations.placement import Placement, for_dft, in_order_of
from aiida_gnep.calculations.resources import for_ranks
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.dft_nodes import frames_from_calculation
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import reusable_dataset
from aiida_gnep.engines import ENGINES, TEACHER, entry_of
from aiida_gnep.labelling.kpoints import kpoint_mesh
from aiida_gnep.labelling.settings import EngineSettings, parse_settings, resolve_settings
from aiida_gnep.labelling.spin import magnetic_elements, open_shell_notices, open_shells, starting_moments
from aiida_gnep.protocols import merge
from pygnep.errors import InputError, LabelError, suggestion
from pygnep.formats.reading import UnconvergedError
from pygnep.frames import Frame

_PLUGIN_ENGINES = {entry.calculation.split(".")[0]: name for name, entry in ENGINES.items()}
_MOMENTS = "starting_moments"

Mesh = list[int] | None


class Engine(ABC):
    """Turns structures into a job, and a finished job into labels."""

    settings_model: ClassVar[type[EngineSettings]]
    batch_size = 1
    level_says_all = True
    """If not, the labels also depend on files, and only a job can tell whether earlier ones still hold."""

    def __init__(self, settings: Any, potential: PotentialData | None) -> None:
        self.settings = settings
        self.potential = potential

    @property
    @abstractmethod
    def level(self) -> dict[str, Any]:
        """Returns every setting that can change a converged label, and none that only changes the way there."""

    @property
    def process_class(self) -> Any:
        entry = ENGINES[self.settings.engine]
        return resolve_name(entry.work_chain) if entry.work_chain else CalculationFactory(entry.calculation)

    def choices(self, frames: Sequence[Frame], known: Sequence[Frame]) -> dict[str, Any]:
        """Returns values for the engine's ``auto`` settings. ``frames`` are to be labelled, and ``known`` ones are."""
        return {}

    def unset_values(self, level: Mapping[str, Any]) -> dict[str, Any]:
        """Returns another level of theory's values for the settings that are ``auto`` or left to refine, but spin."""
        return {}

    def spin_by_rule(self) -> tuple[bool | None, str] | None:
        """Returns what ``spin: auto`` means whatever the structures are, and why, if the settings decide that."""
        return None

    def check(self, elements: Sequence[str]) -> None:
        """Raises InputError if it is plain beforehand that these elements cannot be labelled."""
        return

    def check_code(self, code: orm.AbstractCode, elements: Sequence[str]) -> None:
        """Raises InputError if this installation lacks something for these elements."""
        return

    def check_structures(self, placements: Sequence[Placement]) -> None:
        """Raises InputError if the settings do not suit all of these structures."""
        return

    def notices(self, placed: Sequence[Frame]) -> list[str]:
        """Returns notices of what will run, but may give other labels than the user expects."""
        return []

    @property
    def element_moments(self) -> Mapping[str, float]:
        """Returns the starting moments that the settings give."""
        return self.settings.moments

    def moments(self, frame: Frame) -> np.ndarray | None:
        """Returns the magnetic moments that the calculation starts from, or None without spin."""
        return starting_moments(frame, self.element_moments) if self.settings.spin is True else None

    @abstractmethod
    def place(self, frame: Frame) -> Placement: ...

    def mesh(self, placed: Frame) -> Mesh:
        return None

    @abstractmethod
    def structure_node(self, placed: Sequence[Frame]) -> orm.Data: ...

    @abstractmethod
    def job_inputs(self, code: orm.AbstractCode, structure: Any, mesh: Mesh, options: dict[str, Any]) -> dict[str, Any]:
        """Returns the inputs of ``process_class``."""

    def make_safer(self, inputs: dict[str, Any], stage: int) -> str | None:
        """Changes the inputs for the ``stage``-th retry of an SCF and says how; None if there is no remedy left."""
        return None

    @abstractmethod
    def verify(self, job: orm.ProcessNode) -> None:
        """Raises UnconvergedError, or LabelError with the reason, unless the job's labels can be trusted."""

    @abstractmethod
    def outputs(self, job: orm.ProcessNode, structure: Any, key: str) -> dict[str, orm.Data]:
        """Returns the ``dataset`` and, for a batch, the ``summary`` of a calculation that ``verify`` has passed."""


class DftEngine(Engine):
    """A DFT engine labels one structure in each calculation, through the code's own plugin."""

    grid_margin = 1.0
    """The share of the limits of precision that the error of the cutoff is refined to."""
    needs_triangular_cell = False

    def structure_node(self, placed: Sequence[Frame]) -> orm.StructureData:
        (frame,) = placed
        atoms = frame.to_atoms()
        atoms.set_tags(self.kind_tags(frame))
        node = orm.StructureData(ase=atoms)
        if frame.moments is not None:
            node.base.attributes.set(_MOMENTS, frame.moments.tolist())
        return node

    def kind_tags(self, placed: Frame) -> np.ndarray:
        """Atoms of one element with different tags are different kinds."""
        return np.zeros(len(placed), dtype=int)

    def magnetic_elements(self, frames: Sequence[Frame]) -> list[str]:
        """Returns the elements of these structures that call for spin, whether or not a file gives them moments."""
        return magnetic_elements(frames)

    def place(self, frame: Frame) -> Placement:
        placement = for_dft(frame, triangular=self.needs_triangular_cell, moments=self.moments(frame))
        placed = placement.placed
        if placed.moments is None and self.settings.spin_in_molecules and (pieces := open_shells(placed)):
            # The solvent around an ion or a radical starts without a moment.
            is_open = np.isin(np.arange(len(frame)), np.concatenate(pieces))
            moments = np.where(is_open, starting_moments(frame, self.element_moments)[placement.order], 0.0)
            return replace(placement, placed=replace(placed, moments=moments))
        return placement

    def mesh(self, placed: Frame) -> Mesh:
        return kpoint_mesh(placed, self.settings.kpoints_spacing, self.gamma_above)

    @property
    def gamma_above(self) -> float | None:
        """Returns the thickness (Å) from which a direction gets one k-point, whatever the spacing."""
        return None

    def notices(self, placed: Sequence[Frame]) -> list[str]:
        if self.settings.spin is True or self.settings.spin_in_molecules:
            return []
        return open_shell_notices(placed, self.magnetic_elements(placed))

    @abstractmethod
    def finer_grid(self, every: bool) -> dict[str, Any]:
        """Returns the changes of settings that make ``every`` cutoff finer, or else those that are left to refine."""

    @property
    @abstractmethod
    def cutoffs(self) -> dict[str, float]:
        """Returns the value of each cutoff by its setting's name, the main one first."""

    def calculation(self, job: orm.ProcessNode) -> orm.CalcJobNode:
        assert isinstance(job, orm.CalcJobNode)
        return job

    def verify(self, job: orm.ProcessNode) -> None:
        _checked_frame(self.calculation(job), job.inputs.structure)

    def outputs(self, job: orm.ProcessNode, structure: orm.StructureData, key: str) -> dict[str, orm.Data]:
        retrieved = self.calculation(job).outputs.retrieved
        return {"dataset": read_labels(retrieved, structure, orm.Dict(self.level), orm.Str(key))}


def frame_of(structure: orm.StructureData) -> Frame:
    """Returns the structure as a frame, with the starting moments that ``structure_node`` gave it."""
    moments = structure.base.attributes.get(_MOMENTS, None)
    return replace(Frame.from_atoms(structure.get_ase()), moments=None if moments is None else np.array(moments))


@calcfunction
def read_labels(retrieved: orm.FolderData, structure: orm.StructureData, level: orm.Dict, key: orm.Str) -> DatasetData:
    assert isinstance(retrieved.creator, orm.CalcJobNode)
    return reusable_dataset([_checked_frame(retrieved.creator, structure)], [key.value], level.get_dict())


def _checked_frame(calculation: orm.CalcJobNode, structure: orm.StructureData) -> Frame:
    try:
        frames = frames_from_calculation(calculation)
    except UnconvergedError:
        raise
    except InputError as error:
        raise LabelError(str(error)) from None
    if len(frames) != 1:
        raise LabelError(f"the output holds {len(frames)} geometries, not a single point")
    (frame,) = frames
    if missing := [name for name in ("energy", "forces", "virial") if getattr(frame, name) is None]:
        raise LabelError(f"the output has no {' or '.join(missing)}")
    return in_order_of(frame_of(structure), frame)


def get_engine(settings: Mapping[str, Any], potential: PotentialData | None = None) -> Engine:
    parsed = parse_settings(settings)
    name, entry = parsed.engine, ENGINES[parsed.engine]
    if entry.is_dft and find_spec(f"aiida_{name}") is None:
        raise InputError(f"The {name} engine needs aiida-{name}. Install it with: pip install 'aiida-gnep[{name}]'")
    if entry.is_dft and potential is not None:
        raise InputError(f"A teacher potential needs the ase engine, not {name}.")
    return resolve_name(entry.engine_class)(parsed, potential)


def engine_of(inputs: Mapping[str, Any]) -> Engine:
    """Returns the engine that a process's ``settings`` and ``potential`` ports describe."""
    return get_engine(inputs["settings"].get_dict(), inputs.get("potential"))


def options_of(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return inputs["options"].get_dict() if "options" in inputs else {}


def check_engine_inputs(inputs: Mapping[str, Any], elements: Sequence[str]) -> None:
    """Raises InputError for a mistake that would otherwise fail every job in turn."""
    engine = engine_of(inputs)
    engine.check(elements)
    name = engine.settings.engine
    plugin = (inputs["code"].default_calc_job_plugin or "").split(".")[0] if "code" in inputs else ""
    if (meant := _PLUGIN_ENGINES.get(plugin, name)) != name:
        raise InputError(
            f"The code '{inputs['code'].label}' is set up for the {meant} engine, but the engine is {name}."
        )
    if "code" in inputs:
        engine.check_code(inputs["code"], elements)
    job_class: Any = CalcJob if ENGINES[name].is_dft else engine.process_class
    known = job_class.spec().inputs["metadata"]["options"]
    for option in options_of(inputs):
        if option not in known:
            raise InputError(f"Unknown scheduler option '{option}'.{suggestion(option, known)}")
        if error := known[option].validate(options_of(inputs)[option]):
            raise InputError(f"option {option}: {error.message}")
    require_plain_words(options_of(inputs))
    if ENGINES[name].is_dft and "code" in inputs:
        for_ranks(options_of(inputs), inputs["code"].computer)


def mpi_options(code: orm.AbstractCode, options: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the options with defaults: one machine, one thread a rank, and MPI if there are several ranks."""
    options, ranks = for_ranks(options, code.computer)
    resources = options["resources"]
    defaults = {
        "withmpi": ranks > 1 if code.with_mpi is None else code.with_mpi,
        "environment_variables": {"OMP_NUM_THREADS": str(resources.get("num_cores_per_mpiproc", 1))},
    }
    return {**merge(defaults, options), "resources": resources, **run_once(options)}


def mesh_node(mesh: Sequence[int]) -> orm.KpointsData:
    node = orm.KpointsData()
    node.set_kpoints_mesh(mesh)
    return node


def engine_inputs(
    code: orm.AbstractCode,
    engine: str,
    protocol: str | None,
    overrides: Mapping[str, Any] | None,
    options: Mapping[str, Any] | None,
    potential: PotentialData | None,
) -> dict[str, Any]:
    """Returns the inputs that LabelWorkChain and ReferenceMdWorkChain share."""
    if potential is not None and not entry_of(engine).is_dft:
        overrides = {**(overrides or {}), "calculator": TEACHER}
    inputs = {
        "code": code,
        "settings": orm.Dict(resolve_settings(engine, protocol, overrides).model_dump()),
        "options": orm.Dict(dict(options or {})),
    }
    return inputs if potential is None else {**inputs, "potential": potential}
