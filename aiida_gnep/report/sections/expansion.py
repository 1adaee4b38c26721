"""The thermal expansion and the density against temperature."""

import numpy as np
from markupsafe import Markup

from aiida_gnep.report.plots import BLUE, INK, image, legend_above, new_figure, sized
from aiida_gnep.report.sections.thermal import distinct_axes, plot_along_axes
from pygnep.validation.expansion import ExpansionResult


def axes_of(report: ExpansionResult) -> dict[str, int]:
    return distinct_axes(report.linear, "abc")


def expansion_plot(report: ExpansionResult) -> Markup:
    figure, (axes, beside) = new_figure(2)
    own, errors = 1e6 * np.array([report.linear, report.error])
    theirs = [each.linear and [1e6 * value for value in each.linear] for each in report.reference]
    plot_along_axes(axes, report.temperatures, own, errors, theirs, "abc")
    axes.set(ylabel="Linear expansion (10⁻⁶/K)", ylim=(0, None) if own.min() > 0 else None)
    beside.plot(report.temperatures, report.densities, ".-", color=BLUE, lw=1.1)
    if report.reference:
        densities = np.array([each.density for each in report.reference], float)
        beside.plot(report.temperatures, densities, "o", mfc="none", color=INK, ms=7)
    beside.set(xlabel="Temperature (K)", ylabel="Density (g/cm³)")
    legend_above(figure, axes)
    return sized(image(figure, f"Thermal expansion and density of {report.formula}"), 2)
