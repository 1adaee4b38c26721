"""Picks the best potential for a chemical system. Errors decide only if they were measured on the same frames."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf

from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.data.graph import Answer
from aiida_gnep.engines import is_emt
from aiida_gnep.queries.catalogue import find_potentials, fitted_frames, rmse_of
from aiida_gnep.workflows.verdicts import verdicts_by_potential
from pygnep.validation.accuracy import ACCURACY
from pygnep.validation.check import FAILED, NOT_JUDGED, PASSED, Finding
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.verdict import INCOMPLETE, findings_in

Findings = Mapping[int, Sequence[Finding]]
"""These are the findings of each potential's verdict, by its PK."""


def best_potential(system: str | Iterable[str]) -> Answer | None:
    """Returns the record of the best final potential for exactly these elements, with the grounds under ``choice``."""
    return next(iter(best_of_each_system(find_potentials(system=system))), None)


def best_of_each_system(records: Iterable[Answer]) -> list[Answer]:
    """Picks among the final potentials only, since picking a member by its test error would spend the test set."""
    finals = [record for record in records if record["role"] == "final"]
    verdicts = verdicts_by_potential({record["pk"]: record["content_hash"] for record in finals})
    findings = {record["pk"]: findings_in(verdicts.get(record["pk"], {})) for record in finals}
    systems: dict[str, list[Answer]] = {}
    for record in finals:
        systems.setdefault(record["chemical_system"], []).append(record)
    return [_choose(systems[name], findings) for name in sorted(systems)]


def same_set(records: Sequence[Answer], split: str) -> bool:
    hashes = {record["datasets"].get(split, {}).get("content_hash") for record in records}
    return len(hashes) == 1 and None not in hashes


def _choose(records: Sequence[Answer], findings: Findings) -> Answer:
    for_research = [record for record in records if not is_emt(record["level_of_theory"])] or records
    candidates, reason = _candidates(for_research, findings)
    if left_out := len(records) - len(for_research):
        reason = f"Left out for their EMT labels: {left_out}. {reason}"
    split = next((split for split in ("test", "validation") if same_set(candidates, split)), None)
    best, *others = [_most_accurate(candidates, split)] if split else _best_on_each_set(candidates, findings)
    if others:
        reason += (
            f" These were measured on {len(others) + 1} different sets, so their errors cannot rank them."
            " Of the most accurate on each set, this one is the best tested, or else has the most training frames."
        )
    elif len(candidates) > 1:
        when = ", before the refit" if split == "validation" and best["refit"] else ""
        reason += f" Of these, it has the lowest force RMSE on their common {split or 'train'} set{when}."
    return best | {"choice": {"reason": reason, "comparable": not others, "rivals": [each["uuid"] for each in others]}}


def _candidates(records: Sequence[Answer], findings: Findings) -> tuple[list[Answer], str]:
    """Returns the potentials whose errors are to decide, and why. More checks never count against a potential."""

    def checks(record: Answer, status: str) -> set[tuple[str, str]]:
        return {(each.subject, each.quantity) for each in findings[record["pk"]] if each.status == status}

    def is_as_good(record: Answer, other: Answer) -> bool:
        open_kinds = {each.kind for each in findings[record["pk"]] if each.status == NOT_JUDGED and each.required}
        proven = checks(other, PASSED)
        return bool(proven) and proven <= checks(record, PASSED) and open_kinds <= CASE_CHECKS.keys()

    if passed := [record for record in records if record["verdict"] == PASSED]:
        undecided = (record for record in records if record["verdict"] == INCOMPLETE)
        equals = [record for record in undecided if any(is_as_good(record, other) for other in passed)]
        reason = f"Passed validation: {len(passed)} of {len(records)} final potentials."
        if equals:
            reason += f" As good: {len(equals)} that passed the same checks, and left further ones undecided."
        return passed + equals, reason
    cleared = {check for record in records if record["verdict"] != FAILED for check in checks(record, PASSED)}
    candidates = [record for record in records if not checks(record, FAILED) & cleared]
    count = f"{len(candidates)} of {len(records)} final potentials"
    return candidates, f"None passed validation. Left after the checks that they share: {count}."


def _best_on_each_set(records: Sequence[Answer], findings: Findings) -> list[Answer]:
    """Returns the most accurate potential on each set, from the best tested to the least."""

    def rank(record: Answer) -> tuple[int, ...]:
        own, split = findings[record["pk"]], record["measured_on"]
        is_inaccurate = any(each.kind == ACCURACY and each.status == FAILED for each in own)
        cases = {each.subject for each in own if each.kind in CASE_CHECKS}
        passed = cases - {each.subject for each in own if each.status in (FAILED, NOT_JUDGED)}
        is_failed = record["verdict"] == FAILED
        return is_inaccurate, split == "train", -len(passed), is_failed, -SPLITS.index(split), -fitted_frames(record)

    groups: dict[tuple[str, str], list[Answer]] = {}
    for record in records:
        split = record["measured_on"]
        groups.setdefault((split, record["datasets"][split]["content_hash"]), []).append(record)
    return sorted((_most_accurate(group, split) for (split, _), group in groups.items()), key=rank)


def _most_accurate(records: Sequence[Answer], split: str) -> Answer:
    return min(records, key=lambda record: inf if (error := rmse_of(record, "force", split)) is None else error)
