"""An aimed frame was made to teach one property, which is a small difference of energies, forces or stresses.

Beside the errors on hot frames, such labels would not count. So they weigh much, and since a heavy frame that is seen
once an epoch only jolts the fit, that weight is spread over many batches.
"""

from collections.abc import Sequence

import numpy as np

from pygnep.frames import Frame
from pygnep.training.phonon_data import rms_force

TEACHES = "teaches"
"""Under this key, an aimed frame's ``info`` has one of the words below."""
FORCE_CONSTANTS, STIFFNESS, DEFECT_ENERGY = _WORDS = "force_constants", "stiffness", "defect_energy"
_SMALLEST_FORCE = 0.05
_SUPERCELL = 64
"""A smaller cell's forces weigh as much as those of this many atoms."""
_STIFFNESS_FORCE_WEIGHT, _VIRIAL_WEIGHT, _DEFECT_WEIGHT = 100.0, 1500.0, 2.0
_SOFT_VIRIALS = (0.01, 0.05)
"""Between these RMS virials of a strained cell, in eV/atom, its relative error counts."""
_WORK_SHARE = 0.5
"""The aimed frames' visits add up to this share of the set's atoms."""


def teaching(frames: Sequence[Frame], *what: str) -> np.ndarray:
    """Marks the frames that teach one of these things or, if none is named, anything."""
    return np.array([frame.info.get(TEACHES) in (what or _WORDS) for frame in frames])


def aimed_weights(frames: Sequence[Frame]) -> np.ndarray:
    """Returns the least weights of each frame's energy, forces and virial by the end of a fit, as three rows."""
    # A defect's energy is not divided among the atoms, so the error of the whole cell counts.
    energy = _DEFECT_WEIGHT * np.square([len(frame) for frame in frames]) * teaching(frames, DEFECT_ENERGY)
    forces = _STIFFNESS_FORCE_WEIGHT * teaching(frames, STIFFNESS)
    for index in np.flatnonzero(teaching(frames, FORCE_CONSTANTS)).tolist():
        # The relative error counts, as if the forces were 1 eV/angstrom.
        frame = frames[index]
        forces[index] = max(_SUPERCELL / len(frame), 1) / max(rms_force([frame]), _SMALLEST_FORCE) ** 2
    return np.array([energy, forces, _virial_weights(frames)])


def _virial_weights(frames: Sequence[Frame]) -> np.ndarray:
    """A stiffness is a slope at rest, so the small stresses of a slight strain or a soft crystal weigh more."""
    rms = [0.0 if frame.virial is None else np.sqrt(np.mean(frame.virial**2)) / len(frame) for frame in frames]
    return _VIRIAL_WEIGHT * (_SOFT_VIRIALS[1] / np.clip(rms, *_SOFT_VIRIALS)) ** 2 * teaching(frames, STIFFNESS)


def visits_of(is_aimed: np.ndarray, sizes: np.ndarray, batches: int) -> np.ndarray:
    """Returns the number of an epoch's batches that have each frame."""
    affordable = _WORK_SHARE * sizes.sum() / max(is_aimed.sum(), 1) / sizes
    return np.where(is_aimed, np.clip(affordable.round(), 1, batches), 1).astype(int)
