"""Cuts a few clusters out of a large frame, so that comparing it with our kernels has a bounded cost."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pygnep.frames import Frame
from pygnep.structures.cells import thicknesses

MOST_WHOLE_ATOMS = 5000
_CORE = 3.5  # angstrom


@dataclass(frozen=True, eq=False)
class Part:
    frame: Frame
    inner: np.ndarray
    """The atoms of the part that have the same energy and force as in the whole frame."""
    original: np.ndarray
    """Their indices in the whole frame."""


def is_whole(frame: Frame) -> bool:
    return len(frame) <= MOST_WHOLE_ATOMS


def parts_of(frame: Frame, cutoff: float) -> list[Part]:
    """Returns the frame, or clusters where faults show first: at its faces, its densest spot, its largest force."""
    if is_whole(frame):
        return [Part(frame, np.arange(len(frame)), np.arange(len(frame)))]
    fractions = frame.positions @ np.linalg.inv(frame.cell)
    corner = np.linalg.norm((fractions - fractions.round()) @ frame.cell, axis=1).argmin()
    largest = len(frame) // 2 if frame.forces is None else np.abs(frame.forces).max(axis=1).argmax()
    centres = {int(corner), _most_crowded(frame, fractions, cutoff), int(largest)}
    return [_cluster(frame, fractions, centre, cutoff) for centre in sorted(centres)]


def _most_crowded(frame: Frame, fractions: np.ndarray, cutoff: float) -> int:
    """Returns the central atom of the fullest bin. Bins are a cutoff wide, and are laid out twice, staggered."""
    bins = np.clip(thicknesses(frame.cell) // cutoff, 1, 200).astype(int)
    found = []
    for offset in (0, 0.5):
        places = fractions * bins + offset
        index = np.ravel_multi_index(tuple(np.floor(places).astype(int).T), tuple(bins), mode="wrap")
        inside = np.flatnonzero(index == np.bincount(index).argmax())
        within = places[inside] % 1
        found.append((len(inside), int(inside[np.linalg.norm(within - within.mean(axis=0), axis=1).argmin()])))
    return max(found)[1]


def _cluster(frame: Frame, fractions: np.ndarray, centre: int, cutoff: float) -> Part:
    # The force on an atom depends on the descriptors of its neighbours, and so on all within two cutoffs.
    radius = _CORE + 2 * cutoff
    offsets = fractions - fractions[centre]
    nearest = (offsets - offsets.round() * frame.pbc) @ frame.cell
    reach = np.floor(radius / thicknesses(frame.cell) + 0.5).astype(int) * frame.pbc
    indices, vectors = [], []
    for shift in product(*(range(-count, count + 1) for count in reach)):
        shifted = nearest + np.array(shift) @ frame.cell
        indices.append(np.flatnonzero(np.einsum("ij,ij->i", shifted, shifted) < radius**2))
        vectors.append(shifted[indices[-1]])
    original, positions = np.concatenate(indices), np.concatenate(vectors)
    inner = np.flatnonzero(np.linalg.norm(positions, axis=1) < _CORE)
    return Part(Frame(frame.numbers[original], positions, frame.cell, np.zeros(3, bool)), inner, original[inner])
