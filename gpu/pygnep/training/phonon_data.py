"""Phonon data is copies of a few structures, each with small displacements and so with small forces."""

from collections.abc import Sequence

import numpy as np

from pygnep.frames import Frame

_SMALL_FORCE = 0.1  # eV/angstrom, as an RMS
_NOISE = 0.01  # eV/angstrom
_SMALL_DISPLACEMENT = 0.1  # angstrom
_FEWEST_COPIES = 0.25


def rms_force(frames: Sequence[Frame]) -> float:
    """Returns the root mean square of the force components."""
    squares = sum(float(np.vdot(frame.forces, frame.forces)) for frame in frames if frame.forces is not None)
    return (squares / (3 * sum(map(len, frames)))) ** 0.5


def is_phonon_data(frames: Sequence[Frame]) -> bool:
    """Says whether small forces are what the frames have to teach.

    Relaxed structures have small forces too, but those are leftovers, and such frames are not copies of each other.
    """
    if rms_force(frames) >= _SMALL_FORCE:
        return False
    if all(frame.forces is None or np.abs(frame.forces).max() < _NOISE for frame in frames):
        return False
    latest: dict[bytes, Frame] = {}
    copies = 0
    for frame in frames:
        atoms = frame.numbers.tobytes()
        copies += atoms in latest and _displacement(latest[atoms], frame) < _SMALL_DISPLACEMENT
        latest[atoms] = frame
    return copies >= _FEWEST_COPIES * (len(frames) - 1)


def force_emphasis(frames: Sequence[Frame]) -> float:
    """Returns the factor that brings the forces of phonon data to 1 eV/angstrom, or 1 for any other data."""
    return 1 / max(rms_force(frames), _NOISE) if is_phonon_data(frames) else 1.0


def _displacement(first: Frame, second: Frame) -> float:
    """Returns the RMS distance between the same atoms of two frames, apart from a strain of the cell."""
    moves = second.positions - first.positions
    if first.pbc.any() and first.volume > 0 and second.volume > 0:
        scaled = second.positions @ np.linalg.inv(second.cell) - first.positions @ np.linalg.inv(first.cell)
        moves = (scaled - scaled.round()) @ first.cell
    return float(np.sqrt((moves**2).sum(axis=1).mean()))
