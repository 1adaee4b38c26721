"""Spares phonopy most of its search for the atom that each symmetry operation of a supercell takes an atom to."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


@contextmanager
def composed_permutations() -> Iterator[None]:
    """Inside the block, 216 atoms of copper need 264 searches, where phonopy would make 10,368."""
    from phonopy.structure import symmetry

    own = getattr(symmetry, "compute_all_sg_permutations", None)
    symmetry.compute_all_sg_permutations = lambda *arguments, **keywords: _composed(own, *arguments, **keywords)
    try:
        yield
    finally:
        symmetry.compute_all_sg_permutations = own


def _composed(
    search: Any, positions: np.ndarray, rotations: np.ndarray, shifts: np.ndarray, *rest: Any, **keywords: Any
) -> np.ndarray:
    """Each operation is the first one with its rotation, followed by a pure translation."""
    _, first, kinds = np.unique(rotations.reshape(-1, 9), axis=0, return_index=True, return_inverse=True)
    pure = (rotations == np.eye(3)).all(axis=(1, 2))
    turned, moved = (search(positions, rotations[some], shifts[some], *rest, **keywords) for some in (first, pure))
    permutations = np.empty((len(rotations), len(positions)), moved.dtype)
    for kind, index in enumerate(first):
        same = kinds.ravel() == kind
        offsets = (shifts[same] - shifts[index])[:, None] - shifts[pure]
        nearest = np.abs(offsets - np.rint(offsets)).sum(axis=2).argmin(axis=1)
        permutations[same] = moved[nearest][:, turned[kind]]
    return permutations
