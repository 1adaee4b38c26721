"""Computes the references that validation was not given, with the method that labels the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, calcfunction

from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.simulate import load_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.engines import ENGINES
from aiida_gnep.workflows.check import job_nodes, parse_case
from pygnep.validation.check import Reference
from pygnep.validation.liquid.judgement import NEVER_MELTED
from pygnep.validation.liquid.motion import has_melted
from pygnep.validation.table import CASE_CHECKS


def reference_of(kind: str, case: Mapping[str, Any]) -> Reference | None:
    structure, _, settings = parse_case(kind, case)
    return CASE_CHECKS[kind].reference(structure, settings) if structure else None


def can_compute(how: Reference, engine: str) -> bool:
    return not how.temperature or bool(ENGINES[engine].md_class)


def missing_references(validation: Mapping[str, Any], engine: str) -> list[list[str]]:
    """Kind and name of each case that has no reference and can be given one."""
    return [
        [kind, name]
        for kind in CASE_CHECKS
        for name, case in sorted(validation.get(kind, {}).items())
        if "reference" not in case
        and (CASE_CHECKS[kind].relaxation or ((how := reference_of(kind, case)) and can_compute(how, engine)))
    ]


def relaxation_inputs(inputs: Mapping[str, Any], missing: Sequence[Sequence[str]]) -> dict[str, Any]:
    """For one job that relaxes the cells of every missing reference. It needs pygnep, which GPUMD is not."""
    validation = inputs["validation"]
    engine = validation if md_engine(validation["code"]).runs_pygnep else inputs["committee"]
    cases: dict[str, dict[str, Any]] = {}
    for kind, name in missing:
        if CASE_CHECKS[kind].relaxation:
            cases.setdefault(kind, {})[name] = dict(validation[kind][name])
    shared = {port: engine[port] for port in ("code", "device", "options") if port in engine}
    return {**shared, "cases": cases, "prepare": orm.Bool(True)}


@calcfunction
def plan_reference(kind: orm.Str, **case: orm.Data) -> dict[str, orm.Data]:
    """Its ``structures`` and, if the potential has to prepare them, that ``job``."""
    how = reference_of(kind.value, case)
    assert how is not None
    if how.preparation:
        return job_nodes(how.preparation, how.frames)
    return {"structures": DatasetData.from_frames(how.frames)}


@calcfunction
def last_frame(results: orm.SinglefileData, start: DatasetData | None = None) -> DatasetData | ExitCode:
    """With the moments of ``start``, which the run began with."""
    (run,) = load_results(results).values()
    if run.status != "finished":
        return ExitCode(400, f"The potential could not melt the cell: {run.message}")
    if start and not has_melted(start.get_frames()[0], run.structures()[-1]):
        return ExitCode(401, f"No reference was computed, since {NEVER_MELTED}.")
    moments = start.get_frames()[0].moments if start else None
    return DatasetData.from_frames([replace(run.structures()[-1], moments=moments)])
