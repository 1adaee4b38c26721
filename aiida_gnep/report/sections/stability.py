"""The energy of each pair of atoms against their distance."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from aiida_gnep.report.plots import BLUE, GREY, image, in_rows, legend_above, new_figure
from pygnep.validation.stability import Dimer


def dimer_plots(dimers: Sequence[Dimer], least_wall: float) -> Markup:
    images = []
    for row in in_rows(dimers, 3):
        figure, panels = new_figure(len(row))
        for axes, dimer in zip(panels, row, strict=True):
            for index, energies in enumerate(dimer.committee):
                axes.plot(dimer.distances, energies, color=GREY, lw=0.7, label=None if index else "committee")
            axes.plot(dimer.distances, dimer.energies, color=BLUE, lw=1.3, label="NEP")
            axes.set(xlabel="r (Å)", ylabel=f"Energy of {dimer.name} (eV)")
            _show_the_well(axes, dimer, least_wall)
        legend_above(figure, panels[0])
        images.append(image(figure, "Energy of two atoms against their distance"))
    return Markup("").join(images)


def _show_the_well(axes: Axes, dimer: Dimer, least_wall: float) -> None:
    """The wall, and any hole behind it, can be thousands of times as large as the well, and run off the panel."""
    distances, energies = np.array(dimer.distances), np.array(dimer.energies)
    outside = np.flatnonzero(distances >= (dimer.hole_below or 0))
    bottom = outside[energies[outside].argmin()]
    depth = max(-energies[bottom], 0.5)
    top = max(depth, energies[bottom] + 2 * least_wall)
    start = distances[0] if dimer.hole_below else max(distances[0], distances[energies < top][0] - 0.5)
    axes.axhline(0, color=GREY, lw=0.8, zorder=1)
    axes.set(xlim=(start, distances[-1]), ylim=(-1.4 * depth, top))
    if energies[bottom] < -0.01:
        axes.set_title(f"{-energies[bottom]:.2f} eV deep at {distances[bottom]:.1f} Å", fontsize=9)
