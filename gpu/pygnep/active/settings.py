"""The settings of the loop. docs/reference/active-learning.md explains each."""

from typing import Annotated

from pydantic import Field

from pygnep.formats.settings import OneOrMore, Settings
from pygnep.training.tolerances import SMALL_FORCE_ERROR, default_force_tolerance

_Temperatures = Annotated[tuple[Annotated[float, Field(gt=0, le=1e5)], ...], OneOrMore]
_Pressures = Annotated[tuple[Annotated[float, Field(ge=-100, le=1000)], ...], OneOrMore]


class LoopSettings(Settings):
    temperatures: _Temperatures = Field(min_length=1, max_length=100)
    pressures: _Pressures = Field(default=(), max_length=100)
    """In GPa. With none, each cell keeps its volume."""
    atoms: int = Field(default=32, ge=1, le=2000)
    time: float = Field(default=10.0, gt=0, le=1e5)
    """Of each run, in ps."""
    time_step: float | None = Field(default=None, gt=0, le=20)
    frames: int = Field(default=100, ge=1, le=10_000)
    min_distance: float | None = Field(default=None, gt=0, le=5)

    force_tolerance: float | None = Field(default=None, gt=0, le=10)
    """The force RMSE, in eV/A, to reach on frames that the loop picks for being hard."""
    iterations: int = Field(default=8, ge=1, le=1000)
    labels_per_iteration: int = Field(default=20, ge=1, le=10_000)
    patience: int = Field(default=3, ge=1)
    warm_start: bool = True
    seed: int = Field(default=1, ge=0, lt=2**31)

    @property
    def force_aim(self) -> float:
        """The error that needs no more rounds, whatever the size of the forces."""
        return self.force_tolerance or SMALL_FORCE_ERROR

    def tolerance_for(self, force_rms: float) -> float:
        return self.force_tolerance or default_force_tolerance(force_rms)
