"""These functions say whether a fit has learnt enough to be called a potential."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pygnep.backends.choice import create_engine
from pygnep.backends.predict import Evaluator
from pygnep.errors import DivergedError
from pygnep.frames import Frame
from pygnep.inspection.geometry import is_condensed
from pygnep.model import Model
from pygnep.training.fitting import measured
from pygnep.training.labelled import Errors, LabelledSet, Values
from pygnep.training.loss import batches_per_epoch
from pygnep.training.phonon_data import rms_force
from pygnep.training.settings import TrainSettings
from pygnep.training.start import sample_of
from pygnep.training.trainer import score_of

_DEAD_SLOPE, _POOR_SLOPE = 0.02, 0.1
"""Sound fits can have slopes nearly as low, so a slope only counts where the errors show a useless model too."""
_WIDEST_SPAN = 30
"""Rounds of training widen the inputs' span to between 2 and 10. Warm starts from spans of some hundreds often fail."""
_USELESS, _ROUNDING = 0.8, 1e-4
_MOST_UNEXPLAINED = 0.5
_NEGLIGIBLE_SCORE, _NEGLIGIBLE_FORCE = 0.005, 0.05
"""Labels this small may be all noise, so such errors prove nothing."""
_TRIAL_EPOCHS, _TRIAL_STEPS = 3, {"soap": 100, "adam": 1000}


class UnlearntError(DivergedError):
    """A fit ran to its end, with live neurons, and still misses most of what its frames have to teach."""

    cause = "failed"


def mean_slope(model: Model, frames: Sequence[Frame]) -> float:
    """Returns the mean slope of the neurons' tanh on these frames: 1 where they are linear, and 0 where saturated."""
    architecture, frames = model.architecture, sample_of(frames)
    hidden, slopes = architecture.blocks(model.parameters).hidden, []
    described = Evaluator(model, create_engine(architecture, "cpu", 1)).describe(frames)
    for frame, inputs in zip(frames, described, strict=True):
        types = architecture.types_of(frame.numbers, frame.origin)
        for index in np.unique(types):
            slopes.append(1 - np.tanh(inputs[types == index] @ hidden[index, :-1] - hidden[index, -1]) ** 2)
    return float(np.concatenate(slopes).mean())


def is_dead(settings: TrainSettings, model: Model, data: LabelledSet, errors: Errors) -> bool:
    """Says whether the networks add next to nothing to the fixed terms, because their neurons are saturated."""
    nothing = data.zero_prediction()
    without = data.errors(data.total(nothing, data.refit_offsets(nothing, model.offsets, np.ones(len(data.frames)))))
    is_useless = not score_of(settings, errors) <= max(_USELESS * score_of(settings, without), _ROUNDING)
    return is_useless and not mean_slope(model, data.frames) > _DEAD_SLOPE


def is_saturated_by(model: Model, frames: Sequence[Frame]) -> bool:
    """Says whether a model is a worse start for these frames than random weights, as they saturate its neurons.

    They may do so at once, or within the first steps. A model's inputs are scaled to span 1 on the frames that it began
    with, and a step moves a neuron in proportion to that span, which one close pair can widen a thousandfold.
    """
    evaluator = Evaluator(model, create_engine(model.architecture, "cpu", 1))
    extremes = [limit(inputs, axis=0) for inputs in evaluator.describe(frames) for limit in (np.min, np.max)]
    if not np.ptp(extremes, axis=0).max() < _WIDEST_SPAN:
        return True
    if mean_slope(model, frames) > _POOR_SLOPE:
        return False
    sample, errors = measured(model, sample_of(frames))
    return (errors["force_rmse"] or 0) > _USELESS * rms_force(sample.frames)


def is_trial_run(settings: TrainSettings, frames: int) -> bool:
    """Says whether so few steps were asked for that no fit could be expected to learn much."""
    steps = settings.epoch * batches_per_epoch(settings, frames)
    return settings.epoch <= _TRIAL_EPOCHS or steps <= _TRIAL_STEPS[settings.optimizer]


def shortfall(settings: TrainSettings, model: Model, data: LabelledSet, errors: Errors) -> str | None:
    """Compares the training errors with those of no potential at all, and describes them if they are not far lower.

    So that a few violent frames cannot decide, the MAEs must show it too, and so must the condensed frames alone.
    """
    if not (missed := _missed(settings, data, errors)):
        return None
    condensed = list(compress(data.frames, is_condensed(data.frames)))
    if len(condensed) in (0, len(data.frames)):
        return missed
    return _missed(settings, *measured(model, condensed))


def _missed(settings: TrainSettings, data: LabelledSet, errors: Errors) -> str | None:
    energies = data.composition @ np.linalg.lstsq(data.composition, data.reference.energy, rcond=1e-9)[0]
    blank = data.errors(Values(energies, np.zeros_like(data.reference.forces), np.zeros_like(data.reference.virial)))

    def is_unlearnt(kind: str) -> bool:
        ours, theirs = (
            {f"{label}_rmse": each[f"{label}_{kind}"] for label in ("energy", "force", "virial")}
            for each in (errors, blank)
        )
        force = (ours["force_rmse"] or 0) if settings.lambda_f else 0
        if force > max(_MOST_UNEXPLAINED * (theirs["force_rmse"] or 0), _NEGLIGIBLE_FORCE):
            return True
        return not score_of(settings, ours) <= max(_MOST_UNEXPLAINED * score_of(settings, theirs), _NEGLIGIBLE_SCORE)

    if not (is_unlearnt("rmse") and is_unlearnt("mae")):
        return None
    units = {"energy": "meV/atom", "force": "meV/A", "virial": "meV/atom"}
    return ", ".join(
        f"{label} {1e3 * ours:.1f} {unit} of {1e3 * (blank[f'{label}_rmse'] or 0):.1f}"
        for label, unit in units.items()
        if (ours := errors[f"{label}_rmse"]) is not None
    )


def require_alive(settings: TrainSettings, model: Model, data: LabelledSet, errors: Errors) -> None:
    """Raises DivergedError for a fit whose neurons are saturated."""
    if is_dead(settings, model, data, errors):
        start = ", or remove initial_model" if settings.initial_model else ""
        raise DivergedError(
            f"Training died: the neurons are saturated, so the networks give no force. Set start_lr below "
            f"{settings.start_lr:g}{start}, and look for bad frames with 'pygnep inspect train.xyz'."
        )


def unlearnt_error(settings: TrainSettings, missed: str, best_epoch: int) -> UnlearntError:
    """Returns the failure for a fit with the ``shortfall`` that is given."""
    if best_epoch < settings.epoch / 2:
        fix = (
            f"Epoch {best_epoch} was kept, since the validation error rose after it. Check that the validation frames "
            "are labelled like the others."
        )
    else:
        culprits = "initial_model, " if settings.initial_model else ""
        fix = (
            "Look for labels that do not belong to their structures with 'pygnep inspect train.xyz'. If there are "
            f"none, raise epoch, or remove {culprits}start_lr and the keywords that shrink the model."
        )
    return UnlearntError(
        f"The fit has learnt little. Its training RMSEs, against those of no potential at all, are: {missed}. {fix}"
    )
