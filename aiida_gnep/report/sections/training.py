"""The errors of each epoch and of each seed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from aiida_gnep.report.plots import GREY, INK, SPLIT_COLOURS, UNITS, image, legend_above, new_figure, plain_log_ticks
from aiida_gnep.workflows.fits import result_of


def loss_curves(
    losses: Mapping[int, Mapping[str, np.ndarray]], best_seed: int, best_epoch: int, quantities: Sequence[str]
) -> Markup:
    """Plots the RMSE against the epoch: the chosen seed in colour, and the training error of the others in grey."""
    figure, panels = new_figure(len(quantities))
    best = losses[best_seed]
    for axes, quantity in zip(panels, quantities, strict=True):
        for index, loss in enumerate(loss for seed, loss in losses.items() if seed != best_seed):
            label = None if index else "train, other seeds"
            axes.plot(loss["epoch"], 1000 * loss[f"{quantity}_train"], color=GREY, lw=0.7, alpha=0.7, label=label)
        for split in ("test", "train"):
            # loss.out has zeros where there is no test set.
            if (values := 1000 * best[f"{quantity}_{split}"]).any():
                marker = "o" if len(values) == 1 else None
                axes.plot(best["epoch"], values, color=SPLIT_COLOURS[split], lw=1.3, marker=marker, label=split)
        axes.axvline(best_epoch, color=INK, lw=0.8, ls=":", label="epoch kept")
        axes.set(xlabel="Epoch", ylabel=f"{quantity.capitalize()} RMSE (m{UNITS[quantity]})", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        plain_log_ticks(axes.yaxis)
    legend_above(figure, panels[0])
    return image(figure, "Root mean square errors against epoch")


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


def losses_of(campaign: orm.ProcessNode) -> dict[int, dict[str, np.ndarray]]:
    return {each.seed: dict(result_of(each, "loss").get_iterarrays()) for each in campaign.outputs.members.values()}
