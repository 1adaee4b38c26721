"""Conventions that look mistaken, where the data are too few to prove it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pygnep.formats.reading import GPA
from pygnep.frames import Frame
from pygnep.inspection.names import names_of
from pygnep.inspection.periodicity import looks_periodic

_IMPLAUSIBLE_STRESS = 300 * GPA

Finding = tuple[str, Sequence[int], str]
"""A kind, the frames concerned (from 0), and what is wrong with them."""


def doubts(frames: Sequence[Frame], *, virials: bool = True) -> Iterator[Finding]:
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
    numbers = [int(index) + 1 for index in indices]
    if len(numbers) == len(frames) > 1:
        place = "In every frame"
    elif by_name:
        names = names_of([frames[index] for index in indices])
        place = f"In {names}" if len(numbers) == 1 else f"In {len(numbers)} frames ({names})"
    elif len(numbers) == 1:
        place = f"In frame {numbers[0]}"
    else:
        place = f"In {len(numbers)} frames ({', '.join(map(str, numbers[:6]))}{', ...' * (len(numbers) > 6)})"
    return {"kind": kind, "count": len(numbers), "frames": numbers, "message": f"{place}, {problem}"}
