"""Keeps the record of where a series of frames left the training data, and picks the cells to be labelled."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from pygnep.extrapolation import Assessment
from pygnep.frames import Frame
from pygnep.structures.cells import DOUBTFUL
from pygnep.structures.excerpts import excerpt
from pygnep.wording import counted, listed

_CELLS_IN_A_ROW = 20
"""After so many doubtful frames of a stage, ever fewer give a cell: as many more for each factor of e."""
_MOST_LISTED_ATOMS = 1000


class FirstDoubt(BaseModel):
    """This is the first doubtful frame. Its atoms are counted from 0, and the most doubtful comes first."""

    place: str
    step: int | None = None
    time: float | None = None
    count: int
    atoms: list[int]
    elements: list[str]


class Doubts(BaseModel):
    """This counts the frames that were checked and those that were doubtful."""

    frames: int = 0
    doubtful_frames: int = 0
    cells: int = 0
    first: FirstDoubt | None = None
    in_stage: dict[int, tuple[int, int]] = Field(default_factory=dict)
    """Each stage has its numbers of doubtful frames and of cells."""

    def add(self, frame: Frame, found: Assessment, place: str, stage: int = 0, **when: Any) -> bool:
        """Counts a frame, and returns whether a cell should be cut from it. ``place`` names it in messages."""
        self.frames += 1
        if not len(found.doubtful):
            return False
        self.doubtful_frames += 1
        if self.first is None:
            atoms, symbols = found.doubtful[:_MOST_LISTED_ATOMS].tolist(), frame.symbols
            elements = [symbols[atom] for atom in atoms]
            self.first = FirstDoubt(place=place, count=len(found.doubtful), atoms=atoms, elements=elements, **when)
        seen, cells = self.in_stage.get(stage, (0, 0))
        is_wanted = cells < _CELLS_IN_A_ROW * (1 + math.log(max(1, (seen + 1) / _CELLS_IN_A_ROW)))
        self.in_stage[stage] = seen + 1, cells + is_wanted
        return is_wanted

    def cut(self, frame: Frame, found: Assessment, place: str, conditions: Mapping[str, str]) -> Frame:
        """Returns a cell to be labelled, around the atom on which the committee disagrees most."""
        self.cells += 1
        return replace(excerpt(frame, int(found.deviation.argmax())), info={DOUBTFUL: place, **conditions})

    def as_dict(self) -> dict[str, Any]:
        """Returns the ``extrapolation`` of result.json."""
        fraction = self.doubtful_frames / self.frames if self.frames else None
        return {"checked": True, "fraction": fraction, **self.model_dump(exclude={"in_stage"}), "message": self.text()}

    def first_in_words(self) -> str:
        assert self.first is not None
        first = self.first
        names = [f"{element} {atom + 1}" for element, atom in zip(first.elements, first.atoms[:5], strict=False)]
        more = f" and {first.count - len(names)} more" if first.count > len(names) else ""
        return f"{first.place}, for the atom{'s' if first.count > 1 else ''} {listed(names, 5)}{more}"

    def text(self) -> str:
        if self.first is None:
            return f"Within the training data, by a check of {counted(self.frames, 'frame')}."
        return (
            f"Warning: {self.doubtful_frames} of {counted(self.frames, 'frame')} checked lay outside the training data "
            f"and cannot be trusted. The first is {self.first_in_words()}."
        )


def unchecked(message: str) -> dict[str, Any]:
    """Returns the ``extrapolation`` of a result that no range was there for."""
    return {"checked": False, "fraction": None, "message": message}


def advice(path: Path) -> str:
    return (
        f"To teach the potential, add `candidates: [{path}]` to the campaign's active_learning block, and continue it."
    )
