"""Which structures need a job, and the dataset that the jobs' labels add up to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.calculations.placement import Placement, as_given
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import frame_key, keys_of
from aiida_gnep.labelling.engine import Engine, Mesh, get_engine
from aiida_gnep.labelling.kpoints import dispersing_axes
from aiida_gnep.labelling.spin import flag_unusual_states, unusual_state_notices
from pygnep.errors import InputError, LabelError
from pygnep.formats.checks import check_frame
from pygnep.frames import Frame
from pygnep.structures.cells import MESH_GROUP

NOT_TRIED = "not tried, since too many others had failed"
_MAX_FORCE_NOISE = 0.02


@dataclass(frozen=True)
class Task:
    """One input structure. Tasks with the same key share one calculation."""

    placement: Placement
    mesh: Mesh
    key: str


def plan_tasks(engine: Engine, frames: Sequence[Frame], common_mesh: bool) -> tuple[dict[int, Task], dict[int, str]]:
    """By index: the tasks, and why the other frames cannot be computed at all."""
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
    """The densest of all or, where frames name a group, of their group. A slab keeps one point across its vacuum."""
    groups = {index: placement.original.info.get(MESH_GROUP) for index, placement in placements.items()}
    common: dict[int, Mesh] = {}
    for index, group in groups.items():
        densest = np.max([meshes[other] for other in groups if groups[other] == group], axis=0)
        common[index] = np.where(dispersing_axes(placements[index].placed) | (group is None), densest, 1).tolist()
    return common


def placements_of(engine: Engine, frames: Sequence[Frame]) -> list[Placement]:
    """Of the frames that can be computed."""
    return [task.placement for task in plan_tasks(engine, frames, common_mesh=False)[0].values()]


@calcfunction
def split_into_jobs(structures: DatasetData, settings: orm.Dict, batches: orm.List) -> dict[str, orm.Data]:
    """For each list of indices, the structures in the form that the engine is given them."""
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
    """The structures with their labels. Sources are named ``job_*`` or ``reused_*``; failures go by key."""
    engine, frames = get_engine(settings.get_dict(), potential), structures.get_frames()
    tasks, reasons = plan_tasks(engine, frames, common_mesh.value)
    results = _results_by_key(sources)
    labelled, computed = [], set()
    for index, task in tasks.items():
        try:
            if task.key not in results:
                raise LabelError(failures.get(task.key, NOT_TRIED))
            result, is_new = results[task.key]
            labelled.append(task.placement.restore(result))
        except LabelError as error:
            reasons[index] = str(error)
        else:
            computed |= {task.key} if is_new else set()
    labelled = flag_unusual_states(labelled)
    foreseen = engine.notices([task.placement.placed for task in tasks.values()])
    summary: dict[str, Any] = {
        "format_version": 1,
        "structures": len(frames),
        "labelled": len(labelled),
        "computed": len(computed),
        "reused": len(labelled) - len(computed),
        "failed": [{"index": index, "reason": reason} for index, reason in sorted(reasons.items())],
        "notices": [*foreseen, *net_force_notices(labelled), *unusual_state_notices(labelled)],
    }
    outputs: dict[str, orm.Data] = {"summary": orm.Dict(summary)}
    if labelled:
        outputs["dataset"] = DatasetData.from_frames(labelled, engine.level)
    return outputs


def net_force_notices(frames: Sequence[Frame]) -> list[str]:
    """Forces add up to zero. With independent errors, N of them add up to the root of N times the error."""
    errors = [
        np.linalg.norm(frame.forces.sum(axis=0)) / len(frame) ** 0.5 for frame in frames if frame.forces is not None
    ]
    noisy = sum(error > _MAX_FORCE_NOISE for error in errors)
    if not noisy:
        return []
    return [
        f"The forces in {noisy} of {len(frames)} structures do not add up to zero, which points to errors of up to "
        f"{max(errors):.2g} eV/A on each atom. The grid is too coarse for these elements: raise the cutoff."
    ]


def _results_by_key(sources: Mapping[str, DatasetData]) -> dict[str, tuple[Frame, bool]]:
    results: dict[str, tuple[Frame, bool]] = {}
    for name in sorted(sources):
        for key, frame in zip(keys_of(sources[name]), sources[name].get_frames(), strict=True):
            results.setdefault(key, (frame, name.startswith("job_")))
    return results
