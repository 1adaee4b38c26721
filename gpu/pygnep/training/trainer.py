"""The training loop. It touches no file, and its whole state between two epochs is a dict of arrays and a record."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pygnep.backends.interface import Engine, Weights
from pygnep.errors import DivergedError
from pygnep.formats.nep_txt import neighbor_counts_with_headroom
from pygnep.model import Architecture, Model
from pygnep.training import loss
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


@dataclass
class Record:
    """What has happened so far. ``history`` has a row of loss.out for each finished epoch."""

    history: list[list[float]] = field(default_factory=list)
    rollbacks: list[int] = field(default_factory=list)
    """The epochs that diverged and were repeated."""
    best_epoch: int = 0
    best_score: float | None = None
    lowest_training_score: float | None = None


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
        self._sound = {name: array.copy() for name, array in self._live.items()}
        self._best = self.weights.parameters.copy()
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
        """One number for the fit: a sum of the RMSEs of the labels that are trained, each with a similar say."""
        trained = (self.settings.lambda_e, self.settings.lambda_f, self.settings.lambda_v)
        terms = zip(_SCORE_WEIGHTS, _RMSE_NAMES, trained, strict=True)
        return sum(weight * (errors[name] or 0) for weight, name, used in terms if used)

    def run_epoch(self) -> None:
        """Adds a row to the history. An epoch that diverges is undone, and repeated with a lower rate."""
        started, record = time.perf_counter(), self.record
        while True:
            with np.errstate(all="ignore"):
                errors, rate = self._descend()
                watched = {name: self._errors(name) for name in self.sets if name != "train"}
            if self._is_sound(errors):
                break
            self._roll_back()
        self._mark_sound()
        record.lowest_training_score = min(self.score(errors), record.lowest_training_score or math.inf)

        train, test = ([part.get(name) or 0.0 for name in _RMSE_NAMES] for part in (errors, watched.get("test", {})))
        total = float(np.dot((self.settings.lambda_e, self.settings.lambda_f, self.settings.lambda_v), train))
        seconds = (record.history[-1][-1] if record.history else 0) + time.perf_counter() - started
        record.history.append([self.epoch + 1, total, *train, *test, rate, seconds])
        validation = self.score(watched["validation"]) if "validation" in watched else None
        if validation is None or record.best_score is None or validation < record.best_score:
            record.best_epoch, record.best_score = self.epoch, validation
            self._best[...] = self.weights.parameters

    def model(self) -> Model:
        """The best epoch's, with the element energies fitted once more."""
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
        """With ``record``, all that ``restore`` needs. The seed and the epoch determine each shuffle."""
        return {name: self.engine.to_host(array) for name, array in self._saved().items()} | {"offsets": self.offsets}

    def restore(self, arrays: Mapping[str, np.ndarray], record: Record) -> None:
        arrays = self._optimizer.upgraded(arrays)
        for name, array in self._saved().items():
            array[...] = self._to_engine(arrays[name])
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

    def _errors(self, name: str) -> Errors:
        data = self.sets[name]
        return data.errors(data.total(self.loaded[name].predict(self.weights), self.offsets))

    def _descend(self) -> tuple[Errors, float]:
        """One pass over the training frames. Returns the errors met on the way, and the last rate."""
        train, rollbacks = self.sets["train"], len(self.record.rollbacks)
        order = np.random.default_rng([self.settings.seed, 1, self.epoch, rollbacks]).permutation(len(train.frames))
        batches = loss.make_batches(self.settings, train, order)
        squared_errors, rate = self.engine.xp.zeros(3), 0.0
        gradients = self.loaded["train"].gradients(self.weights, batches, squared_errors)
        for step, gradient in enumerate(gradients, self.epoch * len(batches)):
            rate = learning_rate(self.settings, step, len(batches)) * self._rate_factor
            self._optimizer.step(gradient, rate, step + 1)
        counts = (len(order), 3 * len(train.pairs.types), 6 * max(train.has_virial.sum(), 1))
        return dict(zip(_RMSE_NAMES, np.sqrt(self.engine.to_host(squared_errors) / counts).tolist(), strict=True)), rate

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
            self._sound[name][...] = array

    def _roll_back(self) -> None:
        for name, array in self._live.items():
            array[...] = self._sound[name]
        if len(self.record.rollbacks) == MOST_ROLLBACKS:
            raise DivergedError(
                f"Training diverged in epoch {self.epoch + 1}, even after the learning rate was lowered "
                f"{MOST_ROLLBACKS} times. Lower start_lr, and look for bad frames with 'pygnep inspect train.xyz'."
            )
        self.record.rollbacks.append(self.epoch + 1)
