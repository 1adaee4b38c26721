"""Describes MD at one temperature and pressure, from which frames are taken for labelling."""

from collections.abc import Sequence
from itertools import product
from typing import Annotated

from pydantic import Field

from pygnep.formats.settings import OneOrMore
from pygnep.frames import Frame
from pygnep.simulation.job import Stage, default_time_step

Temperatures = Annotated[tuple[Annotated[float, Field(gt=0, le=1e5)], ...], OneOrMore]
Pressures = Annotated[tuple[Annotated[float, Field(ge=-100, le=1000)], ...], OneOrMore]


def conditions_of(temperatures: Sequence[float], pressures: Sequence[float]) -> list[tuple[float, float | None]]:
    """Returns each distinct pair of a temperature and a pressure. Without any pressures, the pressure is None."""
    held: Sequence[float | None] = pressures or [None]
    return list(product(dict.fromkeys(temperatures), dict.fromkeys(held)))


def md_stage(
    cell: Frame, temperature: float, pressure: float | None, time: float, frames: int, time_step: float | None = None
) -> Stage:
    """Returns ``time`` ps of NPT in K and GPa, or of NVT without a pressure, that dump so many evenly spaced frames."""
    time_step = time_step or default_time_step(cell)
    every = max(1, round(1000 * time / time_step / frames))
    return Stage(
        kind="nvt" if pressure is None else "npt",
        steps=every * frames,
        time_step=time_step,
        temperature=temperature,
        pressure=pressure or 0.0,
        thermo_every=every,
        dump_every=every,
    )


def condition_name(temperature: float, pressure: float | None) -> str:
    return f"{temperature:.12g} K" + ("" if pressure is None else f", {pressure:.12g} GPa")
