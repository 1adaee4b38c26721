"""Times the queries on a new SQLite profile with 1,000 potentials: `python benchmarks/queries.py`.

The provenance is fabricated, with the nodes and links of campaigns of active learning that label with CP2K. Nothing is
trained, and every potential has the same elements and architecture, which is the worst case for `trace`.
"""

import argparse
import hashlib
import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS, SEEDS, LABELS = 10, 4, 20
REPEATS = 3
FIRST_WEIGHT = 6
CHAIN, JOB = "process.workflow.workchain.WorkChainNode.", "process.calculation.calcjob.CalcJobNode."
FUNCTION = "process.calculation.calcfunction.CalcFunctionNode."
DICT, FOLDER = "data.core.dict.Dict.", "data.core.folder.FolderData."
DATASET, POTENTIAL = "data.gnep.dataset.DatasetData.", "data.gnep.potential.PotentialData."

# The clock starts once the command's modules are imported and the profile is open.
TIMED = """
import sys, time
import aiida, aiida_gnep.cli.query_text, aiida_gnep.profile
from aiida_gnep.cli import main
aiida.load_profile()
aiida.manage.get_manager().get_profile_storage()
start_up, wall = time.process_time(), time.perf_counter()
status = main(sys.argv[1:], standalone_mode=False)
print(status or 0, start_up, time.process_time() - start_up, time.perf_counter() - wall, file=sys.stderr)
"""


class Graph:
    """Rows for a bulk insert, since storing this many nodes one by one would take an hour."""

    def __init__(self) -> None:
        from aiida.manage import get_manager

        self.storage = get_manager().get_profile_storage()
        self.put = self.storage.get_repository().put_object_from_filelike
        self.nodes: list[dict[str, Any]] = []
        self.links: list[tuple[int, int, str, str]] = []

    def node(self, kind: str, attributes: Any = None, files: Any = None, **columns: Any) -> int:
        created = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=len(self.nodes))
        stored = {name: {"k": self.put(io.BytesIO(content))} for name, content in (files or {}).items()}
        row = {"uuid": str(uuid.uuid4()), "node_type": kind, "ctime": created, "mtime": created, "user_id": 1}
        row |= {"attributes": attributes or {}, "repository_metadata": {"o": stored} if stored else {}}
        self.nodes.append(row | {"label": "", "process_type": None} | columns)
        return len(self.nodes) - 1

    def process(self, kind: str, name: str, caller: int | None, call: str = "CALL", **inputs: int) -> int:
        prefix = {CHAIN: "aiida.workflows:", JOB: "aiida.calculations:", FUNCTION: ""}[kind]
        attributes = {"process_state": "finished", "exit_status": 0, "sealed": True, "process_label": name}
        process, suffix = self.node(kind, attributes, process_type=prefix + name), "work" if kind == CHAIN else "calc"
        self.links += [(node, process, f"input_{suffix}", label) for label, node in inputs.items()]
        if caller is not None:
            self.links.append((caller, process, f"call_{suffix}", call))
        return process

    def made(self, process: int, label: str, kind: str, attributes: Any = None, files: Any = None) -> int:
        node = self.node(kind, attributes, files)
        self.links.append((process, node, "create", label))
        return node

    def returned(self, node: int, label: str, *chains: int) -> None:
        self.links += [(chain, node, "return", label) for chain in chains]

    def store(self) -> None:
        """Straight into the tables of an empty profile. AiiDA's own bulk insert takes minutes."""
        from aiida.storage.sqlite_zip.models import DbLink, DbNode

        nodes = [row | {"id": index + 1, "description": "", "extras": {}} for index, row in enumerate(self.nodes)]
        links = [
            {"input_id": a + 1, "output_id": b + 1, "type": kind, "label": name} for a, b, kind, name in self.links
        ]
        with self.storage.transaction() as session:
            session.execute(DbNode.__table__.insert(), nodes)
            session.execute(DbLink.__table__.insert(), links)


class Campaigns(Graph):
    def __init__(self) -> None:
        from pygnep.formats.nep_txt import format_nep
        from pygnep.model import Model
        from pygnep.training.defaults import architecture_of
        from pygnep.training.settings import TrainSettings

        super().__init__()
        self.rng = np.random.default_rng(1)
        self.settings = TrainSettings(type=("Sb", "Te"))
        shape = architecture_of(self.settings, ["Sb", "Te"])
        weights = self.rng.normal(size=shape.parameter_count)
        self.lines = format_nep(
            Model(shape, weights, np.ones(shape.descriptor_size), np.zeros(2), (99, 50))
        ).splitlines(True)
        self.architecture = json.loads(json.dumps(shape.as_dict()))
        self.last_text = ""

    def add_campaign(self, name: str) -> None:
        campaign = self.process(CHAIN, "gnep.active_learning", None)
        self.nodes[campaign]["label"] = name
        calculations: list[str] = []
        sets: dict[str, int] = {}
        members: dict[int, int] = {}
        for number in range(ROUNDS):
            new = self.add_labels(campaign, number, calculations)
            grow = self.process(FUNCTION, "aiida_gnep.active.steps.grow_sets", campaign, new=new, **sets)
            parts = {"train_set": [each for n, each in enumerate(calculations) if n % 10]}
            parts["validation_set"] = calculations[::10]
            sets = {label: self.add_dataset(grow, label, part) for label, part in parts.items()}
            committee = self.process(CHAIN, "gnep.committee", campaign, f"round_{number}_committee", **sets)
            members = {seed: self.add_member(committee, seed, sets, members.get(seed)) for seed in range(1, SEEDS + 1)}
            self.returned(members[SEEDS], "potential", committee)
        self.returned(members[SEEDS], "potential", campaign)
        judge = self.process(FUNCTION, "aiida_gnep.workflows.validate.give_verdict", campaign, potential=members[SEEDS])
        self.made(
            judge,
            "result",
            DICT,
            {"format_version": 3, "covers_campaign": True, "verdict": "passed", "reasons": [], "checks": []},
        )

    def add_labels(self, campaign: int, number: int, calculations: list[str]) -> int:
        step, labels = self.process(CHAIN, "gnep.label", campaign, f"round_{number}_label"), {}
        for label in (f"job_{index}" for index in range(LABELS)):
            inputs = {"structure": self.node("data.core.structure.StructureData."), "parameters": self.node(DICT)}
            base = self.process(CHAIN, "gnep.label.base", step, label, **inputs)
            job = self.process(JOB, "cp2k", base, "iteration_01", **inputs)
            self.made(job, "remote_folder", "data.core.remote.RemoteData.")
            self.made(job, "output_parameters", DICT)
            retrieved = self.made(job, "retrieved", FOLDER)
            read = self.process(FUNCTION, "aiida_gnep.labelling.engine.read_labels", base, retrieved=retrieved)
            labels[label] = self.made(read, "result", DATASET, {"frames": 1, "label_keys": [label]})
            self.returned(labels[label], "dataset", base)
            calculations.append(self.nodes[job]["uuid"])
        collect = self.process(FUNCTION, "aiida_gnep.labelling.plan.collect_labels", step, **labels)
        return self.add_dataset(collect, "dataset", calculations[-LABELS:])

    def add_dataset(self, creator: int, label: str, calculations: list[str]) -> int:
        """Without arrays, which `list` and `trace` do not read."""
        notes = [
            {"info": {"calculation": each, "run": "Sb2Te3_1100K", "round": "1"}, "origin": ""} for each in calculations
        ]
        content = json.dumps(notes).encode()
        attributes = dict.fromkeys(("frames", "energies", "forces"), len(notes)) | {
            "format_version": 1,
            "content_hash": hashlib.sha256(content).hexdigest(),
            "level_of_theory": {"engine": "cp2k", "functional": "PBE", "dispersion": "d3", "cutoff": 350},
        }
        return self.made(creator, label, DATASET, attributes, {"frames.json": content})

    def add_member(self, committee: int, seed: int, sets: dict[str, int], start: int | None) -> int:
        inputs = sets | {"parameters": self.node(DICT), "seed": self.node("data.core.int.Int.", {"value": seed})}
        inputs |= {} if start is None else {"initial_potential": start}
        base = self.process(CHAIN, "gnep.train.base", committee, f"seed_{seed}", **inputs)
        job = self.process(JOB, "gnep.train", base, "iteration_01", **inputs)
        for label in ("retrieved", "remote_folder", "loss", "predictions"):
            self.made(job, label, FOLDER)
        figures = [f"{quantity}_{kind}" for quantity in ("energy", "force", "virial") for kind in ("rmse", "mae")]
        errors = {split: {name: self.rng.uniform(0.01, 0.2) for name in figures} for split in ("train", "validation")}
        result = {"settings": self.settings.model_dump(mode="json"), "environment": {"device": "cpu"}, "errors": errors}
        self.made(job, "result", DICT, result | {"epochs": 100, "best_epoch": 90, "seconds": 60.0})
        self.lines[FIRST_WEIGHT] = f"{self.rng.normal():16.8e}\n"
        self.last_text = "".join(self.lines)
        content = self.last_text.encode()
        attributes = {"format_version": 1, "elements": ["Sb", "Te"], "chemical_system": "Sb-Te", "seed": seed}
        attributes |= {"errors": errors, "architecture": self.architecture}
        attributes["content_hash"] = hashlib.sha256(content).hexdigest()
        potential = self.made(job, "potential", POTENTIAL, attributes, {"nep.txt": content})
        self.returned(potential, "potential", base)
        self.returned(potential, f"members__seed_{seed}", committee)
        return potential


def fabricate(folder: Path, campaigns: int) -> None:
    from aiida_gnep.profile import load_or_create_profile

    load_or_create_profile()
    graph = Campaigns()
    for number in range(campaigns):
        graph.add_campaign(f"campaign {number}")
    graph.store()
    (folder / "nep.txt").write_text(graph.last_text)
    (folder / "respaced.txt").write_text("\n".join(line.strip() for line in graph.last_text.splitlines()))
    print(f"{campaigns * ROUNDS * SEEDS} potentials, {len(graph.nodes)} nodes, {len(graph.links)} links")


def report_times(folder: Path) -> None:
    print(f"Medians of {REPEATS} processes, in seconds\n{'':24}start-up CPU  query CPU  query wall")
    for command in ("list", "list --best", "trace nep.txt", "trace respaced.txt"):
        runs = []
        for _ in range(REPEATS):
            done = subprocess.run(
                [sys.executable, "-c", TIMED, *command.split()], cwd=folder, capture_output=True, text=True
            )
            if done.returncode or not done.stderr.startswith("0 "):
                sys.exit(done.stderr)
            runs.append([float(word) for word in done.stderr.split()[1:]])
        print(f"{command:24}" + "".join(f"{statistics.median(column):11.2f} " for column in zip(*runs, strict=True)))


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--campaigns", type=int, default=25, help=f"each has {ROUNDS * SEEDS} potentials")
    options.add_argument("--keep", type=Path, metavar="DIR", help="keep the profile there, and use it again")
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.keep or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        os.environ["AIIDA_PATH"] = str(folder)
        if not (folder / "respaced.txt").exists():
            fabricate(folder, arguments.campaigns)
        report_times(folder)


if __name__ == "__main__":
    main()
