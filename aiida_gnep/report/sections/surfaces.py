"""The rows of a crystal's surfaces, in J/m^2."""

from collections.abc import Mapping
from typing import Any

from aiida_gnep.report.sections.crystal import Row, bar_plot
from pygnep.validation.surfaces import JOULES_PER_SQUARE_METRE

__all__ = ["bar_plot", "rows"]


def rows(report: Mapping[str, Any]) -> list[Row]:
    theirs = {slab["name"]: slab["energy"] for slab in (report["reference"] or {}).get("slabs", ())}
    found = []
    for index, slab in enumerate(report["model"]["slabs"]):
        energies = slab["energy"], report["spread"] and report["spread"]["slabs"][index], theirs.get(slab["name"])
        model, spread, reference = (None if each is None else JOULES_PER_SQUARE_METRE * each for each in energies)
        found.append(Row(slab["name"], model, spread, reference, "{planes}, {kind}, {atoms} atoms".format(**slab)))
    return found
