"""The rows of a crystal's vacancies."""

from collections.abc import Mapping
from typing import Any

from aiida_gnep.report.sections.crystal import Row, bar_plot
from pygnep.validation.vacancies import free_of_zeros

__all__ = ["bar_plot", "errors", "rows"]


def rows(report: Mapping[str, Any]) -> list[Row]:
    """A site that has no energy of its own has a row only if its element has other sites."""
    report = free_of_zeros(report)
    model, spread, expected = (report[side] or {} for side in ("model", "spread", "reference"))
    theirs = {site["name"]: site for site in expected.get("sites", ())}
    found = []
    for n, site in enumerate(model["sites"]):
        other = theirs.get(site["name"], {})
        if site["energy"] is not None:
            deviation = spread["sites"][n] if spread else None
            found.append(Row(site["name"], site["energy"], deviation, other.get("energy"), site["wyckoff"]))
        elif site["above_cheapest"] is not None:
            note = f"{site['wyckoff']}, above the element's cheapest site"
            found.append(Row(f"Δ {site['name']}", site["above_cheapest"], None, other.get("above_cheapest"), note))
    if model["schottky_energy"] is not None:
        found.append(Row.of(report, "schottky_energy", "Schottky", "for each vacancy"))
    return found


def errors(report: Mapping[str, Any]) -> dict[str, float]:
    """The difference from the reference, for each site whose energy is not shown."""
    sites = free_of_zeros(report)["model"]["sites"]
    return {site["name"]: site["error"] for site in sites if site["energy"] is None and site["error"] is not None}
