"""Checks as files in a folder, which is how ``pygnep check`` takes them.

A task that this process cannot carry out is handed out, and the next job finds its answer in the case's folder.
"""

import json
import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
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
from pygnep.training.job import STAGE_FILE
from pygnep.validation.check import Aim, Case, PreparationError
from pygnep.validation.running import Runner
from pygnep.validation.stability import analyse_stability
from pygnep.validation.table import CASE_CHECKS, STABILITY, ValidationSettings, stability_task
from pygnep.validation.tasks import Label, Task, carry_out

FORMAT_VERSION = 2
CHECKS_FILE = "checks.json"
"""This has the ``subjects``, each with its ``kind``, ``name``, ``settings``, any ``values``, and whether it is
``wanted``; ``prepare`` for the references' tasks in place of the checks' own, or an ``aim`` for their training cells;
and those ``not_run`` from the start."""
RUNNING_FILE = "running.json"
"""For a job that is killed, this has the ``kind`` and ``name`` of the subject under way, and the saved ``runs``."""
TASKS_FOLDER = "tasks"

_Entry = tuple[str, dict[str, Any]]
"""An entry of result.json, with the name of the list that it goes into."""


def subject_folder(index: int) -> str:
    """Returns the folder with a subject's ``structure``, ``reference`` and answers."""
    return f"case_{index}"


def answer_name(number: int) -> str:
    """Returns the name of the answer to a subject's task that was handed out: a file of runs, or packed frames."""
    return f"answer_{number}"


def check_in_folder(
    folder: Path,
    device: str = "auto",
    threads: int | None = None,
    resume: bool = False,
    max_seconds: float = math.inf,
    simulates: bool = True,
) -> dict[str, Any]:
    """Takes every subject as far as it can go, and returns the content of result.json. One that fails stops no other.

    Unless it ``simulates``, the potential's tasks are handed out too.
    """
    deadline = time.monotonic() + max_seconds
    with reporting(folder / REPORT_FILE) as result:
        request = json.loads(read_text(folder / CHECKS_FILE))
        if request["format_version"] != FORMAT_VERSION:
            raise InputError(f"{folder / CHECKS_FILE} is from another release. Install that release on this computer.")
        models = [read_nep(path) for path in takewhile(Path.exists, (folder / potential_file(n) for n in count()))]
        earlier = read_results(folder / RESULTS_FILE, str(folder / RESULTS_FILE)) if resume else {}
        runner = Runner(models, device, threads, deadline, dict(earlier), tell=partial(write_text, folder / STAGE_FILE))
        subjects = _Subjects(folder, request, runner, simulates)
        result |= {"reports": [], "tasks": [], "not_run": request["not_run"]}
        result |= {"runs": summarise(earlier), "environment": {}}
        subjects.save_runs()
        while _was_cut_short(subjects, result):
            pass
    return result


class _UnansweredError(Exception):
    def __init__(self, task: Task) -> None:
        self.task = task


@dataclass(frozen=True)
class _Subjects:
    """The cases of a folder and its stability test, each known by its index."""

    folder: Path
    request: Mapping[str, Any]
    runner: Runner
    simulates: bool

    def run(self, index: int) -> Callable[[], _Entry]:
        """Carries out the subject's tasks as far as it can, and returns a function that does what is left."""
        subject, potentials = self.request["subjects"][index], len(self.runner.models)
        try:
            if subject["kind"] == STABILITY:
                settings = ValidationSettings(**subject["settings"])
                task = stability_task(self._cases(), settings, self.runner.models[0].architecture, potentials)
                runs, _ = carry_out((each for each in [task]), self._answers(index))
                analyse = partial(analyse_stability, task.job, task.structures)
            elif aim := self.request.get("aim"):
                training = CASE_CHECKS[subject["kind"]].training_tasks(self._case(index), Aim(**aim))
                made, kind = carry_out(training, self._answers(index))[1], {"config_type": subject["kind"]}
                cells = [replace(cell, info=cell.info | kind) for cell in made]
                return partial(self._hand_out, index, Label(cells), is_last=True)
            elif self.request["prepare"]:
                tasks: Generator[Task, Any, Any] = CASE_CHECKS[subject["kind"]].reference_tasks(self._case(index))
                return partial(self._hand_out, index, carry_out(tasks, self._answers(index))[1], is_last=True)
            else:
                check, case = CASE_CHECKS[subject["kind"]], self._case(index)
                runs, _ = carry_out(check.tasks(case, potentials), self._answers(index))
                analyse = partial(check.analyse, case)
        except _UnansweredError as waiting:
            return partial(self._hand_out, index, waiting.task, is_last=False)
        return lambda: ("reports", {"report": analyse(runs).as_dict()})

    def save_runs(self) -> None:
        with atomic_path(self.folder / RESULTS_FILE) as scratch, scratch.open("wb") as file:
            write_results(file, self.runner.results)

    def _answers(self, index: int) -> Callable[[Task], Any]:
        subject, numbers = self.request["subjects"][index], count()

        def answer(task: Task) -> Any:
            if self.simulates and not task.by_reference:
                return self.runner.run(f"{subject['kind']} {subject['name']}".rstrip(), task)
            place = self.folder / subject_folder(index) / answer_name(next(numbers))
            if not place.exists():
                raise _UnansweredError(task)
            return read_packed(place) if task.by_reference else read_results(place)

        return answer

    def _hand_out(self, index: int, task: Task, is_last: bool) -> _Entry:
        place = f"{TASKS_FOLDER}/{subject_folder(index)}"
        write_packed(self.folder / place, task.structures)
        job = task.job and task.job.model_dump(mode="json", exclude_unset=True)
        return "tasks", {"structures": place, "job": job, "is_last": is_last}

    def _case(self, index: int) -> Case:
        subject, folder = self.request["subjects"][index], self.folder / subject_folder(index)
        structure, reference = (
            read_packed(path) if path.is_dir() else [] for path in (folder / "structure", folder / "reference")
        )
        settings = CASE_CHECKS[subject["kind"]].settings(**subject["settings"])
        return Case(next(iter(structure), None), subject.get("values") or reference, settings)

    def _cases(self) -> dict[str, dict[str, Case]]:
        cases: dict[str, dict[str, Case]] = {}
        for index, subject in enumerate(self.request["subjects"]):
            if subject["kind"] in CASE_CHECKS:
                with suppress(ValueError):  # Its own check reports a case that cannot be read.
                    case = self._case(index)
                    cases.setdefault(subject["kind"], {})[subject["name"]] = case
        return cases


def _was_cut_short(subjects: _Subjects, result: dict[str, Any]) -> bool:
    """Adds to ``result`` what one process gets done. If that dies, the subject that it was at counts as not run."""
    listed, runner = subjects.request["subjects"], subjects.runner
    settled = {(entry["kind"], entry["name"]) for key in ("reports", "tasks", "not_run") for entry in result[key]}
    left = [n for n, each in enumerate(listed) if each["wanted"] and (each["kind"], each["name"]) not in settled]
    subject: dict[str, str] = {}
    try:
        for key, content in in_own_process(partial(_work, subjects, left)):
            if key == "begun":
                subject = {part: listed[content][part] for part in ("kind", "name")}
                write_text(subjects.folder / RUNNING_FILE, json.dumps(subject | {"runs": result["runs"]}))
            elif key == "runs":
                runner.results |= content[0]
                result |= {"runs": summarise(runner.results), "environment": content[1] or result["environment"]}
                subjects.save_runs()
            else:
                result[key].append(subject | content)
    except CrashError as crash:
        if not subject:
            raise
        result["not_run"].append(subject | {"reason": f"Its process {crash}."})
        return True
    return False


def _work(subjects: _Subjects, indices: list[int]) -> Iterator[tuple[str, Any]]:
    """All the runs come first, since a job that is out of time can go on from those, but not from an analysis."""
    runner = subjects.runner
    before, analyses = summarise(runner.results), {}
    with threadpool_limits(runner.threads):
        for index in indices:
            yield "begun", index
            known, failure = dict(runner.results), None
            try:
                analyses[index] = subjects.run(index)
            except Exception as error:
                failure = error
            new = {name: each for name, each in runner.results.items() if each is not known.get(name)}
            yield "runs", (new, dict(runner.environment))
            if isinstance(failure, OutOfTimeError) or (isinstance(failure, DeviceError) and not runner.results):
                raise failure
            if failure:
                yield _not_run(failure)
        if time.monotonic() > runner.deadline and before != summarise(runner.results):
            raise OutOfTimeError("The time limit came after the runs, and before their analysis.")
        for index, analysis in analyses.items():
            yield "begun", index
            try:
                yield analysis()
            except Exception as error:
                yield _not_run(error)


def _not_run(error: Exception) -> _Entry:
    if isinstance(error, PreparationError):
        return "not_run", {"reason": str(error), "fails": error.quantity}
    if isinstance(error, MemoryError):
        return "not_run", {"reason": "It ran out of memory. Give the job more, or the check fewer atoms."}
    # The libraries of symmetry raise all kinds for odd cells.
    return "not_run", {"reason": str(error) if isinstance(error, GnepError) else f"{type(error).__name__}: {error}"}
