"""What a verdict asks of the next round of active learning."""

from collections.abc import Collection, Mapping
from typing import Any

from pygnep.validation.check import FAILED
from pygnep.validation.verdict import Verdict, findings_in


def failed_cases(verdict: Verdict, cases: Mapping[str, Any]) -> dict[tuple[str, str], set[str]]:
    """Returns the quantities that the verdict fails in each of ``cases``, by its kind and name."""
    failed: dict[tuple[str, str], set[str]] = {}
    for each in findings_in(verdict):
        if each.status == FAILED and each.case in cases.get(each.kind, {}):
            failed.setdefault((each.kind, each.case), set()).add(each.quantity)
    return failed


def fails_only(verdict: Verdict, cases: Collection[tuple[str, str]]) -> bool:
    """Says whether the verdict fails, and only in these cases, each a kind and a name."""
    failures = {(each.kind, each.case) for each in findings_in(verdict) if each.status == FAILED}
    return bool(failures) and failures.issubset(cases)
