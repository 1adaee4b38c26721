"""What vacancies and surfaces share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from pygnep.frames import Frame
from pygnep.validation.crystal.relaxation import CrystalSettings

DEFECT_FORCE = 2e-3
"""In eV/A. The energy that is then left is below a microelectronvolt for each atom."""


class DefectSettings(CrystalSettings):
    rattle: float = Field(default=0.0, ge=0, le=0.5)
    """The atoms start this far off their places, in Å, so that a defect can lower its symmetry."""
    seed: int = Field(default=1, ge=0, lt=2**31)
    """The seed of the rattle."""


def rattled(frame: Frame, settings: DefectSettings) -> Frame:
    moves = np.random.default_rng(settings.seed).normal(0, settings.rattle, frame.positions.shape)
    return replace(frame, positions=frame.positions + moves)


def energy_spread(members: Sequence[Sequence[Mapping[str, Any]]]) -> list[float]:
    return np.std([[defect["energy"] for defect in member] for member in members], axis=0).tolist()
