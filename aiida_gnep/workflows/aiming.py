"""Aims some of a loop's labels at the properties that its checks test."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm

from aiida_gnep.workflows.campaign_references import is_single_points
from aiida_gnep.workflows.check import parse_cases
from aiida_gnep.workflows.history import cases_in, rounds_in
from pygnep.active.settings import LoopSettings
from pygnep.frames import Frame
from pygnep.validation.check import Aim
from pygnep.validation.defaults import DEFAULT_KINDS
from pygnep.validation.feedback import fails_only
from pygnep.validation.table import CASE_CHECKS

_SPOT_CHECK = 2
"""A round that only mends properties labels this many frames of its MD."""


def aim_of(loop: LoopSettings, round_number: int) -> Aim:
    seed = int(np.random.default_rng([loop.seed, round_number]).integers(2**30))
    return Aim(loop.atoms, seed)


def planned_training(validation: Mapping[str, Any], aim: Aim) -> dict[tuple[str, str], list[Frame]]:
    """Returns the training cells of each case that has any, by kind and name, before a potential has moved them."""
    return {
        (kind, name): cells
        for kind, cases in parse_cases(validation).items()
        for name, case in sorted(cases.items())
        if (cells := CASE_CHECKS[kind].planned_training(case, aim))
    }


def references_to_fit(
    computed: Mapping[str, Any],
    cases: Mapping[str, Any],
    failed: Mapping[tuple[str, str], Any],
    history: orm.Dict | None,
) -> list[list[Any]]:
    """Returns the kind, name and reference of each case that failed, or whose next verdict needs new cells."""
    fitted = cases_in(rounds_in(history), "fitted")
    return [
        [kind, name, reference]
        for kind in computed
        for name, reference in computed[kind].items()
        # Reference MD may have run at a lower precision, and its frames are too alike.
        if name in cases.get(kind, {}) and is_single_points(kind, cases[kind][name])
        if CASE_CHECKS[kind].outdates_reference(failed.get((kind, name), ()))
        or ((kind, name) in failed and (kind, name) not in fitted)
    ]


def selection_settings(
    loop: orm.Dict, validation: orm.ProcessNode | None, teachable: Sequence[tuple[str, str]]
) -> orm.Dict:
    """Returns the loop's settings, with a smaller batch if the validation failed on a crystal's properties alone."""
    if validation is None or "verdict" not in validation.outputs:
        return loop
    if not fails_only(validation.outputs.verdict.get_dict(), [case for case in teachable if case[0] in DEFAULT_KINDS]):
        return loop
    most = min(LoopSettings(**loop.get_dict()).labels_per_iteration or _SPOT_CHECK, _SPOT_CHECK)
    return orm.Dict(loop.get_dict() | {"labels_per_iteration": most})
