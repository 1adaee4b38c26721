"""Pairs of atoms, and frames that are the same structure."""

from collections.abc import Sequence

import numpy as np

from pygnep.formats.checks import periodic_box
from pygnep.frames import Frame

SAME_PLACE = 2e-4
"""In angstrom: above the rounding of four decimals, below any displacement made on purpose."""
_COPY_CUTOFF = 8.0
_DILUTE = 250.0  # cubic angstrom for each atom


def pairs_within(frame: Frame, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each pair within ``cutoff`` angstrom once: the two atoms, and the vector from the first to the second."""
    from vesin import NeighborList

    first, second, vectors = NeighborList(cutoff=cutoff, full_list=False).compute(
        frame.positions, periodic_box(frame), frame.pbc, "ijD"
    )
    return first.astype(np.intp), second.astype(np.intp), vectors


def is_dense(frame: Frame) -> bool:
    """Says whether a frame is a solid, a liquid or a slab, and not a few atoms in a vacuum."""
    return bool(frame.pbc.any()) and 0 < frame.volume < _DILUTE * len(frame)


def is_condensed(frames: Sequence[Frame]) -> np.ndarray:
    """Marks all frames but lone atoms and dimers, whose energies lie far off. If there are no others, it marks all."""
    condensed = np.array([len(frame) > 2 or is_dense(frame) for frame in frames])
    return condensed | ~condensed.any()


def first_occurrences(frames: Sequence[Frame]) -> np.ndarray:
    """For each frame, the index of the first that is the same structure.

    That is the same cell and atoms, in any order and periodic image; or, turned or shifted, the same energy and
    distances.
    """
    groups: dict[bytes, list[int]] = {}
    for index, frame in enumerate(frames):
        groups.setdefault(np.sort(frame.numbers).astype(np.uint8).tobytes() + frame.pbc.tobytes(), []).append(index)
    firsts = np.arange(len(frames))
    for members in groups.values():
        if len(members) == 1:
            continue
        prints = np.array([_fingerprint(frames[index]) for index in members])
        order, starts, ends = _candidates(prints, prints)
        for index, fingerprint, start, end in zip(members, prints, starts, ends, strict=True):
            if firsts[index] == index and end - start > 1:
                close = order[start:end]
                for near in close[np.abs(prints[close] - fingerprint).max(axis=1) <= 2 * SAME_PLACE]:
                    other = members[near]
                    if other > index and firsts[other] == other and _same_atoms(frames[index], frames[other]):
                        firsts[other] = index
        _join_moved_copies(frames, [index for index in members if firsts[index] == index], firsts)
    return firsts[firsts]


def _join_moved_copies(frames: Sequence[Frame], members: list[int], firsts: np.ndarray) -> None:
    by_energy: dict[float, list[int]] = {}
    for index in members:
        if (energy := frames[index].energy) is not None:
            by_energy.setdefault(round(energy, 6), []).append(index)
    for group in by_energy.values():
        if len(group) == 1:
            continue
        spectra = {index: _shortest(frames[index]) for index in group}
        copies: list[list[int]] = []
        for index in sorted(group, key=lambda index: spectra[index].sum()):
            if copies and np.abs(spectra[index] - spectra[copies[-1][0]]).max() < 2 * SAME_PLACE:
                copies[-1].append(index)
            else:
                copies.append([index])
        for same in copies:
            firsts[same] = min(same)


def _shortest(frame: Frame) -> np.ndarray:
    """A fixed number of the shortest distances, padded with the cutoff."""
    distances = np.linalg.norm(pairs_within(frame, _COPY_CUTOFF)[2], axis=1)
    return np.sort(np.r_[distances, np.full(10 * len(frame), _COPY_CUTOFF)])[: 10 * len(frame)]


def _on_circles(frame: Frame, box: np.ndarray) -> np.ndarray:
    """Each direction rolled into a circle: periodic images coincide, and short distances keep about their length."""
    inverse = np.linalg.inv(box)
    angles = 2 * np.pi * frame.positions @ inverse
    radii = 1 / (2 * np.pi * np.linalg.norm(inverse, axis=0))
    return np.hstack([radii * np.cos(angles), radii * np.sin(angles)])


def _fingerprint(frame: Frame) -> np.ndarray:
    """Close for equal structures, so that few pairs of frames need comparing atom by atom."""
    box = periodic_box(frame)
    if not frame.pbc.any():
        return np.concatenate([frame.positions.mean(axis=0), frame.positions.std(axis=0)])
    angles = 2 * np.pi * (frame.positions @ np.linalg.inv(box))[:, frame.pbc]
    waves = [wave(order * angles).mean(axis=0) for order in (1, 2) for wave in (np.cos, np.sin)]
    scale = min(1.0, np.linalg.norm(box[frame.pbc], axis=1).min() / (8 * np.pi))
    return np.concatenate([box[frame.pbc].ravel(), scale * np.concatenate(waves)])


def _candidates(points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of the points and, for each of the others, the stretch of it that holds all points in the same place.

    Sorting along one skew direction does for a tree, whose import would slow the start of every training run.
    """
    direction = np.cos(np.arange(1, points.shape[1] + 1))
    along, wanted, reach = points @ direction, others @ direction, 2 * SAME_PLACE * np.abs(direction).sum()
    order = np.argsort(along)
    return order, np.searchsorted(along[order], wanted - reach), np.searchsorted(along[order], wanted + reach, "right")


def _same_atoms(first: Frame, second: Frame) -> bool:
    box = periodic_box(first)
    points, others = _on_circles(first, box), _on_circles(second, box)
    order, starts, ends = _candidates(points, others)
    matched = np.zeros(len(second), bool)
    for step in range((ends - starts).max() if (ends > starts).all() else 0):
        near = order[np.minimum(starts + step, ends - 1)]
        is_close = np.linalg.norm(points[near] - others, axis=1) <= 2 * SAME_PLACE
        matched |= is_close & (first.numbers[near] == second.numbers)
    return bool(matched.all())
