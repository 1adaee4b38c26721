"""What a failed verdict asks of the next round of active learning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pygnep.frames import Frame
from pygnep.structures.cells import FOR_CHECK, supercell
from pygnep.validation.check import FAILED
from pygnep.validation.table import CASE_CHECKS


def failed_cases(verdict: Mapping[str, Any], cases: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Kind and name of each of ``cases`` that failed, and for which more exploration can do something."""
    failed = (
        (finding["kind"], finding["subject"].removeprefix(f"{check.title} "))
        for finding in verdict["checks"]
        if finding["status"] == FAILED and (check := CASE_CHECKS.get(finding["kind"])) and check.explore
    )
    return [(kind, name) for kind, name in dict.fromkeys(failed) if name in cases.get(kind, {})]


def cells_to_explore(verdict: Mapping[str, Any], cases: Mapping[str, Mapping[str, Any]], atoms: int) -> list[Frame]:
    """Of about that many atoms. ``cases`` has each structure, reference and settings, by kind and name."""
    cells = []
    for kind, name in failed_cases(verdict, cases):
        explore, (structure, reference, settings) = CASE_CHECKS[kind].explore, cases[kind][name]
        assert explore is not None
        for cell in explore(structure, reference, settings, atoms):
            cells.append(replace(supercell(cell, 2), info={FOR_CHECK: f"{kind} {name}"}))
    return cells
