"""A campaign's result, learning curve and cost."""

from typing import Any

from aiida import orm

from aiida_gnep.queries.catalogue import fitted_frames, records_of
from aiida_gnep.queries.cost import cost_of
from aiida_gnep.queries.graph import Answer, moment
from aiida_gnep.workflows.tree import campaign_chain, ending_of, history_of, last_step


def describe_campaign(campaign: orm.ProcessNode) -> Answer:
    chain, missing = campaign_chain(campaign)
    committee, history = last_step(campaign, "committee"), history_of(campaign)
    record = next(iter(records_of([committee.outputs.potential.pk]).values())) if committee else None
    return {
        "uuid": campaign.uuid,
        "pk": campaign.pk,
        "name": campaign.label,
        "created": moment(campaign.ctime),
        "state": ending_of(campaign) if campaign.is_terminated else "unfinished",
        "message": campaign.exit_message,
        "continues": [earlier.uuid for earlier in chain[1:]] + ([missing] if missing else []),
        "potential": record,
        "stop": history["stop"] if history else None,
        "learning_curve": _curve(history, record),
        "cost": cost_of(chain) | {"complete": missing is None},
    }


def _curve(history: dict[str, Any] | None, record: Answer | None) -> list[Answer]:
    """A campaign without rounds has one point."""
    if history is not None:
        return [
            {"round": entry["round"], **entry["training"], "verdict": entry["verdict"], "score": entry["score"]}
            for entry in history["rounds"]
        ]
    if record is None:
        return []
    point = {"round": record["round"], "frames": fitted_frames(record), "potential": record["uuid"]}
    return [point | {"errors": record["errors"], "verdict": record["verdict"], "score": None}]
