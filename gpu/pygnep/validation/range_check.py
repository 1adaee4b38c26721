"""Holds the structures behind a potential's properties against the range of its training data."""

from pathlib import Path
from typing import Any

from pygnep.extrapolation import NoRangeError, TrainingRange, read_range
from pygnep.model import Model
from pygnep.simulation.doubts import Doubts, unchecked
from pygnep.validation.tasks import Results

_MOST_FRAMES = 40


class RangeCheck:
    """This checks nothing unless a range lies beside ``path``, which is the file of ``model``."""

    def __init__(self, path: Path | None, model: Model, threads: int | None) -> None:
        self._doubts, self._missing = Doubts(), "Nothing was checked against the training data."
        self._known: TrainingRange | None = None
        try:
            self._known = read_range(path, model, threads) if path else None
        except NoRangeError as error:
            self._missing = str(error)

    def warnings(self, title: str, runs: Results) -> list[str]:
        """Checks an even sample of the relaxed structures, single points and MD frames behind one property."""
        if self._known is None:
            return []
        frames = [
            (name, frame) for name, run in runs.items() for frame in (*run.structures("points"), *run.structures())
        ]
        own = Doubts()
        for name, frame in frames[:: 1 + len(frames) // _MOST_FRAMES]:
            found = self._known.assess(frame)
            for doubts in (own, self._doubts):
                doubts.add(frame, found, f"'{name}'")
        if own.first is None:
            return []
        return [
            f"{title} cannot be trusted: {own.doubtful_frames} of {own.frames} structures checked lie outside the "
            f"training data. The first is {own.first_in_words()}."
        ]

    def as_dict(self) -> dict[str, Any]:
        return self._doubts.as_dict() if self._known else unchecked(self._missing)
