"""Works out what a campaign takes over from an earlier one that ended or was interrupted.

Single labels need no carrying, since labelling finds them in the profile. Finished committees and
simulations are found as the campaign reaches them, by ``workflows/takeover.py``.
"""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from aiida import orm

from aiida_gnep.campaign.file import Campaign
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import canonical, frame_key
from aiida_gnep.labelling.engine import engine_of
from aiida_gnep.labelling.merge import require_one_level
from aiida_gnep.workflows.campaign_references import missing_references, reference_of
from aiida_gnep.workflows.given_data import training_elements
from aiida_gnep.workflows.history import rounds_in
from aiida_gnep.workflows.processes import REFERENCE_MD
from aiida_gnep.workflows.state import selection_outputs
from aiida_gnep.workflows.tree import called_by_label, campaign_chain, history_node, round_of, steps_named
from pygnep.active.progress import rounds_spent
from pygnep.errors import InputError
from pygnep.inspection.geometry import first_occurrences
from pygnep.simulation.reference import nvt_job, timed_job
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.inputs import check_agreement

_SETS = ("train_set", "validation_set")

logger = logging.getLogger(__name__)


def check_continuation(campaign: Campaign, nodes: Mapping[str, Any], earlier: orm.ProcessNode) -> None:
    """Raises InputError unless the campaign, with these nodes, can continue ``earlier``."""
    if not earlier.is_terminated:
        raise InputError(f"Campaign {earlier.pk} has not ended. Wait for it, or cancel it.")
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
        continued |= _with_reference_dynamics(inputs, earlier)
    if "active_learning" in inputs and (left := _left_by(earlier)):
        if not inputs["allow_mixed_levels"].value:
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
    left |= {name: dict(left[name]) for name in ("members", "selection") if name in left}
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
            left["verdict"] = validation.outputs.verdict
    for label, job in steps_named(earlier, "select").items():
        if job.is_finished_ok and (round_of(label) or 0) > done:
            left["selection"] = selection_outputs(job)
    return left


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


def _with_reference_dynamics(inputs: Mapping[str, Any], earlier: orm.ProcessNode) -> dict[str, Any]:
    """A case takes over the latest dynamics for the same cell, conditions and method, finished or not."""
    validation, interrupted = dict(inputs["validation"]), {}
    if not engine_of(inputs["reference"]).level_says_all:
        return {}  # Its model may have changed, which only a job could tell.
    for kind, name in missing_references(validation, inputs["reference"]["settings"]["engine"]):
        case = validation[kind][name]
        found = _reference_dynamics(earlier, kind)
        runs = [run for identity, run in found if identity == _identity(kind, case, inputs["reference"])]
        if done := next((run for run in runs if run.is_finished_ok), None):
            validation[kind] = {**validation[kind], name: {**case, "reference": done.outputs.trajectory}}
        # A restart file lies on the computer of its job.
        elif runs and not runs[0].is_finished and runs[0].inputs.code.computer == inputs["reference"]["code"].computer:
            interrupted[f"reference_{kind}_{name}"] = runs[0].inputs.structure
    return {"validation": validation, "interrupted": interrupted}


def _reference_dynamics(latest: orm.ProcessNode, kind: str) -> Iterator[tuple[Any, Any]]:
    """Each run for a case of this kind, latest first, with what it computes."""
    for campaign in campaign_chain(latest)[0]:
        for label, run in called_by_label(campaign).items():
            if label.startswith(f"reference_{kind}_") and run.process_type == REFERENCE_MD:
                case = campaign.inputs.validation[kind][label.removeprefix(f"reference_{kind}_")]
                # The run has the settings as the test of precision left them.
                yield _identity(kind, case, run.inputs), run


def _identity(kind: str, case: Any, labelling: Any) -> Any:
    how = reference_of(kind, case)
    assert how is not None
    method = {name: labelling[name] for name in ("settings", "potential") if name in labelling}
    engine, start = engine_of(method), how.frames[0]
    run = [
        frame_key(start, moments=start.moments if engine.settings.spin else None),
        how.temperature,
        how.seed,
        how.preparation is None,
    ]
    dynamics = timed_job(nvt_job(how.temperature or 1), engine.settings.md, start).as_dict()
    return canonical([*run, engine.level, dynamics])
