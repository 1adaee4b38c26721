"""A property at a temperature as a check, whose later jobs depend on what its earlier ones gave."""

import logging
from abc import abstractmethod
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Generic, TypeVar

from pydantic import BeforeValidator, Field

from pygnep.errors import DivergedError, InputError
from pygnep.frames import Frame
from pygnep.structures.cells import formula, geometry
from pygnep.validation.check import FAILED, NOT_JUDGED, Aim, Case, CaseCheck, Figures, Finding, Judge, Sample
from pygnep.validation.crystal.relaxation import CRYSTAL, PROBE, given_crystal, labelled_probes, probing_task
from pygnep.validation.crystal.values import read_values, stated_values
from pygnep.validation.tasks import Results, Simulate, carry_out

progress = logging.getLogger("pygnep.progress")
"""This says what a long check is doing."""

_Count = Annotated[int, Field(ge=1, le=200)]
Three = Annotated[
    tuple[_Count, _Count, _Count],
    BeforeValidator(lambda given: 3 * [given] if isinstance(given, int) else given),
]
"""These are counts along three axes. One number stands for all three."""
_LAST_FRAMES = 4
_Value = TypeVar("_Value")
Steps = Generator[Simulate, Results, _Value]
"""These are jobs for the potential, one after another, and the value that comes of them."""


class UndecidedError(DivergedError):
    """The runs were sound, but they give no figure. ``fix`` names the setting that would change that."""

    def __init__(self, text: str, fix: str = "") -> None:
        super().__init__(text)
        self.fix = fix


class StudyResult(Figures):
    """The potential's figures stand at the top of a result, unless there was a ``problem``."""

    format_version: int = 1
    formula: str = ""
    problem: str | None = None
    fix: str | None = None
    """This is None if the problem speaks against the potential."""
    source: str | None = None
    """This says where the reference is from, if there is one."""
    notices: list[str] = []

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump()


Result = TypeVar("Result", bound=StudyResult)


class Study(CaseCheck[Result], Generic[Result]):
    """A check that is written as one sequence of steps, which the analysis goes through again with the saved runs."""

    read_values: Any = staticmethod(read_values)

    @abstractmethod
    def steps(self, case: Case, potentials: int) -> Steps[Any]:
        """Yields the jobs, and returns what ``figures`` needs. Raises DivergedError."""

    @abstractmethod
    def figures(self, case: Case, measured: Any) -> Result:
        """Returns the result. Costly analysis belongs here, since the steps are gone through several times."""

    @abstractmethod
    def findings(self, judge: Judge, result: Result) -> Iterator[Finding]:
        """Yields the findings about a result that has figures."""

    @abstractmethod
    def training_steps(self, case: Case, aim: Aim) -> Steps[list[Frame]]:
        """Yields the jobs in small cells, and returns the frames that teach the property. Raises DivergedError."""

    def training_tasks(self, case: Case, aim: Aim) -> Steps[list[Frame]]:
        """A potential that cannot get through the steps learns most from the last frames before it went wrong."""
        settings = case.settings.model_copy(update={"seed": case.settings.seed + 1 + aim.seed})
        steps, results = self.training_steps(case._replace(settings=settings), aim), None
        try:
            task = next(steps)
            while True:
                task = steps.send(results := (yield task))
        except StopIteration as end:
            frames: list[Frame] = end.value
        except DivergedError:
            frames = [frame for run in (results or {}).values() for frame in run.structures()[::-2][:_LAST_FRAMES]]
        planned = self.planned_training(case, aim)
        return frames[: len(planned)] or planned

    def tasks(self, case: Case, potentials: int) -> Steps[None]:
        try:
            yield from self.steps(case, potentials)
        except DivergedError:
            return  # The analysis reports it.

    def analyse(self, case: Case, results: Results) -> Result:
        def saved_runs(task: Any) -> Results:
            return {run.name: results[run.name] for run in task.job.runs}

        members = {name.partition(",")[0] for name in results if name.startswith("potential ")}
        try:
            steps = self.steps(case, max(1, len(members)))
            result = self.figures(case, carry_out(steps, saved_runs)[1])
        except DivergedError as error:
            result = self.result(problem=str(error).rstrip("."), fix=getattr(error, "fix", None))
        result.formula = formula(self.sample("", case).frame)
        return result

    def judge(self, judge: Judge, result: Result) -> Iterator[Finding]:
        if result.problem:
            yield judge.state("run", FAILED if result.fix is None else NOT_JUDGED, result.problem, result.fix or "")
            return
        yield from self.findings(judge, result)
        if not result.source:
            yield judge.state("reference", NOT_JUDGED, "there is no reference")

    def sample(self, name: str, case: Case) -> Sample:
        return Sample(name, given_crystal(case.structure, case.reference))


def stated(case: Case, *keys: str) -> dict[str, Any]:
    """Returns these of the case's stated values. Raises InputError if it states only others."""
    if not isinstance(case.reference, Mapping) or not case.reference or CRYSTAL in case.reference:
        return {}
    values = stated_values(case.reference)
    if not values.keys() & keys:
        raise InputError(f"The reference states no {' or '.join(keys)}. Add it, or give no reference.")
    return {key: values[key] for key in keys if key in values}


def by_temperature(values: Mapping[Any, Any] | None) -> dict[float, Any]:
    """Returns stated values under their temperatures as numbers, which JSON has turned into text."""
    return {float(temperature): value for temperature, value in (values or {}).items()}


def predictions(frames: Sequence[Frame], potentials: int, what: str, settings: Any) -> Steps[list[list[Frame]]]:
    """Returns the frames as each member of the committee labels them. ``what`` tells their runs apart."""
    probes = [replace(geometry(frame), info=frame.info | {PROBE: f"{what} {n}"}) for n, frame in enumerate(frames, 1)]
    results = yield probing_task(probes, None, settings, potentials)
    return [labelled_probes(probes, results, member, relaxed=False) for member in range(potentials)]
