"""Works out which structures need a calculation, and gathers their labels into one dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.calculations.placement import Placement, as_given
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import frame_key, keys_of, reused_keys
from aiida_gnep.labelling.engine import Engine, Mesh, get_engine
from aiida_gnep.labelling.kpoints import dispersing_axes
from pygnep.errors import InputError, LabelError
from pygnep.formats.checks import check_frame
from pygnep.frames import Frame
from pygnep.inspection.magnetism import unusual_states
from pygnep.structures.cells import MESH_GROUP

NOT_TRIED = "not tried, since too many others had failed"
_OTHER_STATE = (
    "it ended in another magnetic state than similar structures, and a potential cannot tell two states of one "
    "geometry apart. Give starting moments nearer to the state that you want"
)
FORCE_LIMIT = 0.025
"""In eV/A, for each component: the error that a label may have by default."""


@dataclass(frozen=True)
class Task:
    """A task is one input structure. Tasks with the same key share one calculation."""

    placement: Placement
    mesh: Mesh
    key: str


def plan_tasks(engine: Engine, frames: Sequence[Frame], common_mesh: bool) -> tuple[dict[int, Task], dict[int, str]]:
    """Returns the tasks, and the reasons why the other frames cannot be computed, both by the frame's index."""
    placements, refused = {}, {}
    for index, frame in enumerate(frames):
        try:
            check_frame(replace(as_given(frame).placed, origin="not a valid structure"))
            placements[index] = engine.place(frame)
        except InputError as error:
            refused[index] = str(error)
    meshes = {index: engine.mesh(placement.placed) for index, placement in placements.items()}
    if common_mesh and any(meshes.values()):
        meshes = _common_meshes(meshes, placements)
    tasks = {
        index: Task(placement, meshes[index], frame_key(placement.placed, meshes[index], placement.placed.moments))
        for index, placement in placements.items()
    }
    return tasks, refused


def _common_meshes(meshes: Mapping[int, Any], placements: Mapping[int, Placement]) -> dict[int, Mesh]:
    """Gives each frame the densest mesh of its group, or of all. A slab keeps one point across its vacuum."""
    groups = {index: placement.original.info.get(MESH_GROUP) for index, placement in placements.items()}
    common: dict[int, Mesh] = {}
    for index, group in groups.items():
        densest = np.max([meshes[other] for other in groups if groups[other] == group], axis=0)
        common[index] = np.where(dispersing_axes(placements[index].placed) | (group is None), densest, 1).tolist()
    return common


def placements_of(engine: Engine, frames: Sequence[Frame]) -> list[Placement]:
    """Returns the placements of the frames that can be computed."""
    return [task.placement for task in plan_tasks(engine, frames, common_mesh=False)[0].values()]


@calcfunction
def split_into_jobs(structures: DatasetData, settings: orm.Dict, batches: orm.List) -> dict[str, orm.Data]:
    """Returns, for each list of indices, the structures in the form that the engine is given them."""
    engine, frames = get_engine(settings.get_dict()), structures.get_frames()
    return {
        f"job_{number}": engine.structure_node([engine.place(frames[index]).placed for index in batch])
        for number, batch in enumerate(batches.get_list())
    }


@calcfunction
def collect_labels(
    structures: DatasetData,
    settings: orm.Dict,
    common_mesh: orm.Bool,
    failures: orm.Dict,
    potential: PotentialData | None = None,
    **sources: DatasetData,
) -> dict[str, Any]:
    """Returns the labelled structures. Sources are named ``job_*`` or ``reused_*``, and failures go by key."""
    engine, frames = get_engine(settings.get_dict(), potential), structures.get_frames()
    tasks, reasons = plan_tasks(engine, frames, common_mesh.value)
    results = _results_by_key(sources)
    by_index = {}
    for index, task in tasks.items():
        try:
            if task.key not in results:
                raise LabelError(failures.get(task.key, NOT_TRIED))
            by_index[index] = task.placement.restore(results[task.key][0])
        except LabelError as error:
            reasons[index] = str(error)
    indices = list(by_index)
    reasons |= {indices[place]: _OTHER_STATE for place in unusual_states(list(by_index.values()))}
    kept = [index for index in indices if index not in reasons]
    labelled = [by_index[index] for index in kept]
    computed = {tasks[index].key for index in kept if results[tasks[index].key][1]}
    foreseen = engine.notices([task.placement.placed for task in tasks.values()])
    summary: dict[str, Any] = {
        "format_version": 1,
        "structures": len(frames),
        "labelled": len(labelled),
        "computed": len(computed),
        "reused": len(labelled) - len(computed),
        "failed": [{"index": index, "reason": reason} for index, reason in sorted(reasons.items())],
        "notices": [*foreseen, *net_force_notices(labelled)],
    }
    outputs: dict[str, orm.Data] = {"summary": orm.Dict(summary)}
    if labelled:
        outputs["dataset"] = DatasetData.from_frames(labelled, engine.level)
    return outputs


def net_force_notices(frames: Sequence[Frame]) -> list[str]:
    """Forces add up to zero. With independent errors, N of them add up to the root of N times the error."""
    net = [(frame.forces.sum(axis=0), len(frame)) for frame in frames if frame.forces is not None]
    errors = [np.sqrt(np.mean(force**2) / atoms) for force, atoms in net]
    # One frame in a hundred shows twice the true error by chance, so that alone proves nothing.
    if not errors or (np.sqrt(np.mean(np.square(errors))) <= FORCE_LIMIT and max(errors) <= 2 * FORCE_LIMIT):
        return []
    noisy = sum(error > FORCE_LIMIT for error in errors)
    return [
        f"The forces in {noisy} of {len(frames)} structures do not add up to zero, which points to errors of up to "
        f"{max(errors):.2g} eV/A on each atom. The grid is too coarse for these elements: raise the cutoff."
    ]


def _results_by_key(sources: Mapping[str, DatasetData]) -> dict[str, tuple[Frame, bool]]:
    results: dict[str, tuple[Frame, bool]] = {}
    for name in sorted(sources):
        for key, frame in zip(keys_of(sources[name]), sources[name].get_frames(), strict=True):
            results.setdefault(key, (frame, name.startswith("job_") and key not in reused_keys(sources[name])))
    return results
