"""The training loop touches no file. Its whole state between two epochs is a dict of arrays and a record."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pygnep.backends.interface import Batch, Engine, Prediction, Weights
from pygnep.errors import DivergedError
from pygnep.formats.nep_txt import neighbor_counts_with_headroom
from pygnep.model import Architecture, Model
from pygnep.training import loss
from pygnep.training.elements import draw_together
from pygnep.training.labelled import Errors, LabelledSet
from pygnep.training.optimizers import create_optimizer
from pygnep.training.schedule import learning_rate
from pygnep.training.settings import TrainSettings
from pygnep.training.start import absorb_shift, starting_weights

MOST_ROLLBACKS = 6
_RATE_AFTER_ROLLBACK = 0.3
_SAFE_RATE = 0.03
_RUNAWAY = 10  # times the lowest training score so far
_SCORE_WEIGHTS = (4.0, 1.0, 0.4)
_RMSE_NAMES = ("energy_rmse", "force_rmse", "virial_rmse")
_TEST_ATOMS_PER_TRAINED = 0.15  # a prediction costs about a third of a gradient, so this is a twentieth of the time
_FEWEST_TESTS = 10


def score_of(settings: TrainSettings, errors: Errors) -> float:
    """Returns the validation score, which is a weighted sum of the RMSEs of the labels that are trained."""
    terms = zip(_SCORE_WEIGHTS, _RMSE_NAMES, (settings.lambda_e, settings.lambda_f, settings.lambda_v), strict=True)
    return sum(weight * (errors[name] or 0) for weight, name, used in terms if used)


@dataclass
class Record:
    """A record is the course of a fit so far. ``history`` has a row of loss.out for each finished epoch."""

    history: list[list[float]] = field(default_factory=list)
    rollbacks: list[int] = field(default_factory=list)
    """These epochs diverged and were repeated."""
    best_epoch: int = 0
    best_score: float | None = None
    lowest_training_score: float | None = None


@dataclass
class Attempt:
    """An attempt is one try at an epoch: a step for each batch, and then a prediction for each watched set."""

    batches: list[Batch]
    squared_errors: Any
    watched: list[str]
    steps_taken: int = 0
    rate: float = 0.0


class Trainer:
    def __init__(
        self,
        settings: TrainSettings,
        architecture: Architecture,
        engine: Engine,
        sets: Mapping[str, LabelledSet],
        initial: Model | None = None,
    ) -> None:
        """Beside 'train', ``sets`` may have 'validation', which picks the epoch, and 'test', which is only watched."""
        self.settings, self.architecture, self.engine, self.sets = settings, architecture, engine, sets
        self.record = Record()
        train = sets["train"]
        self.weights = Weights(*map(self._to_engine, starting_weights(settings, architecture, engine, train, initial)))
        self._frame_weights = loss.frame_weights(settings, train)
        untrained = engine.load(train.pairs).predict(self.weights)
        offsets = initial.offsets if initial else np.zeros(len(architecture.elements))
        self.offsets = train.refit_offsets(untrained, offsets, self._frame_weights)
        targets = loss.make_targets(settings, train, self.offsets, engine.precision)
        self.loaded = {name: engine.load(data.pairs, targets if data is train else None) for name, data in sets.items()}
        self._least_counts = initial.max_neighbors if initial else (0, 0)
        self._optimizer = create_optimizer(engine, self.weights.parameters, settings, architecture)

        self._live = {"parameters": self.weights.parameters, **self._optimizer.state}
        self._sound = {name: engine.xp.copy(array) for name, array in self._live.items()}
        self._best = engine.xp.copy(self.weights.parameters)
        self.record.lowest_training_score = self.score(train.errors(train.total(untrained, self.offsets)))
        self._error_without_networks = float(np.sqrt(np.mean(targets.forces.astype(float) ** 2)))

    @property
    def epoch(self) -> int:
        return len(self.record.history)

    @property
    def finished(self) -> bool:
        patience = self.settings.patience
        return self.epoch >= self.settings.epoch or 0 < patience <= self.epoch - self.record.best_epoch

    @property
    def _rate_factor(self) -> float:
        return _RATE_AFTER_ROLLBACK ** len(self.record.rollbacks)

    def score(self, errors: Errors) -> float:
        return score_of(self.settings, errors)

    def run_epoch(self) -> None:
        """Adds a row to the history. An epoch that diverges is undone, and repeated with a lower rate."""
        started = time.perf_counter()
        while True:
            attempt = self.begin_epoch()
            with np.errstate(all="ignore"):
                for gradient in self.loaded["train"].gradients(self.weights, attempt.batches, attempt.squared_errors):
                    self.step(attempt, gradient)
            predictions = {name: self.loaded[name].predict(self.weights) for name in attempt.watched}
            if self.end_epoch(attempt, predictions, started):
                return

    def begin_epoch(self) -> Attempt:
        train, rollbacks = self.sets["train"], len(self.record.rollbacks)
        order = np.random.default_rng([self.settings.seed, 1, self.epoch, rollbacks]).permutation(len(train.frames))
        watched = [name for name in self.sets if name == "validation" or (name == "test" and self._test_is_due())]
        batches = loss.make_batches(self.settings, train, order, self.epoch)
        if decay := self.settings.element_decay:
            parameters = self.engine.to_host(self.weights.parameters).astype(float)
            rate = learning_rate(self.settings, self.epoch * len(batches), len(batches)) * self._rate_factor
            draw_together(self.architecture, parameters, decay * rate * len(batches))
            self.engine.xp.copyto(self.weights.parameters, self._to_engine(parameters))
        return Attempt(batches, self.engine.xp.zeros(3), watched)

    def step(self, attempt: Attempt, gradient: Any) -> None:
        step = self.epoch * len(attempt.batches) + attempt.steps_taken
        attempt.rate = learning_rate(self.settings, step, len(attempt.batches)) * self._rate_factor
        self._optimizer.step(gradient, attempt.rate, step + 1)
        attempt.steps_taken += 1

    def end_epoch(self, attempt: Attempt, predictions: Mapping[str, Prediction], started: float) -> bool:
        """Records the epoch, or undoes it and returns False if it diverged. ``started`` is a ``perf_counter``."""
        record, errors = self.record, self._running_errors(attempt)
        if not self._is_sound(errors):
            self._roll_back()
            return False
        self._mark_sound()
        record.lowest_training_score = min(self.score(errors), record.lowest_training_score or math.inf)
        with np.errstate(all="ignore"):
            watched = {name: self._errors(name, networks) for name, networks in predictions.items()}

        train, test = ([part.get(name) or 0.0 for name in _RMSE_NAMES] for part in (errors, watched.get("test", {})))
        if "test" not in watched and record.history:
            test = record.history[-1][5:8]
        total = float(np.dot((self.settings.lambda_e, self.settings.lambda_f, self.settings.lambda_v), train))
        seconds = (record.history[-1][-1] if record.history else 0) + time.perf_counter() - started
        record.history.append([self.epoch + 1, total, *train, *test, attempt.rate, seconds])
        validation = self.score(watched["validation"]) if "validation" in watched else None
        # The score is mostly the error on hot frames, and does not show what a precise fit gains from going on.
        goes_on = self.settings.weight_by_force and not self.settings.patience
        if goes_on or validation is None or record.best_score is None or validation < record.best_score:
            record.best_epoch, record.best_score = self.epoch, validation
            self.engine.xp.copyto(self._best, self.weights.parameters)
        return True

    def model(self) -> Model:
        """Returns the model of the best epoch, with the element energies fitted once more."""
        best = self.weights._replace(parameters=self._best)
        offsets = self.offsets
        if self.settings.recipe == "tuned":
            offsets = self.sets["train"].refit_offsets(self.loaded["train"].predict(best), offsets, self._frame_weights)
        parameters, scale, shift = (self.engine.to_host(array).astype(float) for array in best)
        absorb_shift(self.architecture, parameters, shift)
        radial, angular = np.max([data.pairs.most_neighbors for data in self.sets.values()], axis=0).tolist()
        counts = np.maximum(neighbor_counts_with_headroom(self.architecture, (radial, angular)), self._least_counts)
        return Model(self.architecture, parameters, scale, offsets, (int(counts[0]), int(counts[1])))

    def arrays(self) -> dict[str, np.ndarray]:
        """Returns what ``restore`` needs beside ``record``. The seed and the epoch determine each shuffle."""
        return {name: self.engine.to_host(array) for name, array in self._saved().items()} | {"offsets": self.offsets}

    def restore(self, arrays: Mapping[str, np.ndarray], record: Record) -> None:
        arrays = self._optimizer.upgraded(arrays)
        for name, array in self._saved().items():
            self.engine.xp.copyto(array, self._to_engine(arrays[name]))
        self._mark_sound()
        self.record = record
        if not np.array_equal(arrays["offsets"], self.offsets):  # another device rounds the first prediction otherwise
            self.offsets, train = arrays["offsets"], self.sets["train"]
            targets = loss.make_targets(self.settings, train, self.offsets, self.engine.precision)
            self.loaded["train"] = self.engine.load(train.pairs, targets)

    def _saved(self) -> dict[str, np.ndarray]:
        return {**self._live, "best": self._best, "scale": self.weights.scale, "shift": self.weights.shift}

    def _to_engine(self, array: np.ndarray) -> np.ndarray:
        return self.engine.xp.asarray(array.astype(self.engine.precision))

    def _test_is_due(self) -> bool:
        """Says whether to evaluate the test set, which only gives a curve and so gets a small share of the work."""
        settings, coming = self.settings, self.epoch + 1
        may_stop = 0 < settings.patience <= coming - self.record.best_epoch
        if settings.recipe == "paper" or coming in (1, settings.epoch) or may_stop:
            return True
        test, train = (len(self.sets[name].pairs.types) for name in ("test", "train"))
        interval = min(math.ceil(test / train / _TEST_ATOMS_PER_TRAINED), settings.epoch // _FEWEST_TESTS)
        return coming % max(interval, 1) == 0

    def _errors(self, name: str, networks: Prediction) -> Errors:
        data = self.sets[name]
        return data.errors(data.total(networks, self.offsets))

    def _running_errors(self, attempt: Attempt) -> Errors:
        """Returns the training RMSEs that were gathered during the epoch, while the model changed."""
        train = self.sets["train"]
        counts = (len(train.frames), 3 * len(train.pairs.types), 6 * max(train.has_virial.sum(), 1))
        errors = np.sqrt(self.engine.to_host(attempt.squared_errors) / counts)
        return dict(zip(_RMSE_NAMES, errors.tolist(), strict=True))

    def _is_sound(self, errors: Errors) -> bool:
        # The floor keeps a nearly perfect fit, whose errors leap about by large factors, from counting as a runaway.
        limit = _RUNAWAY * max(self.record.lowest_training_score or 0, 0.1)
        # Huge steps can also saturate every neuron: the errors stay finite, but nothing is learnt any more.
        useless = self.settings.lambda_f > 0 and (errors["force_rmse"] or 0) > 0.8 * self._error_without_networks
        if useless and self.settings.start_lr * self._rate_factor > _SAFE_RATE:
            return False
        return self.score(errors) < limit and bool(np.isfinite(self.engine.to_host(self.weights.parameters)).all())

    def _mark_sound(self) -> None:
        """Makes the present state the one that a rollback returns to."""
        for name, array in self._live.items():
            self.engine.xp.copyto(self._sound[name], array)

    def _roll_back(self) -> None:
        for name, array in self._live.items():
            self.engine.xp.copyto(array, self._sound[name])
        if len(self.record.rollbacks) == MOST_ROLLBACKS:
            raise DivergedError(
                f"Training diverged in epoch {self.epoch + 1}, even after the learning rate was lowered "
                f"{MOST_ROLLBACKS} times. Lower start_lr, and look for bad frames with 'pygnep inspect train.xyz'."
            )
        self.record.rollbacks.append(self.epoch + 1)
