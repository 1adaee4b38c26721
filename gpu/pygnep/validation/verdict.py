"""From the figures of the checks to a verdict. What could not be judged never counts as passed."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pygnep.validation.check import FAILED, NOT_APPLICABLE, NOT_JUDGED, PASSED, Finding, Judge
from pygnep.validation.table import CASE_CHECKS, CHECKS, Tolerances


def verdict_on(reports: Mapping[str, Any], tolerances: Tolerances, not_run: Mapping[str, str]) -> dict[str, Any]:
    """``reports`` go by kind and, where a check has cases, by name. ``not_run`` says why a subject has none."""
    findings = [
        finding
        for kind, check in CHECKS.items()
        if kind in reports
        for name, report in sorted((reports[kind] if kind in CASE_CHECKS else {"": reports[kind]}).items())
        for finding in check.judge(Judge(kind, f"{check.title} {name}", tolerances), report)
    ]
    findings += [
        Finding("job", name, "job", NOT_JUDGED, f"it could not be run: {why}") for name, why in not_run.items()
    ]

    def reasons(status: str) -> list[str]:
        found = [each for each in findings if each.status == status and (each.required or status == FAILED)]
        return [f"{each.subject}: {each.text.rstrip('.')}." for each in found]

    open_points = reasons(NOT_JUDGED)
    if not not_run and not any(reports.get(kind) for kind in CASE_CHECKS):
        open_points.append("No EOS, RDF or crystal property was asked for, so nothing was compared with a reference.")
    return {
        "format_version": 2,
        "verdict": FAILED if reasons(FAILED) else "incomplete" if open_points else PASSED,
        "reasons": reasons(FAILED) or open_points,
        "counts": {
            status.replace(" ", "_"): sum(each.status == status for each in findings)
            for status in (PASSED, FAILED, NOT_JUDGED, NOT_APPLICABLE)
        },
        "checks": [asdict(finding) for finding in findings],
        "tolerances": tolerances.model_dump(),
    }
