"""The jobs and labels that a campaign took, with those of the campaigns that it continues."""

import re
from collections.abc import Iterator, Sequence

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.queries.graph import Answer, incoming, nodes_by, outgoing

STAGES = ("labelling", "training", "exploration", "references", "validation")

_STEPS = {
    "labelling": r"label_.*|round_\d+_label",
    "training": r"(round_\d+_)?committee",
    "exploration": r"round_\d+_(explore_\d+|select)",
    "references": r"(melt|reference)_.*",
    "validation": r"(round_\d+_)?validation",
}
_CLOCKS = {
    "cp2k": ("aiida.out", rb"^ CP2K +1 +1\.0(?: +[\d.]+){3} +(\d+\.\d+)\s*$"),
    "vasp.vasp": ("OUTCAR", rb"^ +Elapsed time \(sec\): +(\d+\.\d+)"),
    "gnep.gpumd": ("stdout.txt", rb"^Time used = (\d+\.\d+) s"),
}
_PYGNEP_CLOCK = ("result.json", rb'^ "seconds": (\d[\d.e+-]*)')
_LAST_BYTES = 1 << 16


def cost_of(campaigns: Sequence[orm.ProcessNode]) -> Answer:
    processes = _processes_by_stage(campaigns)
    jobs = {stage: list(nodes_by("id", pks, orm.CalcJobNode).values()) for stage, pks in processes.items()}
    stages = {stage: _tally(jobs[stage]) for stage in STAGES}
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


def reported_seconds(job: orm.CalcJobNode) -> float | None:
    """By the program's own clock, which a killed job never prints."""
    name, pattern = _CLOCKS.get((job.process_type or "").rpartition(":")[2], _PYGNEP_CLOCK)
    files, times = job.outputs.retrieved.base.repository, []
    for path in (folder / name for folder, _, names in files.walk() if name in names):
        # Each of these programs prints its time near the end of what may be a long file.
        with files.open(path, "rb") as file:
            tail = b""
            while block := file.read(_LAST_BYTES):
                tail = tail[-_LAST_BYTES:] + block
        times.append(re.findall(pattern, tail, re.MULTILINE))
    return sum(float(found[-1]) for found in times) if times and all(times) else None


def _processes_by_stage(campaigns: Sequence[orm.ProcessNode]) -> dict[str, set[int]]:
    steps = outgoing([campaign.pk for campaign in campaigns if campaign.pk], orm.ProcessNode)
    found = {}
    for stage, pattern in _STEPS.items():
        level = {step.pk for step in steps if re.fullmatch(pattern, step.label)}
        found[stage] = set(level)
        while level := {link.pk for link in outgoing(level, orm.ProcessNode)}:
            found[stage] |= level
    return found


def _tally(jobs: Sequence[orm.CalcJobNode]) -> Answer:
    tally: Answer = {"jobs": len(jobs), "estimated": 0, "untimed": 0, "seconds": 0.0, "core_seconds": 0.0}
    for job in sorted(jobs, key=lambda job: job.uuid):
        if job.base.caching.is_created_from_cache:
            continue
        outputs = {link.link_label: link.node for link in job.base.links.get_outgoing().all()}
        seconds = reported_seconds(job) if "retrieved" in outputs else None
        if seconds is None and {"retrieved", "remote_folder"} <= outputs.keys():
            seconds = (outputs["retrieved"].ctime - outputs["remote_folder"].ctime).total_seconds()
            tally["estimated"] += 1
        tally["untimed"] += seconds is None
        tally["seconds"] += seconds or 0
        tally["core_seconds"] += (seconds or 0) * _cores(job)
    return {key: round(value, 3) for key, value in tally.items()}


def _cores(job: orm.CalcJobNode) -> int:
    resources = job.get_option("resources") or {}
    machines = resources.get("num_machines") or 1
    if resources.get("num_cores_per_machine"):
        return machines * resources["num_cores_per_machine"]
    each = resources.get("num_mpiprocs_per_machine") or (
        job.computer and job.computer.get_default_mpiprocs_per_machine()
    )
    ranks = resources.get("tot_num_mpiprocs") or machines * (each or 1)
    return ranks * (resources.get("num_cores_per_mpiproc") or job.get_option("threads") or 1)


def _labels_computed(processes: set[int]) -> int:
    """Counted on the jobs' own datasets, which exist even if the step was killed before it summed them up."""
    made = {link.pk: link.values[0] for link in outgoing(processes, DatasetData, "attributes.label_keys")}
    return sum(len(keys or ()) for keys in made.values())


def _labels_reused(processes: set[int], own_jobs: set[str]) -> int:
    """Those that other campaigns paid for, each once however often it was taken."""
    takers = {link.own for link in incoming(processes, DatasetData) if link.label.startswith("reused_")}
    return len({label for label in _labels_made_by(takers) if label[0] not in own_jobs})


def _labels_made_by(processes: set[int]) -> Iterator[tuple[str, float | None]]:
    for dataset in nodes_by("id", (link.pk for link in outgoing(processes, DatasetData)), DatasetData).values():
        yield from ((frame.info["calculation"], frame.energy) for frame in dataset.get_frames())
