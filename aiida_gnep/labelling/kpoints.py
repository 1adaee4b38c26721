"""Chooses the k-point mesh of a structure."""

import numpy as np
from ase.data import atomic_numbers
from ase.formula import Formula

from pygnep.frames import Frame
from pygnep.structures.cells import thicknesses

_EMPTY_GAP = 8.0
"""Bands do not disperse across this much vacuum, in angstrom."""
GAMMA_ABOVE = 12.0
"""What ``gamma_above: auto`` means, except in a metal."""
_NONMETALS = [atomic_numbers[name] for name in Formula("HHeBCNOFNeSiPSClArGeAsSeBrKrSbTeIXeAtRn")]


def kpoint_mesh(frame: Frame, spacing: float | None, gamma_above: float | None = None) -> list[int]:
    """Returns the k-mesh for a ``spacing`` in 2π/Å, or Γ alone for None and in directions over ``gamma_above`` Å."""
    if spacing is None:
        return [1, 1, 1]
    thickness = thicknesses(frame.cell)
    single = ~dispersing_axes(frame) | (thickness >= (gamma_above or np.inf) - 1e-6)
    return np.where(single, 1, np.maximum(1, np.ceil(1 / (spacing * thickness) - 1e-6))).astype(int).tolist()


def dispersing_axes(frame: Frame) -> np.ndarray:
    """Returns, for each axis of the cell, whether no layer of vacuum crosses it."""
    fractions = np.sort(frame.positions @ np.linalg.inv(frame.cell) % 1, axis=0)
    return np.diff(fractions, axis=0, append=fractions[:1] + 1).max(axis=0) * thicknesses(frame.cell) < _EMPTY_GAP


def is_metal(frame: Frame) -> bool:
    """Returns whether over two thirds of the atoms are metals."""
    return bool(3 * np.isin(frame.numbers, _NONMETALS).sum() < len(frame))


def is_metal_at_gamma(frame: Frame, spacing: float | None, gamma_above: float | None) -> bool:
    """Returns whether ``gamma_above`` takes k-points from a metal."""
    return is_metal(frame) and kpoint_mesh(frame, spacing, gamma_above) != kpoint_mesh(frame, spacing)
