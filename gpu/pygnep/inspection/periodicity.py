"""Recognises crystals whose pbc was never set, for which ASE writes ``pbc="F F F"``."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.frames import Frame
from pygnep.inspection.linear_model import ForceFit, spread_sample

_LEAST_VACUUM = 3.5
_SAMPLE_ATOMS = 1500
_FEWEST_ATOMS = 32


def looks_periodic(frame: Frame) -> bool:
    """Says whether a frame has an open direction, and yet fills its cell or has a stress."""
    return not frame.pbc.all() and bool(frame.volume) and (_fills_cell(frame) or _is_stressed(frame))


def made_periodic(frame: Frame) -> Frame:
    return replace(frame, pbc=np.ones(3, bool))


def are_periodic(suspects: Sequence[Frame]) -> bool:
    """Says whether the labels prove that these frames are periodic. A cluster may well have been given a tight box."""
    filling = [frame for frame in suspects if frame.forces is not None and _fills_cell(frame)]
    if any(not frame.pbc.any() and _cannot_be_isolated(frame) for frame in filling):
        return True
    sample = [filling[index] for index in spread_sample(filling, _SAMPLE_ATOMS)]
    if sum(map(len, sample)) < _FEWEST_ATOMS:
        return False
    try:
        periodic = [check_frame(made_periodic(frame)) for frame in sample]
    except InputError:
        return False
    return any(ForceFit(periodic, model).misfit < 0.7 * ForceFit(sample, model).misfit for model in (False, True))


def _fills_cell(frame: Frame) -> bool:
    inverse = np.linalg.inv(frame.cell)
    vacuum = (1 - np.ptp(frame.positions @ inverse, axis=0)) / np.linalg.norm(inverse, axis=0)
    return bool(vacuum[~frame.pbc].min() < _LEAST_VACUUM)


def _is_stressed(frame: Frame) -> bool:
    return frame.virial is not None and bool(frame.virial.any()) and not frame.pbc.any()


def _cannot_be_isolated(frame: Frame) -> bool:
    """Tests two laws of isolated atoms: their forces have no torque, and their virial is the sum of r times f."""
    assert frame.forces is not None
    arms = frame.positions - frame.positions.mean(axis=0)
    moment = arms.T @ frame.forces
    # Noise of 0.03 eV/A on every force, or of a tenth of each, would not reach this.
    noise = np.sqrt(np.sum(arms**2 * (0.03**2 + 0.1**2 * frame.forces**2)))
    if np.linalg.norm(moment - moment.T) > 4 * noise:
        return True
    if frame.virial is None or not frame.virial.any():
        return False
    return bool(min(np.linalg.norm(frame.virial - sign * moment) for sign in (1, -1)) > 4 * noise + 0.01)
