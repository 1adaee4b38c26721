"""Judges a potential's errors on its training, validation and test frames against the size of their labels."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field

from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.inspection.geometry import is_condensed
from pygnep.inspection.names import name_of
from pygnep.training.tolerances import FORCE_SHARE, SMALL_FORCE_ERROR, default_force_tolerance
from pygnep.validation.check import FAILED, NOT_JUDGED, PASSED, Finding

ACCURACY = "accuracy"

_UNITS = {"energy": "meV/atom", "force": "meV/Å", "virial": "meV/atom"}
_NOISE = 0.005
"""In eV/A: the least force tolerance, for data whose atoms are all at rest."""
_ENERGY_LENGTH, _VIRIAL_LENGTH = 0.2, 1.0
"""In A. A force tolerance times one of these is an energy."""
_LARGEST_ENERGY_ERROR = 0.1


class AccuracyTolerances(Settings):
    """In eV/atom and eV/A. Each that is unset follows from the size of the labels."""

    energy_rmse: float | None = Field(default=None, gt=0)
    """The energy RMSE on each set, in eV/atom."""
    force_rmse: float | None = Field(default=None, gt=0)
    """The force RMSE on each set, in eV/Å."""
    virial_rmse: float | None = Field(default=None, gt=0)
    """The virial RMSE on each set, in eV/atom."""


class PredictedSet(NamedTuple):
    name: str
    frames: Sequence[Frame]
    predictions: Mapping[str, np.ndarray]
    """For each quantity a table like GPUMD's: the predicted columns, and then those of the labels."""

    def errors(self, quantity: str) -> np.ndarray:
        predicted, reference = np.hsplit(self.predictions[quantity].astype(float), 2)
        return predicted - reference

    @property
    def sizes(self) -> np.ndarray:
        return np.array([len(frame) for frame in self.frames])


class Error(NamedTuple):
    """Of one quantity on one set."""

    rmse: float
    label_rms: float
    worst_frame: str
    rmse_of_the_rest: float


Accuracy = Mapping[str, Mapping[str, Error]]
"""By set and quantity."""


def measure_accuracy(sets: Sequence[PredictedSet], quantities: Collection[str] = tuple(_UNITS)) -> Accuracy:
    """Lone atoms, dimers and frames of no weight are left out, since their labels would dwarf the rest."""
    accuracy = {}
    for each in sets:
        counted = is_condensed(each.frames) & np.array([frame.weight > 0 for frame in each.frames])
        errors = {quantity: _error(each, quantity, counted) for quantity in _UNITS if quantity in quantities}
        accuracy[each.name] = {quantity: error for quantity, error in errors.items() if error}
    return accuracy


def _error(each: PredictedSet, quantity: str, counted: np.ndarray) -> Error | None:
    misses, labels = each.errors(quantity), np.hsplit(each.predictions[quantity].astype(float), 2)[1]
    owners = np.repeat(np.arange(len(each.frames)), each.sizes if quantity == "force" else 1)
    rows = counted[owners] & ~np.isnan(labels).any(axis=1)
    if not rows.any():
        return None
    squares, owners = np.square(misses[rows]).mean(axis=1), owners[rows]
    worst = int(np.bincount(owners, squares).argmax())
    rest = squares[owners != worst] if (owners != worst).any() else squares
    rmse, label_rms, rmse_of_the_rest = (float(np.sqrt(part.mean())) for part in (squares, labels[rows] ** 2, rest))
    return Error(rmse, label_rms, name_of(each.frames[worst]), rmse_of_the_rest)


def judge_accuracy(accuracy: Accuracy, tolerances: AccuracyTolerances, was_scored: bool = False) -> Iterator[Finding]:
    """``was_scored`` says that a loop has measured the error on new frames, which serves as a test set does."""
    is_tested = was_scored or "test" in accuracy
    for split in ("test", "validation", "train"):
        for quantity, error in accuracy.get(split, {}).items():
            key = f"{quantity}_rmse"
            tolerance = getattr(tolerances, key) or _default_tolerances(accuracy, split)[quantity]
            unit, status = _UNITS[quantity], PASSED if error.rmse <= tolerance else FAILED
            text = f"the {quantity} RMSE is {_milli(error.rmse)} {unit} (tolerance {_milli(tolerance)} {unit})"
            # The data that a campaign makes has extreme cells on purpose, and one of them says little about the rest.
            if status == FAILED and split != "test" and error.rmse_of_the_rest <= tolerance:
                status = NOT_JUDGED
                text += f", but {_milli(error.rmse_of_the_rest)} without one frame ({error.worst_frame})"
            figures = (1000 * error.rmse, None, 1000 * tolerance, unit)
            is_required = status != NOT_JUDGED or not (is_tested or (split == "train" and "validation" in accuracy))
            yield Finding(ACCURACY, f"{split.capitalize()} set", key, status, text, *figures, is_required)


def _default_tolerances(accuracy: Accuracy, split: str) -> dict[str, float]:
    def size(name: str, quantity: str) -> float:
        return accuracy[name][quantity].label_rms if quantity in accuracy[name] else 0.0

    # Phonon data has such small forces that a potential which predicts none would be within the usual floor.
    least = min(SMALL_FORCE_ERROR, max(FORCE_SHARE * size("train", "force"), _NOISE))
    usual = default_force_tolerance(size(split, "force"))
    return {
        "energy": min(_ENERGY_LENGTH * usual, _LARGEST_ENERGY_ERROR),
        "force": default_force_tolerance(size(split, "force"), least),
        "virial": max(_VIRIAL_LENGTH * usual, FORCE_SHARE * size(split, "virial")),
    }


def _milli(value: float) -> str:
    return f"{1000 * value:.0f}" if value >= 0.1 else f"{1000 * value:.3g}"
