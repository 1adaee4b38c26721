"""Inputs for reference dynamics, from the inputs that label the training data."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.engines import ENGINES, entry_of
from aiida_gnep.labelling.engine import frame_of
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.cells import one_structure

ENGINE_PORTS = ("code", "settings", "potential", "options")

Structure = orm.StructureData | DatasetData


def single_frame(structure: Structure) -> Frame:
    if isinstance(structure, orm.StructureData):
        return frame_of(structure)
    return one_structure(structure.get_frames())


def require_dynamics(engine: str) -> None:
    """Raises InputError if the engine computes only single points."""
    if not (entry := entry_of(engine)).has_dynamics:
        able = " or ".join(name for name in reversed(ENGINES) if ENGINES[name].has_dynamics)
        raise InputError(
            f"Reference dynamics needs the {able} engine. With {entry.title}, give a trajectory as the reference."
        )


def md_inputs(labelling: Mapping[str, Any], structure: Structure, temperature: float, seed: int = 1) -> dict[str, Any]:
    """For ReferenceMdWorkChain, whose ``trajectory`` is then the reference of an RDF."""
    require_dynamics(labelling["settings"]["engine"])
    shared = {name: labelling[name] for name in ENGINE_PORTS if name in labelling}
    return {**shared, "structure": structure, "temperature": orm.Float(temperature), "seed": orm.Int(seed)}
