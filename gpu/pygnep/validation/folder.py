"""Checks as files in a folder, which is how ``pygnep check`` and ``pygnep analyse`` take them."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pygnep.errors import DivergedError, InputError, OutOfTimeError
from pygnep.formats.nep_txt import read_nep
from pygnep.formats.packed import read_packed, write_packed
from pygnep.formats.text import atomic_path, read_text
from pygnep.simulation.folder import REPORT_FILE, RESULTS_FILE, potential_file, reporting
from pygnep.simulation.results import read_results, summarise, write_results
from pygnep.validation import stability
from pygnep.validation.running import Runner
from pygnep.validation.table import CASE_CHECKS, ValidationSettings, plan_stability

REQUEST_FILE = "analyse.json"
"""The ``kind`` of check, its ``settings``, and any ``values``. Frames are in ``structure`` and ``reference``."""
RELAXATION_FILE = "relaxation.npz"
CHECKS_FILE = "checks.json"
"""``format_version``, the kind and name of the ``cases``, the validation's ``settings`` or null, and ``prepare``."""
PREPARED_FOLDER = "prepared"


def case_folder(index: int) -> str:
    return f"case_{index}"


def analyse_in_folder(folder: Path) -> None:
    """One case, whose runs are done."""
    with reporting(folder / REPORT_FILE) as result:
        kind, case = _read_case(folder)
        runs = read_results(folder / RELAXATION_FILE) if (folder / RELAXATION_FILE).exists() else {}
        result["report"] = CASE_CHECKS[kind].analyse(*case, runs | read_results(folder / RESULTS_FILE))


def check_in_folder(
    folder: Path, device: str = "auto", threads: int | None = None, resume: bool = False, max_seconds: float = math.inf
) -> dict[str, Any]:
    """Runs and analyses every case, and returns the content of result.json. One that cannot be run stops no other."""
    deadline = time.monotonic() + max_seconds
    with reporting(folder / REPORT_FILE) as result, threadpool_limits(threads):
        request = json.loads(read_text(folder / CHECKS_FILE))
        if request["format_version"] != 1:
            raise InputError(f"{folder / CHECKS_FILE} is from a later release. Install that release on this computer.")
        models = [read_nep(path) for path in takewhile(Path.exists, (folder / potential_file(n) for n in count()))]
        earlier = read_results(folder / RESULTS_FILE, str(folder / RESULTS_FILE)) if resume else {}
        runner = Runner(models, device, threads, deadline, dict(earlier))
        result |= {"reports": [], "not_run": []}
        try:
            analyses = _run_all(folder, request, runner, result["not_run"])
        finally:
            result |= {"runs": summarise(runner.results), "environment": dict(runner.environment)}
            with atomic_path(folder / RESULTS_FILE) as scratch, scratch.open("wb") as file:
                write_results(file, runner.results)
        if time.monotonic() > deadline and summarise(earlier) != result["runs"]:
            raise OutOfTimeError("The time limit came after the runs, and before their analysis.")
        for (kind, name), analysis in analyses.items():
            with _noting_failure(kind, name, result["not_run"]):
                result["reports"].append({"kind": kind, "name": name, "report": analysis()})
    return result


def _run_all(
    folder: Path, request: dict[str, Any], runner: Runner, not_run: list[dict[str, str]]
) -> dict[tuple[str, str], Callable[[], Any]]:
    """For each subject whose runs are done, what is left to do."""
    analyses: dict[tuple[str, str], Callable[[], Any]] = {}
    cases: dict[str, dict[str, Any]] = {}
    for index, (kind, name) in enumerate(request["cases"]):
        with _noting_failure(kind, name, not_run):
            check, (structure, reference, settings) = CASE_CHECKS[kind], _read_case(folder / case_folder(index))[1]
            finish: Callable[..., Any] = check.analyse
            if request["prepare"] and check.relaxation:
                settings = check.relaxation.reference_settings(settings)
                finish = partial(_prepare, folder, index, check.relaxation.single_points)
            case = cases.setdefault(kind, {})[name] = structure, reference, settings
            analyses[kind, name] = partial(finish, *case, runner.run_case(f"{kind} {name}", kind, case))
    if request["settings"] is not None:
        with _noting_failure("stability", "", not_run):
            shared = ValidationSettings(**request["settings"])
            job, frames = plan_stability(cases, shared, runner.models[0].architecture, len(runner.models))
            runs = runner.run("stability", job, frames)
            analyses["stability", ""] = partial(stability.analyse_stability, job, frames, runs)
    return analyses


def _prepare(folder: Path, index: int, single_points: Callable[..., Any], *arguments: Any) -> str:
    """Returns where the frames are, which takes the place of a report."""
    place = f"{PREPARED_FOLDER}/{case_folder(index)}"
    write_packed(folder / place, single_points(*arguments))
    return place


@contextmanager
def _noting_failure(kind: str, name: str, not_run: list[dict[str, str]]) -> Iterator[None]:
    try:
        yield
    except (InputError, DivergedError) as error:
        not_run.append({"kind": kind, "name": name, "reason": str(error)})
    except (ValueError, LookupError, ArithmeticError, RuntimeError) as error:
        # The libraries of symmetry raise these for odd cells.
        not_run.append({"kind": kind, "name": name, "reason": f"{type(error).__name__}: {error}"})


def _read_case(folder: Path) -> tuple[str, tuple[Any, Any, Any]]:
    request = json.loads(read_text(folder / REQUEST_FILE))
    structure, reference = (
        read_packed(path) if path.is_dir() else [] for path in (folder / "structure", folder / "reference")
    )
    settings = CASE_CHECKS[request["kind"]].settings(**request["settings"])
    return request["kind"], (next(iter(structure), None), request.get("values") or reference, settings)
