"""Evaluates several potentials on the same frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pygnep.active.calibration import force_errors
from pygnep.backends.choice import create_engine
from pygnep.backends.predict import Evaluator
from pygnep.extrapolation import force_deviation
from pygnep.frames import Frame
from pygnep.model import Model


@dataclass(frozen=True)
class CommitteePrediction:
    """This holds the first member's energy and forces for one frame, and each atom's deviation among all members."""

    energy: float
    forces: np.ndarray
    deviation: np.ndarray


class Committee:
    """A committee is several potentials, of which the first drives the MD and is the one whose errors count."""

    def __init__(self, models: Sequence[Model], device: str = "auto", threads: int | None = None) -> None:
        self.members = [Evaluator(model, create_engine(model.architecture, device, threads)) for model in models]

    def predict(self, frames: Sequence[Frame]) -> list[CommitteePrediction]:
        predictions = []
        for copies in zip(*(member.label(frames) for member in self.members), strict=True):
            forces = np.array([copy.forces for copy in copies], dtype=float)
            predictions.append(CommitteePrediction(copies[0].energy or 0.0, forces[0], force_deviation(forces)))
        return predictions


def deviations_and_errors(predictions: Sequence[CommitteePrediction], labelled: Sequence[Frame]) -> np.ndarray:
    """Returns a row of force deviations and a row of force errors, in eV/A, with a column for each atom."""
    columns = [np.empty((2, 0))]
    for prediction, frame in zip(predictions, labelled, strict=True):
        assert frame.forces is not None
        columns.append(np.array([prediction.deviation, force_errors(prediction.forces, frame.forces)]))
    return np.hstack(columns)
