"""The report's figures, as images inside the page."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

UNITS = {"energy": "eV/atom", "force": "eV/Å", "virial": "eV/atom"}
SPLIT_COLOURS = {"train": "#1f6fb2", "validation": "#1b9e77", "test": "#e0701a"}

_GREY = "#98a2ae"
_MOST_POINTS = 20_000


def new_figure(columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A row of panels. No pyplot, so no display is needed and no global state is touched."""
    figure = Figure(figsize=(3.6 * columns, 3.2), layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(_GREY)
        axes.tick_params(which="both", color=_GREY, labelsize=9)
        axes.grid(color="#e9edf1", linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, panels


def sized(picture: Markup, panels: int) -> Markup:
    """A panel is as large in a short row as in a full one."""
    return Markup('<div style="max-width: {}px">{}</div>').format(340 * panels + 40, picture)


def image(figure: Figure, description: str) -> Markup:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(description, encoded)


def plain_log_ticks(axis: Axis, crowded: bool = False) -> None:
    low, high = axis.get_view_interval()
    steps = (1,) if high > (50 if crowded else 1000) * low else (1, 2, 5) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def loss_curves(
    losses: Mapping[int, Mapping[str, np.ndarray]], best_seed: int, best_epoch: int, quantities: Sequence[str]
) -> Markup:
    """RMSE against epoch: the chosen seed in colour, the training error of the others in grey."""
    figure, panels = new_figure(len(quantities))
    best = losses[best_seed]
    for axes, quantity in zip(panels, quantities, strict=True):
        for index, loss in enumerate(loss for seed, loss in losses.items() if seed != best_seed):
            label = None if index else "train, other seeds"
            axes.plot(loss["epoch"], 1000 * loss[f"{quantity}_train"], color=_GREY, lw=0.7, alpha=0.7, label=label)
        for split in ("test", "train"):
            # loss.out has zeros where there is no test set.
            if (values := 1000 * best[f"{quantity}_{split}"]).any():
                marker = "o" if len(values) == 1 else None
                axes.plot(best["epoch"], values, color=SPLIT_COLOURS[split], lw=1.3, marker=marker, label=split)
        axes.axvline(best_epoch, color="#1c2530", lw=0.8, ls=":", label="epoch kept")
        axes.set(xlabel="Epoch", ylabel=f"{quantity.capitalize()} RMSE (m{UNITS[quantity]})", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        plain_log_ticks(axes.yaxis)
    legend_above(figure, panels[0])
    return image(figure, "Root mean square errors against epoch")


def parity_plots(predictions: Mapping[str, np.ndarray], quantities: Sequence[str]) -> Markup:
    figure, panels = new_figure(len(quantities))
    for axes, quantity in zip(panels, quantities, strict=True):
        for split, colour in SPLIT_COLOURS.items():
            if (table := predictions.get(f"{quantity}_{split}")) is not None:
                reference, predicted = parity_points(table)
                size = 12 if len(reference) < 1000 else 3
                axes.scatter(reference, predicted, s=size, color=colour, alpha=0.6, linewidths=0, label=split)
        limits = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
        axes.plot(limits, limits, color="#1c2530", lw=0.6, zorder=0.9)
        axes.set(xlim=limits, ylim=limits)
        axes.set(xlabel=f"Reference {quantity} ({UNITS[quantity]})", ylabel=f"NEP {quantity} ({UNITS[quantity]})")
        axes.locator_params(nbins=5)
    panels[0].legend(frameon=False, fontsize=8, markerscale=1.5)
    return image(figure, "Predicted against reference values")


def parity_points(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reference and predicted values. Of very many, the worst and an even sample, so that no outlier is hidden."""
    predicted, reference = (half.ravel() for half in np.hsplit(table, 2))
    known = np.isfinite(reference)
    predicted, reference = predicted[known], reference[known]
    if len(reference) > _MOST_POINTS:
        half = _MOST_POINTS // 2
        worst = np.argpartition(np.abs(predicted - reference), -half)[-half:]
        shown = np.union1d(worst, np.linspace(0, len(reference) - 1, half, dtype=int))
        predicted, reference = predicted[shown], reference[shown]
    return reference, predicted


def seed_spread(members: Sequence[Mapping[str, Any]], best_seed: int, quantities: Sequence[str]) -> Markup:
    figure, panels = new_figure(len(quantities))
    members = sorted(members, key=lambda member: member["seed"])
    seeds = [member["seed"] for member in members]
    for axes, quantity in zip(panels, quantities, strict=True):
        axes.axvspan(seeds.index(best_seed) - 0.4, seeds.index(best_seed) + 0.4, color="#eef3f8", lw=0, zorder=0)
        for shift, (split, colour) in zip((-0.2, 0, 0.2), SPLIT_COLOURS.items(), strict=True):
            values = [(member["errors"].get(split) or {}).get(f"{quantity}_rmse") for member in members]
            if None not in values:
                axes.bar(np.arange(len(seeds)) + shift, 1000 * np.array(values), 0.18, color=colour, label=split)
        axes.set_xticks(range(len(seeds)), [str(seed) for seed in seeds])
        axes.set(xlabel="Seed", ylabel=f"{quantity.capitalize()} RMSE (m{UNITS[quantity]})")
        axes.grid(visible=False, axis="x")
    legend_above(figure, panels[0])
    return image(figure, "Errors of each seed")


def legend_above(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, fontsize=9, ncols=5, loc="outside upper center")
