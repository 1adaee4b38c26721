"""Selects the frames to label: of those that the committee disagrees on, the most informative."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygnep.active.calibration import Calibration
from pygnep.active.committee import Committee, CommitteePrediction
from pygnep.active.exploration import Pool
from pygnep.active.settings import LoopSettings
from pygnep.active.variance import ForceGradients, most_informative
from pygnep.frames import Frame
from pygnep.inspection.geometry import first_occurrences
from pygnep.structures.cells import DOUBTFUL

_SHORTLIST = 20
"""This many frames are considered for each one that is picked."""
_SPOT_CHECK_SHARE = 0.5
_UNCERTAIN_ATOMS = 64
_MOST_KNOWN_ATOMS = 40_000
_LOST_SHARE, _MOST_LOST = 0.4, 4
"""The committee is lost on a frame whose RMS deviation is above this share of its RMS force. A run offers so many."""


@dataclass(frozen=True)
class Selection:
    frames: list[Frame]
    predictions: list[CommitteePrediction]
    summary: dict[str, Any]


def select(
    pool: Pool,
    committee: Committee,
    calibration: Calibration | None,
    known: Sequence[Frame],
    settings: LoopSettings,
    rng: np.random.Generator,
    held_out: Sequence[Frame] = (),
) -> Selection:
    """Picks a batch from the pool. ``known`` is the training set. With no calibration, every frame is a candidate."""
    predictions = committee.predict(pool.frames)
    deviation = np.array([prediction.deviation.max() for prediction in predictions])
    # A copy of a labelled frame, or of another in the pool, teaches nothing.
    firsts = first_occurrences([*known, *held_out, *pool.frames])
    deviation[(firsts != np.arange(len(firsts)))[len(known) + len(held_out) :]] = np.nan
    deviation[_deep_in_the_unknown(pool, predictions, settings.force_aim)] = np.nan
    # The shuffle decides ties, as when only one member is left and nothing deviates.
    shuffled = rng.permutation(np.flatnonzero(np.isfinite(deviation)))
    ranked = shuffled[np.argsort(-deviation[shuffled], kind="stable")]
    candidates = ranked[calibration.expected(deviation[ranked]) > settings.force_aim] if calibration else ranked

    budget = settings.batch_size(sum(map(len, known)), max(map(len, pool.frames), default=1))
    urgent = [index for index in pool.before_blow_up if np.isfinite(deviation[index])]
    urgent = urgent[: math.ceil(budget / 2)]
    # A committee can agree and be wrong, so some labels always put it to the test.
    least = math.ceil(_SPOT_CHECK_SHARE * budget)
    count = min(budget, max(least, len({*urgent, *candidates.tolist()})))
    most_uncertain = ranked[: min(_SHORTLIST * count, max(len(candidates), count))]
    shortlist = list(dict.fromkeys([*urgent, *most_uncertain.tolist()]))

    frames = [pool.frames[index] for index in shortlist]
    picks: list[int] = []
    if frames:
        gradients = ForceGradients(committee.members[0], rng)
        labelled = np.concatenate(gradients.of(_sample(known, rng)))
        uncertain = [np.argsort(-predictions[index].deviation, kind="stable")[:_UNCERTAIN_ATOMS] for index in shortlist]
        groups = [gradients.of([frame])[0][atoms] for frame, atoms in zip(frames, uncertain, strict=True)]
        picks = most_informative(labelled, groups, count, len(urgent))
    summary = {
        "frames": len(pool.frames),
        "unphysical": pool.unphysical,
        "candidates": len(candidates),
        "selected": len(picks),
        "before_blow_up": len(urgent),
        "spot_check": len(candidates) < least,
    }
    return Selection([frames[pick] for pick in picks], [predictions[shortlist[pick]] for pick in picks], summary)


def _deep_in_the_unknown(pool: Pool, predictions: Sequence[CommitteePrediction], least: float) -> list[int]:
    """Returns each run's lost frames but the first few. Those teach the way in, and the rest may be no real state."""
    lost: dict[str, list[int]] = {}
    for index, (frame, each) in enumerate(zip(pool.frames, predictions, strict=True)):
        limit = max(_LOST_SHARE * np.sqrt(np.mean(each.forces**2)), least)
        if "time_fs" in frame.info and DOUBTFUL not in frame.info and np.sqrt(np.mean(each.deviation**2)) > limit:
            lost.setdefault(frame.info["run"], []).append(index)
    return [index for run in lost.values() for index in run[_MOST_LOST:] if index not in pool.before_blow_up]


def _sample(frames: Sequence[Frame], rng: np.random.Generator) -> list[Frame]:
    order = rng.permutation(len(frames))
    atoms = np.cumsum([len(frames[index]) for index in order])
    return [frames[index] for index in order[: np.searchsorted(atoms, _MOST_KNOWN_ATOMS) + 1]]
