"""``refit`` and ``teachers``: what the last fit starts from, and is fitted to, once every choice has been made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from pygnep.backends.choice import create_engine
from pygnep.backends.interface import Engine
from pygnep.errors import DivergedError
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.training.defaults import rate_from_scratch, with_defaults
from pygnep.training.fitting import fitted, side_by_side, values_of, work_of_epoch
from pygnep.training.inputs import Inputs
from pygnep.training.labelled import LabelledSet
from pygnep.training.phonon_data import is_phonon_data
from pygnep.training.settings import TrainSettings
from pygnep.training.soundness import require_alive
from pygnep.training.trainer import Trainer, score_of
from pygnep.training.unlabelled import labelled_by, structures_near

_REFIT_EPOCHS, _REFIT_RATE = 0.3, 0.5
"""As shares of those of a fit from scratch."""
_MADE_FOR_EACH_ATOM, _MADE_ATOMS = 25, (15_000, 60_000)
_MOST_ATOMS = 200_000
"""Beside more real atoms than this, the made ones would hardly count."""
_LESSON_PASSES = 12
_REAL_SHARE = 0.3
"""Real frames are repeated until they make up this much of what a student sees."""


@dataclass(frozen=True)
class Refit:
    settings: TrainSettings
    start: Model
    """It has not seen the validation frames, so the validation errors are its."""
    frames: list[Frame]
    summary: dict[str, Any]


def plan_refit(inputs: Inputs, engine: Engine, threads: int, tell: Callable[[str], None]) -> Refit:
    assert inputs.model is not None
    train, held = inputs.frames["train"], inputs.frames.get("validation", [])
    settings, everything = inputs.settings, [*train, *held]
    plain = Refit(_going_on(settings, everything), inputs.model, everything, {"validation_of": "initial_model"})
    atoms = sum(map(len, train))
    # Teachers that have seen only phonon data know nothing of the strained and heated structures of a lesson.
    if not (inputs.teachers and held) or atoms > _MOST_ATOMS or is_phonon_data(train):
        return plain

    tell("making structures for the student")
    rng = np.random.default_rng([settings.seed, 2])
    # A fit that was asked to be short gets a small lesson too.
    wanted = int(min(np.clip(_MADE_FOR_EACH_ATOM * atoms, *_MADE_ATOMS), with_defaults(settings, train).epoch * atoms))
    structures = structures_near(train, inputs.model, wanted, rng, threads)
    lesson = _with_real(train, made := labelled_by(inputs.teachers, structures, threads))
    tell("fitting a student without the validation frames")
    rivals = [_score(settings, teacher, held) for teacher in inputs.teachers]
    try:
        student = _fit(_studying(settings, train, lesson), inputs.model, lesson, engine)
    except DivergedError:
        student = None
    score = _score(settings, student, held) if student else None
    # The best teacher owes part of its lead to the luck of these very frames, so the middle one is the fair rival.
    facts = {"teachers": len(rivals), "score": score, "teachers_score": median(rivals), "made_frames": len(made)}
    if student is None or score is None or not score < median(rivals):
        return replace(plain, summary=plain.summary | {"student": facts | {"kept": False}})

    tell("showing the validation frames to the teachers")
    each = max(1, threads // len(inputs.teachers))

    def informed(teacher: Model) -> Model:
        try:
            return _fit(plain.settings, teacher, everything, create_engine(teacher.architecture, "cpu", each))
        except DivergedError:
            return teacher

    teachers = side_by_side(informed, inputs.teachers, threads)
    structures += structures_near(held, teachers[0], round(wanted * len(held) / len(train)), rng, threads)
    lesson = _with_real(everything, made := labelled_by(teachers, structures, threads))
    summary = {"validation_of": "student", "student": facts | {"kept": True, "made_frames": len(made)}}
    return Refit(_studying(settings, everything, lesson), student, lesson, summary)


def _going_on(settings: TrainSettings, frames: Sequence[Frame]) -> TrainSettings:
    """For a model that knows most of these frames already."""
    usual = with_defaults(settings, frames)
    changes = {
        "epoch": max(1, round(_REFIT_EPOCHS * usual.epoch)),
        "start_lr": _REFIT_RATE * rate_from_scratch(settings),
    }
    return usual.model_copy(update=changes | {"patience": 0})


def _studying(settings: TrainSettings, real: Sequence[Frame], lesson: Sequence[Frame]) -> TrainSettings:
    """Enough passes to learn the made frames, but never more than the teachers had, nor less than half their work."""
    member, usual = with_defaults(settings, real), with_defaults(settings, lesson)
    half = 0.5 * member.epoch * work_of_epoch(member, real) / work_of_epoch(usual, lesson)
    epochs = min(max(_LESSON_PASSES, round(half)), member.epoch)
    return usual.model_copy(
        update={"epoch": epochs, "start_lr": _REFIT_RATE * rate_from_scratch(settings), "patience": 0}
    )


def _with_real(real: Sequence[Frame], made: Sequence[Frame]) -> list[Frame]:
    repeats = _REAL_SHARE / (1 - _REAL_SHARE) * sum(map(len, made)) / sum(map(len, real))
    return [*real] * max(1, round(repeats)) + [*made]


def _fit(settings: TrainSettings, start: Model, frames: Sequence[Frame], engine: Engine) -> Model:
    data = LabelledSet(start.architecture, frames, engine.precision)
    model = fitted(Trainer(settings, start.architecture, engine, {"train": data}, start))
    require_alive(settings, model, data, data.errors(values_of(model, engine, data)))
    return model


def _score(settings: TrainSettings, model: Model, frames: Sequence[Frame]) -> float:
    engine = create_engine(model.architecture, "cpu", 1)
    data = LabelledSet(model.architecture, frames, engine.precision)
    return score_of(settings, data.errors(values_of(model, engine, data)))
