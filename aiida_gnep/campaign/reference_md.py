"""The reference MD that a continued campaign takes over, finished or not."""

from collections.abc import Iterator, Mapping
from typing import Any

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.reuse import frame_key
from aiida_gnep.labelling.engine import engine_of
from aiida_gnep.labelling.references import ENGINE_PORTS, md_identity, md_inputs
from aiida_gnep.workflows.campaign_references import missing_references, task_label
from aiida_gnep.workflows.check import parse_case
from aiida_gnep.workflows.processes import REFERENCE_MD
from aiida_gnep.workflows.tree import called_by_label, campaign_chain
from pygnep.validation.table import CASE_CHECKS


def with_reference_md(inputs: Mapping[str, Any], earlier: orm.ProcessNode) -> dict[str, Any]:
    """Returns ``validation`` and ``interrupted``, with the latest MD of the same cell, conditions and method."""
    validation, method, interrupted = dict(inputs["validation"]), inputs["reference"], {}
    if not engine_of(method).level_says_all:
        return {}  # Its model may have changed, which only a job could tell.
    for (kind, name), task in missing_references(validation, method["settings"]["engine"]).items():
        if task.job is None:
            continue
        case = validation[kind][name]
        wanted = _identity(kind, case, method)
        runs = [run for identity, run in _earlier_runs(earlier, kind) if identity == wanted]
        if done := next((run for run in runs if run.is_finished_ok), None):
            validation[kind] = {**validation[kind], name: {**case, "reference": done.outputs.trajectory}}
        # A restart file lies on the computer of its job.
        elif runs and not runs[0].is_finished and runs[0].inputs.code.computer == method["code"].computer:
            interrupted[task_label(kind, name)] = runs[0].inputs.structure
    return {"validation": validation, "interrupted": interrupted}


def _earlier_runs(latest: orm.ProcessNode, kind: str) -> Iterator[tuple[Any, Any]]:
    """Yields what each run for a case of this kind computes, and the run, latest first."""
    for campaign in campaign_chain(latest)[0]:
        for label, run in called_by_label(campaign).items():
            if label.startswith(prefix := task_label(kind, "")) and run.process_type == REFERENCE_MD:
                # The run has the settings as the test of precision left them.
                yield _identity(kind, campaign.inputs.validation[kind][label.removeprefix(prefix)], run.inputs), run


def _identity(kind: str, nodes: Any, labelling: Any) -> Any:
    check, case = CASE_CHECKS[kind], parse_case(kind, nodes)
    task = check.planned_reference(case)
    assert task is not None and task.job is not None
    method, (start,) = {name: labelling[name] for name in ENGINE_PORTS if name in labelling}, task.structures
    return (
        frame_key(start, moments=start.moments if engine_of(method).settings.spin else None),
        md_identity(md_inputs(method, DatasetData.from_frames([start]), task.job)),
        next(check.reference_tasks(case), None) is None,  # A melted cell gives another reference than a solid one.
    )
