"""What a campaign knows about its potential besides the checks of its validation."""

from collections.abc import Iterator, Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType

from aiida_gnep.calculations.simulate import load_results
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows.campaign_labels import PRECISION
from aiida_gnep.workflows.campaign_references import PREPARATION, blow_ups
from aiida_gnep.workflows.history import cases_in, rounds_explored
from aiida_gnep.workflows.stored_verdicts import standing, stored_verdicts
from aiida_gnep.workflows.tree import called_by_label, campaign_chain, failure_reason, steps_named
from pygnep.active.progress import conditions
from pygnep.active.settings import LoopSettings
from pygnep.validation.check import FAILED, NOT_APPLICABLE, NOT_JUDGED, PASSED, Finding
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.verdict import FITTED, LABELS, LOOP, UNCHECKED, carried_over, subject_of

MELT = "melt"
"""The quantity of the finding that the potential could not melt the cell for a reference."""

_STATUSES = {True: PASSED, False: FAILED, None: NOT_JUDGED}


def campaign_findings(
    campaign: orm.ProcessNode, potential: PotentialData, history: Mapping[str, Any] | None
) -> list[Finding]:
    """``history`` ends in the round that trained the potential. The campaign may be running, or of any release."""
    return [
        *(_of_the_loop(campaign, history) if history else ()),
        *(_of_fitted_references(campaign, history) if history else ()),
        *_of_checks_left_out(campaign),
        *_of_the_references(campaign, potential),
        *_of_stored_melts(campaign, potential),
        *_of_the_labels(campaign),
        *_of_earlier_verdicts(campaign, potential),
    ]


def _of_the_loop(campaign: orm.ProcessNode, history: Mapping[str, Any]) -> Iterator[Finding]:
    settings = LoopSettings(**campaign.inputs.active_learning.settings.get_dict())
    for each in conditions(history["rounds"], rounds_explored(history, campaign.uuid), settings):
        figures = (1000 * each.error, None, 1000 * each.tolerance, "meV/Å") if each.tolerance else ()
        yield Finding(LOOP, "Active learning", each.name, _STATUSES[each.is_met], each.text, *figures)


def _of_fitted_references(campaign: orm.ProcessNode, history: Mapping[str, Any]) -> Iterator[Finding]:
    """Cells that are made anew for a failed case are nearly the same, unless they are new for every potential."""
    cases = campaign.base.links.get_incoming(link_type=LinkType.INPUT_WORK).nested().get("validation", {})
    for kind, name in cases_in(history["rounds"], "fitted"):
        if name in cases.get(kind, {}) and not CASE_CHECKS[kind].outdates_reference(()):
            text = "it failed at first, and its reference was then trained on, so these figures are fitted"
            yield Finding(kind, subject_of(kind, name), FITTED, NOT_APPLICABLE, text, case=name)


def _of_checks_left_out(campaign: orm.ProcessNode) -> Iterator[Finding]:
    for subject, why in campaign.inputs.not_checked.get_dict().items() if "not_checked" in campaign.inputs else ():
        yield Finding(UNCHECKED, subject, UNCHECKED, NOT_JUDGED, f"not checked, since {why}", required=False)


def _of_the_references(campaign: orm.ProcessNode, potential: PotentialData) -> Iterator[Finding]:
    jobs: list[Any] = campaign.base.links.get_outgoing(link_label_filter=PREPARATION).all_nodes()
    for job in jobs:
        if job.inputs.potential.content_hash == potential.content_hash:
            yield from blow_ups(job)


def _of_stored_melts(campaign: orm.ProcessNode, potential: PotentialData) -> Iterator[Finding]:
    """Yields the same for a stored campaign of release 0.1, whose step ``last_frame`` read the end of each melt."""
    ends = (step for step in campaign.called if step.process_label == "last_frame" and not step.is_finished_ok)
    for results in (step.inputs.results for step in ends):
        (run,) = load_results(results).values()
        melt = results.base.links.get_incoming(link_type=LinkType.RETURN).one().node
        if run.status != "finished" and melt.inputs.potential.content_hash == potential.content_hash:
            label = melt.base.links.get_incoming(link_type=LinkType.CALL_WORK).one().link_label
            name, text = label.removeprefix("melt_"), f"the melt for its reference blew up: {run.message}"
            yield Finding("rdf", subject_of("rdf", name), MELT, FAILED, text, case=name)


def _of_the_labels(campaign: orm.ProcessNode) -> Iterator[Finding]:
    """A continued campaign keeps the settings of the one before it, and so their precision."""
    chain = campaign_chain(campaign)[0] if "check_precision" in campaign.inputs else []
    tests = (called_by_label(each).get(f"label_{PRECISION}") for each in chain if campaign.inputs.check_precision)
    if (test := next(filter(None, tests), None)) is None:
        return
    if not test.is_finished_ok:
        yield Finding(LABELS, "Labels", PRECISION, NOT_JUDGED, f"their precision is unknown: {failure_reason(test)}")
    elif warnings := test.outputs.precision["warnings"]:
        yield Finding(LABELS, "Labels", PRECISION, NOT_JUDGED, " ".join(warnings))


def _of_earlier_verdicts(campaign: orm.ProcessNode, potential: PotentialData) -> Iterator[Finding]:
    """Yields the failures of the same nep.txt, and of the last potential that this or an earlier campaign judged."""
    # A continued campaign may take its potential over.
    handed_over = max(campaign.ctime, potential.ctime)
    validations = (
        step for each in campaign_chain(campaign)[0] for step in reversed(steps_named(each, "validation").values())
    )
    judged = (step.inputs.potential for step in validations if step.ctime < handed_over and "verdict" in step.outputs)
    for content_hash in dict.fromkeys([potential.content_hash, next(judged, potential).content_hash]):
        for stored in standing([each for each in stored_verdicts({content_hash}) if each.node.ctime < handed_over]):
            yield from carried_over(stored.node.get_dict(), content_hash == potential.content_hash)
