"""The light steps of a round, which run between its jobs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, calcfunction

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling.merge import joined_level
from pygnep.active.calibration import Calibration
from pygnep.active.committee import deviations_and_errors
from pygnep.active.exploration import plan_runs, starting_cells
from pygnep.active.folder import unpack_predictions
from pygnep.active.progress import errors_on_labels
from pygnep.active.rounds import warm_start_keywords
from pygnep.active.settings import LoopSettings
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation.job import Job
from pygnep.training.splitting import grown_split


def cells_of(loop: Mapping[str, Any], settings: LoopSettings) -> list[Frame]:
    """Returns the cells for the ``structures`` and ``candidates`` among a loop's inputs. Raises InputError."""
    candidates = loop["candidates"].get_frames() if "candidates" in loop else []
    return starting_cells(loop["structures"].get_frames(), settings, candidates)


@calcfunction
def make_cells(settings: orm.Dict, **given: DatasetData) -> DatasetData:
    return DatasetData.from_frames(cells_of(given, LoopSettings(**settings.get_dict())))


@calcfunction
def plan_exploration(cells: DatasetData, settings: orm.Dict, number: orm.Int, jobs: orm.Int) -> dict[str, orm.Dict]:
    """Deals the round's runs out to at most ``jobs`` jobs."""
    runs = plan_runs(cells.get_frames(), LoopSettings(**settings.get_dict()), number.value)
    count = min(jobs.value, len(runs))
    return {f"explore_{job}": orm.Dict(Job(runs=tuple(runs[job::count])).as_dict()) for job in range(count)}


@calcfunction
def score_labels(
    selection: orm.Dict,
    opinions: orm.ArrayData,
    labelling: orm.Dict,
    labelled: DatasetData,
    by_prior: orm.Bool | None = None,
) -> dict[str, orm.Data]:
    """Compares the labels with what the committee predicted before they existed."""
    left_out = {failure["index"] for failure in labelling["failed"]}
    predicted = unpack_predictions(dict(opinions.get_iterarrays()))
    predicted = [each for index, each in enumerate(predicted) if index not in left_out]
    frames = labelled.get_frames()
    calibration = Calibration(**selection["calibration"]) if selection["calibration"] else None
    deviation, error = deviations_and_errors(predicted, frames).astype(np.float32)
    return {
        "score": orm.Dict(errors_on_labels(predicted, frames, calibration, own_zero=bool(by_prior))),
        "pairs": orm.ArrayData({"deviation": deviation, "error": error}),
    }


def at_full_rate(parameters: orm.Dict) -> orm.Dict:
    return orm.Dict(warm_start_keywords(parameters.get_dict()))


@calcfunction
def grow_sets(
    fraction: orm.Float,
    seed: orm.Int,
    allow_mixed_levels: orm.Bool,
    trajectories: orm.Bool | None = None,
    **sets: DatasetData,
) -> Any:
    """Adds ``new`` and ``new_validation`` to ``train_set`` and ``validation_set``, but no frame of ``test_set``.

    Sets called ``more_<N>`` count as a part of ``new``.
    """
    try:
        levels = [node.level_of_theory for name, node in sorted(sets.items()) if name != "test_set"]
        level = joined_level(levels, allow_mixed_levels.value)
    except InputError as error:
        return ExitCode(400, str(error))
    names = ("train_set", "validation_set", "test_set", "new", "new_validation")
    frames = [sets[name].get_frames() if name in sets else [] for name in names]
    more = [frame for name in sorted(sets) if name.startswith("more_") for frame in sets[name].get_frames()]
    frames[3] = [*frames[3], *more]
    train, validation, test_copies = grown_split(
        *frames, fraction=fraction.value, seed=seed.value, trajectories=bool(trajectories)
    )
    if not train:
        return ExitCode(400, "Every training frame is also in the test or validation set. Give separate frames.")
    parts = {"train_set": train, "validation_set": validation}
    grown = {name: DatasetData.from_frames(part, level) for name, part in parts.items() if part}
    return {**grown, "test_copies": orm.Int(test_copies)}
