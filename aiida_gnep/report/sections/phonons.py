"""Phonon bands, with the density of states beside them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from aiida_gnep.report.plots import BLUE, GREY, INK, image, legend_above, new_figure, sized
from pygnep.validation.phonons import PhononResult


def band_plot(report: PhononResult) -> Markup:
    """Draws the bands along the reference's path if it has one, and otherwise along the standard one."""
    model, reference = report.model, report.reference
    assert model is not None
    figure, (axes, beside) = new_figure(2)
    axes.get_gridspec().set_width_ratios([4, 1])  # type: ignore[union-attr]
    beside.sharey(axes)
    has_path = report.shown is reference
    bands = np.array(model.compared if has_path else model.bands)
    spread = np.array(report.spread.bands) if report.spread else None
    ticks: dict[float, str] = {}
    for rows, along, labels in _pieces(report.shown.path, np.array(report.cell)):
        if spread is not None:
            for band, width in zip(bands[rows].T, spread[rows].T, strict=True):
                axes.fill_between(along, band - width, band + width, color=BLUE, alpha=0.2, lw=0)
        axes.plot(along, bands[rows], color=BLUE, lw=1.1)
        if has_path:
            axes.plot(along, np.array(report.shown.bands)[rows], color=INK, lw=0.8, ls=(0, (3, 2)))
        for place, label in zip((along[0], along[-1]), labels, strict=True):
            ticks[place] = label if ticks.get(place, label) == label else f"{ticks[place]}|{label}"
    axes.plot([], [], color=BLUE, lw=1.1, label="NEP")
    if has_path:
        axes.plot([], [], color=INK, lw=0.8, ls=(0, (3, 2)), label="reference")
    elif reference:
        at_gamma = next((place for place, label in ticks.items() if "Γ" in label), 0.0)
        modes = reference.bands[0]
        axes.plot([at_gamma] * len(modes), modes, "o", mfc="none", color=INK, clip_on=False, label="reference")
    axes.axhline(0, color=GREY, lw=0.8)
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.margins(x=0)
    axes.set(ylabel="Frequency (THz)")
    beside.plot(model.dos["states"], model.dos["frequencies"], color=BLUE, lw=1.1)
    if reference and reference.dos:
        beside.plot(reference.dos["states"], reference.dos["frequencies"], color=INK, lw=0.8, ls=(0, (3, 2)))
    beside.set(xlabel="States", xticks=[], xlim=(0, None))
    beside.tick_params(labelleft=False)
    legend_above(figure, axes)
    return sized(image(figure, f"Phonon bands and density of states of {report.formula}"), 2)


def _pieces(path: Sequence[Mapping[str, Any]], cell: np.ndarray) -> Iterator[tuple[slice, np.ndarray, list[str]]]:
    """For each segment: its rows of the bands, their places along the axis, and the labels of its ends."""
    row, start = 0, 0.0
    for segment in path:
        points = np.array(segment["points"]) @ np.linalg.inv(cell).T
        along = start + np.linalg.norm(points - points[0], axis=1)
        yield slice(row, row + len(points)), along, segment["labels"]
        row, start = row + len(points), float(along[-1])
