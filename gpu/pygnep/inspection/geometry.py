"""Pairs of atoms, and frames that are the same structure."""

from collections.abc import Sequence

import numpy as np

from pygnep.formats.checks import periodic_box
from pygnep.frames import Frame

SAME_PLACE = 2e-4
"""In angstrom: above the rounding of four decimals, below any displacement made on purpose."""
_COPY_CUTOFF = 8.0


def pairs_within(frame: Frame, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair once: the two atoms, and the vector from the first to the second."""
    from vesin import NeighborList

    first, second, vectors = NeighborList(cutoff=cutoff, full_list=False).compute(
        frame.positions, periodic_box(frame), frame.pbc, "ijD"
    )
    return first.astype(np.intp), second.astype(np.intp), vectors


def is_condensed(frames: Sequence[Frame]) -> np.ndarray:
    """All but lone atoms and dimers in a vacuum, which lie electronvolts from the rest. All, if there is no rest."""
    condensed = np.array(
        [len(frame) > 2 or bool(frame.pbc.all() and frame.volume < 250 * len(frame)) for frame in frames]
    )
    return condensed | ~condensed.any()


def first_occurrences(frames: Sequence[Frame]) -> np.ndarray:
    """For each frame, the index of the first that is the same structure.

    That is the same cell and atoms, in any order and periodic image; or, turned or shifted, the same energy and
    distances.
    """
    # Late, since a training run that has only a train.xyz does without SciPy.
    from scipy.spatial import KDTree

    groups: dict[bytes, list[int]] = {}
    for index, frame in enumerate(frames):
        groups.setdefault(np.sort(frame.numbers).astype(np.uint8).tobytes() + frame.pbc.tobytes(), []).append(index)
    firsts = np.arange(len(frames))
    for members in groups.values():
        if len(members) == 1:
            continue
        prints = np.array([_fingerprint(frames[index]) for index in members])
        tree = KDTree(prints)
        for index, fingerprint in zip(members, prints, strict=True):
            if firsts[index] == index:
                for near in tree.query_ball_point(fingerprint, 2 * SAME_PLACE, p=np.inf):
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


def _same_atoms(first: Frame, second: Frame) -> bool:
    from scipy.spatial import KDTree

    box = periodic_box(first)
    tree = KDTree(_on_circles(first, box))
    distances, nearest = tree.query(_on_circles(second, box), distance_upper_bound=2 * SAME_PLACE)
    return bool(np.isfinite(distances).all() and (first.numbers[nearest] == second.numbers).all())
