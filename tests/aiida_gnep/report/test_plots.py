import base64
import io
import re

import numpy as np
from matplotlib.image import imread

from aiida_gnep.report.plots import image, legend_above, new_figure
from aiida_gnep.report.sections.stability import _show_the_well
from pygnep.validation.stability import Dimer


def test_a_row_is_cut_into_its_legend_and_panels_where_nothing_is_drawn():
    figure, panels = new_figure(3)
    for axes in panels:
        axes.plot([0, 1000], label="line")
        axes.set(ylabel="Height")
    panels[2].set(ylabel="")  # It reads its neighbour's axis, and so stays beside it.
    legend_above(figure, panels[0])
    sources = re.findall(r'base64,([^"]+)', image(figure, "Lines"))
    legend, first, rest = (imread(io.BytesIO(base64.b64decode(source))) for source in sources)
    assert legend.min() < 0.5 and len(legend) < len(first) / 5
    assert first.shape[1] + rest.shape[1] == round(figure.bbox.width)
    assert first[0].min() == rest[:, 0].min() == 1


def test_a_dimers_well_fills_its_panel_beside_any_wall_or_hole():
    distances = np.geomspace(0.7, 6, 80)
    morse = 2 * (1 - np.exp(-2.5 * (distances - 2.5))) ** 2 - 2
    for energies, hole in ((morse, None), (np.where(distances < 1, -900, morse), 1.01)):
        _, (axes,) = new_figure()
        _show_the_well(axes, Dimer.model_construct(distances=distances, energies=energies, hole_below=hole), 1.0)
        low, high = axes.get_ylim()
        assert low < -2 and 0 < high < 3 and high - low < 6
        assert axes.get_title() == "2.00 eV deep at 2.5 Å"
        assert (axes.get_xlim()[0] == 0.7) == bool(hole)
