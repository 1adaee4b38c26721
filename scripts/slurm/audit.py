"""What must hold when a campaign has finished, whatever happened on the way."""

import json
from collections import Counter
from pathlib import Path

import ase.io
import numpy as np
import yaml
from ase import Atoms
from ase.calculators.emt import EMT
from cluster import queue
from commands import LEDGER, ledger, require, run_in_profile, status

_DUMP = """
import json, sys
from pathlib import Path
from aiida.orm import CalcJobNode, ProcessNode, QueryBuilder, load_node
from pygnep import write_extxyz
sets = load_node(sys.argv[1]).outputs.committee
frames = [frame for name in ("train_set", "validation_set") for frame in sets[name].get_frames()]
write_extxyz(Path("learnt.xyz"), frames)
processes = QueryBuilder().append(ProcessNode).all(flat=True)
jobs = [
    {"computer": job.computer.label, "folder": job.get_remote_workdir(), "ok": job.is_finished_ok,
     "script": job.base.repository.get_object_content("_aiidasubmit.sh")}
    for job in processes
    if isinstance(job, CalcJobNode) and not job.is_imported and job.base.repository.list_object_names()
]
unended = [node.pk for node in processes if not (node.is_terminated and node.is_sealed)]
Path("processes.json").write_text(json.dumps({"jobs": jobs, "unended": unended}))
"""


def computed() -> list[Atoms]:
    """Every label that a job really produced, whatever AiiDA knows of it."""
    return [atoms for path in (LEDGER / "computed").iterdir() for atoms in ase.io.read(path, ":")]


def geometry(atoms: Atoms) -> bytes:
    return np.rint(np.concatenate([atoms.cell, atoms.positions]) * 1e4).astype(int).tobytes()


def audit(campaign: int) -> None:
    report = status(campaign)
    rounds = report["history"]["rounds"]
    require(report["state"] == "finished" and len(rounds) == 2, f"it finished: {report['history']['stop']['message']}")
    require(len(set(ledger("started"))) == len(ledger("started")), "no labelling job ran twice")
    made = Counter(map(geometry, computed()))
    require(set(made.values()) == {1}, f"{made.total()} labels were computed, none twice")
    run_in_profile(_DUMP, campaign)
    learnt = ase.io.read("learnt.xyz", ":")
    require(Counter(map(geometry, learnt)) == made, f"all {len(learnt)} reached the last committee")
    require(not any((each["labelling"] or {}).get("failed") for each in rounds), "no structure was left out")
    error = max(np.abs(atoms.get_forces() - EMT().get_forces(atoms)).max() for atoms in learnt)
    require(error < 1e-6, f"their forces are EMT's to {error:.0e} eV/A")

    processes = json.loads(Path("processes.json").read_text())
    jobs = processes["jobs"]
    require(not processes["unended"], "every process has ended and is sealed")
    asked = {"dft": ("--partition=dft", "--ntasks-per-node=2"), "trainer": ("--partition=train", "--cpus-per-task=2")}
    require(
        all(word in job["script"] for job in jobs for word in asked[job["computer"]]),
        f"each computer got its own resources: {dict(Counter(job['computer'] for job in jobs))}",
    )
    is_harmless = not any("injected" in job["script"] for job in jobs) and not [*Path().rglob("injected")]
    name = yaml.safe_load(Path("campaign.yaml").read_text())["name"]
    require(report["name"] == name and is_harmless, "the name stayed text")
    require(Path("results", "nep.txt").exists() and not queue(), "the results are written and the queue is empty")

    kept = {Path(job["folder"]) for job in jobs if not job["ok"]}
    left = set(Path("remote").absolute().glob("*/**/*"))
    strays = [path for path in left if not any(path.is_relative_to(each) or each.is_relative_to(path) for each in kept)]
    require(
        kept <= left and not strays,
        f"the remote disk holds only the {len(kept)} failed or cancelled jobs {strays or ''}",
    )
