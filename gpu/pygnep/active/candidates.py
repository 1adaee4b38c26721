"""Takes the cells that a potential was doubtful of in production into the rounds of a loop."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from pygnep.active.settings import LoopSettings
from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.structures.cells import DOUBTFUL, MD_PRESSURE, MD_TEMPERATURE, geometry
from pygnep.structures.excerpts import MOST_ATOMS
from pygnep.structures.materials import in_a_box

_MOST_CANDIDATES, _MOST_RUNS = 500, 4


class _Conditions(Settings):
    """The fields are named as the keys in a cell's ``info``."""

    md_temperature: float | None = Field(None, gt=0, le=1e6)
    md_pressure: float | None = None


def candidate_cells(frames: Sequence[Frame], settings: LoopSettings) -> list[Frame]:
    """Returns the frames without labels and marked as candidates. Raises InputError for one too large to label."""
    cells, most = [], max(MOST_ATOMS, settings.atoms)
    for frame in (frames[index] for index in _spread(len(frames), _MOST_CANDIDATES)):
        if len(frame) > most:
            raise InputError(
                f"{frame.origin or 'A candidate'} has {len(frame)} atoms, and a candidate may have {most}. Give the "
                "doubtful.xyz of `pygnep md`, or cut small cells with `pygnep predict --doubtful`."
            )
        notes = _conditions(frame).model_dump(exclude_none=True)
        info = {DOUBTFUL: frame.info.get(DOUBTFUL, "given"), **{key: str(value) for key, value in notes.items()}}
        cells.append(replace(in_a_box(geometry(frame)), info=info))
    return cells


def candidate_runs(cells: Sequence[Frame]) -> list[tuple[int, float, float | None]]:
    """Returns the index, temperature and pressure of a few candidates that came from MD, spread over all of them.

    Once the potential has learnt from the candidates, the same conditions take it elsewhere, which these runs find.
    """
    found = [(index, _conditions(cell)) for index, cell in enumerate(cells) if DOUBTFUL in cell.info]
    runs = [(index, each.md_temperature, each.md_pressure) for index, each in found if each.md_temperature]
    return [runs[index] for index in _spread(len(runs), _MOST_RUNS)]


def _conditions(frame: Frame) -> _Conditions:
    given = {key: frame.info[key] for key in (MD_TEMPERATURE, MD_PRESSURE) if key in frame.info}
    return _Conditions.parse(given, frame.origin or "A candidate")


def _spread(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
