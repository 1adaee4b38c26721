"""Measures, scales and repeats periodic cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import units
from ase.data import atomic_masses

from pygnep.errors import InputError
from pygnep.frames import Frame, formula_of

_EMPTY_GAP = 8.0
"""A layer of this many Å without atoms is vacuum."""
DOUBTFUL, MD_TEMPERATURE, MD_PRESSURE = "doubtful_at", "md_temperature", "md_pressure"
"""These keys in the ``info`` of a cell say where a run left the training data, and at which K and GPa."""
MESH_GROUP = "mesh_group"
"""Frames to label whose ``info`` has the same value for this key share a k-mesh, except across a vacuum."""


def thicknesses(cell: np.ndarray) -> np.ndarray:
    """Returns the distance between each pair of opposite faces, in Å."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def vacuum_axes(frame: Frame) -> np.ndarray:
    """Says for each axis of the cell whether a layer of vacuum cuts it."""
    fractions = np.sort(frame.positions @ np.linalg.inv(frame.cell) % 1, axis=0)
    return np.diff(fractions, axis=0, append=fractions[:1] + 1).max(axis=0) * thicknesses(frame.cell) >= _EMPTY_GAP


def is_diagonal(cell: np.ndarray) -> bool:
    return bool(np.abs(cell - np.diag(np.diag(cell))).max() < 1e-8)


def geometry(frame: Frame) -> Frame:
    return Frame(frame.numbers, frame.positions, frame.cell, frame.pbc, origin=frame.origin, moments=frame.moments)


def scaled(frame: Frame, volume_ratio: float) -> Frame:
    factor = volume_ratio ** (1 / 3)
    return replace(geometry(frame), positions=frame.positions * factor, cell=frame.cell * factor)


def supercell(frame: Frame, atoms: int) -> Frame:
    """Repeats the frame along whichever periodic direction is thinnest, until it has at least that many atoms."""
    repeats = np.ones(3, dtype=int)
    widths = np.where(frame.pbc, thicknesses(frame.cell).round(6), np.inf)
    while len(frame) * repeats.prod() < atoms and frame.pbc.any():
        repeats[np.argmin(widths * repeats)] += 1
    return Frame.from_atoms(frame.to_atoms().repeat(repeats), frame.origin)


def repeated_by(crystal: Frame, matrix: np.ndarray) -> Frame:
    """Returns the supercell, whose first atoms are those of the crystal or their images."""
    from ase.build import make_supercell

    return Frame.from_atoms(make_supercell(crystal.to_atoms(), matrix, order="cell-major"))


def formula(frame: Frame) -> str:
    """Returns the formula with the smallest whole numbers, which a cell and its supercell share."""
    return formula_of(frame.symbols, reduced=True)


def density(frames: Sequence[Frame]) -> float:
    """Returns the mean density in g/cm³."""
    mass = sum(atomic_masses[frame.numbers].sum() for frame in frames) / units.kg * 1e3
    return float(mass / (sum(frame.volume for frame in frames) * 1e-24))


def check_periodic(frames: Sequence[Frame]) -> None:
    """Raises InputError unless the frames are bulk matter of one composition."""
    expected = formula(frames[0])
    for frame in frames:
        where = frame.origin or "A structure"
        if not frame.pbc.all() or frame.volume < 1e-6:
            raise InputError(f'{where}: not periodic in all three directions. Give it a cell and pbc="T T T".')
        same_atoms = np.array_equal(frame.numbers, frames[0].numbers)
        if not same_atoms and formula(frame) != expected:
            first = frames[0].origin or "the first"
            raise InputError(f"{where} is {formula(frame)}, but {first} is {expected}. Use one composition.")


def one_structure(frames: Sequence[Frame]) -> Frame:
    if len(frames) > 1:
        raise InputError(f"{frames[1].origin or 'structure'}: one structure is needed, but there are {len(frames)}.")
    return frames[0]


def is_same_structure(first: Frame, second: Frame) -> bool:
    """Returns whether two structures differ by no more than a relaxation would make them."""
    if not np.array_equal(first.numbers, second.numbers):
        return False
    return np.allclose([*first.cell, *first.positions], [*second.cell, *second.positions], atol=0.2)
