"""A trial is a short fit of a candidate model, which is scored on frames that it did not see."""

import json
import math
import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pygnep.backends.choice import create_engine
from pygnep.backends.interface import CommitteeEngine, Engine
from pygnep.errors import DivergedError
from pygnep.formats.nep_txt import most_gpumd_neighbors
from pygnep.model import Architecture, Model
from pygnep.training.defaults import with_defaults
from pygnep.training.fitting import fitted, side_by_side, values_of, work_of_epoch
from pygnep.training.inputs import Inputs
from pygnep.training.labelled import LabelledSet, Values
from pygnep.training.lockstep import fitted_together, lockstep_group
from pygnep.training.loss import batches_per_epoch, force_weights
from pygnep.training.phonon_data import force_emphasis
from pygnep.training.search.space import Keywords
from pygnep.training.settings import TrainSettings
from pygnep.training.splitting import even_sample, make_folds
from pygnep.training.trainer import Trainer

_MOST_ATOMS = 30_000
_FOLDS = 4
_ENOUGH_FRAMES, _ENOUGH_ATOMS = 30, 1500
"""Folds are held out in turn until they have had so many."""
_USUAL_EPOCHS, _USUAL_STEPS, _MOST_WORK = 50, 1300, 600_000
"""A trial has these epochs or steps, unless all folds of a candidate would exceed this ``work_of_epoch``."""
_UNTESTED_EPOCHS = 100
_FEWEST_EPOCHS = 3
_FORCE_SLACK = 0.97
_ROUNDING = 1e-6
_SCORE_WEIGHTS = np.array([2.0, 1.0, 0.2])


class OutOfSearchTime(Exception):
    pass


@dataclass(frozen=True)
class Candidate:
    """A candidate is a model to try. ``text`` holds its keywords as JSON, so that it can be a key."""

    text: str
    from_prior: bool = False
    length: float = 1.0
    """The candidate is trained for this multiple of the usual epochs of a trial."""
    member: int = 0
    """Candidates that differ only in this differ in their seed."""

    @classmethod
    def of(cls, keywords: Keywords, length: float = 1.0) -> "Candidate":
        return cls(json.dumps(keywords, sort_keys=True), length=length)

    @property
    def keywords(self) -> dict[str, Any]:
        return json.loads(self.text)


Ensemble = Sequence[Candidate]
_Key = tuple[Candidate, int]


class _Trial(NamedTuple):
    """A trial is a candidate's fit to all frames but those of one fold."""

    settings: TrainSettings
    architecture: Architecture
    initial: Model | None
    train: LabelledSet
    held_out: LabelledSet

    def trainer(self, engine: Engine) -> Trainer:
        return Trainer(self.settings, self.architecture, engine, {"train": self.train}, self.initial)

    def residuals(self, model: Model, engine: Engine) -> Values:
        return values_of(model, engine, self.held_out).minus(self.held_out.reference)


class Comparison(NamedTuple):
    ratio: float
    """This is the ratio of two scores on the same frames. It is infinite if the first model is unusable."""
    error: float
    """This is the standard error of the ratio over those frames."""
    force_ratio: float = math.nan
    """This is the ratio of the force RMSEs, which shows a loss on a few frames that the score passes over."""

    def upper_bound(self, errors: float) -> float:
        return float(np.fmax(self.ratio + errors * self.error, _FORCE_SLACK * self.force_ratio))


class Trials:
    """Runs trials and keeps their residuals. On the CPU each has a thread, and on a GPU they share the launches."""

    def __init__(
        self, inputs: Inputs, device: str, threads: int, deadline: float, tell: Callable[[int], None], by_force: bool
    ) -> None:
        """With ``by_force``, frames with small forces weigh more in the score, as in the precise loss."""
        self.inputs, self._device, self._threads, self._deadline, self._tell = inputs, device, threads, deadline, tell
        self.frames = even_sample(inputs.frames["train"], _MOST_ATOMS)
        self.folds: list[list[int]] = []
        for fold in make_folds(self.frames, _FOLDS, inputs.settings.seed):
            held = [self.frames[index] for each in self.folds for index in each]
            if len(held) < _ENOUGH_FRAMES or sum(map(len, held)) < _ENOUGH_ATOMS:
                self.folds.append(fold)
        self._usual = with_defaults(inputs.settings, self.frames)
        work = work_of_epoch(self._usual, self.frames) * (1 - 1 / _FOLDS) * max(len(self.folds), 2)
        usual = max(
            _USUAL_EPOCHS, min(_USUAL_STEPS / batches_per_epoch(self._usual, len(self.frames)), _UNTESTED_EPOCHS)
        )
        # With no effort nothing is compared, but a prior must still be measured.
        self._epochs = min(usual, (inputs.settings.search_effort or 1) * _MOST_WORK / work)
        self._weights = _SCORE_WEIGHTS * [1, force_emphasis(self.frames), 1]
        self._frame_weights = np.array([len(frame) for frame in self.frames]) * (
            force_weights(self.frames) if by_force else 1
        )
        self._residuals: dict[_Key, Values | None] = {}

    def __len__(self) -> int:
        return len(self._residuals)

    def run(self, candidates: Sequence[Candidate], folds: int) -> None:
        """Fits each candidate on the first ``folds`` folds, unless that has been done."""
        wanted = dict.fromkeys((each, fold) for each in candidates for fold in range(folds))
        missing = [key for key in wanted if key not in self._residuals]
        if self._device == "cpu":
            side_by_side(self._run_alone, missing, self._threads)
        elif missing:
            self._run_together(missing)

    def epochs(self, candidate: Candidate) -> int:
        return min(max(round(candidate.length * self._epochs), _FEWEST_EPOCHS), self._usual.epoch)

    def untested_epochs(self) -> int:
        return min(with_defaults(self.inputs.settings, self.inputs.frames["train"]).epoch, _UNTESTED_EPOCHS)

    def folds_done(self, candidate: Candidate) -> int:
        return sum((candidate, fold) in self._residuals for fold in range(len(self.folds)))

    def errors(self, ensemble: Ensemble, folds: int) -> dict[str, float | None]:
        """Returns the RMSEs of the ensemble's mean prediction."""
        squares, sizes = self._squares(ensemble, folds), self._sizes(folds)
        errors: dict[str, float | None] = {}
        for name, square, weights in zip(("energy", "force", "virial"), squares, (None, sizes, None), strict=True):
            known = ~np.isnan(square)
            mean = (
                np.average(square[known], weights=None if weights is None else weights[known]) if known.any() else None
            )
            errors[f"{name}_rmse"] = None if mean is None else float(np.sqrt(mean))
        return errors

    def compare(self, ensemble: Ensemble, baseline: Ensemble, folds: int) -> Comparison:
        mine, theirs = (self._frame_scores(each, folds) for each in (ensemble, baseline))
        if mine is None or theirs is None or not theirs.sum() > 0:
            return Comparison(math.inf if mine is None else 0.0 if theirs is None else 1.0, 0.0)
        ratio = mine.sum() / theirs.sum()
        ours, others = (self.errors(each, folds)["force_rmse"] or math.nan for each in (ensemble, baseline))
        return Comparison(float(ratio), float(np.linalg.norm(mine - ratio * theirs) / theirs.sum()), ours / others)

    def compare_typical(self, candidate: Candidate, baseline: Candidate) -> Comparison:
        """Returns the geometric mean of the frames' own ratios of the score, in which a small error counts fully."""
        mine, theirs = (self._frame_scores([each], len(self.folds)) for each in (candidate, baseline))
        if mine is None or theirs is None:
            return Comparison(math.inf if mine is None else 0.0, 0.0)
        logs = np.log((mine + _ROUNDING) / (theirs + _ROUNDING))
        ratio = math.exp(logs.mean())
        return Comparison(ratio, ratio * float(logs.std()) / math.sqrt(len(logs)))

    def _sizes(self, folds: int) -> np.ndarray:
        return np.array([len(self.frames[index]) for fold in self.folds[:folds] for index in fold])

    def _squares(self, ensemble: Ensemble, folds: int) -> np.ndarray:
        """Returns each frame's mean squared error in energy, force and virial, or NaN where there is none."""
        parts, sizes = [[self._residuals[each, fold] for fold in range(folds)] for each in ensemble], self._sizes(folds)
        if any(part is None for row in parts for part in row):
            return np.full((3, len(sizes)), np.nan)
        energy, forces, virial = (
            np.mean([np.concatenate([part[kind] for part in row if part]) for row in parts], axis=0)
            for kind in range(3)
        )
        force = np.add.reduceat((forces**2).mean(axis=1), np.cumsum(sizes) - sizes) / sizes
        return np.array([energy**2, force, (virial**2).mean(axis=1)])

    def _frame_scores(self, ensemble: Ensemble, folds: int) -> np.ndarray | None:
        """Returns each frame's part of the score. The parts add linearly, so that one odd frame cannot decide."""
        squares, settings = self._squares(ensemble, folds), self.inputs.settings
        weights = self._weights * (np.array([settings.lambda_e, settings.lambda_f, settings.lambda_v]) > 0)
        if np.isnan(squares[1]).any():
            return None
        return self._frame_weights[np.concatenate(self.folds[:folds])] * (weights @ np.sqrt(np.nan_to_num(squares)))

    def _run_alone(self, key: _Key) -> None:
        self._check_time()
        model = None
        if trial := self._prepared(key):
            engine = create_engine(trial.architecture, "cpu", 1)
            with suppress(DivergedError):
                model = fitted(trial.trainer(engine))
        self._keep(key, trial.residuals(model, engine) if trial and model else None)

    def _run_together(self, keys: Sequence[_Key]) -> None:
        """Runs the trials on a GPU. Each size of model has kernels of its own, so the sizes take turns."""
        self._check_time()
        groups: dict[Hashable, dict[_Key, _Trial]] = {}
        for key, trial in zip(keys, side_by_side(self._prepared, keys, self._threads), strict=True):
            if trial:
                groups.setdefault(lockstep_group(trial.architecture), {})[key] = trial
            else:
                self._keep(key, None)
        for group in groups.values():
            self._check_time()
            engine = create_engine(next(iter(group.values())).architecture, self._device, 1)
            if not isinstance(engine, CommitteeEngine):  # 'auto' has found the GPU unusable for this model
                side_by_side(self._run_alone, group, self._threads)
                continue
            models = fitted_together([trial.trainer(engine) for trial in group.values()])
            for (key, trial), model in zip(group.items(), models, strict=True):
                self._keep(key, trial.residuals(model, engine) if model else None)

    def _prepared(self, key: _Key) -> _Trial | None:
        """Returns None for a model that would have more neighbours than GPUMD can hold."""
        candidate, held = key[0], set(self.folds[key[1]])
        train = [frame for index, frame in enumerate(self.frames) if index not in held]
        inputs = self.inputs.choosing(candidate.keywords, candidate.from_prior, train)
        settings, architecture = with_defaults(inputs.settings, train), inputs.architecture
        changes = {"epoch": self.epochs(candidate), "seed": settings.seed + candidate.member, "patience": 0}
        parts = (train, [self.frames[index] for index in sorted(held)])
        sets = [LabelledSet(architecture, frames, "float32") for frames in parts]
        if 1.5 * max(data.pairs.most_neighbors[0] for data in sets) > most_gpumd_neighbors(architecture):
            return None
        return _Trial(settings.model_copy(update=changes), architecture, inputs.model, *sets)

    def _check_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise OutOfSearchTime

    def _keep(self, key: _Key, residuals: Values | None) -> None:
        self._residuals[key] = residuals
        self._tell(len(self))
