"""Runs reference MD with an ASE calculator, on the built-in MD engine."""

import math
import time
from typing import Any

import numpy as np
from ase import units
from ase.calculators.calculator import BaseCalculator

from pygnep.errors import GnepError, InputError, LabelError, OutOfTimeError
from pygnep.frames import Frame
from pygnep.simulation.builtin import Simulation
from pygnep.simulation.job import Job
from pygnep.simulation.labelling import label_frame
from pygnep.simulation.reference import blown_up, trajectory_frame
from pygnep.simulation.results import RunResult
from pygnep.simulation.steppers import Stepper


class _ReferenceSimulation(Simulation):
    """Records unwrapped positions alone, so the calculator need not give a stress nor the structure have a cell."""

    def _draw_velocities(self, rng: np.random.Generator) -> None:
        """Draws them from the canonical ensemble, without scaling them to the exact temperature."""
        masses = self.atoms.get_masses()[:, None]
        momenta = rng.normal(size=(len(masses), 3)) * np.sqrt(masses * units.kB * self.run.initial_temperature)
        self.atoms.set_momenta(momenta - masses * momenta.sum(axis=0) / masses.sum())

    def _geometry(self) -> dict[str, Any]:
        return {"positions": self.atoms.get_positions(), "cell": self.atoms.cell.array.copy()}

    def _record_frame(self, stepper: Stepper) -> None:
        self._record("frames", **self._geometry())


def run_md(
    job: Job, start: Frame, calculator: BaseCalculator, earlier: RunResult | None = None, deadline: float = math.inf
) -> RunResult:
    """Runs a ``timed_job``, or goes on from ``earlier``, until it ends or ``time.monotonic`` passes ``deadline``."""
    (run,) = job.runs
    if label_frame(start, calculator).virial is None and any(stage.kind == "npt" for stage in run.stages):
        raise InputError("Reference MD in NPT needs a stress, which the calculator does not give.")
    simulation = _ReferenceSimulation(job, run, start, [calculator], 0, lambda: time.monotonic() > deadline)
    try:
        result = simulation.carry_out(earlier)
    except (MemoryError, GnepError):
        raise
    except Exception as error:
        step = run.steps_at(simulation.stage, simulation.step) + 1
        raise LabelError(f"The calculator failed in step {step}. {type(error).__name__}: {error}") from None
    return earlier.continued_by(result) if earlier else result


def trajectory_of(result: RunResult, job: Job, start: Frame) -> list[Frame]:
    """Returns the frames of a run that has finished. Raises OutOfTimeError or DivergedError for any other."""
    if result.status == "walltime":
        raise OutOfTimeError(f"The MD is unfinished: {result.message} Allow more time.")
    if result.status != "finished":
        raise blown_up(result.message)
    rows = zip(*(result.frames[name] for name in ("stage", "step", "positions", "cell")), strict=True)
    return [trajectory_frame(start, job.runs[0], *row) for row in rows]
