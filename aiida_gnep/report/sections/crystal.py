"""The bars that compare a few figures of a crystal with their reference."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from aiida_gnep.report.plots import BLUE, INK, image, legend_above, new_figure, sized
from pygnep.validation.crystal.property import CrystalResult

_BARS_IN_A_PANEL = 6


class Row(NamedTuple):
    name: str
    model: float | None
    spread: float | None
    reference: float | None
    note: str = ""

    @classmethod
    def of(cls, result: CrystalResult[Any], key: str, name: str, note: str = "") -> "Row":
        model, spread, reference = (
            side and getattr(side, key) for side in (result.model, result.spread, result.reference)
        )
        return cls(name, model, spread, reference, note)


def bar_plot(rows: Sequence[Row], quantity: str) -> Markup:
    figure, (axes,) = new_figure()
    panels = 1 if len(rows) <= _BARS_IN_A_PANEL else 2
    figure.set_figwidth(panels * figure.get_figwidth())
    model, spread, reference = np.array([row[1:4] for row in rows], float).T
    places = np.arange(len(rows))
    axes.bar(places, model, 0.6, color=BLUE, alpha=0.75, label="NEP")
    if np.isfinite(spread).any():
        axes.errorbar(places, model, spread, fmt="none", color=INK, lw=1, capsize=3, label="spread")
    if np.isfinite(reference).any():
        axes.plot(places, reference, "o", mfc="white", color=INK, ms=7, label="reference")
    turned = sum(len(row.name) + 1 for row in rows) > 32 * panels
    axes.set_xticks(places, [row.name for row in rows], rotation=60 if turned else 0)
    margin = max(0.7, (4 - len(rows)) / 2)
    axes.set(ylabel=quantity, xlim=(-margin, len(rows) - 1 + margin))
    axes.grid(False, axis="x")
    legend_above(figure, axes)
    return sized(image(figure, quantity), panels)
