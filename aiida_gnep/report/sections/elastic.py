"""The rows of a crystal's cell, stiffness and moduli."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_gnep.report.sections.crystal import Row, bar_plot
from pygnep.validation.crystal.values import CONSTANTS
from pygnep.validation.elastic import distinct_constants

__all__ = ["bar_plot", "cell_rows", "constant_rows", "modulus_rows"]


def cell_rows(report: Mapping[str, Any]) -> list[Row]:
    relaxed, expected = report["relaxed"], report["reference"] or {}
    lengths = relaxed["lengths"]
    stated = sorted(expected.get("lattice_constants", [expected["a0"]] * 3 if "a0" in expected else []))
    rows = [
        Row(f"{'abc'[axis]} (Å)", length, None, stated[sorted(lengths).index(length)] if stated else None)
        for axis, length in enumerate(lengths)
        if not np.isclose(length, lengths[:axis]).any()
    ]
    volume = (relaxed["volume_per_atom"], relaxed["volume_spread"], expected.get("volume_per_atom"))
    return [*rows, Row("Volume (Å³/atom)", *volume)]


def constant_rows(report: Mapping[str, Any]) -> list[Row]:
    tensor, spread = report["model"]["tensor"], report["spread"]
    expected = (report["reference"] or {}).get("constants", {})
    shown = distinct_constants([tensor]).keys() | expected.keys()
    return [
        Row(name.upper(), tensor[row][column], spread["tensor"][row][column] if spread else None, expected.get(name))
        for name, (row, column) in CONSTANTS.items()
        if name in shown
    ]


def modulus_rows(report: Mapping[str, Any]) -> list[Row]:
    names = {"bulk_modulus": "Bulk modulus", "shear_modulus": "Shear modulus", "youngs_modulus": "Young's modulus"}
    return [Row.of(report, key, name) for key, name in names.items() if report["model"][key]]
