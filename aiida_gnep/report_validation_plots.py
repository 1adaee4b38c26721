"""The figures of the report's validation section."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import units
from ase.eos import birchmurnaghan
from markupsafe import Markup

from aiida_gnep.report.plots import image, new_figure, sized

_MODEL, _REFERENCE, _MEMBERS = "#1f6fb2", "#1c2530", "#98a2ae"
_PANELS = 3


def eos_plot(report: Mapping[str, Any]) -> Markup:
    """Every curve from the model's minimum, so that an offset from the reference is seen."""
    model, reference = report["model"], report["reference"]
    figure, panels = new_figure(2 if reference else 1)
    axes, volumes = panels[0], np.array(report["volumes"])
    zero = model["fit"]["e0"] if model["fit"] and not model["fit"]["extrapolated"] else min(model["energies"])
    dense = np.linspace(volumes[0], volumes[-1], 100)
    members = [member["energies"] for member in report["committee"] if member["energies"]]
    for index, energies in enumerate(members):
        axes.plot(
            volumes, 1000 * (np.array(energies) - zero), color=_MEMBERS, lw=0.7, label=None if index else "committee"
        )
    if fit := model["fit"]:
        curve = birchmurnaghan(dense, fit["e0"], fit["b0"] * units.GPa, fit["b0_prime"], fit["v0"])
        axes.plot(dense, 1000 * (curve - zero), color=_MODEL, lw=1.3)
    axes.plot(volumes, 1000 * (np.array(model["energies"]) - zero), "o", color=_MODEL, ms=3.5, label="NEP")
    axes.set(xlabel="Volume (Å³/atom)", ylabel="Energy (meV/atom)")
    if reference:
        expected = np.array(reference["energies"])
        # A reference with another zero of energy would flatten both curves.
        offset = (expected - model["energies"]).mean()
        shift = offset if abs(offset) > 2 * np.ptp(expected) else 0.0
        label = f"reference, shifted by {-shift:.3g} eV" if shift else "reference"
        axes.plot(volumes, 1000 * (expected - shift - zero), "o", mfc="none", color=_REFERENCE, ms=7, label=label)
        for energies in members:
            panels[1].plot(volumes, 1000 * (energies - expected), color=_MEMBERS, lw=0.7)
        panels[1].plot(volumes, 1000 * (model["energies"] - expected), "o-", color=_MODEL, ms=3.5, lw=1.3)
        panels[1].set(xlabel="Volume (Å³/atom)", ylabel="NEP - reference (meV/atom)")
    axes.legend(frameon=False, fontsize=8)
    return sized(image(figure, f"Energy against volume for {report['formula']}"), len(panels))


def rdf_plots(report: Mapping[str, Any]) -> Markup:
    radii, images = np.array(report["radii"]), []
    for pairs in _rows(report["pairs"], 2 if len(report["pairs"]) == 4 else _PANELS):
        figure, panels = new_figure(len(pairs))
        for axes, pair in zip(panels, pairs, strict=True):
            for side, colour, label in (("reference", _REFERENCE, "reference"), ("model", _MODEL, "NEP")):
                if curve := pair[side]:
                    shown = radii <= (report["compared_up_to"] if side == "reference" else np.inf)
                    g, error = np.array(curve["g"]), np.array(curve["g_error"] or 0.0)
                    axes.fill_between(radii, g - error, g + error, where=shown, color=colour, alpha=0.25, lw=0)
                    axes.plot(radii[shown], g[shown], color=colour, lw=1.1, label=label)
            if pair["shell_radius"]:
                axes.axvline(pair["shell_radius"], color=_MEMBERS, lw=0.8, ls=":")
            axes.set(xlabel="r (Å)", ylabel=f"g(r), {pair['name']}", ylim=(0, None), xlim=(0, radii[-1]))
        panels[0].legend(frameon=False, fontsize=8)
        images.append(sized(image(figure, f"Radial distribution functions of {report['formula']}"), len(pairs)))
    return Markup("").join(images)


def dimer_plots(dimers: Sequence[Mapping[str, Any]], least_wall: float) -> Markup:
    images = []
    for row in _rows(dimers, _PANELS):
        figure, panels = new_figure(len(row))
        for axes, dimer in zip(panels, row, strict=True):
            for index, energies in enumerate(dimer["committee"]):
                axes.plot(dimer["distances"], energies, color=_MEMBERS, lw=0.7, label=None if index else "committee")
            axes.plot(dimer["distances"], dimer["energies"], color=_MODEL, lw=1.3, label="NEP")
            axes.set(xlabel="r (Å)", ylabel=f"Energy of {dimer['name']} (eV)")
            # A ZBL wall is thousands of eV high, and would flatten the rest.
            (low, high), limit = axes.get_ylim(), max(40, 2 * least_wall)
            low = 1.1 * min(-1, *dimer["energies"]) if high > limit else low
            axes.set_ylim(max(low, -limit), min(high, limit))
        panels[0].legend(frameon=False, fontsize=8)
        images.append(sized(image(figure, "Energy of two atoms against their distance"), len(row)))
    return Markup("").join(images)


def _rows(items: Sequence[Any], length: int) -> list[Sequence[Any]]:
    return [items[start : start + length] for start in range(0, len(items), length)]
