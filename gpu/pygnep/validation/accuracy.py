"""Judges a potential's errors on its training, validation and test frames against the size of their labels."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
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

UNITS = {"energy": "meV/atom", "force": "meV/Å", "virial": "meV/atom"}
_NOISE = 0.005
"""In eV/A: the least force tolerance, for data whose atoms are all at rest."""
_ENERGY_LENGTH, _VIRIAL_LENGTH = 0.2, 1.0
"""In A. A force tolerance times one of these is an energy."""
_LARGEST_ENERGY_ERROR = 0.1


class AccuracyTolerances(Settings):
    """Each of these tolerances that is unset follows from the size of the labels."""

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
    """The error of one quantity on one set."""

    rmse: float
    label_rms: float
    worst_frame: str
    rmse_of_the_rest: float


Accuracy = Mapping[str, Mapping[str, Error]]
"""This holds the errors by set and quantity."""


def measure_accuracy(sets: Sequence[PredictedSet], quantities: Collection[str] = tuple(UNITS)) -> Accuracy:
    """Lone atoms, dimers and frames of no weight are left out, since their labels would dwarf the rest."""
    accuracy = {}
    for each in sets:
        counted = is_condensed(each.frames) & np.array([frame.weight > 0 for frame in each.frames])
        errors = {quantity: _error(each, quantity, counted) for quantity in UNITS if quantity in quantities}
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
    # Phonon data has such small forces that a potential which predicts none would be within the usual floor.
    trained = accuracy.get("train", {}).get("force")
    least = min(SMALL_FORCE_ERROR, max(FORCE_SHARE * (trained.label_rms if trained else 0), _NOISE))
    for split in ("test", "validation", "train"):
        errors = accuracy.get(split, {})
        defaults = default_tolerances({quantity: error.label_rms for quantity, error in errors.items()}, least)
        for quantity, error in errors.items():
            tolerance = getattr(tolerances, f"{quantity}_rmse") or defaults[quantity]
            found = rmse_finding(ACCURACY, f"{split.capitalize()} set", quantity, error.rmse, tolerance)
            # The data that a campaign makes has extreme cells on purpose, and one of them says little about the rest.
            if found.status == FAILED and split != "test" and error.rmse_of_the_rest <= tolerance:
                text = f"{found.text}, but {_milli(error.rmse_of_the_rest)} without one frame ({error.worst_frame})"
                is_required = not (is_tested or (split == "train" and "validation" in accuracy))
                found = replace(found, status=NOT_JUDGED, text=text, required=is_required)
            yield found


def rmse_finding(kind: str, subject: str, quantity: str, rmse: float, tolerance: float) -> Finding:
    """Returns the finding on the RMSE of the energy, force or virial, which is given in eV and Å."""
    unit, status = UNITS[quantity], PASSED if rmse <= tolerance else FAILED
    text = f"the {quantity} RMSE is {_milli(rmse)} {unit} (tolerance {_milli(tolerance)} {unit})"
    return Finding(kind, subject, f"{quantity}_rmse", status, text, 1000 * rmse, None, 1000 * tolerance, unit)


def default_tolerances(
    label_rms: Mapping[str, float], least: float = SMALL_FORCE_ERROR, accepted: float = 0.0
) -> dict[str, float]:
    """Returns each quantity's tolerance for labels of that size.

    ``least`` is the floor of the force's tolerance, and ``accepted`` is a force error that the user has accepted.
    """
    forces = label_rms.get("force", 0.0)
    usual = max(default_force_tolerance(forces), accepted)
    return {
        "energy": max(min(_ENERGY_LENGTH * usual, _LARGEST_ENERGY_ERROR), _ENERGY_LENGTH * accepted),
        "force": max(default_force_tolerance(forces, least), accepted),
        "virial": max(_VIRIAL_LENGTH * usual, FORCE_SHARE * label_rms.get("virial", 0.0)),
    }


def _milli(value: float) -> str:
    return f"{1000 * value:.0f}" if value >= 0.1 else f"{1000 * value:.3g}"
