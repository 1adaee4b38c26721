"""The units of a trajectory's positions and forces. Its files never state them, so other evidence must."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pygnep.formats.cp2k.units import unit_size
from pygnep.frames import Frame

# The default comes first.
_USUAL_UNITS = {
    "length": ("angstrom", "bohr", "nm", "pm"),
    "forces": ("hartree/bohr", "eV/angstrom", "hartree/angstrom", "ry/bohr", "kcalmol/angstrom", "kjmol/angstrom"),
}


def settled_unit(quantity: str, stated: str, written: np.ndarray, printed: np.ndarray | None) -> tuple[float, bool]:
    """Returns the size of a file's unit, and whether the output confirms it. Raises ValueError with a message's end.

    ``stated`` is the input's UNIT. ``written`` is a step of the file, and ``printed`` the same step in the output.
    """
    expected = unit_size(stated or _USUAL_UNITS[quantity][0], quantity)
    if printed is None or printed.shape != written.shape or not np.linalg.norm(printed) > 1e-2:
        return expected, False
    # Constraints may move the two apart a little. The usual units are a factor of 1.89 apart, or more.
    sizes = [(expected, 0.25), *((unit_size(name, quantity), 0.01) for name in _USUAL_UNITS[quantity])]
    for size, tolerance in sizes:
        if np.linalg.norm(size * written - printed) < tolerance * np.linalg.norm(printed):
            return size, True
    raise ValueError("its numbers are not those that the output prints for the same step, in any usual unit.")


def work_ratio(frames: Sequence[Frame]) -> float | None:
    """Returns the forces' work between successive MD steps over the energy's change, which is 1 in the right units.

    None if the frames cannot tell.
    """
    works, changes = [], []
    for one, other in pairwise(frames):
        if one.forces is None or other.forces is None or one.energy is None or other.energy is None:
            continue
        adjacent = "time" in one.info and int(other.info["step"]) == int(one.info["step"]) + 1
        if adjacent and np.array_equal(one.cell, other.cell) and len(one) == len(other):
            works.append(-0.5 * np.sum((one.forces + other.forces) * (other.positions - one.positions)))
            changes.append(other.energy - one.energy)
    work, change = np.array(works), np.array(changes)
    if len(work) < 2 or np.linalg.norm(change) < 1e-3:
        return None
    ratio = float(work @ change / (change @ change))
    return ratio if np.linalg.norm(work - ratio * change) < 0.1 * np.linalg.norm(work) else None
