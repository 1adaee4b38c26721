"""What the motion of the atoms tells about a trajectory whose file need not state its times.

The potential's run is the clock: two frames are as far apart as its atoms need to move as far.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pygnep.frames import Frame
from pygnep.inspection.geometry import pairs_within

# A jump takes the atoms this many spacings, and this many times as far as the steps around it.
_JUMP_SPACINGS, _JUMP_RATIO = 0.5, 2.0
_NEARBY_STEPS = 3
_FLOWED = 1 / 3
_FEWEST_ATOMS, _MAIN_SHARE = 8, 0.1
_NEIGHBOURS = 1.5
"""Atoms within this many spacings count as neighbours, which takes in about 14."""
_ORIGINS = 100
_LAGS = 24
# Where the displacement levels off, as in a solid, the last of its rise is lost in the noise.
_LEVEL = 0.9


def spacing(frame: Frame) -> float:
    return (frame.volume / len(frame)) ** (1 / 3)


def _hops(frames: Sequence[Frame], lag: int = 1) -> np.ndarray:
    """Returns each atom's shortest way to the frame ``lag`` later, less the common drift, as (frame, atom, 3)."""
    cells = np.array([frame.cell for frame in frames])
    fractions = np.array([frame.positions for frame in frames]) @ np.linalg.inv(cells)
    hops = fractions[lag:] - fractions[:-lag]
    hops = (hops - hops.round()) @ cells[lag:]
    return hops - hops.mean(axis=1, keepdims=True)


def _rms(moves: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("fai,fai->f", moves, moves) / moves.shape[1])


def has_flowed(frames: Sequence[Frame]) -> bool:
    """Returns whether the typical atom went further than in a solid: a third of the spacing between atoms."""
    return bool(np.median(np.linalg.norm(_hops(frames).sum(axis=0), axis=1)) > _FLOWED * spacing(frames[0]))


def has_melted(start: Frame, later: Frame) -> bool:
    """Returns whether each main element's atoms have moved against their like neighbours further than in any solid.

    So neither layers that slide nor one ion that flows through a lattice of the others count as a melt.
    """
    moves = _hops([start, later])[0] @ np.linalg.inv(later.cell)
    groups = [start.numbers == number for number in np.unique(start.numbers)]
    main = [group for group in groups if group.sum() >= max(_FEWEST_ATOMS, _MAIN_SHARE * len(start))]
    for group in main or [np.ones(len(start), bool)]:
        part = Frame(start.numbers[group], start.positions[group], start.cell, start.pbc)
        first, second, _ = pairs_within(part, _NEIGHBOURS * spacing(part))
        parted = (moves[group][first] - moves[group][second])[first != second]
        if (
            len(parted)
            and np.median(np.linalg.norm((parted - parted.round()) @ later.cell, axis=1)) < spacing(start) / 2
        ):
            return False
    return True


def pieces_of(frames: Sequence[Frame]) -> list[Sequence[Frame]]:
    """Returns the stretches of continuous MD. A join that is not found only makes the error bars cautious."""
    changes = [n for n in range(1, len(frames)) if not np.array_equal(frames[n].numbers, frames[n - 1].numbers)]
    cuts = [0]
    for start, end in pairwise([0, *changes, len(frames)]):
        steps = _rms(_hops(frames[start:end])) if end - start > 2 else np.zeros(0)
        for step in np.flatnonzero(steps > _JUMP_SPACINGS * spacing(frames[start])).tolist():
            nearby = np.r_[steps[max(0, step - _NEARBY_STEPS) : step], steps[step + 1 : step + 1 + _NEARBY_STEPS]]
            if steps[step] > _JUMP_RATIO * np.median(nearby):
                cuts.append(start + step + 1)
        cuts.append(end)
    return [frames[start:end] for start, end in pairwise(cuts)]


@dataclass(frozen=True)
class Displacements:
    """The root mean square displacement of the atoms after some numbers of frames, made never to fall."""

    lags: np.ndarray
    distances: np.ndarray

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> "Displacements":
        """Returns the displacements in two or more frames of one piece."""
        hops = _hops(frames)
        path = np.concatenate([np.zeros_like(hops[:1]), hops.cumsum(axis=0)])
        lags = np.unique(np.geomspace(1, max(1, len(frames) // 2), _LAGS).round().astype(int))
        every = max(1, len(frames) // _ORIGINS)
        # The median, which a gap that is too small for a join does not move.
        distances = [np.median(_rms(path[lag::every] - path[:-lag:every])) for lag in lags]
        return cls(lags, np.maximum.accumulate(distances).clip(1e-12))

    def frames_to(self, distance: float) -> float:
        """Returns how many frames the atoms take to go that far, or as far as they ever do. At first they fly."""
        distance = min(distance, max(_LEVEL * self.distances[-1], self.distances[0]))
        if distance <= self.distances[0]:
            return float(distance / self.distances[0])
        return float(np.exp(np.interp(np.log(distance), np.log(self.distances), np.log(self.lags))))


def frame_interval(piece: Sequence[Frame], clock: Displacements) -> float:
    """Returns the time between the frames of a piece, in frames of the clock.

    The shortest displacement that both show is compared, since that depends on the temperature and the masses, and
    least on the potential.
    """
    if len(piece) < 2:
        return 1.0
    own = Displacements.of(piece)
    distance = max(own.distances[0], min(clock.distances[0], _LEVEL * own.distances[-1]))
    interval = clock.frames_to(distance) / own.frames_to(distance)
    # Frames in no order span about three times the mean time between two of them.
    return 3 * interval / len(piece) if _is_shuffled(piece, own, clock) else interval


def _is_shuffled(piece: Sequence[Frame], own: Displacements, clock: Displacements) -> bool:
    """Returns whether distant frames are no further apart than neighbours, though the liquid could go further."""
    if len(piece) < 4 or clock.distances[-1] < _FLOWED * spacing(piece[0]):
        return False
    distant = np.median(_rms(_hops(piece, len(piece) // 2)))
    unrelated = np.linalg.norm(piece[0].cell) / np.sqrt(12)
    return bool(_LEVEL * distant < own.distances[0] and distant < _LEVEL**2 * min(clock.distances[-1], unrelated))
