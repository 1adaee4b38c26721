"""These functions complete the keywords that a user set, to a whole recipe and an architecture."""

from collections.abc import Mapping, Sequence
from typing import Any

from pygnep.formats.nep_txt import terms_of_flags
from pygnep.frames import Frame
from pygnep.model import Architecture, Zbl
from pygnep.training.phonon_data import force_emphasis, is_phonon_data
from pygnep.training.settings import ARCHITECTURE_KEYWORDS, TrainSettings

_FEWEST_BATCH_ATOMS, _MOST_BATCH_ATOMS = 128, 2000
_RATES = {"soap": 2e-2, "adam": 1e-2}
_FEWEST_BATCHES = 25
_STEPS = 20_000
_FEWEST_EPOCHS, _USUAL_EPOCHS, _MOST_EPOCHS = 10, 50, 400
_PRIOR_RATE_SHARE = 0.5
_MOST_PHONON_EPOCHS, _PHONON_RATE_SHARE = 2000, 0.5
_PHONON_CUTOFFS = (8.0, 5.0)
"""Force constants need the angles to second neighbours, which GPUMD's 4 angstrom hardly reaches."""


def tuned_defaults(settings: TrainSettings) -> dict[str, Any]:
    """Returns the tuned recipe's defaults that do not depend on the data."""
    optimizer = settings.optimizer if "optimizer" in settings.model_fields_set else "soap"
    # Fine-tuning takes smaller steps, so that less is forgotten.
    rate = _RATES[optimizer] / (4 if settings.initial_model else 1)
    if settings.weight_by_force:
        # The noise of large steps drowns small forces.
        rate /= 2
    defaults: dict[str, Any] = {"optimizer": optimizer, "start_lr": rate}
    if settings.loss_weighting == "paper":
        defaults |= {"lambda_e": 10.0, "lambda_f": 2.0, "lambda_v": 0.5, "huber": 0.1}
    return defaults


def rate_from_scratch(settings: TrainSettings) -> float:
    """Returns the learning rate that these keywords give when there is no initial model."""
    if settings.recipe == "paper" or "start_lr" in settings.model_fields_set:
        return settings.start_lr
    return tuned_defaults(settings.model_copy(update={"initial_model": None}))["start_lr"]


def for_model(settings: TrainSettings, chosen: Mapping[str, Any], is_prior: bool = False) -> dict[str, Any]:
    """Returns the ``chosen`` keywords for a fit that starts from a model, and so keeps that model's architecture."""
    keywords = {key: value for key, value in chosen.items() if key not in ARCHITECTURE_KEYWORDS}
    if settings.recipe == "tuned" and "start_lr" not in settings.model_fields_set:
        # A member that starts from its own earlier fit has nothing to forget, since all the old data is still there.
        rate = rate_from_scratch(settings.model_copy(update=keywords))
        keywords["start_lr"] = _PRIOR_RATE_SHARE * rate if is_prior else rate
    return keywords


def with_defaults(settings: TrainSettings, frames: Sequence[Frame]) -> TrainSettings:
    """Returns the settings with the recipe's defaults for these frames. The paper's are in ``TrainSettings``."""
    if settings.recipe == "paper":
        return settings
    given = settings.model_dump(exclude_unset=True)
    atoms = sum(map(len, frames))
    # A small set is limited by the number of steps. A large one is limited by their noise, so its batches grow, until
    # they fill a GPU. Beyond that it is seen less often.
    batch_atoms = min(max(_USUAL_EPOCHS * atoms / _STEPS, _FEWEST_BATCH_ATOMS), _MOST_BATCH_ATOMS)
    fewest_epochs = min(max(round(_STEPS * _MOST_BATCH_ATOMS / atoms), _FEWEST_EPOCHS), _USUAL_EPOCHS)
    batch = given.get("batch", max(1, min(round(batch_atoms / (atoms / len(frames))), len(frames) // _FEWEST_BATCHES)))
    defaults, emphasis = tuned_defaults(settings), force_emphasis(frames)
    if "lambda_f" in defaults:
        defaults["lambda_f"] = float(f"{defaults['lambda_f'] * emphasis**2:.2g}")
    most_epochs = _MOST_EPOCHS
    if emphasis > 1:
        most_epochs, defaults["start_lr"] = _MOST_PHONON_EPOCHS, _PHONON_RATE_SHARE * defaults["start_lr"]
    epochs = min(max(round(_STEPS * min(1, batch / len(frames))), fewest_epochs), most_epochs)
    return settings.model_copy(update=defaults | {"batch": batch, "epoch": epochs} | given)


def default_model(settings: TrainSettings, frames: Sequence[Frame]) -> dict[str, Any]:
    """Returns the keywords in which the model of a fit without a search departs from GPUMD's default one."""
    is_free = settings.recipe == "tuned" and "cutoff" not in settings.model_fields_set
    return {"cutoff": _PHONON_CUTOFFS} if is_free and is_phonon_data(frames) else {}


def architecture_of(settings: TrainSettings, elements: Sequence[str]) -> Architecture:
    cutoffs = settings.cutoff * (len(elements) if len(settings.cutoff) == 2 else 1)
    return Architecture(
        elements=tuple(elements),
        cutoff_radial=cutoffs[::2],
        cutoff_angular=cutoffs[1::2],
        n_max=(settings.n_max[0], settings.n_max[1]),
        basis_size=(settings.basis_size[0], settings.basis_size[1]),
        l_max=settings.l_max[0],
        neurons=settings.neuron,
        many_body=terms_of_flags(settings.l_max[1:]),
        zbl=Zbl(settings.zbl / 2, settings.zbl, settings.use_typewise_cutoff_zbl) if settings.zbl else None,
    )
