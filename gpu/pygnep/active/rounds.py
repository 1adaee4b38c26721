"""Makes the decisions of a round, free of files and of AiiDA. ``progress`` has the decision to stop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pygnep.active.calibration import Calibration, calibrate
from pygnep.active.committee import Committee, deviations_and_errors
from pygnep.active.exploration import Pool
from pygnep.active.selection import Selection, select
from pygnep.active.settings import LoopSettings
from pygnep.frames import Frame
from pygnep.training.defaults import rate_from_scratch
from pygnep.training.gnep_in import settings_from_mapping

_GROWTH_FOR_A_SEARCH = 1.5


def round_rng(settings: LoopSettings, number: int) -> np.random.Generator:
    return np.random.default_rng([settings.seed, number])


def choose_batch(
    pool: Pool,
    committee: Committee,
    train: Sequence[Frame],
    held_out: Sequence[Frame],
    last_pairs: np.ndarray,
    settings: LoopSettings,
    rng: np.random.Generator,
) -> tuple[Selection, Calibration | None]:
    """Calibrates the deviation on the held-out frames and the last batch, and selects the frames to label."""
    pairs = np.hstack([deviations_and_errors(committee.predict(held_out), held_out), last_pairs])
    calibration = calibrate(*pairs) if len(committee.members) > 1 else None
    return select(pool, committee, calibration, train, settings, rng, held_out), calibration


def warm_start_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the keywords with the full learning rate. A warm start keeps all the old data, so it cannot forget it."""
    return {**keywords, "start_lr": rate_from_scratch(settings_from_mapping(keywords, "parameters"))}


def has_outgrown(search: Mapping[str, Any], atoms: int) -> bool:
    """Says whether the training set has grown so much since the search that another model may suit it better."""
    return atoms >= _GROWTH_FOR_A_SEARCH * search["atoms"]


def best_first(results: Mapping[int, Mapping[str, Any]]) -> list[int]:
    """Sorts the members' seeds by validation score or, with no validation set, by training force RMSE."""
    scores = {seed: result["validation_score"] for seed, result in results.items()}
    if None in scores.values():
        scores = {seed: result["errors"]["train"]["force_rmse"] for seed, result in results.items()}
    return sorted(scores, key=lambda seed: (scores[seed], seed))


def same_conditions(one: LoopSettings, other: LoopSettings) -> bool:
    """Says whether two loops explore and select alike, so that the rounds of one count towards the other's end."""
    budget = {"iterations", "patience"}
    return one.model_dump(exclude=budget) == other.model_dump(exclude=budget)
