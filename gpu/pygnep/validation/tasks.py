"""The two kinds of task that a check hands out: run this job, and label these structures."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from pygnep.frames import Frame
from pygnep.simulation.job import Job
from pygnep.simulation.results import RunResult

Results = Mapping[str, RunResult]
"""The potential's runs, by name."""


@dataclass(frozen=True)
class Simulate:
    """A job for the potential, which answers with ``Results``, or for the reference method, which answers with frames.

    A job for the reference method has one run. If its one stage leaves ``steps`` unset, the method's settings time it.
    """

    job: Job
    structures: list[Frame]
    by_reference: bool = False
    precision: str = "float32"
    """The built-in engine uses this. A check that takes small differences asks for float64."""


@dataclass(frozen=True)
class Label:
    """Single points for the reference method, which answers with the labelled frames."""

    structures: list[Frame]
    job: ClassVar[None] = None
    by_reference: ClassVar[bool] = True


Task = Simulate | Label
_End = TypeVar("_End")


def carry_out(tasks: Generator[Any, Any, _End], answer: Callable[[Task], Any]) -> tuple[Results, _End]:
    """Answers each task in turn, and returns all the potential's runs and the value that ``tasks`` ends with."""
    results: dict[str, RunResult] = {}
    outcome = None
    while True:
        try:
            task = tasks.send(outcome)
        except StopIteration as end:
            return results, end.value
        # A resumed job knows its finished runs by name alone.
        if not task.by_reference and (repeated := results.keys() & {run.name for run in task.job.runs}):
            raise ValueError(f"Two tasks of one check have a run called '{min(repeated)}'.")
        outcome = answer(task)
        if not task.by_reference:
            results |= outcome
