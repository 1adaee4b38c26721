"""Trains a committee's members or a search's trials in lockstep, so that the same launches on a GPU serve them all."""

import time
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

from pygnep.backends.interface import CommitteeEngine, Prediction
from pygnep.errors import DivergedError
from pygnep.model import Architecture, Model
from pygnep.training.trainer import Attempt, Trainer


def lockstep_group(architecture: Architecture) -> Hashable:
    """Returns a key that is the same for all the architectures that one ``CommitteeEngine`` can train."""
    return replace(architecture, cutoff_radial=(), cutoff_angular=(), zbl=None)


def fitted_together(trainers: Sequence[Trainer]) -> list[Model | None]:
    """Returns the model that each trainer ends with, or None for one that diverges for good."""
    running = list(trainers)
    while epochs := {trainer: trainer.epoch for trainer in running if not trainer.finished}:
        with suppress(DivergedError):
            run_epoch_together(running)
        running = [trainer for trainer, epoch in epochs.items() if trainer.epoch > epoch]
    return [trainer.model() if trainer.finished else None for trainer in trainers]


def run_epoch_together(trainers: Sequence[Trainer]) -> None:
    """Advances each trainer that has not finished by one epoch, with the results that its ``run_epoch`` would give.

    The trainers share one engine. If one diverges for good, its DivergedError is raised once the others have had their
    epoch.
    """
    waiting = [trainer for trainer in trainers if not trainer.finished]
    if any(trainer.engine is not waiting[0].engine for trainer in waiting):
        raise ValueError("Trainers that run together must share one engine.")
    started, failures = time.perf_counter(), []
    while waiting:
        engine, repeating = waiting[0].engine, []
        attempts = _attempt_together(engine, waiting) if isinstance(engine, CommitteeEngine) else {}
        for trainer in waiting:
            try:
                if trainer not in attempts:
                    trainer.run_epoch()
                elif not trainer.end_epoch(*attempts[trainer], started):
                    repeating.append(trainer)
            except DivergedError as failure:
                failures.append(failure)
        waiting = repeating
    if failures:
        raise failures[0]


def _attempt_together(
    engine: CommitteeEngine, trainers: Sequence[Trainer]
) -> dict[Trainer, tuple[Attempt, dict[str, Prediction]]]:
    attempts = {trainer: trainer.begin_epoch() for trainer in trainers}
    requests = [
        (trainer.loaded["train"], trainer.weights, attempt.batches, attempt.squared_errors)
        for trainer, attempt in attempts.items()
    ]
    for gradients in engine.gradients_together(requests):
        with engine.updating_together():
            for (trainer, attempt), gradient in zip(attempts.items(), gradients, strict=True):
                if gradient is not None:
                    trainer.step(attempt, gradient)

    predictions: dict[Trainer, dict[str, Prediction]] = {trainer: {} for trainer in trainers}
    for name in dict.fromkeys(name for attempt in attempts.values() for name in attempt.watched):
        watching = [trainer for trainer in trainers if name in attempts[trainer].watched]
        found = engine.predict_together([(trainer.loaded[name], trainer.weights) for trainer in watching])
        for trainer, prediction in zip(watching, found, strict=True):
            predictions[trainer][name] = prediction
    return {trainer: (attempts[trainer], predictions[trainer]) for trainer in trainers}
