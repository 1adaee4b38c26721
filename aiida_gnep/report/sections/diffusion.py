"""The mean square displacements and, for several temperatures, Arrhenius' plot."""

from itertools import cycle

import numpy as np
from markupsafe import Markup

from aiida_gnep.report.plots import INK, image, legend_above, new_figure, sized
from aiida_gnep.report.sections.thermal import COLOURS
from pygnep.validation.diffusion import DiffusionResult


def diffusion_plot(report: DiffusionResult) -> Markup:
    figure, panels = new_figure(2 if report.activation else 1)
    axes, inverse = panels[0], 1000 / np.array(report.temperatures)
    for (name, values), colour in zip(report.coefficients.items(), cycle(COLOURS)):
        for n, model in enumerate(report.model):
            axes.plot(model[name].times, model[name].squares, color=colour, lw=1.1, label=None if n else name)
        theirs = [each.get(name) for each in report.reference]
        for curve in filter(None, theirs):
            axes.plot(curve.times, curve.squares, color=colour, lw=0.9, ls=(0, (3, 2)))
        if report.activation:
            own, errors = np.array([values, report.errors[name]], float)
            panels[1].errorbar(inverse, own, errors, fmt=".-", color=colour, lw=1.1, capsize=3)
            expected = np.array([each and each.coefficient for each in theirs or [None] * len(own)], float)
            panels[1].plot(inverse, expected, "o", mfc="none", color=colour, ms=7)
            panels[1].set(xlabel="1000 K / T", ylabel="D (cm²/s)", yscale="log")
    if any(curve.times for each in report.reference for curve in each.values()):
        axes.plot([], [], color=INK, lw=0.9, ls=(0, (3, 2)), label="reference")
    elif report.reference and report.activation:
        axes.plot([], [], "o", mfc="none", color=INK, ms=7, label="reference")
    if len(report.temperatures) > 1:
        for temperature, model in zip(report.temperatures, report.model, strict=True):
            top = max(model.values(), key=lambda curve: curve.squares[-1])
            axes.text(top.times[-1], top.squares[-1], f" {temperature:g} K", va="center", size="small")
        axes.set(xlim=(0, 1.25 * top.times[-1]))
    axes.set(xlabel="Time (ps)", ylabel="Mean square displacement (Å²)", xlim=(0, None), ylim=(0, None))
    legend_above(figure, axes)
    return sized(image(figure, f"Diffusion in {report.formula}"), len(panels))
