"""Chooses the checks that a crystal gets unasked, within what their labels may cost."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.materials import is_crystal
from pygnep.validation.check import Case, CaseCheck
from pygnep.validation.table import CASE_CHECKS

_MOST_ATOMS = 400
"""A default check's reference has at most so many atoms in all."""
_LARGEST_CELLS = (72, 130)
"""Its cells have at most the first number of atoms or, if no settings allow that, the second."""
DEFAULT_KINDS = [kind for kind, check in CASE_CHECKS.items() if check.is_default]


class Choice(NamedTuple):
    """The ``settings`` of a default check and the ``labels`` that its reference takes, or ``why`` it is left out."""

    settings: Mapping[str, Any] | None
    labels: int = 0
    why: str = ""


def default_checks(
    structure: Frame,
    kinds: Iterable[str],
    settings_of: Callable[[str, Mapping[str, Any]], Any],
    most_labels: float = math.inf,
) -> dict[str, Choice]:
    """Returns the choice for each kind. ``settings_of`` completes a kind's settings with those of the protocol."""
    if not is_crystal(structure):
        return dict.fromkeys(kinds, Choice(None, why="the structure is no bulk crystal"))
    choices = {}
    for kind in kinds:
        choices[kind] = _choose(CASE_CHECKS[kind], structure, partial(settings_of, kind), most_labels)
        most_labels -= choices[kind].labels
    return choices


def _choose(
    check: CaseCheck[Any], crystal: Frame, complete: Callable[[Mapping[str, Any]], Any], most_labels: float
) -> Choice:
    why, affordable = "it does not suit this structure", []
    for settings in check.default_settings(crystal):
        try:
            task = check.planned_reference(Case(crystal, [], complete(settings)))
        except InputError as error:
            why = str(error).partition(". ")[0].rstrip(".")
            why = why[:1].lower() + why[1:]
            continue
        assert task is not None
        sizes = [len(cell) for cell in task.structures]
        if sum(sizes) > _MOST_ATOMS or max(sizes) > _LARGEST_CELLS[1] or len(sizes) > most_labels:
            limit = "the budget leaves for it" if len(sizes) > most_labels else "a check takes unasked"
            why = f"its {len(sizes)} cells have {sum(sizes)} atoms, which is more than {limit}"
        elif max(sizes) <= _LARGEST_CELLS[0]:
            return Choice(settings, len(sizes))
        else:
            affordable.append(Choice(settings, len(sizes)))
    return affordable[-1] if affordable else Choice(None, why=why)
