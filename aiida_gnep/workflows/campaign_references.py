"""Computes the references that validation was not given, with the method that labels the data."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm

from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.engines import ENGINES
from aiida_gnep.workflows.check import parse_case
from aiida_gnep.workflows.checks_base import outcome_of
from pygnep.frames import Frame
from pygnep.validation.check import FAILED, NOT_JUDGED, Finding
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.tasks import Task
from pygnep.validation.verdict import subject_of

BUDGET = "budget"
"""The quantity of the finding that the budget did not reach for a reference."""
PREPARATION = "reference_cells"
"""The call link label of the job in which the potential prepares the references."""


def planned_reference(kind: str, case: Mapping[str, Any]) -> Task | None:
    """Returns the task that would give this case its reference, on cells that no potential has moved."""
    return CASE_CHECKS[kind].planned_reference(parse_case(kind, case))


def is_single_points(kind: str, case: Mapping[str, Any]) -> bool:
    """Says whether the case's computed reference is made of single points, and not of reference MD."""
    return (task := planned_reference(kind, case)) is not None and task.job is None


def missing_references(validation: Mapping[str, Any], engine: str) -> dict[tuple[str, str], Task]:
    """Returns the planned task of each case, by kind and name, that has no reference and can be given one."""
    return {
        (kind, name): task
        for kind in CASE_CHECKS
        for name, case in sorted(validation.get(kind, {}).items())
        if "reference" not in case
        and (task := planned_reference(kind, case))
        and (task.job is None or ENGINES[engine].md_class)
    }


def single_points(missing: Mapping[tuple[str, str], Task]) -> list[Frame]:
    """Returns the structures that these planned tasks label."""
    return [frame for task in missing.values() if task.job is None for frame in task.structures]


def preparation_inputs(inputs: Mapping[str, Any], wanted: Sequence[Sequence[str]]) -> dict[str, Any]:
    """Returns the inputs, but for the potential, of one job that prepares cells for these cases. It needs pygnep."""
    validation = inputs["validation"]
    engine = validation if md_engine(validation["code"]).runs_pygnep else inputs["committee"]
    cases: dict[str, dict[str, Any]] = {}
    for kind, name in wanted:
        cases.setdefault(kind, {})[name] = dict(validation[kind][name])
    shared = {port: engine[port] for port in ("code", "device", "options") if port in engine}
    return {**shared, "cases": cases, "prepare": orm.Bool(True)}


def task_label(kind: str, name: str, is_last: bool = True) -> str:
    """Returns the call link label of a task for the reference method. The last task's answer is the reference."""
    return f"reference_{kind}_{name}" if is_last else f"reference_step_{kind}_{name}"


def handed_out(preparation: orm.ProcessNode, kind: str, name: str) -> dict[str, Any] | None:
    """Returns the ``structures``, any ``job`` and ``is_last`` of the case's next task, or None if it got none."""
    if not isinstance(structures := outcome_of(preparation, "structures", kind, name), DatasetData):
        return None
    (task,) = (each for each in preparation.outputs.summary["tasks"] if (each["kind"], each["name"]) == (kind, name))
    return {**task, "structures": structures, "job": outcome_of(preparation, "jobs", kind, name)}


def interrupted(inputs: Mapping[str, Any], kind: str, name: str) -> dict[str, Any] | None:
    """Returns the same for the reference MD that an earlier campaign left unfinished, if there is one."""
    if (start := inputs.get("interrupted", {}).get(task_label(kind, name))) is None:
        return None
    task = planned_reference(kind, inputs["validation"][kind][name])
    assert task is not None and task.job is not None
    job = orm.Dict(task.job.model_dump(mode="json", exclude_unset=True)).store()
    return {"kind": kind, "name": name, "is_last": True, "structures": start, "job": job}


def over_budget(kind: str, name: str) -> Finding:
    text = "its reference was not computed, since the budget was spent"
    return Finding(kind, subject_of(kind, name), BUDGET, NOT_JUDGED, text, case=name)


def blow_ups(preparation: orm.ProcessNode) -> list[Finding]:
    """Returns a failure for each reference in whose preparation the potential blew up."""
    findings = []
    for each in preparation.outputs.summary["not_run"] if preparation.is_finished_ok else ():
        if "fails" in each:
            kind, name = each["kind"], each["name"]
            findings.append(Finding(kind, subject_of(kind, name), each["fails"], FAILED, each["reason"], case=name))
    return findings
