"""Energy against volume."""

import numpy as np
from ase import units
from ase.eos import birchmurnaghan
from markupsafe import Markup

from aiida_gnep.report.plots import BLUE, GREY, INK, image, new_figure, sized
from pygnep.validation.eos import EosResult


def eos_plot(report: EosResult) -> Markup:
    """Draws every curve from the model's minimum, so that an offset from the reference is seen."""
    model, reference = report.model, report.reference
    assert model.energies is not None
    figure, panels = new_figure(2 if reference else 1)
    axes, volumes = panels[0], np.array(report.volumes)
    zero = model.fit.e0 if model.fit and not model.fit.extrapolated else min(model.energies)
    dense = np.linspace(volumes[0], volumes[-1], 100)
    members = [member.energies for member in report.committee if member.energies]
    for index, energies in enumerate(members):
        axes.plot(volumes, 1000 * (np.array(energies) - zero), color=GREY, lw=0.7, label=None if index else "committee")
    if fit := model.fit:
        curve = birchmurnaghan(dense, fit.e0, fit.b0 * units.GPa, fit.b0_prime, fit.v0)
        axes.plot(dense, 1000 * (curve - zero), color=BLUE, lw=1.3)
    axes.plot(volumes, 1000 * (np.array(model.energies) - zero), "o", color=BLUE, ms=3.5, label="NEP")
    axes.set(xlabel="Volume (Å³/atom)", ylabel="Energy (meV/atom)")
    if reference:
        expected = np.array(reference.energies)
        # A reference with another zero of energy would flatten both curves.
        offset = (expected - model.energies).mean()
        shift = offset if abs(offset) > 2 * np.ptp(expected) else 0.0
        label = f"reference, shifted by {-shift:.3g} eV" if shift else "reference"
        axes.plot(volumes, 1000 * (expected - shift - zero), "o", mfc="none", color=INK, ms=7, label=label)
        for energies in members:
            panels[1].plot(volumes, 1000 * (np.array(energies) - expected), color=GREY, lw=0.7)
        panels[1].plot(volumes, 1000 * (model.energies - expected), "o-", color=BLUE, ms=3.5, lw=1.3)
        panels[1].set(xlabel="Volume (Å³/atom)", ylabel="NEP - reference (meV/atom)")
    axes.legend(frameon=False, fontsize=8)
    return sized(image(figure, f"Energy against volume for {report.formula}"), len(panels))
