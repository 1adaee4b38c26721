"""The thermal conductivity against temperature and against the mesh."""

import numpy as np
from markupsafe import Markup

from aiida_gnep.report.plots import BLUE, image, legend_above, new_figure, sized
from aiida_gnep.report.sections.thermal import distinct_axes, plot_along_axes
from pygnep.validation.conductivity import ConductivityResult


def axes_of(report: ConductivityResult) -> dict[str, int]:
    return distinct_axes(np.diagonal(report.kappa, 0, 1, 2), "xyz")


def conductivity_plot(report: ConductivityResult) -> Markup:
    figure, (axes, meshes) = new_figure(2)
    own, errors = (np.diagonal(tensors, 0, 1, 2) for tensors in (report.kappa, report.error))
    plot_along_axes(axes, report.temperatures, own, errors, report.reference, "xyz")
    axes.set(ylabel="Conductivity (W/m/K)", ylim=(0, None))
    shown = int(np.abs(np.array(report.temperatures) - 300).argmin())
    means = [step.mean[shown] for step in report.meshes]
    meshes.plot(
        ["\N{MULTIPLICATION SIGN}".join(map(str, step.mesh)) for step in report.meshes],
        means,
        "o-",
        color=BLUE,
        lw=1.1,
        ms=4,
    )
    meshes.set(xlabel="Mesh", ylabel=f"Mean at {report.temperatures[shown]:g} K (W/m/K)", ylim=(0, 1.15 * max(means)))
    meshes.margins(x=0.2)
    legend_above(figure, axes)
    return sized(image(figure, f"Thermal conductivity of {report.formula}"), 2)
