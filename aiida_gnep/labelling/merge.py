"""Joins datasets, unless their labels come from different levels of theory."""

from collections.abc import Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.dft_nodes import as_first_version
from aiida_gnep.data.reuse import canonical
from pygnep.errors import InputError
from pygnep.formats.levels import united

Level = dict[str, Any] | None


def merge_datasets(datasets: Sequence[DatasetData], allow_mixed_levels: bool = False) -> DatasetData:
    """Returns a dataset of all the frames, in order. An unknown level of theory matches no known one.

    With ``allow_mixed_levels``, the result's level is ``{"engine": "mixed", "levels": [...]}``.
    """
    if not datasets:
        raise InputError("There is no dataset to merge.")
    if not allow_mixed_levels:
        require_one_level([dataset.level_of_theory for dataset in datasets])
    parts = {f"dataset_{index:06d}": dataset for index, dataset in enumerate(datasets)}
    return merge_frames(orm.Bool(allow_mixed_levels), **parts)


def require_one_level(levels: Sequence[Level]) -> None:
    """Raises an InputError that says how the first two different levels differ."""
    distinct = _distinct(levels)
    if len(distinct) > 1:
        raise InputError(
            f"The labels come from different levels of theory: {_difference(*distinct[:2])}. "
            "Their energies are not comparable. Label all structures with the same settings or, "
            "if you know that they agree, set allow_mixed_levels."
        )


def joined_level(levels: Sequence[Level], allow_mixed_levels: bool) -> Level:
    if not allow_mixed_levels:
        require_one_level(levels)
    distinct = _distinct(levels)
    return distinct[0] if len(distinct) == 1 else {"format_version": 1, "engine": "mixed", "levels": distinct}


@calcfunction
def merge_frames(allow_mixed_levels: orm.Bool, **datasets: DatasetData) -> DatasetData:
    parts = [datasets[label] for label in sorted(datasets)]
    level = joined_level([part.level_of_theory for part in parts], allow_mixed_levels.value)
    return DatasetData.from_frames([frame for part in parts for frame in part.get_frames()], level)


def _distinct(levels: Sequence[Level]) -> list[Level]:
    found: list[Level] = []
    for level in levels:
        for part in level["levels"] if level and level.get("engine") == "mixed" else [level]:
            if part and part.get("functional") == "R2SCA":
                part = {**part, "functional": "R2SCAN"}  # The first release stored it as an OUTCAR cuts it.
            if canonical(part) not in canonical(found):
                found.append(part)
    # An import that did not record spin or +U yields to one that does and is otherwise the same.
    outdated = canonical(list(filter(None, map(as_first_version, found))))
    return _with_imports_united([level for level in found if canonical(level) not in outdated])


def _with_imports_united(levels: list[Level]) -> list[Level]:
    """Joins the levels of imported runs that have one recipe and different compositions."""
    kept: list[Level] = []
    for level in levels:
        for index, other in enumerate(kept):
            if level and other and as_first_version(level) and (both := united(other, level)):
                kept[index] = both
                break
        else:
            kept.append(level)
    return kept


def flattened(level: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in level.items():
        flat.update(flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value})
    return flat


def _difference(first: Level, second: Level) -> str:
    if first is None or second is None:
        return f"one is {(first or second or {}).get('engine', 'recorded')}, and the other was not recorded"
    one, other = flattened(first), flattened(second)
    keys = sorted(key for key in one | other if canonical(one.get(key)) != canonical(other.get(key)))
    shown = ["engine"] if "engine" in keys else [key for key in keys if key != "format_version"] or keys
    return ", ".join(f"{key} is {one.get(key, 'unset')} and {other.get(key, 'unset')}" for key in shown)
