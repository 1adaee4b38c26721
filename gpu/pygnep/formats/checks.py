"""What every frame must satisfy, whichever file it came from."""

import numpy as np

from pygnep.errors import InputError
from pygnep.frames import Frame

MAX_ATOMS = 2_000_000
MAX_ATOMIC_NUMBER = 118
MIN_DISTANCE = 0.05
MIN_THICKNESS = 0.5
MIN_VOLUME_PER_ATOM = 0.5
MAX_LENGTH = 1e6
MAX_LABEL = 1e7
"""The limit is in eV/atom or eV/A. All-electron energies of the heaviest elements reach 1e6 eV/atom."""

_GRID_SHIFTS = np.arange(4).reshape(4, 1, 1) / 4
_MAX_BINS = 1 << 20
_BIN_STRIDES = np.array([1, _MAX_BINS, _MAX_BINS**2])


def check_frame(frame: Frame) -> Frame:
    """Returns the frame, or raises an InputError that starts with its origin."""
    problem = _content_problem(frame) or _geometry_problem(frame)
    if problem:
        raise InputError(f"{frame.origin or 'a structure'}: {problem}")
    return frame


def has_zeroed_forces(forces: np.ndarray) -> bool:
    """Says whether a constraint seems to have removed forces. Symmetry gives exact zeros too, but no net force."""
    return bool((~forces.any(axis=1)).any() and np.abs(forces.sum(axis=0)).max() > 0.05 + 1e-3 * len(forces))


def _content_problem(frame: Frame) -> str | None:
    count = len(frame)
    if not 0 < count <= MAX_ATOMS:
        return f"it has {count:,} atoms; a frame holds 1 to {MAX_ATOMS:,}."
    if frame.numbers.min() < 1 or frame.numbers.max() > MAX_ATOMIC_NUMBER:
        atom = np.argmax((frame.numbers < 1) | (frame.numbers > MAX_ATOMIC_NUMBER))
        return f"atom {atom + 1} has atomic number {frame.numbers[atom]}, which is no element."
    if frame.forces is not None and frame.forces.shape != (count, 3):
        return f"it has {count} atoms but {len(frame.forces)} forces."
    for name, values, limit, unit in (
        ("the cell", frame.cell, MAX_LENGTH, "A"),
        ("the position of atom {}", frame.positions, MAX_LENGTH, "A"),
        ("the energy", frame.energy, MAX_LABEL * count, "eV"),
        ("the force on atom {}", frame.forces, MAX_LABEL, "eV/A"),
        ("the virial", frame.virial, MAX_LABEL * count, "eV"),
    ):
        if values is not None and not np.abs(values).max() <= limit:
            flat = np.ravel(values)
            index = int(np.argmax(~(np.abs(flat) <= limit)))
            what = name.format(index // 3 + 1)
            if np.isfinite(flat[index]):
                return f"{what} reaches {flat[index]:g} {unit}, beyond the limit of {limit:g}. Check the units."
            return f"{what} is {'NaN' if np.isnan(flat[index]) else 'infinite'}. Remove the frame or compute it again."
    if not 0 < frame.weight < np.inf:
        return f"its weight is {frame.weight:g}. Give a positive weight, or remove the frame."
    return None


def periodic_box(frame: Frame) -> np.ndarray:
    """Returns the cell, with each open direction replaced by a long vector normal to the periodic ones."""
    if frame.pbc.all():
        return frame.cell
    box = frame.cell * frame.pbc[:, None]
    box[~frame.pbc] = 1e4 * np.linalg.svd(box)[2][frame.pbc.sum() :]
    return box


def _geometry_problem(frame: Frame) -> str | None:
    box = periodic_box(frame)
    volume = abs(np.linalg.det(box))
    if volume < 1e-30:
        return 'it is periodic but its cell has no volume. Give three independent lattice vectors, or pbc="F F F".'
    inverse = np.linalg.inv(box)
    thickness = 1 / np.sqrt((inverse**2).sum(axis=0))
    if thickness.min() < MIN_THICKNESS:
        return (
            f"the cell is {thickness.min():.3g} A thick, below the limit of {MIN_THICKNESS} A. "
            "Lattice vectors must be in angstrom."
        )
    if volume < MIN_VOLUME_PER_ATOM * len(frame):
        return (
            f"the cell has {volume / len(frame):.3g} A^3 per atom, below the limit of {MIN_VOLUME_PER_ATOM}. "
            "Lattice vectors must be in angstrom."
        )
    if pair := _coincident_pair(frame.positions @ inverse, box, thickness, frame.pbc):
        first, second, distance = pair
        return (
            f"atoms {first + 1} and {second + 1} coincide: they are {distance:.3g} A apart, periodic images included. "
            "Remove one of them, or the frame."
        )
    return None


def _coincident_pair(
    fractions: np.ndarray, box: np.ndarray, thickness: np.ndarray, pbc: np.ndarray
) -> tuple[int, int, float] | None:
    # Two points closer than a quarter of a bin share a bin in at least one of four diagonally shifted grids,
    # so one sort finds them: several times cheaper than a neighbour list.
    bins = np.minimum(thickness / (4 * MIN_DISTANCE), _MAX_BINS).astype(np.int64)
    scaled = (fractions - np.floor(fractions)) * bins
    indices = (scaled + _GRID_SHIFTS).astype(np.int64)
    indices[indices >= bins] = 0
    keys = indices @ _BIN_STRIDES
    ordered = np.sort(keys)
    order = None
    for gap in range(1, len(fractions)):
        grids, places = np.nonzero(ordered[:, gap:] == ordered[:, :-gap])
        if not len(grids):
            break
        if order is None:
            order = np.argsort(keys, kind="stable")
        first, second = order[grids, places], order[grids, places + gap]
        steps = fractions[second] - fractions[first]
        distances = np.linalg.norm((steps - np.rint(steps) * pbc) @ box, axis=1)
        closest = distances.argmin()
        if distances[closest] < MIN_DISTANCE:
            return int(first[closest]), int(second[closest]), float(distances[closest])
    return None
