"""What vacancies and surfaces share."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from pygnep.frames import Frame
from pygnep.validation.crystal.relaxation import CrystalSettings

DEFECT_FORCE = 2e-3
"""A defect is relaxed down to this force in eV/A, which leaves less than a microelectronvolt for each atom."""


class DefectSettings(CrystalSettings):
    rattle: float = Field(default=0.0, ge=0, le=0.5)
    """The atoms start this far off their places, in Å, so that a defect can lower its symmetry."""
    seed: int = Field(default=1, ge=0, lt=2**31)
    """The seed of the rattle."""


def rattled(frame: Frame, settings: DefectSettings) -> Frame:
    moves = np.random.default_rng(settings.seed).normal(0, settings.rattle, frame.positions.shape)
    return replace(frame, positions=frame.positions + moves)
