"""What a failed verdict asks of the next round of active learning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pygnep.frames import Frame
from pygnep.structures.cells import FOR_CHECK, supercell
from pygnep.validation.check import FAILED
from pygnep.validation.table import CASE_CHECKS, Cases
from pygnep.validation.verdict import Verdict, findings_in


def failed_cases(verdict: Verdict, cases: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Returns the kind and name of each of ``cases`` that the verdict fails."""
    failed = ((each.kind, each.case) for each in findings_in(verdict) if each.status == FAILED and each.case)
    return [(kind, name) for kind, name in dict.fromkeys(failed) if name in cases.get(kind, {})]


def cells_to_explore(verdict: Verdict, cases: Cases, atoms: int) -> list[Frame]:
    """Returns cells of about that many atoms, whose MD teaches the potential what it failed in."""
    return [
        replace(supercell(cell, 2), info={FOR_CHECK: f"{kind} {name}"})
        for kind, name in failed_cases(verdict, cases)
        for cell in CASE_CHECKS[kind].cells_to_explore(cases[kind][name], atoms)
    ]
