"""What the report's figures share. They are images inside the page."""

import base64
import io
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

UNITS = {"energy": "eV/atom", "force": "eV/Å", "virial": "eV/atom"}
SPLIT_COLOURS = {"train": "#1f6fb2", "validation": "#1b9e77", "test": "#e0701a"}

BLUE, INK, GREY = "#1f6fb2", "#1c2530", "#98a2ae"
_DPI, _SHOWN_DPI = 180, 90


def new_figure(columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Makes a row of panels without pyplot, so that no display is needed and no global state is touched."""
    figure = Figure(figsize=(3.6 * columns, 3.2), layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(which="both", color=GREY, labelsize=9)
        axes.grid(color="#e9edf1", linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, panels


def sized(picture: Markup, panels: int) -> Markup:
    """Limits a picture's width, so that a panel is as large in a short row as in a full one."""
    return Markup('<div style="max-width: {}px">{}</div>').format(340 * panels + 40, picture)


def image(figure: Figure, description: str) -> Markup:
    """Renders a figure as one image for each panel, so that a narrow page stacks them at their full size."""
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, legend = np.asarray(canvas.buffer_rgba()), Markup("")
    box = figure.legends[0].get_window_extent() if figure.legends else None
    if box is not None and all(axes.bbox.y1 < box.y0 for axes in figure.axes):
        below = len(pixels) - int(box.y0)
        strip, pixels = pixels[:below, max(0, int(box.x0)) : int(box.x1)], pixels[below:]
        legend = Markup('<div class="legend">{}</div>').format(_piece(strip, ""))
    panels = np.hsplit(pixels, _cuts(figure, pixels))
    pieces = (_piece(panel, "" if index else description) for index, panel in enumerate(panels))
    return legend + Markup('<div class="panels">{}</div>').format(Markup("").join(pieces))


def _cuts(figure: Figure, pixels: np.ndarray) -> list[int]:
    """Finds a blank column of pixels between each two panels that have axes of their own."""
    blank, cuts = (pixels == 255).all(axis=(0, 2)), []
    for left, right in pairwise(figure.axes):
        label = right.yaxis.label
        if label.get_text() and right.bbox.x0 > left.bbox.x1:
            start = int(left.bbox.x1)
            free = np.flatnonzero(blank[start : int(label.get_window_extent().x0)])
            cuts += (start + free[-4:][:1]).tolist()
    return cuts


def _piece(pixels: np.ndarray, description: str) -> Markup:
    buffer = io.BytesIO()
    imsave(buffer, np.ascontiguousarray(pixels), format="png", metadata={"Software": "aiida-gnep"})
    width, encoded = pixels.shape[1] * _SHOWN_DPI // _DPI, base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img alt="{}" width="{}" src="data:image/png;base64,{}">').format(description, width, encoded)


def plain_log_ticks(axis: Axis, crowded: bool = False) -> None:
    low, high = axis.get_view_interval()
    steps = (1,) if high > (50 if crowded else 1000) * low else (1, 2, 5) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend_above(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, fontsize=9, ncols=5, loc="outside upper center")


def in_rows(items: Sequence[Any], length: int) -> list[Sequence[Any]]:
    return [items[start : start + length] for start in range(0, len(items), length)]
