"""The curves against temperature that the sections of conductivity and expansion share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aiida_gnep.report.plots import BLUE, INK

COLOURS = (BLUE, "#e0701a", "#1b9e77", "#7b5ea7", "#b5384d")


def distinct_axes(values: Any, names: str) -> dict[str, int]:
    """Returns one column for each set of axes whose values are equal, under a name such as ``x, y``."""
    groups: dict[int, list[str]] = {}
    columns = np.transpose(values)
    for name, column in zip(names, columns, strict=True):
        first = next(n for n, other in enumerate(columns) if np.allclose(column, other, rtol=1e-3, atol=0))
        groups.setdefault(first, []).append(name)
    return {", ".join(group): first for first, group in groups.items()}


def plot_along_axes(axes: Axes, temperatures: Sequence[float], own: Any, errors: Any, theirs: Any, names: str) -> None:
    """Draws the potential's value along each distinct axis with its error bar, and the reference's as rings."""
    theirs = np.array([row or [None] * 3 for row in theirs or [None] * len(own)], float)
    columns = distinct_axes(own, names)
    for (name, column), colour in zip(columns.items(), COLOURS, strict=False):
        label = "NEP" if len(columns) == 1 else f"NEP, {name}"
        axes.errorbar(
            temperatures, own[:, column], errors[:, column], fmt=".-", color=colour, lw=1.1, capsize=3, label=label
        )
        axes.plot(temperatures, theirs[:, column], "o", mfc="none", color=INK if len(columns) == 1 else colour, ms=7)
    if np.isfinite(theirs).any():
        axes.plot([], [], "o", mfc="none", color=INK, ms=7, label="reference")
    axes.set(xlabel="Temperature (K)")
