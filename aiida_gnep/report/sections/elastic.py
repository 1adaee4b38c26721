"""The rows of a crystal's cell, stiffness and moduli."""

import numpy as np

from aiida_gnep.report.sections.crystal import Row, bar_plot
from pygnep.validation.crystal.values import CONSTANTS
from pygnep.validation.elastic import ElasticResult, Stiffness, distinct_constants

__all__ = ["bar_plot", "cell_rows", "constant_rows", "modulus_rows"]


def cell_rows(result: ElasticResult) -> list[Row]:
    assert result.relaxed is not None
    relaxed, lengths, expected = result.relaxed, result.relaxed.lengths, result.reference or Stiffness()
    stated = expected.lengths
    rows = [
        Row(f"{'abc'[axis]} (Å)", length, None, stated[sorted(lengths).index(length)] if stated else None)
        for axis, length in enumerate(lengths)
        if not np.isclose(length, lengths[:axis]).any()
    ]
    return [*rows, Row("Volume (Å³/atom)", relaxed.volume_per_atom, relaxed.volume_spread, expected.volume_per_atom)]


def constant_rows(result: ElasticResult) -> list[Row]:
    assert result.model is not None
    tensor, spread, expected = result.model.tensor, result.spread, (result.reference or Stiffness()).constants
    shown = distinct_constants([tensor]).keys() | expected.keys()
    return [
        Row(name.upper(), tensor[row][column], spread.tensor[row][column] if spread else None, expected.get(name))
        for name, (row, column) in CONSTANTS.items()
        if name in shown
    ]


def modulus_rows(result: ElasticResult) -> list[Row]:
    names = {"bulk_modulus": "Bulk modulus", "shear_modulus": "Shear modulus", "youngs_modulus": "Young's modulus"}
    return [Row.of(result, key, name) for key, name in names.items() if getattr(result.model, key)]
