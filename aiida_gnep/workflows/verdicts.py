"""Works out the one verdict on a potential, which every command, file and function gives."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, cast

from aiida import orm

from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows.evidence import campaign_findings
from aiida_gnep.workflows.fits import accuracy_of
from aiida_gnep.workflows.stored_verdicts import StoredVerdict, standing, stored_verdicts
from aiida_gnep.workflows.tree import TRAINING_CAMPAIGNS, failure_reason, history_of
from pygnep.validation.check import FAILED
from pygnep.validation.table import Tolerances
from pygnep.validation.verdict import combined, verdict_on, with_objections

_FIRST_WITH_ACCURACY = 3


def verdict_of(potential: PotentialData) -> dict[str, Any] | None:
    """Returns the verdict on a potential, or None if nothing has judged it."""
    assert potential.pk is not None
    return verdicts_by_potential({potential.pk: potential.content_hash}).get(potential.pk)


def verdicts_by_potential(potentials: Mapping[int, str]) -> dict[int, dict[str, Any]]:
    """Returns the verdict on each potential that has one, by PK. ``potentials`` gives each PK's content hash."""
    stored, campaigns = _stored_by_potential(potentials), campaigns_by_potential()
    return {
        pk: combined(_completed(pk, stored.get(pk, []), campaigns))
        for pk in potentials
        if pk in stored or pk in campaigns
    }


def verdict_nodes(potentials: Collection[int]) -> list[int]:
    """Returns the PKs of the stored verdicts that count for these potentials."""
    hashes = {pk: orm.load_node(pk).base.attributes.get("content_hash") for pk in potentials}
    return [each.node.pk for found in _stored_by_potential(hashes).values() for each in found if each.node.pk]


def _stored_by_potential(potentials: Mapping[int, str]) -> dict[int, list[StoredVerdict]]:
    """Finds each potential's verdicts. A nep.txt that was validated as a file counts for the one of the same bytes."""
    by_hash: dict[str, list[StoredVerdict]] = {}
    for each in stored_verdicts(set(potentials.values())):
        by_hash.setdefault(each.content_hash, []).append(each)
    found = {}
    for pk, content_hash in potentials.items():
        if content_hash in by_hash:
            node = orm.load_node(pk)
            is_a_file = node.base.attributes.get("errors") is None
            found[pk] = [
                each
                for each in by_hash[content_hash]
                if each.potential == pk or is_a_file or (each.is_of_a_file and each.node.ctime > node.ctime)
            ]
    return {pk: standing(verdicts) for pk, verdicts in found.items() if verdicts}


def campaigns_by_potential() -> dict[int, int]:
    """Returns the PK of the latest campaign that ended with each potential as its result."""
    ended = {
        "process_type": {"in": list(TRAINING_CAMPAIGNS)},
        "attributes.process_state": {"in": ["finished", "excepted", "killed"]},
    }
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters=ended, project="id", tag="campaign")
    query.append(PotentialData, with_incoming="campaign", project="id", edge_project="label")
    query.order_by({"campaign": "ctime"})
    return {potential: campaign for campaign, potential, label in query.all() if label == "potential"}


def _completed(pk: int, stored: list[StoredVerdict], campaigns: Mapping[int, int]) -> list[dict[str, Any]]:
    """Returns the stored verdicts, and one for the potential's campaign if that ended without any."""
    judges = [_campaign_behind(each, campaigns) for each in stored]
    verdicts = [_up_to_date(each, judge) for each, judge in zip(stored, judges, strict=True)]
    if pk in campaigns and campaigns[pk] not in judges:
        campaign: Any = orm.load_node(campaigns[pk])
        potential = cast(PotentialData, orm.load_node(pk))
        given = campaign.inputs.validation if "validation" in campaign.inputs else {}
        tolerances = Tolerances(**given["settings"].get("tolerances", {}) if "settings" in given else {})
        not_run = {} if campaign.is_finished_ok else {"Validation": failure_reason(campaign)}
        findings = campaign_findings(campaign, potential, history_of(campaign))
        verdicts.append(verdict_on({}, tolerances, not_run, accuracy_of(potential), findings))
    return verdicts


def _up_to_date(stored: StoredVerdict, campaign_pk: int | None) -> dict[str, Any]:
    """Returns a stored verdict, with the objections in the provenance that its format did not yet cover."""
    verdict = stored.node.get_dict()
    campaign: Any = None if campaign_pk is None or verdict.get("covers_campaign") else orm.load_node(campaign_pk)
    lacks_accuracy = verdict.get("format_version", 1) < _FIRST_WITH_ACCURACY
    if verdict["verdict"] == FAILED or not (campaign or lacks_accuracy):
        return verdict
    potential = cast(PotentialData, orm.load_node(stored.potential))
    findings = campaign_findings(campaign, potential, history_of(campaign)) if campaign else []
    return with_objections(verdict, accuracy_of(potential) if lacks_accuracy else {}, findings)


def _campaign_behind(stored: StoredVerdict, campaigns: Mapping[int, int]) -> int | None:
    """Returns the campaign of the judged potential, if it gave this verdict."""
    campaign = campaigns.get(stored.potential)
    return campaign if campaign is not None and campaign in _callers(stored.node) else None


def _callers(verdict: orm.Dict) -> Iterator[int | None]:
    process = verdict.creator
    while process is not None and (process := process.caller) is not None:
        yield process.pk
