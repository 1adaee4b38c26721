"""The refit trains on the validation frames too, once every choice is made, and may distil a committee."""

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
from pygnep.training.fitting import fitted, measured, side_by_side, values_of, work_of_epoch
from pygnep.training.inputs import Inputs
from pygnep.training.labelled import LabelledSet
from pygnep.training.phonon_data import is_phonon_data, rms_force
from pygnep.training.search.space import COLD_FORCE
from pygnep.training.settings import TrainSettings
from pygnep.training.soundness import require_alive
from pygnep.training.trainer import Trainer, score_of
from pygnep.training.unlabelled import labelled_by, structures_near

_REFIT_EPOCHS, _REFIT_RATE = 0.3, 0.5
"""These are shares of the epochs and the learning rate of a fit from scratch."""
_SYNTHETIC_PER_ATOM, _SYNTHETIC_ATOMS = 25, (15_000, 60_000)
_MOST_ATOMS = 200_000
"""Beside more real atoms than this, the synthetic ones would hardly count."""
_FEWEST_STUDENT_EPOCHS = 12


@dataclass(frozen=True)
class _Manner:
    plain_length: float
    """A refit without a student has this share of a member's epochs."""
    student_work: float
    """A student has at least this share of a member's work."""
    student_rate: float
    """A student, and its teachers' refits, have this share of the learning rate of a fit from scratch."""
    real_share: float
    """Real frames are repeated until they make up this much of what a student sees."""
    boost: float
    """A student with few epochs needs this much more of a boost to match its teachers in energy."""
    coldest_source: float
    """Structures are made near frames with a larger RMS force than this, in eV/angstrom."""


_USUAL = _Manner(
    plain_length=_REFIT_EPOCHS, student_work=0.5, student_rate=0.2, real_share=0.3, boost=5, coldest_source=-1
)
_PRECISE = _Manner(
    plain_length=1.5, student_work=1.5, student_rate=0.5, real_share=0.5, boost=1, coldest_source=COLD_FORCE
)
"""Cold frames gain from every step, and from no teacher: made ones would blur the real ones."""


def _manner(settings: TrainSettings) -> _Manner:
    return _PRECISE if settings.weight_by_force else _USUAL


@dataclass(frozen=True)
class Refit:
    settings: TrainSettings
    start: Model
    """The refit starts from this model. It has not seen the validation frames, so it gives the validation errors."""
    frames: list[Frame]
    summary: dict[str, Any]


def plan_refit(inputs: Inputs, engine: Engine, threads: int, tell: Callable[[str], None]) -> Refit:
    assert inputs.model is not None
    train, held = inputs.frames["train"], inputs.frames.get("validation", [])
    settings, everything = inputs.settings, [*train, *held]
    length = _manner(settings).plain_length
    plain = Refit(
        _continued(settings, everything, length, _REFIT_RATE),
        inputs.model,
        everything,
        {"validation_of": "initial_model"},
    )
    atoms = sum(map(len, train))
    # Teachers that have seen only phonon data know nothing of the strained and heated structures made here.
    if not (inputs.teachers and held) or atoms > _MOST_ATOMS or is_phonon_data(train):
        return plain

    tell("making structures for the student")
    rng = np.random.default_rng([settings.seed, 2])
    # A fit that was asked to be short gets few synthetic frames too.
    most = with_defaults(settings, train).epoch * atoms
    wanted = int(min(np.clip(_SYNTHETIC_PER_ATOM * atoms, *_SYNTHETIC_ATOMS), most))
    structures = structures_near(_sources(settings, train), inputs.model, wanted, rng, threads)
    distillation_set = _with_real(settings, train, synthetic := labelled_by(inputs.teachers, structures, threads))
    tell("fitting a student without the validation frames")
    try:
        student = _fit(_student_settings(settings, train, distillation_set), inputs.model, distillation_set, engine)
    except DivergedError:
        student = None
    score = score_of(settings, measured(student, held)[1]) if student else None
    # The best teacher owes part of its lead to the luck of these very frames, so the student must beat the median.
    to_beat = median(score_of(settings, measured(teacher, held)[1]) for teacher in inputs.teachers)
    facts = {"teachers": len(inputs.teachers), "score": score, "teachers_score": to_beat, "made_frames": len(synthetic)}
    if student is None or score is None or not score < to_beat:
        return replace(plain, summary=plain.summary | {"student": facts | {"kept": False}})

    tell("showing the validation frames to the teachers")
    each = max(1, threads // len(inputs.teachers))
    brief = _continued(settings, everything, _REFIT_EPOCHS, _manner(settings).student_rate)

    def refitted(teacher: Model) -> Model:
        try:
            return _fit(brief, teacher, everything, create_engine(teacher.architecture, "cpu", each))
        except DivergedError:
            return teacher

    teachers = side_by_side(refitted, inputs.teachers, threads)
    more = round(wanted * len(held) / len(train))
    structures += structures_near(_sources(settings, held), teachers[0], more, rng, threads)
    distillation_set = _with_real(settings, everything, synthetic := labelled_by(teachers, structures, threads))
    summary = {"validation_of": "student", "student": facts | {"kept": True, "made_frames": len(synthetic)}}
    return Refit(_student_settings(settings, everything, distillation_set), student, distillation_set, summary)


def _continued(settings: TrainSettings, frames: Sequence[Frame], length: float, rate: float) -> TrainSettings:
    """Returns the settings for a model that has been trained on most of these frames already."""
    usual = with_defaults(settings, frames)
    changes = {
        "epoch": max(1, round(length * usual.epoch)),
        "start_lr": rate * rate_from_scratch(settings),
    }
    return usual.model_copy(update=changes | {"patience": 0})


def _student_settings(settings: TrainSettings, real: Sequence[Frame], mixed: Sequence[Frame]) -> TrainSettings:
    """Returns a student's settings: no more epochs than a member had, and at least half of a member's work."""
    member, usual = with_defaults(settings, real), with_defaults(settings, mixed)
    work = _manner(settings).student_work * member.epoch * work_of_epoch(member, real)
    epochs = min(max(_FEWEST_STUDENT_EPOCHS, round(work / work_of_epoch(usual, mixed))), member.epoch)
    changes = {"epoch": epochs, "start_lr": _manner(settings).student_rate * rate_from_scratch(settings), "patience": 0}
    energy, virial = settings.final_boost
    if energy > 1:
        energy *= _manner(settings).boost
    return usual.model_copy(update=changes | {"final_boost": (energy, virial), "element_decay": 0.0})


def _sources(settings: TrainSettings, frames: Sequence[Frame]) -> Sequence[Frame]:
    return [frame for frame in frames if rms_force([frame]) > _manner(settings).coldest_source] or frames


def _with_real(settings: TrainSettings, real: Sequence[Frame], synthetic: Sequence[Frame]) -> list[Frame]:
    share = _manner(settings).real_share
    repeats = share / (1 - share) * sum(map(len, synthetic)) / sum(map(len, real))
    return [*real] * max(1, round(repeats)) + [*synthetic]


def _fit(settings: TrainSettings, start: Model, frames: Sequence[Frame], engine: Engine) -> Model:
    data = LabelledSet(start.architecture, frames, engine.precision)
    model = fitted(Trainer(settings, start.architecture, engine, {"train": data}, start))
    require_alive(settings, model, data, data.errors(values_of(model, engine, data)))
    return model
