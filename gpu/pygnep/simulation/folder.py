"""Runs a job that is given as files in a folder, which is how ``pygnep simulate`` takes it."""

import json
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from pygnep.errors import DivergedError, GnepError, OutOfMemoryError, OutOfTimeError
from pygnep.formats.text import atomic_path, read_json, write_text
from pygnep.simulation.job import Job
from pygnep.simulation.results import RunResult, overall, read_results, summarise, write_results

JOB_FILE = "job.json"
STRUCTURES_FILE = "structures.xyz"
RESULTS_FILE = "results.npz"
REPORT_FILE = "result.json"


def potential_file(index: int) -> str:
    return f"nep_{index}.txt" if index else "nep.txt"


def save_results(path: Path, results: Mapping[str, RunResult]) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        write_results(file, results)


@contextmanager
def reporting(path: Path | None) -> Iterator[dict[str, Any]]:
    """Yields the content of a result.json, which is written however the job ends."""
    started = time.monotonic()
    report: dict[str, Any] = {"format_version": 1, "status": "failed", "message": "Interrupted."}
    try:
        yield report
        report |= {"status": "finished", "message": ""}
    except GnepError as error:
        report |= {"status": error.cause, "message": str(error)}
        raise
    except MemoryError:
        report |= {"status": OutOfMemoryError.cause, "message": "Out of memory. Use fewer atoms or fewer frames."}
        raise
    except Exception as error:
        report["message"] = f"{type(error).__name__}: {error}"
        raise
    finally:
        if path:
            write_text(path, json.dumps(report | {"seconds": time.monotonic() - started}, indent=1) + "\n")


def simulate_folder(
    folder: Path, device: str = "auto", threads: int | None = None, resume: bool = False, max_seconds: float = math.inf
) -> dict[str, Any]:
    """Returns the content of result.json if every run finished, and raises if not."""
    with reporting(folder / REPORT_FILE) as report:
        report["runs"] = []
        results, report["environment"] = _simulate(folder, device, threads, resume, time.monotonic() + max_seconds)
        status, message = overall(results)
        report["runs"] = summarise(results)
        if status != "finished":
            raise (OutOfTimeError if status == "walltime" else DivergedError)(message)
    return report


def _simulate(
    folder: Path, device: str, threads: int | None, resume: bool, deadline: float
) -> tuple[dict[str, RunResult], dict[str, Any]]:
    from pygnep.calculator import NEPCalculator
    from pygnep.formats.extxyz.files import read_extxyz
    from pygnep.formats.nep_txt import read_nep
    from pygnep.simulation.builtin import run_job
    from pygnep.simulation.health import check_job

    job = Job.parse(read_json(folder / JOB_FILE), str(folder / JOB_FILE))
    structures = read_extxyz(folder / STRUCTURES_FILE)
    members = takewhile(Path.exists, (folder / potential_file(index) for index in count(1)))
    models = [read_nep(path) for path in (folder / potential_file(0), *members)]
    earlier = read_results(folder / RESULTS_FILE, str(folder / RESULTS_FILE)) if resume else None
    check_job(job, structures, [model.architecture.elements for model in models], earlier)
    calculators = [NEPCalculator(model, device=device, threads=threads) for model in models]
    results: dict[str, RunResult] = {}
    try:
        results.update(run_job(job.for_structures(structures), structures, calculators, earlier, deadline))
    finally:
        # After Ctrl-C or a lack of memory too, so that the job can be resumed.
        if results:
            untouched = {name: run for name, run in (earlier or {}).items() if name not in results}
            save_results(folder / RESULTS_FILE, results | untouched)
    return results, calculators[job.runs[-1].potential].environment
