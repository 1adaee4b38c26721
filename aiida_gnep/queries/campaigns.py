"""A campaign's result, learning curve and cost."""

from typing import Any

from aiida import orm

from aiida_gnep.data.graph import Answer, moment
from aiida_gnep.labelling.automatic import is_decided
from aiida_gnep.labelling.settings import parse_settings
from aiida_gnep.queries.catalogue import fitted_frames, records_of
from aiida_gnep.queries.scope import fitted_by, scope_of
from aiida_gnep.workflows.campaign_labels import PRECISION, labelling_settings
from aiida_gnep.workflows.cost import cost_of
from aiida_gnep.workflows.tree import (
    called_by_label,
    campaign_chain,
    ending_of,
    history_of,
    last_step,
    latest_potential,
)
from aiida_gnep.workflows.verdicts import verdict_of
from pygnep.validation.verdict import caveats_of


def describe_campaign(campaign: orm.ProcessNode) -> Answer:
    chain, missing = campaign_chain(campaign)
    committee = last_step(campaign, "committee")
    potential, history = latest_potential(campaign), history_of(campaign)
    record = records_of([potential.pk])[potential.pk] if potential else None
    verdict = verdict_of(potential) if potential else None
    return {
        "uuid": campaign.uuid,
        "pk": campaign.pk,
        "name": campaign.label,
        "created": moment(campaign.ctime),
        "state": ending_of(campaign) if campaign.is_terminated else "unfinished",
        "message": campaign.exit_message,
        "continues": [earlier.uuid for earlier in chain[1:]] + ([missing] if missing else []),
        "potential": record,
        "reasons": verdict["reasons"] if verdict else [],
        "caveats": caveats_of(verdict) if verdict else [],
        "scope": scope_of(campaign, fitted_by(committee)) if committee else None,
        "stop": history["stop"] if history else None,
        "learning_curve": _curve(history, record),
        "labelling": describe_labelling(campaign),
        "cost": cost_of(chain) | {"complete": missing is None},
    }


def describe_labelling(campaign: orm.ProcessNode) -> Answer | None:
    """Says whether and why the campaign's labels have spin, and how precise they are.

    It is None if it labels nothing.
    """
    if (settings := labelling_settings(campaign)) is None or not is_decided(settings):
        return None
    test = called_by_label(campaign).get(f"label_{PRECISION}")
    unset = "the settings say so" if "spin" in settings else "the campaign is older than this setting"
    # None leaves it to the code's raw input.
    spin = settings.get("spin") is True or bool(parse_settings(settings).raw_spin())
    return {
        "engine": settings["engine"],
        "spin": {"polarised": spin, "reason": settings.get("spin_reason") or unset},
        "precision": test.outputs.precision.get_dict() if test and test.is_finished_ok else None,
    }


def _curve(history: dict[str, Any] | None, record: Answer | None) -> list[Answer]:
    """Returns the learning curve, which has one point for a campaign without rounds."""
    if history is not None:
        return [
            {"round": entry["round"], **entry["training"], "verdict": entry["verdict"], "score": entry["score"]}
            for entry in history["rounds"]
        ]
    if record is None or not record["datasets"]:
        return []
    point = {"round": record["round"], "frames": fitted_frames(record), "potential": record["uuid"]}
    return [point | {"errors": record["errors"], "verdict": record["verdict"], "score": None}]
