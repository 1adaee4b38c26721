"""The best potential for a chemical system. Errors decide only where they were measured on the same frames."""

from collections.abc import Iterable, Sequence
from math import inf

from aiida_gnep.queries.catalogue import SPLITS, find_potentials, fitted_frames, rmse_of
from aiida_gnep.queries.graph import Answer

_STANDINGS = {
    "passed": "Passed validation: {field} of {all} final potentials.",
    "incomplete": "None passed validation. It was incomplete for {field} of {all} final potentials.",
    None: "None passed validation. It was not run for {field} of {all} final potentials.",
    "failed": "Failed validation: {field} of {all} final potentials.",
}
"""From best to worst."""


def best_potential(system: str | Iterable[str]) -> Answer | None:
    """The record of the best final potential for exactly these elements, with the grounds under ``choice``."""
    return next(iter(best_of_each_system(find_potentials(system=system))), None)


def best_of_each_system(records: Iterable[Answer]) -> list[Answer]:
    """Other members do not compete: picking one by its test error would spend the test set."""
    systems: dict[str, list[Answer]] = {}
    for record in records:
        if record["role"] == "final":
            systems.setdefault(record["chemical_system"], []).append(record)
    return [_choose(systems[name]) for name in sorted(systems)]


def same_set(records: Sequence[Answer], split: str) -> bool:
    hashes = {record["datasets"].get(split, {}).get("content_hash") for record in records}
    return len(hashes) == 1 and None not in hashes


def _choose(records: Sequence[Answer]) -> Answer:
    verdict = min((record["verdict"] for record in records), key=list(_STANDINGS).index)
    field = [record for record in records if record["verdict"] == verdict]
    split = next((split for split in ("test", "validation") if same_set(field, split)), None)
    best, *rivals = [_most_accurate(field, split)] if split else _leaders(field)
    reason = _STANDINGS[verdict].format(field=len(field), all=len(records))
    if rivals:
        reason += (
            f" These were measured on {len(rivals) + 1} different sets, so their errors cannot rank them."
            " Of the most accurate on each set, this one has the most training frames."
        )
    elif len(field) > 1:
        reason += f" Of these, it has the lowest force RMSE on their common {split or 'train'} set."
    return best | {"choice": {"reason": reason, "comparable": not rivals, "rivals": [each["uuid"] for each in rivals]}}


def _leaders(records: Sequence[Answer]) -> list[Answer]:
    """The most accurate on each set, from the most training frames to the fewest."""
    groups: dict[tuple[str, str], list[Answer]] = {}
    for record in records:
        split = record["measured_on"]
        groups.setdefault((split, record["datasets"][split]["content_hash"]), []).append(record)
    leaders = [_most_accurate(group, split) for (split, _), group in groups.items()]
    return sorted(leaders, key=lambda each: (-fitted_frames(each), -SPLITS.index(each["measured_on"])))


def _most_accurate(records: Sequence[Answer], split: str) -> Answer:
    return min(records, key=lambda record: inf if (error := rmse_of(record, "force", split)) is None else error)
