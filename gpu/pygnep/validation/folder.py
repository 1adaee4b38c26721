"""Checks as files in a folder, which is how ``pygnep check`` and ``pygnep analyse`` take them."""

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pygnep.errors import DeviceError, GnepError, InputError, OutOfTimeError
from pygnep.formats.nep_txt import read_nep
from pygnep.formats.packed import read_packed, write_packed
from pygnep.formats.text import atomic_path, read_text, write_text
from pygnep.simulation.folder import REPORT_FILE, RESULTS_FILE, potential_file, reporting
from pygnep.simulation.isolation import CrashError, in_own_process
from pygnep.simulation.results import read_results, summarise, write_results
from pygnep.validation import stability
from pygnep.validation.running import Runner
from pygnep.validation.table import CASE_CHECKS, ValidationSettings, plan_stability

REQUEST_FILE = "analyse.json"
"""The ``kind`` of check, its ``settings``, and any ``values``. Frames are in ``structure`` and ``reference``."""
RELAXATION_FILE = "relaxation.npz"
CHECKS_FILE = "checks.json"
"""``format_version``, the kind and name of the ``cases``, the validation's ``settings`` or null, ``prepare``, and
the cases that are ``not_run`` from the start."""
RUNNING_FILE = "running.json"
"""The ``kind`` and ``name`` of the case under way, and the ``runs`` that are saved. It is for a job that is killed."""
PREPARED_FOLDER = "prepared"

_Subject = tuple[str, str]
_STABILITY = ("stability", "")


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
    with reporting(folder / REPORT_FILE) as result:
        request = json.loads(read_text(folder / CHECKS_FILE))
        if request["format_version"] != 1:
            raise InputError(f"{folder / CHECKS_FILE} is from a later release. Install that release on this computer.")
        models = [read_nep(path) for path in takewhile(Path.exists, (folder / potential_file(n) for n in count()))]
        earlier = read_results(folder / RESULTS_FILE, str(folder / RESULTS_FILE)) if resume else {}
        runner = Runner(models, device, threads, deadline, dict(earlier))
        result |= {"reports": [], "not_run": list(request.get("not_run", ())), "runs": summarise(earlier)}
        result["environment"] = {}
        _save_runs(folder, runner)
        while _was_cut_short(folder, request, runner, result):
            pass
    return result


def _was_cut_short(folder: Path, request: Mapping[str, Any], runner: Runner, result: dict[str, Any]) -> bool:
    """Adds to ``result`` what one process gets done. If that dies, the subject that it was at counts as not run."""
    settled = {(entry["kind"], entry["name"]) for entry in (*result["reports"], *result["not_run"])}
    subject: dict[str, str] = {}
    try:
        for key, content in in_own_process(partial(_work, folder, request, runner, settled)):
            if key == "begun":
                subject = dict(zip(("kind", "name"), content, strict=True))
                write_text(folder / RUNNING_FILE, json.dumps(subject | {"runs": result["runs"]}))
            elif key == "runs":
                runner.results |= content[0]
                result |= {"runs": summarise(runner.results), "environment": content[1] or result["environment"]}
                _save_runs(folder, runner)
            else:
                result["reports" if key == "report" else "not_run"].append(subject | {key: content})
    except CrashError as crash:
        if not subject:
            raise
        result["not_run"].append(subject | {"reason": f"Its process {crash}."})
        return True
    return False


def _work(folder: Path, request: Mapping[str, Any], runner: Runner, settled: set[_Subject]) -> Iterator[Any]:
    """All the runs come first, since a job that is out of time can go on from those, but not from an analysis."""
    before, analyses = summarise(runner.results), {}
    with threadpool_limits(runner.threads):
        for subject, run in _plans(folder, request, runner).items():
            if subject in settled:
                continue
            yield "begun", subject
            known, failure = dict(runner.results), None
            try:
                analyses[subject] = run()
            except Exception as error:
                failure = error
            new = {name: each for name, each in runner.results.items() if each is not known.get(name)}
            yield "runs", (new, dict(runner.environment))
            if isinstance(failure, OutOfTimeError) or (isinstance(failure, DeviceError) and not runner.results):
                raise failure
            if failure:
                yield "reason", _reason(failure)
        if time.monotonic() > runner.deadline and before != summarise(runner.results):
            raise OutOfTimeError("The time limit came after the runs, and before their analysis.")
        for subject, analysis in analyses.items():
            yield "begun", subject
            try:
                yield "report", analysis()
            except Exception as error:
                yield "reason", _reason(error)


def _plans(folder: Path, request: Mapping[str, Any], runner: Runner) -> dict[_Subject, Callable[[], Callable[[], Any]]]:
    """For each subject, a function that does its runs and returns what is left to do."""

    def read(index: int) -> tuple[Any, Any, Any]:
        kind, (structure, reference, settings) = _read_case(folder / case_folder(index))
        first = CASE_CHECKS[kind].relaxation
        return structure, reference, first.reference_settings(settings) if request["prepare"] and first else settings

    def run_case(index: int, kind: str, name: str) -> Callable[[], Any]:
        check, case = CASE_CHECKS[kind], read(index)
        finish: Callable[..., Any] = check.analyse
        if request["prepare"] and check.relaxation:
            finish = partial(_prepare, folder, index, check.relaxation.single_points)
        return partial(finish, *case, runner.run_case(f"{kind} {name}", kind, case))

    def run_stability() -> Callable[[], Any]:
        cases: dict[str, dict[str, Any]] = {}
        for index, (kind, name) in enumerate(request["cases"]):
            with suppress(ValueError):  # Its own check reports a case that cannot be read.
                case = read(index)
                cases.setdefault(kind, {})[name] = case
        shared = ValidationSettings(**request["settings"])
        job, frames = plan_stability(cases, shared, runner.models[0].architecture, len(runner.models))
        return partial(stability.analyse_stability, job, frames, runner.run("stability", job, frames))

    plans: dict[_Subject, Any] = {
        (kind, name): partial(run_case, index, kind, name) for index, (kind, name) in enumerate(request["cases"])
    }
    return plans if request["settings"] is None else plans | {_STABILITY: run_stability}


def _save_runs(folder: Path, runner: Runner) -> None:
    with atomic_path(folder / RESULTS_FILE) as scratch, scratch.open("wb") as file:
        write_results(file, runner.results)


def _prepare(folder: Path, index: int, single_points: Callable[..., Any], *arguments: Any) -> str:
    """Returns where the frames are, which takes the place of a report."""
    place = f"{PREPARED_FOLDER}/{case_folder(index)}"
    write_packed(folder / place, single_points(*arguments))
    return place


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "It ran out of memory. Give the job more, or the check fewer atoms."
    # The libraries of symmetry raise all kinds for odd cells.
    return str(error) if isinstance(error, GnepError) else f"{type(error).__name__}: {error}"


def _read_case(folder: Path) -> tuple[str, tuple[Any, Any, Any]]:
    request = json.loads(read_text(folder / REQUEST_FILE))
    structure, reference = (
        read_packed(path) if path.is_dir() else [] for path in (folder / "structure", folder / "reference")
    )
    settings = CASE_CHECKS[request["kind"]].settings(**request["settings"])
    return request["kind"], (next(iter(structure), None), request.get("values") or reference, settings)
