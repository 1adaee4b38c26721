"""Farthest-point sampling, for the programs that import it. The loop goes by ``variance``, which saves more labels."""

import math
from collections.abc import Sequence

import numpy as np

_DISTANCES_AT_A_TIME = 4_000_000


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
