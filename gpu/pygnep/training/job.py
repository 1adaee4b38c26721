"""A training job turns the input files of a folder into nep.txt, the tables and result.json."""

import json
import math
import platform
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pygnep import __version__
from pygnep.backends.choice import create_engine, default_threads, device_of
from pygnep.backends.interface import Engine
from pygnep.backends.predict import Evaluator
from pygnep.errors import DivergedError, GnepError, InputError, OutOfMemoryError, OutOfTimeError
from pygnep.formats.nep_txt import format_nep, l_max_values, most_gpumd_neighbors, parse_nep
from pygnep.formats.text import atomic_path, write_text
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.training.checkpoint import Checkpoint, write_checkpoint
from pygnep.training.defaults import default_model, with_defaults
from pygnep.training.fitting import values_of
from pygnep.training.folder import OutputFolder
from pygnep.training.inputs import Inputs, read_inputs
from pygnep.training.labelled import Errors, LabelledSet
from pygnep.training.outputs import TABLES, format_loss, write_comparisons, write_table
from pygnep.training.search.record import SEARCH_FILE, needs_search, searched
from pygnep.training.settings import TrainSettings
from pygnep.training.soundness import is_trial_run, require_alive, shortfall, unlearnt_error
from pygnep.training.trainer import Trainer

RESULT_FORMAT_VERSION = 1
STAGE_FILE = "stage.txt"
"""This file has one line that says what a job is doing. It is removed at the end."""
_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_WORK_PER_CHECKPOINT = 50.0  # times as long as writing one takes
_MOST_CALORINE_NEURONS = 120
_SECOND_RATE_SHARE = 0.1
_FAILED_FILE = "nep.failed.txt"


class Listener:
    """A listener is told of a job's progress. This base class ignores it."""

    def notice(self, text: str) -> None:
        pass

    def stage(self, text: str) -> None:
        """Is called during the work that comes before the first epoch, from any thread."""

    def progress(self, trainer: Trainer) -> None:
        """Is called before the first epoch and after each."""


def train(
    directory: str | Path,
    *,
    device: str = "auto",
    threads: int | None = None,
    resume: bool = False,
    max_seconds: float | None = None,
) -> dict[str, Any]:
    """Does what ``pygnep train`` does, in silence. Returns the content of result.json, or raises GnepError."""
    return Job(Path(directory), Listener()).run(device, threads, resume, max_seconds)


class Job:
    """A job trains one potential. Call ``run``, or ``start`` and then ``fit`` or ``goes_on`` inside ``failing``."""

    def __init__(self, directory: Path, listener: Listener) -> None:
        self.directory, self.listener = directory, listener
        self.started, self.deadline = time.monotonic(), math.inf
        self.result: dict[str, Any] = {
            "format_version": RESULT_FORMAT_VERSION,
            "status": "",
            "message": "",
            "notices": [],
        }
        # No bound method, since a cycle of references would keep a GPU's memory after the job.
        self.notice = partial(_notice, self.result, listener)
        self.files = OutputFolder(directory, self.notice)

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
            asked = inputs.settings
            if needs_search(inputs.settings):
                # While it lives, this engine keeps other jobs from taking the card between two trials.
                engine = create_engine(inputs.architecture, device, threads)
                choice = self.choose(
                    inputs, device_of(engine, device), cores, checkpoint.search if checkpoint else None
                )
                inputs = inputs.choosing(choice["keywords"], bool(choice["prior"] and choice["prior"]["alone"]))
            elif inputs.model is None:
                resumed = {"cutoff": checkpoint.settings.cutoff} if checkpoint else None
                inputs = inputs.choosing(resumed or default_model(inputs.settings, inputs.frames["train"]))
            engine = create_engine(inputs.architecture, device, threads)
            if inputs.settings.prediction:
                self._predict(inputs, engine)
                return self.result
            self.start(asked, inputs, engine, sets_of(inputs, engine), checkpoint, cores)
            self.fit()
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
            self.files.remove_own(STAGE_FILE)

    def choose(
        self, inputs: Inputs, device: str, threads: int, earlier: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        # Half of the time is left for the fit.
        deadline = (self.started + self.deadline) / 2
        choice = self.result["search"] = earlier or searched(
            self.files.path(SEARCH_FILE), inputs, device, threads, deadline, self._tell
        )
        for text in choice["notices"]:
            self.notice(text)
        return choice

    def write_result(self, status: str = "finished", message: str = "") -> None:
        path = self.files.path("result.json")
        self.result |= {"status": status, "message": message, "seconds": time.monotonic() - self.started}
        write_text(path, json.dumps(self.result, indent=1) + "\n")

    def start(
        self,
        asked: TrainSettings,
        inputs: Inputs,
        engine: Engine,
        sets: Mapping[str, LabelledSet],
        checkpoint: Checkpoint | None = None,
        threads: int = 1,
    ) -> None:
        """Sets up the trainer. ``asked`` has the user's own keywords, without those that were chosen since."""
        self._record_environment(inputs, engine)
        settings, followed = with_defaults(inputs.settings, inputs.frames["train"]), dict(sets)
        if settings.refit:
            from pygnep.training.refit import plan_refit

            refit = plan_refit(inputs, engine, threads, self._tell)
            settings, inputs, self.result["refit"] = refit.settings, replace(inputs, model=refit.start), refit.summary
            followed["train"] = LabelledSet(inputs.architecture, refit.frames, engine.precision)
        self._first_rate, settings = settings.start_lr, checkpoint.settings if checkpoint else settings
        # With its length chosen already, a fit would only lose by ending where a few frames happen to favour it. So
        # would a fit of phonon data, whose forces weigh more in the loss than in the validation score.
        keeps_last_epoch = settings.is_automatic or settings.lambda_f > asked.lambda_f
        if settings.refit or (keeps_last_epoch and not settings.patience):
            followed.pop("validation", None)

        self._asked, self.inputs, self.sets = asked, inputs, sets
        self.trainer = Trainer(settings, inputs.architecture, engine, followed, inputs.model)
        if checkpoint:
            checkpoint.restore(self.trainer)
            self._adopt_interrupted_files()
        self._keep_previous_potential()
        self.files.clear("result.json", STAGE_FILE, _FAILED_FILE, *TABLES)
        if "search" not in self.result:
            self.files.clear(SEARCH_FILE)
        if not checkpoint:
            self.files.clear("checkpoint.npz")
        self._begin()

    def fit(self) -> None:
        """Runs all the epochs that are left, and writes the results."""
        running = True
        while running:
            failure = None
            try:
                if not self.trainer.finished:
                    self.trainer.run_epoch()
            except DivergedError as error:
                failure = error
            running = self.goes_on(failure)

    def goes_on(self, failure: DivergedError | None) -> bool:
        """Deals with the end of an epoch, or with its failure. Returns False once the results are written."""
        try:
            if failure:
                raise failure
            if self.trainer.epoch > self._logged:
                self._after_epoch()
            if not self.trainer.finished:
                return True
            self._finish()
        except DivergedError:
            if (potential := self.files.path("nep.txt")).exists():
                potential.replace(self.files.path(_FAILED_FILE))
            if not self._may_lower_rate():
                raise
            self._start_again()
            return True
        return False

    def _begin(self) -> None:
        self.result["settings"] = _as_resolved(self.trainer.settings, self.inputs)
        write_text(self.files.path("loss.out"), format_loss(self.trainer.record.history))
        self.listener.progress(self.trainer)
        self._logged, self._epoch_started = self.trainer.epoch, time.monotonic()
        self._next_checkpoint = self._epoch_started + _SECONDS_BETWEEN_CHECKPOINTS

    def _may_lower_rate(self) -> bool:
        settings = self.trainer.settings
        is_ours = settings.recipe == "tuned" and "start_lr" not in self._asked.model_fields_set
        return is_ours and settings.start_lr >= self._first_rate

    def _start_again(self) -> None:
        failed = self.trainer
        rate = _SECOND_RATE_SHARE * failed.settings.start_lr
        self.notice(f"The fit failed at a learning rate of {failed.settings.start_lr:g}, and starts again at {rate:g}.")
        failed.loaded.clear()
        settings = failed.settings.model_copy(update={"start_lr": rate})
        self.trainer = Trainer(settings, failed.architecture, failed.engine, failed.sets, self.inputs.model)
        self._begin()

    def _adopt_interrupted_files(self) -> None:
        """Claims the files that match the checkpoint for this job. Any other was put there since."""
        starts = {
            "checkpoint.npz": "",
            "nep.txt": format_nep(self.trainer.model()),
            "loss.out": format_loss(self.trainer.record.history),
            "result.json": json.dumps({"format_version": RESULT_FORMAT_VERSION, "status": "walltime"}, indent=1)[:-2],
        }
        for name, start in starts.items():
            if (path := self.directory / name).is_file() and path.read_bytes().startswith(start.encode()):
                self.files.adopt(name)

    def _keep_previous_potential(self) -> None:
        if (path := self.directory / "nep.txt").is_file() and not self.files.owns(path.name):
            with atomic_path(self.files.path("nep.previous.txt")) as scratch:
                shutil.copyfile(path, scratch)
        self.files.path("nep.txt")

    def _after_epoch(self) -> None:
        trainer = self.trainer
        self._logged = trainer.epoch
        with self.files.path("loss.out").open("a", encoding="ascii") as log:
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
            self._write_stage(f"epoch {trainer.epoch}/{trainer.settings.epoch}, force RMSE {1000 * error:.0f} meV/A")
            pause = max(_SECONDS_BETWEEN_CHECKPOINTS, _WORK_PER_CHECKPOINT * (time.monotonic() - now))
            self._next_checkpoint = now + pause
        self._epoch_started = time.monotonic()

    def _finish(self) -> None:
        # The errors are those of the file, rounding included.
        trainer, model = self.trainer, parse_nep(self._save(), "nep.txt")
        trainer.loaded.clear()
        self._require_learnt(model)
        unseen = self.inputs.model if trainer.settings.refit and self.inputs.model else model
        errors = self.result["errors"] = {
            name: self._compare(unseen if name == "validation" else model, trainer.engine, name, data)
            for name, data in self.sets.items()
        }
        self.result["validation_score"] = trainer.score(errors["validation"]) if "validation" in errors else None
        self._add_final_notices(trainer, model)
        self.write_result()

    def _require_learnt(self, model: Model) -> None:
        """Raises DivergedError for a fit that has died, or has had the steps to learn and has learnt little."""
        settings, data = self.trainer.settings, self.sets["train"]
        errors = data.errors(values_of(model, self.trainer.engine, data))
        require_alive(settings, model, data, errors)
        if missed := shortfall(settings, model, data, errors):
            if not ("epoch" in self._asked.model_fields_set and is_trial_run(settings, len(data.frames))):
                raise unlearnt_error(settings, missed, self.trainer.record.best_epoch)
            self.notice(f"With epoch {settings.epoch} this is only a trial run, which has learnt little: {missed}.")

    def _checkpoint(self, inputs: Inputs) -> Checkpoint | None:
        if (path := self.directory / "checkpoint.npz").exists():
            return Checkpoint(path, inputs.fingerprint)
        self.notice("There is no checkpoint to resume from, so training starts at the beginning.")
        return None

    def _write_stage(self, text: str) -> None:
        self.files.path(STAGE_FILE).write_text(text + "\n", encoding="utf-8")

    def _tell(self, text: str) -> None:
        self._write_stage(text)
        self.listener.stage(text)

    def _record_environment(self, inputs: Inputs, engine: Engine) -> None:
        versions = {"aiida-gnep": __version__, "python": platform.python_version(), "numpy": np.__version__}
        self.result["environment"] = engine.environment | {"versions": versions | engine.environment["versions"]}
        self.result["frames"] = {name: len(frames) for name, frames in inputs.frames.items()}

    def _predict(self, inputs: Inputs, engine: Engine) -> None:
        assert inputs.model is not None
        self._record_environment(inputs, engine)
        data = sets_of(inputs, engine)["train"]
        self.result["errors"] = {"train": self._compare(inputs.model, engine, "train", data)}
        if option := inputs.settings.output_descriptor:
            per_atom = Evaluator(inputs.model, engine).describe(data.frames)
            rows = per_atom if option == 2 else (part.mean(axis=0, keepdims=True) for part in per_atom)
            write_table(self.files.path("descriptor.out"), rows)
        self.write_result()

    def _save(self) -> str:
        trainer = self.trainer
        write_checkpoint(self.files.path("checkpoint.npz"), trainer, self.inputs.fingerprint, self.result.get("search"))
        text = format_nep(trainer.model())
        write_text(self.files.path("nep.txt"), text)
        record = trainer.record
        self.result |= {"epochs": trainer.epoch, "best_epoch": record.best_epoch, "rollbacks": len(record.rollbacks)}
        return text

    def _compare(self, model: Model, engine: Engine, name: str, data: LabelledSet) -> Errors:
        predicted = values_of(model, engine, data)
        write_comparisons(self.files.path, name, predicted, data.reference, _densities(data.frames))
        return data.errors(predicted)

    def _add_final_notices(self, trainer: Trainer, model: Model) -> None:
        if epochs := trainer.record.rollbacks:
            where = ", ".join(map(str, dict.fromkeys(epochs)))
            self.notice(f"Training diverged in epoch {where}, and was rolled back with a lower learning rate.")
        if trainer.epoch < trainer.settings.epoch:
            self.notice(f"Stopped early: the validation error has not fallen since epoch {trainer.record.best_epoch}.")
        if model.max_neighbors[0] >= most_gpumd_neighbors(model.architecture):
            self.notice("The neighbour count reaches what GPUMD 4.9 and later can hold. Use a shorter radial cutoff.")
        if model.architecture.neurons + (len(model.offsets) > 1) > _MOST_CALORINE_NEURONS:
            self.notice("GPUMD reads this nep.txt, but calorine refuses its size: over 120 neurons, as written.")


def _notice(result: dict[str, Any], listener: Listener, text: str) -> None:
    result["notices"].append(text)
    listener.notice(text)


def sets_of(inputs: Inputs, engine: Engine) -> dict[str, LabelledSet]:
    return {name: LabelledSet(inputs.architecture, frames, engine.precision) for name, frames in inputs.frames.items()}


def _densities(frames: Sequence[Frame]) -> np.ndarray:
    return np.array([len(frame) / (frame.volume or np.nan) for frame in frames])


def _as_resolved(settings: TrainSettings, inputs: Inputs) -> dict[str, Any]:
    """Returns every keyword, with the architecture that the data or an initial model decided."""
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
    return settings.model_copy(update=resolved).model_dump(mode="json")
