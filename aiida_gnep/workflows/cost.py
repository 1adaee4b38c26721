"""Counts the jobs, time and labels that a campaign took, with those of the campaigns that it continues."""

import re
from collections.abc import Mapping, Sequence
from math import fsum, isnan, nan
from typing import Any, BinaryIO, NamedTuple

from aiida import orm

from aiida_gnep.calculations.md_engines import MD_ENGINES
from aiida_gnep.data.contents import open_each
from aiida_gnep.data.dataset import DatasetData, frames_of_each
from aiida_gnep.data.graph import Answer, incoming, nodes_by, outgoing, rows_by
from aiida_gnep.engines import ENGINES
from aiida_gnep.workflows.processes import process_tree

_STEPS = {
    "labelling": r"label_.*|round_\d+_label(_aimed)?",
    "training": r"(round_\d+_)?committee",
    "exploration": r"round_\d+_(explore_\d+|select|aim)",
    "references": r"(melt|reference)_.*",
    "validation": r"(round_\d+_)?validation",
}
_CLOCKS = {
    **{entry.calculation: entry.clock for entry in ENGINES.values() if entry.clock},
    **{engine.entry_point: engine.clock for engine in MD_ENGINES.values() if engine.clock},
}
_PYGNEP_CLOCK = ("result.json", rb'^ "seconds": (\d[\d.e+-]*)')
_PRECISION = "aiida.workflows:gnep.label.precision"
_LAST_BYTES = 1 << 16
_ATOMS_WORTH_A_CELL = 3
"""DFT's cost follows the atoms, since small cells have more k-points. Each cell adds the cost of this many."""


class _Job(NamedTuple):
    pk: int
    uuid: str
    process_type: str | None
    resources: dict[str, Any] | None
    threads: int | None
    computer: int | None
    cached_from: str | None


class Spent(NamedTuple):
    """The single points that the reference method has computed, their atoms, and the time of all its jobs."""

    labels: int = 0
    atoms: int = 0
    core_hours: float = 0.0
    hours_per_atom: float = 0.0

    def hours_for(self, cells: int, atoms: int) -> float:
        """Estimates the core-hours of more cells, which have so many atoms in all."""
        return _size(cells, atoms) * self.hours_per_atom


def _size(cells: int, atoms: int) -> int:
    return atoms + _ATOMS_WORTH_A_CELL * cells


def spent_by(roots: Sequence[orm.ProcessNode]) -> Spent:
    """Returns what the reference method has spent below these processes. The test of precision gives no labels."""
    below = (entry for root in roots for entry in process_tree(root))
    jobs = [entry for entry in below if entry.is_reference_job and not (entry.labeller or entry).is_active]
    tests = {entry.pk for entry in jobs if any(each.process_type == _PRECISION for each in entry.lineage)}
    points = {entry.pk for entry in jobs if entry.labeller}
    hours, other_hours = (
        _tally(_jobs_among(pks))["core_seconds"] / 3600 for pks in (points, {entry.pk for entry in jobs} - points)
    )
    labellers = {entry.labeller.pk: entry.pk in tests for entry in jobs if entry.labeller}
    made = outgoing(labellers, DatasetData, "attributes.frames", "attributes.atoms")
    labels, atoms = (sum(link.values[n] for link in made if not labellers[link.own]) for n in (0, 1))
    return Spent(labels, atoms, hours + other_hours, hours / max(sum(_size(*link.values) for link in made), 1))


def cost_of(campaigns: Sequence[orm.ProcessNode]) -> Answer:
    processes = _processes_by_stage(campaigns)
    jobs = {stage: _jobs_among(pks) for stage, pks in processes.items()}
    stages = {stage: _tally(jobs[stage]) for stage in _STEPS}
    own = {job.uuid for job in jobs["labelling"] + jobs["references"]}
    return {
        "labels": {
            "computed": _labels_computed(processes["labelling"]),
            "reused": _labels_reused(processes["labelling"], own),
            "for_references": _labels_computed(processes["references"]),
        },
        "stages": stages,
        "total": {key: round(sum(stage[key] for stage in stages.values()), 3) for key in stages["training"]},
    }


def _processes_by_stage(campaigns: Sequence[orm.ProcessNode]) -> dict[str, set[int]]:
    below = [entry for campaign in campaigns for entry in process_tree(campaign)[1:]]
    return {
        stage: {entry.pk for entry in below if re.fullmatch(pattern, entry.lineage[1].label)}
        for stage, pattern in _STEPS.items()
    }


def _jobs_among(processes: set[int]) -> list[_Job]:
    columns = ("uuid", "process_type", "attributes.resources", "attributes.threads", "dbcomputer_id")
    rows = rows_by("id", processes, orm.CalcJobNode, *columns, "extras._aiida_cached_from")
    return [_Job(pk, *row) for pk, row in rows.items()]


def _tally(jobs: Sequence[_Job]) -> Answer:
    run = [job for job in jobs if not job.cached_from]
    outputs = outgoing([job.pk for job in run], orm.Data, "ctime", "repository_metadata")
    uploaded = {link.own: link.values[0] for link in outputs if link.label == "remote_folder"}
    retrieved = {link.own: link.values for link in outputs if link.label == "retrieved"}
    reported = _reported_seconds(run, {pk: files for pk, (_, files) in retrieved.items()})
    estimated = {
        pk: (retrieved[pk][0] - uploaded[pk]).total_seconds()
        for pk in uploaded.keys() & retrieved.keys() - reported.keys()
    }
    seconds = reported | estimated
    return {
        "jobs": len(jobs),
        "estimated": len(estimated),
        "untimed": len(run) - len(seconds),
        "seconds": round(fsum(seconds.values()), 3),
        "core_seconds": round(fsum(seconds.get(job.pk, 0) * _cores(job) for job in run), 3),
    }


def _reported_seconds(jobs: Sequence[_Job], retrieved: Mapping[int, dict[str, Any]]) -> dict[int, float]:
    """Reads each job's time from its program's own clock, which a killed job never prints. GPUMD has one a run."""
    by_clock: dict[tuple[str, bytes], dict[int, Any]] = {}
    for job in jobs:
        if job.pk in retrieved:
            clock = _CLOCKS.get((job.process_type or "").rpartition(":")[2], _PYGNEP_CLOCK)
            by_clock.setdefault(clock, {})[job.pk] = retrieved[job.pk]
    times: dict[int, list[float]] = {}
    for (name, pattern), folders in by_clock.items():
        for pks, file in open_each(folders, name):
            found = re.findall(pattern, _tail(file), re.MULTILINE)
            for pk in pks:
                times.setdefault(pk, []).append(float(found[-1]) if found else nan)
    return {pk: total for pk, parts in times.items() if not isnan(total := fsum(parts))}


def _tail(file: BinaryIO) -> bytes:
    tail = b""
    while block := file.read(_LAST_BYTES):
        tail = tail[-_LAST_BYTES:] + block
    return tail


def _cores(job: _Job) -> int:
    resources = job.resources or {}
    machines, ranks = resources.get("num_machines") or 1, resources.get("tot_num_mpiprocs")
    if resources.get("num_cores_per_machine"):
        return machines * resources["num_cores_per_machine"]
    if not ranks:
        each = resources.get("num_mpiprocs_per_machine")
        ranks = machines * (each or orm.load_computer(job.computer).get_default_mpiprocs_per_machine() or 1)
    # Under LSF and Grid Engine, the ranks are slots, one for each thread.
    return max(ranks * (resources.get("num_cores_per_mpiproc") or 1), job.threads or 1)


def _labels_computed(processes: set[int]) -> int:
    """Counts labels in the jobs' own datasets, which exist even if the step was killed before it summed them up."""
    made = {link.pk: link.values[0] for link in outgoing(processes, DatasetData, "attributes.label_keys")}
    return sum(len(keys or ()) for keys in made.values())


def _labels_reused(processes: set[int], own_jobs: set[str]) -> int:
    """Counts the labels that other campaigns computed, each once however often it was taken."""
    takers = {link.own for link in incoming(processes, DatasetData) if link.label.startswith("reused_")}
    made = nodes_by("id", (link.pk for link in outgoing(takers, DatasetData)), DatasetData)
    labels = {
        (frame.info["calculation"], frame.energy) for _, frames in frames_of_each(made.values()) for frame in frames
    }
    return sum(calculation not in own_jobs for calculation, _ in labels)
