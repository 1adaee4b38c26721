"""The figures of active learning: how the errors fell, and how well the committee foresaw them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aiida_gnep.data.graph import nodes_by
from aiida_gnep.report.plots import INK, SPLIT_COLOURS, UNITS, image, legend_above, new_figure, plain_log_ticks, sized
from pygnep.active.calibration import COVERAGE, Calibration

_TOLERANCE = "#b3261e"
_PANELS = 3
_MOST_POINTS = 10_000
_SMALLEST = 1e-6
"""Forces below this, in eV/A, are zero by symmetry and have no place on a logarithmic axis."""


def learning_curve(history: Mapping[str, Any]) -> Markup:
    """Plots the errors against the number of frames. New labels stand at the size of the potential that met them."""
    rounds = history["rounds"]
    sizes = [entry["training"]["frames"] for entry in rounds]
    figure, panels = new_figure(2)
    for axes, quantity in zip(panels, ("force", "energy"), strict=True):
        key = f"{quantity}_rmse"
        for split, colour in SPLIT_COLOURS.items():
            errors = [entry["training"]["errors"].get(split) for entry in rounds]
            if points := [(size, 1000 * error[key]) for size, error in zip(sizes, errors, strict=True) if error]:
                axes.plot(*np.transpose(points), "o-", color=colour, lw=1.1, ms=3.5, label=split)
        scores = [entry["score"] for entry in rounds[1:]]
        if points := [(size, 1000 * score[key]) for size, score in zip(sizes, scores, strict=False) if score]:
            axes.plot(*np.transpose(points), "s-", color=INK, lw=1.6, ms=4.5, label="next labels")
        if quantity == "force":
            axes.axhline(1000 * history["force_tolerance"], color=_TOLERANCE, lw=0.9, ls=":", label="tolerance")
        axes.set(xlabel="Train and validation frames", ylabel=f"{quantity.capitalize()} RMSE (m{UNITS[quantity]})")
        axes.set(yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        plain_log_ticks(axes.yaxis)
    legend_above(figure, panels[0])
    return sized(image(figure, "Errors against the number of labelled frames"), 2)


def calibration_plots(history: Mapping[str, Any]) -> Markup | None:
    """Plots the force errors against the deviation, for the first, a middle and the last round with new labels."""
    scored = [entry for entry in history["rounds"] if entry["score"]]
    nodes = nodes_by("uuid", (entry["score"]["pairs"] for entry in scored), orm.ArrayData)
    clouds = [(entry, _pairs(nodes[entry["score"]["pairs"]])) for entry in scored if entry["score"]["pairs"] in nodes]
    if not (clouds := [cloud for cloud in clouds if cloud[1].size]):
        return None
    shown = [clouds[index] for index in np.unique(np.linspace(0, len(clouds) - 1, _PANELS).round().astype(int))]
    everything = 1000 * np.hstack([pairs for _, pairs in shown])
    low, high = everything.min(axis=1) / 1.5, everything.max(axis=1) * 1.5
    figure, panels = new_figure(len(shown))
    for axes, (entry, pairs) in zip(panels, shown, strict=True):
        axes.set(xscale="log", yscale="log", xlim=(low[0], high[0]))
        _draw_calibration(axes, entry, pairs)
    top = max(high[1], *(axes.get_ylim()[1] for axes in panels))
    for axes in panels:
        axes.set(xlabel="Committee deviation (meV/Å)", ylabel="Real force error (meV/Å)", ylim=(low[1], top))
        plain_log_ticks(axes.yaxis)
        plain_log_ticks(axes.xaxis, crowded=True)
    legend_above(figure, max(panels, key=lambda axes: len(axes.lines)))
    return sized(image(figure, "Real force errors against the committee's deviation"), len(panels))


def _pairs(node: orm.ArrayData) -> np.ndarray:
    pairs = np.array([node.get_array("deviation"), node.get_array("error")], float)
    return pairs[:, (pairs > _SMALLEST).all(axis=0)]


def _draw_calibration(axes: Axes, entry: Mapping[str, Any], pairs: np.ndarray) -> None:
    # From the largest error down, so that thinning never hides the worst.
    order = np.argsort(-pairs[1])[:: -(-pairs.shape[1] // _MOST_POINTS)]
    size = 10 if len(order) < 1000 else 3
    deviation, error = 1000 * pairs[:, order]
    axes.scatter(deviation, error, s=size, color=SPLIT_COLOURS["train"], alpha=0.5, linewidths=0, label="atom")
    if entry["calibration"]:
        calibration, deviation = Calibration(**entry["calibration"]), np.geomspace(*axes.get_xlim(), 100)
        expected = 1000 * calibration.expected(deviation / 1000)
        axes.plot(deviation, expected, color=INK, lw=1.2, label="expected")
        axes.plot(deviation, calibration.margin * expected, color=INK, lw=1, ls="--", label=f"{COVERAGE:.0%} bound")
    correlation, coverage = entry["score"]["rank_correlation"], entry["score"]["coverage"]
    figures = [] if correlation is None else [f"rank correlation {correlation:.2f}"]
    figures += [] if coverage is None else [f"coverage {coverage:.0%}"]
    axes.set_title(f"Round {entry['round']}\n{', '.join(figures)}", fontsize=9)
