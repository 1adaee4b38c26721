"""Plots the predictions against the labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from markupsafe import Markup

from aiida_gnep.report.plots import GREY, INK, SPLIT_COLOURS, UNITS, image, legend_above, new_figure
from pygnep.inspection.geometry import is_condensed
from pygnep.validation.accuracy import PredictedSet

_MOST_POINTS = 20_000
_MOST_KINDS = 20


def parity_plots(predictions: Mapping[str, np.ndarray], quantities: Sequence[str]) -> Markup:
    """Draws a panel for each quantity. ``predictions`` has a table for each, and each set, like ``force_train``."""
    figure, panels = new_figure(len(quantities))
    for axes, quantity in zip(panels, quantities, strict=True):
        for name, table in predictions.items():
            if (split := name.removeprefix(f"{quantity}_")) != name:
                reference, predicted = parity_points(table)
                size, colour = 12 if len(reference) < 1000 else 3, SPLIT_COLOURS.get(split, GREY)
                axes.scatter(reference, predicted, s=size, color=colour, alpha=0.6, linewidths=0, label=split)
        limits = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
        axes.plot(limits, limits, color=INK, lw=0.6, zorder=0.9)
        axes.set(xlim=limits, ylim=limits)
        axes.set(xlabel=f"Reference {quantity} ({UNITS[quantity]})", ylabel=f"NEP {quantity} ({UNITS[quantity]})")
        axes.locator_params(nbins=5)
    legend_above(figure, panels[0])
    return image(figure, "Predicted against reference values")


def parity_tables(sets: Sequence[PredictedSet], element_energies: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Returns the tables to plot. Energies count from those of the elements, and leave out lone atoms and dimers."""
    own = np.array([element_energies.get(symbol, 0.0) for symbol in chemical_symbols])
    drawn = iter(is_condensed([frame for each in sets for frame in each.frames]))
    tables: dict[str, np.ndarray] = {}
    for each in sets:
        zeros = np.array([own[frame.numbers].mean() for frame in each.frames])
        energies = (each.predictions["energy"] - zeros[:, None])[[next(drawn) for _ in each.frames]]
        tables |= {f"{name}_{each.name}": table for name, table in {**each.predictions, "energy": energies}.items()}
    return tables


def count_left_out(sets: Sequence[PredictedSet]) -> int:
    return int((~is_condensed([frame for each in sets for frame in each.frames])).sum())


def parity_points(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns reference and predicted values.

    Of very many it keeps the worst and an even sample, to hide no outlier.
    """
    predicted, reference = (half.ravel() for half in np.hsplit(table, 2))
    known = np.isfinite(reference)
    predicted, reference = predicted[known], reference[known]
    if len(reference) > _MOST_POINTS:
        half = _MOST_POINTS // 2
        worst = np.argpartition(np.abs(predicted - reference), -half)[-half:]
        shown = np.union1d(worst, np.linspace(0, len(reference) - 1, half, dtype=int))
        predicted, reference = predicted[shown], reference[shown]
    return reference, predicted


def worst_first(by_set: Mapping[str, Mapping[str, Any]]) -> tuple[list[str], int]:
    """Returns the names of the rows to show, by their force error over all sets, and how many are left out."""
    rows: dict[str, list[Any]] = {}
    for groups in by_set.values():
        for name, group in groups.items():
            rows.setdefault(name, []).append(group)

    def error(name: str) -> float:
        return float(
            np.average([row["force_rmse"] ** 2 for row in rows[name]], weights=[row["frames"] for row in rows[name]])
        )

    return sorted(rows, key=error, reverse=True)[:_MOST_KINDS], max(0, len(rows) - _MOST_KINDS)
