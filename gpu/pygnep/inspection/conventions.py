"""Finds conventions that look mistaken, where the data are too few to prove it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pygnep.formats.reading import GPA
from pygnep.frames import Frame
from pygnep.inspection.names import names_of
from pygnep.inspection.periodicity import looks_periodic
from pygnep.wording import listed

_IMPLAUSIBLE_STRESS = 300 * GPA

Anomaly = tuple[str, Sequence[int], str]
"""An anomaly is a kind, the frames concerned (counted from 0), and what is wrong with them."""


def doubts(frames: Sequence[Frame], *, virials: bool = True) -> Iterator[Anomaly]:
    if suspects := [index for index, frame in enumerate(frames) if looks_periodic(frame)]:
        yield (
            "open_crystal",
            suspects,
            "pbc says that a direction is not periodic, but the frame has a stress or fills its cell, as a crystal "
            "does. It is taken as not periodic here, whereas GPUMD ignores pbc. If it is periodic, use "
            "'pygnep convert --periodic'.",
        )
    stresses = {i: np.abs(f.virial).max() / f.volume for i, f in enumerate(frames) if f.virial is not None and f.volume}
    if virials and stresses and (usual := np.median(list(stresses.values()))) > _IMPLAUSIBLE_STRESS:
        problem = f"the stress is typically {usual / GPA:.0f} GPa: it may be in GPa or kbar, not eV/A^3."
        yield "stress_unit", list(stresses), f"{problem} Correct it with 'pygnep convert --stress-unit'."


def as_warning(
    frames: Sequence[Frame], kind: str, indices: Sequence[int], problem: str, by_name: bool = False
) -> dict[str, Any]:
    """Returns an anomaly as a warning of ``pygnep inspect``. With ``by_name``, frames are named by their origin."""
    numbers = [int(index) + 1 for index in indices]
    which = names_of([frames[index] for index in indices]) if by_name else listed(numbers, 6)
    if len(numbers) == 1:
        place = f"In {which}" if by_name else f"In frame {which}"
    else:
        place = "In every frame" if len(numbers) == len(frames) else f"In {len(numbers)} frames ({which})"
    return {"kind": kind, "count": len(numbers), "frames": numbers, "message": f"{place}, {problem}"}
