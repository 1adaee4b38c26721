"""How far the mean curves of a trajectory stray from the truth, as windows of the potential's own run show it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_DRAWS = 200
# Windows this many memories long show about nine tenths of the scatter that a far longer average has.
_MEMORIES = 2
_FEWEST_WINDOWS, _MOST_WINDOWS = 4, 20


@dataclass(frozen=True)
class Piece:
    """A piece is a stretch of MD that is independent of any other."""

    frames: int
    atoms: int
    interval: float = 1.0
    """Between its frames, in frames of the run."""


@dataclass(frozen=True)
class Scatter:
    curves: np.ndarray
    """Of the run, as (frame, pair, bin)."""
    atoms: int
    memory: float
    """In frames: how long the atoms take to change their neighbours."""

    @property
    def _independent(self) -> float:
        """The number of frames beyond which the variance of a mean falls as one over its length."""
        return max(_MEMORIES * self.memory, len(self.curves) / _MOST_WINDOWS, 1)

    @property
    def _window(self) -> int:
        return max(1, int(min(self._independent, len(self.curves) / _FEWEST_WINDOWS)))

    @property
    def degrees_of_freedom(self) -> float:
        """Returns those of a variance from overlapping windows, which is worth half as much again as from blocks."""
        return 1.5 * (len(self.curves) / self._window - 1)

    def draws(self, pieces: Sequence[Piece], rng: np.random.Generator) -> np.ndarray:
        """Errors that the mean over all frames of these pieces might have, as (draw, pair, bin)."""
        total = sum(piece.frames for piece in pieces)
        errors = np.zeros((_DRAWS, *self.curves.shape[1:]))
        for piece in pieces:
            errors += piece.frames / total * rng.permutation(self._errors(piece))
        return errors

    def _errors(self, piece: Piece) -> np.ndarray:
        """Returns the errors of windows sampled like the piece, scaled to its atoms and any greater length."""
        stride = int(np.clip(piece.interval, 1, self._window))
        samples = float(np.clip(piece.frames * piece.interval / stride, 1, piece.frames))
        taken = min(int(samples), self._window // stride)
        span = (taken - 1) * stride + 1
        starts = np.linspace(0, len(self.curves) - span, _DRAWS).round().astype(int)
        windows = sum(self.curves[starts + stride * index] for index in range(taken)) / taken
        # A run that is too short for proper windows gets no credit for what longer ones would have averaged out.
        repeats = max(1, samples / max(1, self._independent / stride))
        # The run's mean is not the truth: it leans towards each of its windows.
        variance = self.atoms / piece.atoms / repeats / (1 - span / len(self.curves))
        return np.sqrt(variance) * (windows - self.curves.mean(axis=0))
