"""CPU seconds of AiiDA's own process for each CP2K label, and for each minute that a campaign waits for its jobs."""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.io import write

ROUGH = {"basis": "SZV-GTH", "cutoff": 40, "rel_cutoff": 20, "kpoints_spacing": None, "dispersion": "none"}
ROUGH |= {"refine": [], "parameters": {"force_eval": {"dft": {"basis_set_file_name": "GTH_BASIS_SETS"}}}}


def molecules(path: Path, count: int, shortest: float) -> str:
    lengths = (shortest + 0.001 * index for index in range(count))
    write(path, [Atoms("H2", [[0, 0, 0], [length, 0, 0]], cell=[4, 4, 4], pbc=True) for length in lengths])
    return str(path)


def seconds_a_label(folder: Path, labels: int) -> float:
    """Takes the difference between two runs, after one that has loaded all modules."""
    from aiida.plugins import WorkflowFactory

    from aiida_gnep import local_cp2k_code, run_locally

    times = []
    for run, count in enumerate((1, 2, 2 + labels)):
        structures = molecules(folder / f"{run}.xyz", count, 0.6 + 0.1 * run)
        builder = WorkflowFactory("gnep.label").get_builder_from_protocol(
            local_cp2k_code(), structures, "cp2k", overrides=ROUGH
        )
        start = time.process_time()
        assert run_locally(builder).is_finished_ok
        times.append(time.process_time() - start)
    return (times[2] - times[1]) / labels


def seconds_a_minute(folder: Path, seconds: float) -> float:
    """Watches a campaign, as `aiida-gnep run` does, whose two CP2K jobs only sleep."""
    from aiida import orm
    from aiida.plugins import WorkflowFactory

    from aiida_gnep import local_code, run_locally
    from aiida_gnep.cli.progress import CampaignProgress

    sleeper = orm.InstalledCode(
        computer=local_code().computer,
        filepath_executable=shutil.which("cp2k"),
        label="sleeper",
        prepend_text=f"sleep {seconds + 300}",
    ).store()
    reference = {"engine": "cp2k", "code": sleeper.full_label, "overrides": ROUGH}
    overrides = {"data": {"train": molecules(folder / "waiting.xyz", 8, 1.0)}, "reference": reference}
    builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(local_code(), overrides=overrides)
    progress, marks = CampaignProgress(), []
    running = orm.QueryBuilder().append(orm.CalcJobNode, filters={"attributes.scheduler_state": "running"})
    since: list[float] = []

    def watch(node: Any) -> None:
        progress.watch(node)
        if not since and running.count():
            since.append(time.monotonic() + 15)
        if since and time.monotonic() > since[0]:
            marks.append((time.monotonic(), time.process_time()))
            if marks[-1][0] - marks[0][0] > seconds:
                raise TimeoutError

    try:
        with progress:
            run_locally(builder, watch)
    except TimeoutError:
        return 60 * (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
    raise RuntimeError("The campaign ended before the jobs had slept.")


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--labels", type=int, default=10)
    options.add_argument("--seconds", type=float, default=120, help="to wait for")
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["AIIDA_PATH"] = scratch
        from aiida_gnep.profile import load_or_create_profile

        load_or_create_profile()
        if arguments.labels:
            print(f"{seconds_a_label(Path(scratch), arguments.labels):.2f} s for each label", flush=True)
        if arguments.seconds:
            print(f"{seconds_a_minute(Path(scratch), arguments.seconds):.2f} s for each minute of waiting")
