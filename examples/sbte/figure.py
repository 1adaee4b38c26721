"""Draws the README's figure.

python examples/sbte/figure.py RESULTS_FOLDER FIGURE.png
"""

import json
import sys
from pathlib import Path

import numpy as np
from ase import units
from ase.eos import birchmurnaghan
from matplotlib.figure import Figure

BLUE, BLACK = "#1f6fb2", "#1c2530"

validation = json.loads((Path(sys.argv[1]) / "summary.json").read_text())["validation"]
figure = Figure(figsize=(11, 2.9), layout="constrained")
panels = figure.subplots(1, 4)
for axes, (name, eos) in zip(panels[:2], validation["eos"].items(), strict=True):
    volumes, fit, zero = np.array(eos["volumes"]), eos["model"]["fit"], eos["reference"]["fit"]["e0"]
    dense = np.linspace(volumes[0], volumes[-1], 100)
    curve = birchmurnaghan(dense, fit["e0"], fit["b0"] * units.GPa, fit["b0_prime"], fit["v0"])
    axes.plot(dense, 1000 * (curve - zero), color=BLUE, label="NEP")
    axes.plot(volumes, 1000 * (np.array(eos["reference"]["energies"]) - zero), "o", mfc="none", c=BLACK, label="CP2K")
    axes.set(title=f"{name} crystal", xlabel="Volume (Å³/atom)", ylabel="Energy (meV/atom)")
for axes, (name, rdf) in zip(panels[2:], validation["rdf"].items(), strict=True):
    (total,) = (pair for pair in rdf["pairs"] if pair["name"] == "total")
    for side, colour, label in (("model", BLUE, "NEP"), ("reference", BLACK, "CP2K")):
        g, error = np.array(total[side]["g"]), np.array(total[side]["g_error"])
        axes.fill_between(rdf["radii"], g - error, g + error, color=colour, alpha=0.2, lw=0)
        axes.plot(rdf["radii"], g, color=colour, lw=1.2, label=label)
    title = f"{name.removeprefix('liquid_')} liquid, 1100 K"
    axes.set(title=title, xlabel="r (Å)", ylabel="g(r)", xlim=(2.2, 4.5), ylim=(0, None))
for axes in panels:
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8)
figure.savefig(sys.argv[2], dpi=130, metadata={"Software": None})
