"""The potential's tasks on the built-in engine, one after another in one process."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pygnep.calculator import NEPCalculator
from pygnep.errors import OutOfTimeError
from pygnep.model import Model
from pygnep.simulation.builtin import run_job
from pygnep.simulation.health import check_job
from pygnep.simulation.results import RunResult
from pygnep.validation.tasks import Simulate, Task


@dataclass
class Runner:
    """Keeps every run under the name of its subject, and goes on from those that it is given."""

    models: Sequence[Model]
    device: str = "auto"
    threads: int | None = None
    deadline: float = math.inf
    results: dict[str, RunResult] = field(default_factory=dict)
    environment: Mapping[str, Any] = field(default_factory=dict)
    tell: Callable[[str], Any] = lambda _: None
    """This is given a line about each run of MD before it starts."""
    _calculators: dict[str, list[NEPCalculator]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # This alone limits the threads of phonopy and phono3py, and only before their first use.
        if self.threads:
            os.environ.setdefault("RAYON_NUM_THREADS", str(self.threads))

    def run(self, subject: str, task: Task) -> dict[str, RunResult]:
        """Returns the runs of a task for the potential. Raises OutOfTimeError."""
        assert isinstance(task, Simulate)
        job, frames, precision = task.job.for_structures(task.structures), task.structures, task.precision
        names = {run.name: f"{subject}: {run.name}" for run in job.runs}
        earlier = {name: self.results[kept] for name, kept in names.items() if kept in self.results}
        check_job(job, frames, [model.architecture.elements for model in self.models], earlier)
        if precision not in self._calculators:
            options: dict[str, Any] = {"device": self.device, "threads": self.threads, "precision": precision}
            self._calculators[precision] = [NEPCalculator(model, **options) for model in self.models]
        for run in job.runs:
            if run.name not in earlier and (time := run.time_at(len(run.stages), 0)):
                size = f"{time / 1000:.3g} ps of {len(frames[run.structure])} atoms"
                self.tell(f"{names[run.name]} ({size} from {run.initial_temperature:.0f} K)")
        results = dict(run_job(job, frames, self._calculators[precision], earlier, self.deadline))
        self.results |= {names[name]: result for name, result in results.items()}
        self.environment = self._calculators[precision][0].environment
        for name, result in results.items():
            if result.status == "walltime":
                raise OutOfTimeError(f"Run '{names[name]}': {result.message}")
        return results
