"""Runs a user's MD on the built-in engine, and writes its files as it goes."""

import fcntl
import hashlib
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pygnep import __version__
from pygnep.calculator import NEPCalculator, cpu_threads
from pygnep.errors import DivergedError, InputError, OutOfTimeError
from pygnep.extrapolation import Assessment, NoRangeError, TrainingRange, read_range
from pygnep.formats.extxyz.files import format_extxyz, write_extxyz
from pygnep.frames import Frame, formula_of
from pygnep.model import Model
from pygnep.production import outputs
from pygnep.production.plan import CHECK_STEPS, FEWEST_FRAMES, Plan, describe
from pygnep.simulation.builtin import Simulation
from pygnep.simulation.doubts import Doubts, advice, unchecked
from pygnep.simulation.folder import REPORT_FILE, reporting
from pygnep.simulation.job import Stage
from pygnep.simulation.results import RunResult
from pygnep.simulation.steppers import Stepper, energy_and_virial
from pygnep.structures.cells import MD_PRESSURE, MD_TEMPERATURE
from pygnep.training.folder import OutputFolder

_SECONDS_BETWEEN_CHECKPOINTS = 5.0


@dataclass(frozen=True)
class Session:
    """A session is one call of ``pygnep md``, which may do only a part of the run."""

    folder: Path
    tell: Callable[[str], None]
    progress: Callable[[dict[str, float]], None]
    """This is given each line of thermo.csv."""
    threads: int | None = None
    resume: bool = False
    max_seconds: float = math.inf


def run_md(plan: Plan, potential: Path, model: Model, session: Session) -> dict[str, Any]:
    """Returns the content of result.json if the run finished, and raises if not."""
    folder, known = session.folder, None
    try:
        known = read_range(potential, model, session.threads)
    except NoRangeError as error:
        session.tell(missing := str(error))
    folder.mkdir(parents=True, exist_ok=True)
    with _alone_in(folder):
        simulation = _Production(plan, model, known, session)
        earlier = simulation.prepare_folder()
        with reporting(folder / REPORT_FILE) as report:
            report |= {"version": __version__, "potential": str(potential), "job": plan.job.as_dict()}
            report |= {"formula": formula_of(plan.start.symbols), "atoms": len(plan.start)}
            report["environment"] = simulation.environment
            try:
                result = simulation.carry_out(earlier)
                simulation.finish(result)
            finally:
                report |= {"steps": simulation.steps_taken, "time": simulation.picoseconds}
                report["extrapolation"] = simulation.doubts.as_dict() if known else unchecked(missing)
                if known:
                    session.tell(report["extrapolation"]["message"])
                if simulation.doubts.cells:
                    session.tell(advice(folder / outputs.DOUBTFUL_FILE))
            if result.status == "walltime":
                raise OutOfTimeError(f"The time was up after {report['time']:g} ps. Go on with --resume.")
            if result.status != "finished":
                raise DivergedError(
                    f"The MD blew up in {simulation.place}: {result.message.partition(' at step ')[0]}. "
                    "Try a shorter --time-step, or train the potential for these conditions."
                )
    return report


class _Production(Simulation):
    """Writes each record at once and keeps none, so that a run of any length takes the same memory."""

    def __init__(self, plan: Plan, model: Model, known: TrainingRange | None, session: Session) -> None:
        deadline = time.monotonic() + session.max_seconds
        calculator = NEPCalculator(model, device="cpu", threads=session.threads)
        self.environment, threads = calculator.environment, cpu_threads(calculator)
        super().__init__(plan.job, plan.run, plan.start, [calculator], threads, lambda: time.monotonic() > deadline)
        self.known, self.session, self.folder = known, session, session.folder
        self.doubts, self.identity = Doubts(), _identity(model, plan)
        self._is_short = plan.steps < FEWEST_FRAMES * CHECK_STEPS
        self._last_check: tuple[Frame, Assessment, str, dict[str, str]] | None = None
        self._written, self._checked, self._saved_at = -1, -CHECK_STEPS, time.monotonic()

    @property
    def steps_taken(self) -> int:
        return self.run.steps_at(self.stage, self.step)

    @property
    def picoseconds(self) -> float:
        return self.run.time_at(self.stage, self.step) / 1000

    @property
    def place(self) -> str:
        return f"step {self.steps_taken} ({self.picoseconds:g} ps)"

    def prepare_folder(self) -> RunResult | None:
        """Returns what to go on from, or else makes room for a new run."""
        if self.session.resume and (self.folder / outputs.CHECKPOINT_FILE).exists():
            return self._restore(outputs.Checkpoint.read(self.folder))
        if self.session.resume:
            self.session.tell("There is no checkpoint to resume from, so the run starts at the beginning.")
        names = (*outputs.GROWING_FILES, outputs.FINAL_FILE, outputs.CHECKPOINT_FILE, REPORT_FILE)
        OutputFolder(self.folder, self.session.tell).clear(*names)
        return None

    def finish(self, result: RunResult) -> None:
        """Saves the state of a run that has ended or is out of time, or else a cell from before its blow-up."""
        if result.status in ("finished", "walltime"):
            self._save()
        if result.status == "finished":
            wrapped = replace(self._now(), moments=self.frame.moments, **super()._geometry())
            write_extxyz(self.folder / outputs.FINAL_FILE, [wrapped])
        elif result.status != "walltime" and self._last_check:
            # Whatever the committee thought of it, this is the last that was seen before the blow-up.
            self._save_cell(*self._last_check)

    def _restore(self, checkpoint: outputs.Checkpoint) -> RunResult:
        result, notes = RunResult(self.frame.numbers, self.frame.pbc, state=checkpoint.state), checkpoint.notes
        fix = "Give the same as before, or start a new run without --resume."
        if notes["identity"] != self.identity:
            raise InputError(f"The run in {self.folder} had another potential, structure, size or seed. {fix}")
        self.stage, self.step = result.done
        # Only what has been run must agree, so a run can be given more time or more stages.
        for index, old in enumerate(map(Stage.model_validate, notes["stages"][: self.stage + 1])):
            new = self.run.stages[index] if index < len(self.run.stages) else None
            free = {"thermo_every", "dump_every"}
            if index == self.stage and new and not new.final_temperature and new.steps >= self.step:
                free.add("steps")
            if new is None or new.model_dump(exclude=free) != old.model_dump(exclude=free):
                raise InputError(f"Stage {index + 1} of the run in {self.folder} was {_in_full(old)}. {fix}")
            if min(new.dump_every, old.steps) != min(old.dump_every, new.steps):
                interval = f"--frame-interval {old.dump_every * old.time_step:g}"
                raise InputError(f"The run in {self.folder} had frames at another interval. Add {interval}.")
        checkpoint.rewind(self.folder)
        for name in (REPORT_FILE, outputs.FINAL_FILE):
            (self.folder / name).unlink(missing_ok=True)
        self.doubts = Doubts.model_validate(notes["doubts"])
        self._written, self._checked = notes["written"], notes["checked"]
        self.session.tell(f"Going on from {self.place}.")
        return result

    def _integrate(self, stage: Stage, rng: np.random.Generator) -> None:
        self._write(*energy_and_virial(self.atoms))
        super()._integrate(stage, rng)
        self._write(*energy_and_virial(self.atoms))

    def _geometry(self) -> dict[str, Any]:
        return {"positions": self.atoms.get_positions(), "cell": self.atoms.cell.array.copy()}

    def _record_frame(self, stepper: Stepper) -> None:
        self._write(*stepper.energy_and_virial())

    def _record_thermo(self, energy: float, virial: np.ndarray) -> None:
        self._write(energy, virial)

    def _write(self, energy: float, virial: np.ndarray) -> None:
        """Writes all that is due in this step, once. The start, and the end of each stage, are always written."""
        stage, step, frame = self.run.stages[self.stage], self.steps_taken, self._now()
        is_end = self.step == stage.steps
        has_frame, has_thermo = (is_end or self.step % every == 0 for every in (stage.dump_every, stage.thermo_every))
        if step == self._written or not (has_frame or has_thermo):
            return
        super()._record_thermo(energy, virial)
        columns = outputs.thermo_columns(frame, step, self.rows["thermo"].pop())
        is_due = is_end or self.step % CHECK_STEPS == 0 or step - self._checked >= CHECK_STEPS
        found = self._check(columns["temperature_K"]) if is_due or (has_frame and self._is_short) else None
        if has_frame:
            text = outputs.format_frame(frame, step, self.picoseconds, found)
            outputs.append(self.folder / outputs.TRAJECTORY_FILE, text)
        if has_thermo:
            header = "" if step else ",".join(columns) + "\n"
            line = ",".join(f"{value:.12g}" for value in columns.values())
            outputs.append(self.folder / outputs.THERMO_FILE, f"{header}{line}\n")
        self._written = step
        if time.monotonic() > self._saved_at + _SECONDS_BETWEEN_CHECKPOINTS:
            self._save()
        self.session.progress(columns)

    def _check(self, temperature: float) -> Assessment | None:
        if self.known is None:
            return None
        stage, frame = self.run.stages[self.stage], replace(Frame.from_atoms(self.atoms), moments=self.frame.moments)
        found, self._checked, had_doubts = self.known.assess(frame), self.steps_taken, self.doubts.first is not None
        conditions = {MD_TEMPERATURE: f"{stage.temperature_at(self.step) if stage.has_thermostat else temperature:.4g}"}
        if stage.kind == "npt":
            conditions[MD_PRESSURE] = f"{stage.pressure:g}"
        self._last_check = frame, found, self.place, conditions
        if self.doubts.add(frame, found, self.place, self.stage, step=self.steps_taken, time=self.picoseconds):
            self._save_cell(*self._last_check)
        if self.doubts.first and not had_doubts:
            self.session.tell(f"Warning: the run has left the training data at {self.doubts.first_in_words()}.")
        return found

    def _save_cell(self, frame: Frame, found: Assessment, place: str, conditions: dict[str, str]) -> None:
        cell, self._last_check = self.doubts.cut(frame, found, place, conditions), None
        outputs.append(self.folder / outputs.DOUBTFUL_FILE, format_extxyz([cell]))

    def _save(self) -> None:
        self._record_state()
        notes = {"identity": self.identity, "stages": self.run.model_dump(mode="json")["stages"]}
        notes |= {"doubts": self.doubts.model_dump(mode="json"), "written": self._written, "checked": self._checked}
        outputs.Checkpoint(self._result().state, notes).write(self.folder)
        self._saved_at = time.monotonic()


def _in_full(stage: Stage) -> str:
    return f"{describe(stage)}, in steps of {stage.time_step:g} fs"


def _identity(model: Model, plan: Plan) -> str:
    start = plan.start
    arrays = (model.parameters, start.numbers, start.positions.round(6) + 0.0, start.cell.round(6) + 0.0, start.pbc)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays) + b"%d" % plan.run.seed).hexdigest()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Refuses a folder that another run is writing to, if the file system has locks."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another --out.") from None
        yield
    finally:
        os.close(descriptor)
