"""A training run in a folder: from its input files to nep.txt, the tables and result.json."""

import json
import math
import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pygnep.backends.choice import create_engine, default_threads
from pygnep.backends.interface import Engine
from pygnep.backends.predict import Evaluator
from pygnep.errors import GnepError, InputError, OutOfMemoryError, OutOfTimeError
from pygnep.formats.nep_txt import format_nep, l_max_values, most_gpumd_neighbors, parse_nep
from pygnep.formats.text import write_text
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.training.checkpoint import Checkpoint, write_checkpoint
from pygnep.training.defaults import with_defaults
from pygnep.training.fitting import values_of
from pygnep.training.inputs import Inputs, read_inputs
from pygnep.training.labelled import Errors, LabelledSet
from pygnep.training.outputs import format_loss, write_comparisons, write_table
from pygnep.training.search.record import needs_search, searched
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer

RESULT_FORMAT_VERSION = 1
STAGE_FILE = "stage.txt"
"""One line that says what a job is doing. It is removed at the end."""
_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_WORK_PER_CHECKPOINT = 50.0  # times as long as writing one takes
_MOST_CALORINE_NEURONS = 120


class Listener:
    """Hears how a run goes, and says nothing."""

    def notice(self, text: str) -> None:
        pass

    def stage(self, text: str) -> None:
        """Called during the work that comes before the first epoch, from any thread."""

    def progress(self, trainer: Trainer) -> None:
        """Called before the first epoch and after each."""


def train(
    directory: str | Path,
    *,
    device: str = "auto",
    threads: int | None = None,
    resume: bool = False,
    max_seconds: float | None = None,
) -> dict[str, Any]:
    """What ``pygnep train`` does, in silence. Returns the content of result.json; raises GnepError."""
    return Job(Path(directory), Listener()).run(device, threads, resume, max_seconds)


class Job:
    """``run`` does it all. A committee calls ``start``, ``after_epoch`` and ``finish`` itself, inside ``failing``."""

    def __init__(self, directory: Path, listener: Listener) -> None:
        self.directory, self.listener = directory, listener
        self.started, self.deadline = time.monotonic(), math.inf
        self.result: dict[str, Any] = {
            "format_version": RESULT_FORMAT_VERSION,
            "status": "",
            "message": "",
            "notices": [],
        }

    def run(self, device: str, threads: int | None, resume: bool, max_seconds: float | None) -> dict[str, Any]:
        if not self.directory.is_dir():
            raise InputError(f"{self.directory} is not a folder. Give the folder that holds gnep.in and train.xyz.")
        self.deadline = math.inf if max_seconds is None else self.started + max_seconds
        # The optimiser's matrices are too small to gain from threads, and ours need the cores.
        with self.failing(), threadpool_limits(1):
            inputs, cores = read_inputs(self.directory), threads or default_threads()
            for text in inputs.notices:
                self.notice(text)
            checkpoint = self._checkpoint(inputs) if resume and not inputs.settings.prediction else None
            if needs_search(inputs.settings):
                # A device that cannot be used should not show only after the search.
                create_engine(inputs.architecture, device if device == "cuda" else "cpu", threads)
                choice = self.choose(inputs, cores, checkpoint.search if checkpoint else None)
                inputs = inputs.choosing(choice["keywords"], bool(choice["prior"] and choice["prior"]["alone"]))
            elif inputs.model is None:
                inputs = inputs.choosing({})
            engine = create_engine(inputs.architecture, device, threads)
            if inputs.settings.prediction:
                self._predict(inputs, engine)
                return self.result
            self.start(inputs, engine, sets_of(inputs, engine), checkpoint, cores)
            while not self.trainer.finished:
                self.trainer.run_epoch()
                self.after_epoch()
            self.finish()
        return self.result

    @contextmanager
    def failing(self) -> Iterator[None]:
        """Writes the cause of a failure to result.json."""
        try:
            yield
        except MemoryError:
            failure = OutOfMemoryError("The frames do not fit in memory. Use fewer, a shorter cutoff, or more memory.")
            self.write_result(failure.cause, str(failure))
            raise failure from None
        except GnepError as error:
            self.write_result(error.cause, str(error))
            raise
        finally:
            (self.directory / STAGE_FILE).unlink(missing_ok=True)

    def notice(self, text: str) -> None:
        self.result["notices"].append(text)
        self.listener.notice(text)

    def choose(self, inputs: Inputs, threads: int, earlier: dict[str, Any] | None = None) -> dict[str, Any]:
        # Half of the time is left for the fit.
        deadline = (self.started + self.deadline) / 2
        choice = self.result["search"] = earlier or searched(self.directory, inputs, threads, deadline, self._tell)
        for text in choice["notices"]:
            self.notice(text)
        return choice

    def write_result(self, status: str = "finished", message: str = "") -> None:
        self.result |= {"status": status, "message": message, "seconds": time.monotonic() - self.started}
        write_text(self.directory / "result.json", json.dumps(self.result, indent=1) + "\n")

    def start(
        self,
        inputs: Inputs,
        engine: Engine,
        sets: Mapping[str, LabelledSet],
        checkpoint: Checkpoint | None = None,
        threads: int = 1,
    ) -> None:
        self._announce(inputs, engine)
        settings, followed = with_defaults(inputs.settings, inputs.frames["train"]), dict(sets)
        if settings.refit:
            from pygnep.training.refit import plan_refit

            refit = plan_refit(inputs, engine, threads, self._tell)
            settings, inputs, self.result["refit"] = refit.settings, replace(inputs, model=refit.start), refit.summary
            followed["train"] = LabelledSet(inputs.architecture, refit.frames, engine.precision)
        # With its length chosen already, a fit would only lose by ending where a few frames happen to favour it.
        if settings.refit or (settings.is_automatic and not settings.patience):
            followed.pop("validation", None)

        self.inputs, self.sets = inputs, sets
        self.trainer = Trainer(
            checkpoint.settings if checkpoint else settings, inputs.architecture, engine, followed, inputs.model
        )
        self.result["settings"] = _as_resolved(self.trainer.settings, inputs)
        if checkpoint:
            checkpoint.restore(self.trainer)
        else:
            (self.directory / "checkpoint.npz").unlink(missing_ok=True)
            if (self.directory / "nep.txt").exists():
                (self.directory / "nep.txt").replace(self.directory / "nep.previous.txt")
                self.notice("The nep.txt that was here is now nep.previous.txt.")
        for stale in ("result.json", STAGE_FILE):
            (self.directory / stale).unlink(missing_ok=True)
        write_text(self.directory / "loss.out", format_loss(self.trainer.record.history))
        self.listener.progress(self.trainer)
        self._epoch_started = time.monotonic()
        self._next_checkpoint = self._epoch_started + _SECONDS_BETWEEN_CHECKPOINTS

    def after_epoch(self) -> None:
        trainer = self.trainer
        with (self.directory / "loss.out").open("a", encoding="ascii") as log:
            log.write(format_loss(trainer.record.history[-1:]))
        self.listener.progress(trainer)
        now = time.monotonic()
        if 2 * now - self._epoch_started > self.deadline and not trainer.finished:
            self._save()
            raise OutOfTimeError(
                f"The time was up after epoch {trainer.epoch} of {trainer.settings.epoch}. Go on with --resume."
            )
        if now > self._next_checkpoint:
            self._save()
            error = trainer.record.history[-1][3]
            self._show(f"epoch {trainer.epoch}/{trainer.settings.epoch}, force RMSE {1000 * error:.0f} meV/A")
            pause = max(_SECONDS_BETWEEN_CHECKPOINTS, _WORK_PER_CHECKPOINT * (time.monotonic() - now))
            self._next_checkpoint = now + pause
        self._epoch_started = time.monotonic()

    def finish(self) -> None:
        # The errors are those of the file, rounding included.
        trainer, model = self.trainer, parse_nep(self._save(), "nep.txt")
        trainer.loaded.clear()
        unseen = self.inputs.model if trainer.settings.refit and self.inputs.model else model
        errors = self.result["errors"] = {
            name: self._compare(unseen if name == "validation" else model, trainer.engine, name, data)
            for name, data in self.sets.items()
        }
        self.result["validation_score"] = trainer.score(errors["validation"]) if "validation" in errors else None
        self._remark_on(trainer, model)
        self.write_result()

    def _checkpoint(self, inputs: Inputs) -> Checkpoint | None:
        if (path := self.directory / "checkpoint.npz").exists():
            return Checkpoint(path, inputs.fingerprint)
        self.notice("There is no checkpoint to resume from, so training starts at the beginning.")
        return None

    def _show(self, text: str) -> None:
        (self.directory / STAGE_FILE).write_text(text + "\n", encoding="utf-8")

    def _tell(self, text: str) -> None:
        self._show(text)
        self.listener.stage(text)

    def _announce(self, inputs: Inputs, engine: Engine) -> None:
        versions = {"aiida-gnep": version("aiida-gnep"), "python": platform.python_version(), "numpy": np.__version__}
        self.result["environment"] = engine.environment | {"versions": versions | engine.environment["versions"]}
        self.result["frames"] = {name: len(frames) for name, frames in inputs.frames.items()}

    def _predict(self, inputs: Inputs, engine: Engine) -> None:
        assert inputs.model is not None
        self._announce(inputs, engine)
        data = sets_of(inputs, engine)["train"]
        self.result["errors"] = {"train": self._compare(inputs.model, engine, "train", data)}
        if option := inputs.settings.output_descriptor:
            per_atom = Evaluator(inputs.model, engine).describe(data.frames)
            rows = per_atom if option == 2 else (part.mean(axis=0, keepdims=True) for part in per_atom)
            write_table(self.directory / "descriptor.out", rows)
        self.write_result()

    def _save(self) -> str:
        trainer = self.trainer
        write_checkpoint(self.directory / "checkpoint.npz", trainer, self.inputs.fingerprint, self.result.get("search"))
        text = format_nep(trainer.model())
        write_text(self.directory / "nep.txt", text)
        record = trainer.record
        self.result |= {"epochs": trainer.epoch, "best_epoch": record.best_epoch, "rollbacks": len(record.rollbacks)}
        return text

    def _compare(self, model: Model, engine: Engine, name: str, data: LabelledSet) -> Errors:
        predicted = values_of(model, engine, data)
        write_comparisons(self.directory, name, predicted, data.reference, _densities(data.frames))
        return data.errors(predicted)

    def _remark_on(self, trainer: Trainer, model: Model) -> None:
        if epochs := trainer.record.rollbacks:
            where = ", ".join(map(str, dict.fromkeys(epochs)))
            self.notice(f"Training diverged in epoch {where}, and was rolled back with a lower learning rate.")
        if trainer.epoch < trainer.settings.epoch:
            self.notice(f"Stopped early: the validation error has not fallen since epoch {trainer.record.best_epoch}.")
        if model.max_neighbors[0] >= most_gpumd_neighbors(model.architecture):
            self.notice("The neighbour count reaches what GPUMD 4.9 and later can hold. Use a shorter radial cutoff.")
        if model.architecture.neurons + (len(model.offsets) > 1) > _MOST_CALORINE_NEURONS:
            self.notice("GPUMD reads this nep.txt, but calorine refuses its size: over 120 neurons, as written.")


def sets_of(inputs: Inputs, engine: Engine) -> dict[str, LabelledSet]:
    return {name: LabelledSet(inputs.architecture, frames, engine.precision) for name, frames in inputs.frames.items()}


def _densities(frames: Sequence[Frame]) -> np.ndarray:
    return np.array([len(frame) / (frame.volume or np.nan) for frame in frames])


def _as_resolved(settings: TrainSettings, inputs: Inputs) -> dict[str, Any]:
    """Every keyword, with the architecture that the data or an initial model decided."""
    architecture = inputs.architecture
    resolved: dict[str, Any] = {"type": architecture.elements}
    if inputs.model:
        cutoffs = list(zip(architecture.cutoff_radial, architecture.cutoff_angular, strict=True))
        resolved |= {
            "cutoff": sum(cutoffs[:1] if len(set(cutoffs)) == 1 else cutoffs, ()),
            "n_max": architecture.n_max,
            "basis_size": architecture.basis_size,
            "l_max": tuple(l_max_values(architecture)),
            "neuron": architecture.neurons,
        }
    return settings.model_copy(update=resolved).stored()
