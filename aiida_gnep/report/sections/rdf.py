"""Total and partial radial distribution functions."""

import numpy as np
from markupsafe import Markup

from aiida_gnep.report.plots import BLUE, GREY, INK, image, in_rows, new_figure, sized
from pygnep.validation.liquid.result import RdfResult


def rdf_plots(report: RdfResult) -> Markup:
    radii, images = np.array(report.radii), []
    curves = np.array([side.g for pair in report.pairs for side in (pair.reference, pair.model) if side])
    start = max(0, radii[curves.any(axis=0).argmax()] - 0.5)
    for pairs in in_rows(report.pairs, 2 if len(report.pairs) == 4 else 3):
        figure, panels = new_figure(len(pairs))
        for axes, pair in zip(panels, pairs, strict=True):
            for curve, colour, label in ((pair.reference, INK, "reference"), (pair.model, BLUE, "NEP")):
                if curve:
                    shown = radii <= (report.compared_up_to if curve is pair.reference else np.inf)
                    g, error = np.array(curve.g), np.array(curve.g_error or 0.0)
                    axes.fill_between(radii, g - error, g + error, where=shown, color=colour, alpha=0.25, lw=0)
                    axes.plot(radii[shown], g[shown], color=colour, lw=1.1, label=label)
            if pair.shell_radius:
                axes.axvline(pair.shell_radius, color=GREY, lw=0.8, ls=":")
            axes.set(xlabel="r (Å)", ylabel=f"g(r), {pair.name}", ylim=(0, None), xlim=(start, radii[-1]))
        panels[0].legend(frameon=False, fontsize=8)
        images.append(sized(image(figure, f"Radial distribution functions of {report.formula}"), len(pairs)))
    return Markup("").join(images)
