"""Works out what a campaign takes over from an earlier one that ended or was interrupted.

Single labels need no carrying, since labelling finds them in the profile. Finished committees and
simulations are found as the campaign reaches them, by ``workflows/takeover.py``.
"""

import logging
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_gnep.campaign.file import Campaign
from aiida_gnep.campaign.reference_md import with_reference_md
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.engine import engine_of
from aiida_gnep.labelling.merge import require_one_level
from aiida_gnep.workflows.given_data import training_elements
from aiida_gnep.workflows.history import rounds_in
from aiida_gnep.workflows.state import selection_outputs
from aiida_gnep.workflows.tree import history_node, round_of, steps_named
from pygnep.active.progress import rounds_spent
from pygnep.errors import InputError
from pygnep.inspection.geometry import first_occurrences
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.inputs import check_agreement
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.verdict import subject_of

_SETS = ("train_set", "validation_set")

logger = logging.getLogger(__name__)


def check_continuation(campaign: Campaign, nodes: Mapping[str, Any], earlier: orm.ProcessNode) -> None:
    """Raises InputError unless the campaign, with these nodes, can continue ``earlier``."""
    if not earlier.is_terminated:
        raise InputError(f"Campaign {earlier.pk} has not ended. Wait for it, or cancel it.")
    before = earlier.inputs.validation if "validation" in earlier.inputs else {}
    for kind in (kind for kind in CASE_CHECKS if kind in before):
        for name in sorted(set(before[kind]) - set(nodes["validation"].get(kind, {}))):
            logger.warning(
                f"The check '{subject_of(kind, name)}' of campaign {earlier.pk} is not in your list for {kind}."
            )
    loop = campaign.settings.active_learning
    if loop is None:
        if "active_learning" in earlier.inputs:
            raise InputError(
                f"{campaign.place(('active_learning',))}: campaign {earlier.pk} has rounds of active learning, "
                "whose labels would be left out. Add the active_learning block."
            )
        return
    left = _left_by(earlier)
    spent = rounds_spent(rounds_in(left.get("history")))
    if spent >= loop.iterations and earlier.is_finished_ok:
        raise InputError(
            f"{campaign.place(('active_learning', 'iterations'))}: iterations counts the earlier rounds too, "
            f"and {spent} are done. Raise it."
        )
    if "test_set" in nodes:
        seen = [frame for name in _SETS if name in left for frame in left[name].get_frames()]
        test = nodes["test_set"].get_frames()
        for frame, first in zip(test, first_occurrences([*seen, *test])[len(seen) :], strict=True):
            if first < len(seen):
                raise InputError(
                    f"{frame.origin or 'A test frame'} was in the training data of campaign {earlier.pk}. "
                    "Remove it from the test set, or start a new campaign."
                )


def continued_inputs(inputs: Mapping[str, Any], earlier: orm.ProcessNode) -> dict[str, Any]:
    continued = {**inputs, "continues": orm.Str(earlier.uuid)}
    if "reference" in inputs:
        continued["reference"] = {**inputs["reference"], "reuse": orm.Bool(True)}
        continued |= with_reference_md(inputs, earlier)
    if "active_learning" in inputs and (left := _left_by(earlier)):
        if "train_set" in left and not inputs["allow_mixed_levels"].value:
            require_one_level([left["train_set"].level_of_theory, engine_of(inputs["reference"]).level])
        if not _can_warm_start(left.get("members", {}), inputs):
            logger.warning("The model or its elements have changed, so the first committee is trained afresh.")
            left.pop("members")
        continued["previous"] = left
    return continued


def _left_by(earlier: orm.ProcessNode) -> dict[str, Any]:
    """Returns a campaign's state after its last complete round, and the batch that it had picked since."""
    given = earlier.inputs.previous if "previous" in earlier.inputs else {}
    left: dict[str, Any] = {name: given[name] for name in given}
    left |= {name: dict(left[name]) for name in ("members", "selection", "references") if name in left}
    history = history_node(earlier)
    done = max((each["round"] for each in rounds_in(history)), default=-1)
    if history is not None:
        if rounds_in(history) != rounds_in(left.get("history")):
            left.pop("selection", None)
        left["history"] = history
    # A committee of an unfinished round has seen that round's batch, which is still to be scored and split.
    for label, committee in steps_named(earlier, "committee").items():
        if committee.is_finished_ok and (round_of(label) or 0) <= max(done, 0):
            left |= {name: committee.outputs[name] for name in _SETS if name in committee.outputs}
            left["members"] = {**left.get("members", {}), **committee.outputs.members}
    for validation in steps_named(earlier, "validation").values():
        if "verdict" in validation.outputs:
            left |= {"verdict": validation.outputs.verdict, "references": _computed_references(earlier, validation)}
    for label, job in steps_named(earlier, "select").items():
        if job.is_finished_ok and (round_of(label) or 0) > done:
            left["selection"] = selection_outputs(job)
    return left


def _computed_references(campaign: orm.ProcessNode, validation: orm.ProcessNode) -> dict[str, dict[str, orm.Node]]:
    """Returns the validation's references by kind and name, without those that the user gave."""
    given, used = campaign.inputs.validation, validation.inputs
    found: dict[str, dict[str, orm.Node]] = {}
    for kind in (kind for kind in CASE_CHECKS if kind in used):
        for name in used[kind]:
            if "reference" in used[kind][name] and "reference" not in given[kind][name]:
                found.setdefault(kind, {})[name] = used[kind][name]["reference"]
    return found


def _can_warm_start(members: Mapping[str, PotentialData], inputs: Mapping[str, Any]) -> bool:
    settings = settings_from_mapping(inputs["committee"]["parameters"].get_dict(), "training")
    for member in members.values():
        try:
            check_agreement(settings, member.get_model().architecture, "training")
        except InputError:
            return False
        if not set(training_elements(inputs)) <= set(settings.type or member.elements):
            return False
    return True
