"""The rows of a crystal's vacancies."""

from collections.abc import Mapping
from typing import Any

from aiida_gnep.report.sections.crystal import Row, bar_plot

__all__ = ["bar_plot", "rows"]


def rows(report: Mapping[str, Any]) -> list[Row]:
    model, spread, expected = (report[side] or {} for side in ("model", "spread", "reference"))
    theirs = {site["name"]: site["energy"] for site in expected.get("sites", ())}
    found = [
        Row(
            site["name"],
            site["energy"],
            spread["sites"][n] if spread else None,
            theirs.get(site["name"]),
            site["wyckoff"],
        )
        for n, site in enumerate(model["sites"])
    ]
    if model["schottky_energy"] is not None:
        found.append(Row.of(report, "schottky_energy", "Schottky", "for each vacancy"))
    return found
