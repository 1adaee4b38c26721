"""Makes the inputs of reference MD, and defines the interface through which an engine runs it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, NamedTuple

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.reuse import canonical
from aiida_gnep.engines import ENGINES, entry_of
from aiida_gnep.labelling.engine import engine_of, frame_of
from aiida_gnep.labelling.settings import parse_settings
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation.job import Job
from pygnep.simulation.reference import nvt_job, timed_job
from pygnep.structures.cells import one_structure

ENGINE_PORTS = ("code", "settings", "potential", "options")

Structure = orm.StructureData | DatasetData


class Progress(NamedTuple):
    """The progress is what one calculation of reference MD has achieved."""

    steps: int
    """The steps since the start of the run from which the next calculation can go on, or 0."""
    unconverged: str = ""
    """Why the next calculation needs a safer SCF, if it does."""


@dataclass(frozen=True)
class ReferenceMd(ABC):
    """A subclass is an engine's way to run a ``timed_job``, in as many calculations as that takes."""

    job: Job

    def check(self) -> None:
        """Raises InputError if the engine cannot run the job."""
        return

    @abstractmethod
    def prepare(self, inputs: dict[str, Any], previous: orm.CalcJobNode | None) -> None:
        """Changes the inputs of a single point, or of the last calculation, into those that follow ``previous``."""

    @abstractmethod
    def progress(self, calculation: orm.CalcJobNode) -> Progress:
        """Judges a calculation that has ended in any way. Raises DivergedError if its MD blew up."""

    @abstractmethod
    def trajectory(self, structure: Structure, settings: orm.Dict, parts: Sequence[orm.CalcJobNode]) -> DatasetData:
        """Returns the stored frames, given the calculations that made progress, in their order."""


def single_frame(structure: Structure) -> Frame:
    if isinstance(structure, orm.StructureData):
        return frame_of(structure)
    return one_structure(structure.get_frames())


def md_inputs(labelling: Mapping[str, Any], structure: Structure, job: Job | orm.Dict) -> dict[str, Any]:
    """Returns the inputs of ReferenceMdWorkChain that run ``job`` with the method of LabelWorkChain's inputs."""
    shared = {name: labelling[name] for name in ENGINE_PORTS if name in labelling}
    node = orm.Dict(job.model_dump(mode="json", exclude_unset=True)) if isinstance(job, Job) else job
    return {**shared, "structure": structure, "job": node}


def reference_md(settings: Mapping[str, Any], start: Frame, job: Job) -> ReferenceMd:
    """Returns how the engine of these settings runs ``job`` from ``start``. Raises InputError if it cannot."""
    if not (entry := entry_of(settings.get("engine"))).md_class:
        able = " or ".join(name for name in reversed(ENGINES) if ENGINES[name].md_class)
        raise InputError(
            f"Reference MD needs the {able} engine. With {entry.title}, give a trajectory as the reference."
        )
    parsed: Any = parse_settings(settings)
    md: ReferenceMd = resolve_name(entry.md_class)(timed_job(job, parsed.md, start))
    md.check()
    return md


def reference_md_of(inputs: Any) -> ReferenceMd:
    """Returns the same for the inputs of a ReferenceMdWorkChain, or of its node."""
    if ("job" in inputs) == ("temperature" in inputs):
        raise InputError("Give reference MD either a temperature or a job.")
    if "job" in inputs:
        job = Job.parse(inputs["job"].get_dict(), "job")
    else:
        job = nvt_job(inputs["temperature"].value, inputs["seed"].value)
    return reference_md(inputs["settings"].get_dict(), single_frame(inputs["structure"]), job)


def md_identity(inputs: Any) -> Any:
    """Returns a value that two sets of those inputs share if they take a structure through the same MD."""
    method = {name: inputs[name] for name in ENGINE_PORTS if name in inputs}
    return canonical([engine_of(method).level, reference_md_of(inputs).job.as_dict()])
