"""The checks on the built-in engine, one after another in one process."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pygnep.calculator import NEPCalculator
from pygnep.errors import OutOfTimeError
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.simulation.builtin import run_job
from pygnep.simulation.health import check_job
from pygnep.simulation.job import Job
from pygnep.simulation.results import RunResult
from pygnep.validation.table import CASE_CHECKS


@dataclass
class Runner:
    """Keeps every run under the name of its subject, and goes on from those that it is given."""

    models: Sequence[Model]
    device: str = "auto"
    threads: int | None = None
    deadline: float = math.inf
    results: dict[str, RunResult] = field(default_factory=dict)
    environment: Mapping[str, Any] = field(default_factory=dict)
    _calculators: dict[str, list[NEPCalculator]] = field(default_factory=dict)

    def run_case(self, subject: str, kind: str, case: Sequence[Any]) -> dict[str, RunResult]:
        """``case`` is the structure, the reference and the settings. Raises OutOfTimeError."""
        check, potentials = CASE_CHECKS[kind], len(self.models)
        structure, reference, settings = case
        if not check.relaxation:
            return self.run(subject, *check.plan(structure, reference, settings, potentials))
        results = self.run(subject, *check.relaxation.plan(structure, reference, settings, potentials), "float64")
        if relaxed := check.relaxation.outcome(structure, reference, settings, results):
            results |= self.run(subject, *check.plan(relaxed, reference, settings, potentials), "float64")
        return results

    def run(self, subject: str, job: Job, frames: Sequence[Frame], precision: str = "float32") -> dict[str, RunResult]:
        names = {run.name: f"{subject}: {run.name}" for run in job.runs}
        earlier = {name: self.results[kept] for name, kept in names.items() if kept in self.results}
        check_job(job, frames, [model.architecture.elements for model in self.models], earlier)
        if precision not in self._calculators:
            options: dict[str, Any] = {"device": self.device, "threads": self.threads, "precision": precision}
            self._calculators[precision] = [NEPCalculator(model, **options) for model in self.models]
        results = dict(run_job(job, frames, self._calculators[precision], earlier, self.deadline))
        self.results |= {names[name]: result for name, result in results.items()}
        self.environment = self._calculators[precision][0].environment
        for name, result in results.items():
            if result.status == "walltime":
                raise OutOfTimeError(f"Run '{names[name]}': {result.message}")
        return results
