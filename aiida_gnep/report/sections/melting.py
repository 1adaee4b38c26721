"""How the two cells with both phases came to the melting point."""

from markupsafe import Markup

from aiida_gnep.report.plots import GREY, INK, image, legend_above, new_figure, sized
from aiida_gnep.report.sections.thermal import COLOURS
from pygnep.validation.melting import MeltingResult


def melting_plot(report: MeltingResult) -> Markup:
    figure, (axes, beside) = new_figure(2)
    for course, colour, label in zip(report.courses, COLOURS[1::-1], ("from above", "from below"), strict=True):
        axes.plot(course.time, course.temperature, color=colour, lw=1.1, label=label)
        beside.plot(course.time, course.solid, color=colour, lw=1.1)
    low, high = report.temperature - report.error, report.temperature + report.error
    axes.axhspan(low, high, color=GREY, alpha=0.5, lw=0, label="melting point")
    if report.reference and report.reference.temperature:
        axes.axhline(report.reference.temperature, color=INK, lw=0.8, ls=(0, (3, 2)), label="reference")
    axes.set(xlabel="Time (ps)", ylabel="Temperature (K)")
    beside.set(xlabel="Time (ps)", ylabel="The crystal's share", ylim=(0, 1))
    legend_above(figure, axes)
    return sized(image(figure, f"Coexistence of solid and liquid {report.formula}"), 2)
