"""Carries out ``pygnep select`` on the files in a folder. If they hold no MD, it runs the MD itself."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pygnep.active.committee import Committee, CommitteePrediction
from pygnep.active.exploration import gather, plan_runs, replays
from pygnep.active.rounds import choose_batch, round_rng
from pygnep.active.settings import LoopSettings
from pygnep.calculator import NEPCalculator
from pygnep.errors import InputError, OutOfTimeError
from pygnep.formats.extxyz.files import read_extxyz, write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.formats.text import atomic_path, read_text
from pygnep.simulation.builtin import run_job
from pygnep.simulation.folder import REPORT_FILE, RESULTS_FILE, potential_file, reporting
from pygnep.simulation.job import Job
from pygnep.simulation.results import RunResult, is_pending, read_results, write_results

REQUEST_FILE = "select.json"
"""It holds ``format_version``, ``round``, ``settings``, and the last round's ``pairs`` of deviation and error."""
CELLS_FILE, TRAIN_FILE, HELD_OUT_FILE = "structures.xyz", "train.xyz", "validation.xyz"
BATCH_FILE, PREDICTIONS_FILE = "selected.xyz", "opinions.npz"


def exploration_file(index: int) -> str:
    return f"results_{index}.npz"


def pack_predictions(predictions: Sequence[CommitteePrediction]) -> dict[str, np.ndarray]:
    return {
        "sizes": np.array([len(each.deviation) for each in predictions]),
        "energy": np.array([each.energy for each in predictions]),
        "forces": np.concatenate([each.forces for each in predictions]),
        "deviation": np.concatenate([each.deviation for each in predictions]),
    }


def unpack_predictions(arrays: Mapping[str, np.ndarray]) -> list[CommitteePrediction]:
    per_atom = (np.split(arrays[name], np.cumsum(arrays["sizes"])[:-1]) for name in ("forces", "deviation"))
    return [CommitteePrediction(*values) for values in zip(arrays["energy"].tolist(), *per_atom, strict=True)]


def select_in_folder(folder: Path, device: str, threads: int | None, max_seconds: float = math.inf) -> dict[str, Any]:
    """Returns the content of result.json."""
    with reporting(folder / REPORT_FILE) as report, threadpool_limits(threads):
        report |= _select(folder, device, threads, time.monotonic() + max_seconds)
    return report


def _select(folder: Path, device: str, threads: int | None, deadline: float) -> dict[str, Any]:
    request = json.loads(read_text(folder / REQUEST_FILE))
    if request["format_version"] != 1:
        raise InputError(f"{folder / REQUEST_FILE} is from a later release. Install that release on this computer.")
    settings = LoopSettings.parse(request["settings"], str(folder / REQUEST_FILE))
    models = takewhile(Path.exists, (folder / potential_file(index) for index in count()))
    committee = Committee([read_nep(path) for path in models], device, threads)
    results: dict[str, RunResult] = {}
    for path in takewhile(Path.exists, (folder / exploration_file(index) for index in count())):
        results |= read_results(path, str(path))
    cells = read_extxyz(folder / CELLS_FILE)
    if not results:
        job = Job(runs=tuple(plan_runs(cells, settings, request["round"])))
        driver = NEPCalculator(committee.members[0].model, device=device, threads=threads)
        results = dict(run_job(job, cells, [driver], deadline=deadline))
        if any(map(is_pending, results.values())):
            raise OutOfTimeError("The time was up before the MD had ended.")
        if again := replays(job.runs, results):
            # A replay that does not blow up must not pass for a stable run.
            results |= {
                name: each
                for name, each in run_job(Job(runs=tuple(again)), cells, [driver])
                if each.status != "finished"
            }
        with atomic_path(folder / RESULTS_FILE) as scratch, scratch.open("wb") as file:
            write_results(file, results)

    held_out = read_extxyz(folder / HELD_OUT_FILE) if (folder / HELD_OUT_FILE).exists() else []
    pool = gather(results, cells, settings, request["round"])
    train, rng = read_extxyz(folder / TRAIN_FILE), round_rng(settings, request["round"])
    selection, calibration = choose_batch(pool, committee, train, held_out, request["pairs"], settings, rng)
    if selection.frames:
        write_extxyz(folder / BATCH_FILE, selection.frames)
        with atomic_path(folder / PREDICTIONS_FILE) as scratch, scratch.open("wb") as file:
            np.savez(file, **pack_predictions(selection.predictions))  # type: ignore[arg-type]
    return {
        "exploration": pool.summary(),
        "selection": selection.summary,
        "calibration": asdict(calibration) if calibration else None,
        "environment": committee.members[0].engine.environment,
    }
