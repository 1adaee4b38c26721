"""Which frames to label: those that the committee doubts most, and that differ from the data and from each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygnep.active.calibration import Calibration
from pygnep.active.committee import Committee, Opinion
from pygnep.active.exploration import Pool
from pygnep.active.settings import LoopSettings
from pygnep.frames import Frame

_SHORTLIST = 20
"""Frames considered for each one that is picked."""
_DOUBTFUL_ATOMS = 32
_SPOT_CHECK_SHARE = 0.5
_MOST_KNOWN_ATOMS = 100_000
_DISTANCES_AT_A_TIME = 4_000_000


@dataclass(frozen=True)
class Selection:
    frames: list[Frame]
    opinions: list[Opinion]
    summary: dict[str, Any]


def select(
    pool: Pool,
    committee: Committee,
    calibration: Calibration | None,
    known: Sequence[Frame],
    settings: LoopSettings,
    rng: np.random.Generator,
) -> Selection:
    """``known`` is the training set. With no calibration, every frame is a candidate."""
    opinions = committee.opinions(pool.frames)
    doubt = np.array([opinion.deviation.max() for opinion in opinions])
    # The shuffle decides ties, as when only one member is left and nothing deviates.
    shuffled = rng.permutation(np.flatnonzero(np.isfinite(doubt)))
    ranked = shuffled[np.argsort(-doubt[shuffled], kind="stable")]
    candidates = ranked[calibration.expected(doubt[ranked]) > settings.force_tolerance] if calibration else ranked

    budget = settings.labels_per_iteration
    urgent = [index for index in pool.warnings if np.isfinite(doubt[index])][: math.ceil(budget / 2)]
    # The committee's word that all is well is not enough: some labels always put it to the test.
    least = math.ceil(_SPOT_CHECK_SHARE * budget)
    count = min(budget, max(least, len({*urgent, *candidates.tolist()})))
    worth_a_look = ranked[: min(_SHORTLIST * count, max(len(candidates), count))]
    shortlist = list(dict.fromkeys([*urgent, *worth_a_look.tolist()]))

    frames = [pool.frames[index] for index in shortlist]
    watched = [np.argsort(-opinions[index].deviation, kind="stable")[:_DOUBTFUL_ATOMS] for index in shortlist]
    picks = _diverse(committee, frames, watched, _sample(known, rng), count, len(urgent)) if frames else []
    summary = {
        "frames": len(pool.frames),
        "unphysical": pool.unphysical,
        "candidates": len(candidates),
        "selected": len(picks),
        "before_blow_up": len(urgent),
        "spot_check": len(candidates) < least,
    }
    return Selection([frames[pick] for pick in picks], [opinions[shortlist[pick]] for pick in picks], summary)


def _sample(frames: Sequence[Frame], rng: np.random.Generator) -> list[Frame]:
    order = rng.permutation(len(frames))
    atoms = np.cumsum([len(frames[index]) for index in order])
    return [frames[index] for index in order[: np.searchsorted(atoms, _MOST_KNOWN_ATOMS) + 1]]


def _diverse(
    committee: Committee, frames: list[Frame], watched: list[np.ndarray], known: list[Frame], count: int, forced: int
) -> list[int]:
    points, known_points = committee.describe(frames), np.concatenate(committee.describe(known))
    everything = np.concatenate([known_points, *points]).astype(float)
    numbers = np.concatenate([frame.numbers for frame in (*known, *frames)])
    # Each element has descriptors of its own, so each gets its own scale, and a place far from the others.
    placed = np.zeros((len(everything), everything.shape[1] + 1))
    for rank, number in enumerate(np.unique(numbers)):
        own = everything[numbers == number]
        spread = own.std(axis=0)
        placed[numbers == number, :-1] = (own - own.mean(axis=0)) / np.maximum(spread, 1e-3 * spread.max() + 1e-12)
        placed[numbers == number, -1] = 1e3 * rank
    start, *groups = np.split(placed, np.cumsum([len(known_points), *map(len, frames)])[:-1])
    return farthest_points(start, groups, watched, count, forced)


def farthest_points(
    known: np.ndarray, groups: Sequence[np.ndarray], watched: Sequence[np.ndarray], count: int, forced: int = 0
) -> list[int]:
    """Takes the first ``forced`` groups, then always the one whose ``watched`` rows lie farthest from all so far."""
    points = np.concatenate([group[rows] for group, rows in zip(groups, watched, strict=True)])
    sizes = np.array([len(rows) for rows in watched])
    nearest = _squared_distances_to(known, points)
    picks: list[int] = []
    while len(picks) < min(count, len(groups)):
        novelty = np.add.reduceat(nearest, np.cumsum(sizes) - sizes) / sizes
        novelty[picks] = -np.inf
        picks.append(len(picks) if len(picks) < forced else int(novelty.argmax()))
        nearest = np.minimum(nearest, _squared_distances_to(groups[picks[-1]], points))
    return picks


def _squared_distances_to(known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each point to the nearest known one."""
    lengths = np.einsum("ij,ij->i", known, known)
    pieces = np.array_split(points, math.ceil(len(points) * len(known) / _DISTANCES_AT_A_TIME))
    nearest = np.concatenate([(lengths - 2 * piece @ known.T).min(axis=1) for piece in pieces])
    return np.maximum(nearest + np.einsum("ij,ij->i", points, points), 0)
