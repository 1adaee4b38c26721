"""From the figures of the checks to a verdict. What could not be judged never counts as passed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from pygnep.validation.accuracy import ACCURACY, Accuracy, judge_accuracy
from pygnep.validation.check import FAILED, NOT_APPLICABLE, NOT_JUDGED, PASSED, Finding, Judge
from pygnep.validation.table import CASE_CHECKS, CHECKS, MD_FRAMES, STABILITY, Tolerances

FORMAT_VERSION = 3
INCOMPLETE = "incomplete"
JOB, LOOP, LABELS = "job", "loop", "labels"
"""The kinds of the findings about a job that could not be run, about active learning, and about the labels."""
UNCHECKED = "unchecked"
"""The kind of a finding that names a default check which was left out."""
FITTED = "fitted"
"""The quantity of the finding that a case's reference was trained on."""
EARLIER = "earlier"
"""The quantity of a failure that is carried over from an earlier verdict."""

_PROPERTIES = [kind for kind, check in CASE_CHECKS.items() if check.is_property]

Verdict = Mapping[str, Any]


def subject_of(kind: str, name: str) -> str:
    """Returns how a verdict and its messages call a case."""
    return f"{CHECKS[kind].title} {name}".rstrip()


def verdict_on(
    reports: Mapping[str, Any],
    tolerances: Tolerances,
    not_run: Mapping[str, str],
    accuracy: Accuracy | None = None,
    campaign: Sequence[Finding] | None = None,
) -> dict[str, Any]:
    """Returns the verdict on stored results, which go by kind and, where a check has cases, by name.

    ``not_run`` says why a subject has no result. ``campaign`` is what the potential's campaign knows besides.
    """
    findings = [
        finding
        for kind, check in CHECKS.items()
        if kind in reports
        for name, report in sorted((reports[kind] if kind in CASE_CHECKS else {"": reports[kind]}).items())
        for finding in check.judge(Judge(kind, subject_of(kind, name), tolerances, name), check.read(report))
    ]
    findings += [Finding(JOB, name, JOB, NOT_JUDGED, f"it could not be run: {why}") for name, why in not_run.items()]
    return {
        "format_version": FORMAT_VERSION,
        **_conclusion(_completed(findings, tolerances, accuracy or {}, campaign or ())),
        "tolerances": tolerances.model_dump(),
        "covers_campaign": campaign is not None,
    }


def with_objections(verdict: Verdict, accuracy: Accuracy, campaign: Sequence[Finding]) -> dict[str, Any]:
    """Returns the verdict with whatever speaks against it in the errors and the campaign, which it had not seen."""
    own = findings_in(verdict)
    found = _completed(own, Tolerances(**verdict.get("tolerances", {})), accuracy, campaign)
    objections = [each for each in found[len(own) :] if each.status == FAILED or _is_open(each)]
    return {**verdict, **_conclusion(own + objections)} if objections else dict(verdict)


def combined(verdicts: Sequence[Verdict]) -> dict[str, Any]:
    """Returns one verdict from all those on a potential. Every failure stands, and any can settle an open case."""
    if len(verdicts) == 1:
        return dict(verdicts[0])
    parts = [findings_in(verdict) for verdict in verdicts]
    settled = {case for findings in parts for case in _settled_cases(findings)}
    findings = [each for part in parts for each in part if not (_is_open(each) and _case_of(each) in settled)]
    whole = {**verdicts[0], **_conclusion(list(dict.fromkeys(findings)))}
    if failures := [verdict for verdict in verdicts if verdict["verdict"] == FAILED]:
        reasons = dict.fromkeys(reason for verdict in failures for reason in verdict["reasons"])
        whole |= {"verdict": FAILED, "reasons": list(reasons)}
    return whole


def carried_over(verdict: Verdict, is_same_potential: bool) -> list[Finding]:
    """Returns its failures, as findings that hold a later verdict back until their cases are judged again."""
    opening = "it failed before, and was not checked again: "
    return [
        replace(
            each,
            quantity=EARLIER,
            status=each.status if is_same_potential else NOT_JUDGED,
            text=opening + each.text.removeprefix(opening),
            required=True,
        )
        for each in findings_in(verdict)
        if each.status == FAILED or each.quantity == EARLIER
    ]


def has_failed_check(verdict: Verdict) -> bool:
    """Returns whether a simulation with the potential went wrong, which more rounds of exploration may mend."""
    return any(
        each.status == FAILED and each.kind not in (LOOP, ACCURACY) and each.quantity != EARLIER
        for each in findings_in(verdict)
    )


def caveats_of(verdict: Verdict) -> list[str]:
    """Returns the sentences that stand beside a verdict: what was not checked, and which figures were fitted."""
    return _sentences(each for each in findings_in(verdict) if each.kind == UNCHECKED or each.quantity == FITTED)


def errors_in_md(verdict: Verdict) -> dict[str, float]:
    """Returns the worst case's RMSEs on new frames of the potential's own MD, in eV and Å, or nothing without any."""
    found = [each for each in findings_in(verdict) if each.kind == MD_FRAMES and each.quantity.endswith("_rmse")]
    return {each.quantity: (each.value or 0) / 1000 for each in sorted(found, key=lambda each: each.value or 0)}


def findings_in(verdict: Verdict) -> list[Finding]:
    """Returns the findings of a stored verdict. Before version 3, only a finding's subject names its case."""
    findings = []
    for each in verdict.get("checks", ()):
        if "case" not in each and (check := CASE_CHECKS.get(each["kind"])):
            each = {**each, "case": each["subject"].removeprefix(f"{check.title} ").partition(", ")[0]}
        findings.append(Finding(**each))
    return findings


def _completed(
    checks: Sequence[Finding], tolerances: Tolerances, accuracy: Accuracy, campaign: Sequence[Finding]
) -> list[Finding]:
    own = [each for each in campaign if each.quantity != EARLIER]
    was_scored = any(each.kind == LOOP and each.value is not None for each in own)
    findings = [*checks, *judge_accuracy(accuracy, tolerances, was_scored), *own]
    settled, kinds = _settled_cases(findings), {each.kind for each in findings}
    # A slow check's samples are tested for stability in place of the others', as the harder test.
    has_slow_check = any(CASE_CHECKS[kind].is_slow for kind in kinds & CASE_CHECKS.keys())
    replaced = {STABILITY} & kinds if has_slow_check else set()
    earlier = [each for each in campaign if each.quantity == EARLIER and each.kind not in replaced]
    return findings + [each for each in dict.fromkeys(earlier) if _case_of(each) not in settled]


def _case_of(finding: Finding) -> str:
    return subject_of(finding.kind, finding.case) if finding.kind in CASE_CHECKS else finding.subject


def _is_open(finding: Finding) -> bool:
    return finding.status == NOT_JUDGED and finding.required


def _settled_cases(findings: Sequence[Finding]) -> set[str]:
    failed = {_case_of(each) for each in findings if each.status == FAILED}
    return failed | {_case_of(each) for each in findings} - {_case_of(each) for each in findings if _is_open(each)}


def _conclusion(findings: Sequence[Finding]) -> dict[str, Any]:
    failures = _sentences(each for each in findings if each.status == FAILED)
    labels = _sentences(each for each in findings if _is_open(each) and each.kind == LABELS)
    open_points = labels + _sentences(each for each in findings if _is_open(each) and each.kind != LABELS)
    if not any(each.kind in (*_PROPERTIES, JOB) for each in findings):
        open_points.append("No EOS, RDF or other property was compared with a reference.")
    return {
        "verdict": FAILED if failures else INCOMPLETE if open_points else PASSED,
        # Poor labels may be the cause of a failure, so they stand among the few reasons that are always shown.
        "reasons": [failures[0], *labels, *failures[1:]] if failures else open_points,
        "counts": {
            status.replace(" ", "_"): sum(each.status == status and each.quantity != FITTED for each in findings)
            for status in (PASSED, FAILED, NOT_JUDGED, NOT_APPLICABLE)
        },
        "checks": [asdict(finding) for finding in findings],
    }


def _sentences(findings: Iterable[Finding]) -> list[str]:
    return [f"{each.subject}: {each.text.rstrip('.')}." for each in findings]
