"""Draws the README's figure, from the demo's results and the loop's rounds.csv.

python examples/sbte/figure.py RESULTS_FOLDER FIGURE.png
"""

import csv
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from ase import units
from ase.eos import birchmurnaghan
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, BLACK, GREY = "#1f6fb2", "#d9730d", "#1c2530", "#7a8591"
PAPER = {"force": 149, "energy": 18.4}
UNITS = {"force": "meV/Å", "energy": "meV/atom"}


def draw_eos(axes: Axes, eos: dict[str, Any]) -> None:
    volumes, fit, zero = np.array(eos["volumes"]), eos["model"]["fit"], eos["reference"]["fit"]["e0"]
    dense = np.linspace(volumes[0], volumes[-1], 100)
    curve = birchmurnaghan(dense, fit["e0"], fit["b0"] * units.GPa, fit["b0_prime"], fit["v0"])
    axes.plot(volumes, 1000 * (np.array(eos["reference"]["energies"]) - zero), "o", mfc="none", c=BLACK, label="CP2K")
    axes.plot(dense, 1000 * (curve - zero), color=BLUE, label="NEP")
    axes.set(xlabel="Volume (Å³/atom)", ylabel="Energy (meV/atom)")


def draw_liquid(axes: Axes, small: dict[str, Any], bulk: dict[str, Any]) -> None:
    for rdf, side, colour, method in (
        (small, "reference", BLACK, "CP2K"),
        (small, "model", BLUE, "NEP"),
        (bulk, "model", ORANGE, "NEP"),
    ):
        (total,) = (pair[side] for pair in rdf["pairs"] if pair["name"] == "total")
        g, error = np.array(total["g"]), np.array(total["g_error"])
        axes.fill_between(rdf["radii"], g - error, g + error, color=colour, alpha=0.2, lw=0)
        axes.plot(rdf["radii"], g, color=colour, lw=1.2, label=f"{method}, {rdf['atoms']} atoms")
    axes.set(xlabel="r (Å)", ylabel="g(r)", xlim=(2.2, 8), ylim=(0, None))


def draw_rounds(axes: Axes, rounds: list[dict[str, str]], quantity: str, summary: dict[str, Any]) -> None:
    """A round that has a verdict ended a campaign, and so had a last fit."""
    key = f"{quantity}_rmse"
    for has_verdict, colour, label in ((False, GREY, "loop, best member"), (True, BLUE, "loop, last fit")):
        points = [(int(row["frames"]), float(row[key])) for row in rounds if bool(row["verdict"]) == has_verdict]
        axes.plot(*np.transpose(points), "o-", color=colour, lw=1.1, ms=3.5, label=label)
    labels = sum(summary["datasets"][name]["frames"] for name in ("train", "validation"))
    axes.plot(labels, 1000 * summary["errors"]["test"][key], "*", c=ORANGE, ms=10, label="demo")
    axes.axhline(PAPER[quantity], color=BLACK, lw=0.9, ls=":", label="paper, 1,527 labels")
    axes.set(title=f"Test {quantity} error", xlabel="DFT labels", ylabel=f"RMSE ({UNITS[quantity]})")


summary = json.loads((Path(sys.argv[1]) / "summary.json").read_text())
with Path(__file__).with_name("rounds.csv").open() as file:
    rounds = list(csv.DictReader(file))
validation = summary["validation"]
figure = Figure(figsize=(10.5, 5.6), layout="constrained")
for (crystal, liquid, curve), name, quantity in zip(figure.subplots(2, 3), ("Sb2Te", "Sb2Te3"), PAPER, strict=True):
    formula = name.translate(str.maketrans("23", "₂₃"))
    draw_eos(crystal, validation["eos"][name])
    draw_liquid(liquid, validation["rdf"][f"liquid_{name}"], validation["rdf"][f"bulk_{name}"])
    draw_rounds(curve, rounds, quantity, summary)
    crystal.set_title(f"{formula} crystal")
    liquid.set_title(f"{formula} liquid, 1100 K")
for axes in figure.axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8)
figure.savefig(sys.argv[2], dpi=120, metadata={"Software": None})
