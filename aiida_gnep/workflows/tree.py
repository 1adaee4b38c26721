"""Looks up the processes that a WorkChain called."""

import re
from typing import Any, Literal

from aiida import orm

TRAINING_CAMPAIGNS = ("aiida.workflows:gnep.campaign", "aiida.workflows:gnep.active_learning")
CAMPAIGNS = (*TRAINING_CAMPAIGNS, "aiida.workflows:gnep.judge")

_ROUND = re.compile(r"round_(\d+)_(.+)")
IS_CAMPAIGN = {"process_type": {"in": list(CAMPAIGNS)}}


def called_by_label(node: orm.ProcessNode) -> dict[str, orm.ProcessNode]:
    """Returns a process's children by call link label, oldest first."""
    links: list[Any] = node.base.links.get_outgoing(orm.ProcessNode).all()
    return {link.link_label: link.node for link in sorted(links, key=lambda link: link.node.ctime)}


def failure_reason(node: orm.ProcessNode) -> str:
    if node.is_excepted:
        return (node.exception or "It raised an exception.").strip().splitlines()[-1]
    return node.exit_message or "It was killed."


def ending_of(node: orm.ProcessNode) -> Literal["finished", "cancelled", "failed"]:
    return "finished" if node.is_finished_ok else "cancelled" if node.is_killed else "failed"


def earlier_campaign(node: orm.ProcessNode) -> str | None:
    """Returns the UUID of the campaign that this one continues."""
    return node.inputs.continues.value if "continues" in node.inputs else None


def campaign_chain(campaign: orm.ProcessNode) -> tuple[list[orm.ProcessNode], str | None]:
    """Returns the campaign and those that it continues, latest first, and the UUID of one that the profile lacks."""
    chain = [campaign]
    while (uuid := earlier_campaign(chain[-1])) is not None:
        earlier = orm.QueryBuilder().append(orm.WorkChainNode, filters={"uuid": uuid}).first(flat=True)
        if earlier is None:
            return chain, uuid
        chain.append(earlier)
    return chain, None


def round_of(label: str) -> int | None:
    """Returns the round of active learning that a call link label names."""
    match = _ROUND.fullmatch(label)
    return int(match[1]) if match else None


def steps_named(campaign: orm.ProcessNode, step: str) -> dict[str, orm.ProcessNode]:
    """Returns the children called ``step`` or ``round_<N>_<step>``, oldest first."""
    pattern = re.compile(rf"(round_\d+_)?{step}")
    return {label: node for label, node in called_by_label(campaign).items() if pattern.fullmatch(label)}


def last_step(campaign: orm.ProcessNode, step: str) -> orm.ProcessNode | None:
    """Returns the last ``committee`` that finished, or the ``validation`` of that committee."""
    committees = [node for node in steps_named(campaign, "committee").values() if node.is_finished_ok]
    if not committees:
        return None
    committee = committees[-1]
    if step == "committee":
        return committee
    later = [node for node in steps_named(campaign, step).values() if node.ctime > committee.ctime]
    return later[-1] if later else None


def latest_potential(campaign: orm.ProcessNode) -> Any:
    """Returns the last potential that a campaign chose, or the one that it was given to judge, or None."""
    if committee := last_step(campaign, "committee"):
        return committee.outputs.potential
    return campaign.inputs.potential if "potential" in campaign.inputs else None


def history_node(campaign: orm.ProcessNode) -> orm.Dict | None:
    """Returns the history of the completed rounds, whether the campaign has ended, is running or was killed."""
    if "history" in campaign.outputs:
        return campaign.outputs.history
    if records := [node for node in steps_named(campaign, "record").values() if node.is_finished_ok]:
        return records[-1].outputs.result
    inputs = campaign.inputs
    return inputs.previous.history if "previous" in inputs and "history" in inputs.previous else None


def history_of(campaign: orm.ProcessNode) -> dict[str, Any] | None:
    node = history_node(campaign)
    if node is None:
        return None
    # A history that was taken over says why the earlier campaign stopped.
    return node.get_dict() | ({} if "history" in campaign.outputs else {"stop": None})
