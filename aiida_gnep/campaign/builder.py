"""Stores a campaign's data once all is checked, and returns the builder of the WorkChain that runs it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_gnep.calculations.ports import builder_with
from aiida_gnep.campaign.file import Campaign, parse_campaign
from aiida_gnep.campaign.inheritance import continued_content
from aiida_gnep.campaign.inputs import campaign_inputs
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.workflows.active_learning import ActiveLearningWorkChain
from aiida_gnep.workflows.builders import mapping_from
from aiida_gnep.workflows.campaign import CampaignWorkChain
from aiida_gnep.workflows.drafts import sources_in
from aiida_gnep.workflows.judge import JudgeWorkChain
from pygnep.errors import InputError
from pygnep.formats.settings import as_list


def campaign_builder(
    campaign: Campaign,
    nodes: Mapping[str, Any],
    code: orm.AbstractCode | None = None,
    earlier: orm.ProcessNode | None = None,
    work_chain: type[CampaignWorkChain] = CampaignWorkChain,
) -> ProcessBuilder:
    """Returns the builder. ``work_chain`` is used if it suits the campaign; the rest go to ``campaign_inputs``."""
    settings = campaign.settings
    if settings.active_learning is None and issubclass(work_chain, ActiveLearningWorkChain):
        raise InputError(f"{campaign.place(())}: the loop needs an active_learning block. Add one.")
    wanted = JudgeWorkChain if settings.potential else ActiveLearningWorkChain if settings.active_learning else None
    if not issubclass(work_chain, wanted or CampaignWorkChain) or (not wanted and work_chain is JudgeWorkChain):
        work_chain = wanted or CampaignWorkChain
    return builder_with(work_chain, campaign.drafts.stored(campaign_inputs(campaign, nodes, code, earlier)))


def builder_from_overrides(
    overrides: Mapping[str, Any],
    folder: Path,
    structure: Any,
    code: orm.AbstractCode | None,
    earlier: orm.ProcessNode | None = None,
    work_chain: type[CampaignWorkChain] = CampaignWorkChain,
) -> ProcessBuilder:
    """Returns the builder for the keys of a campaign file. ``structure`` is its crystal, or None."""
    content = dict(overrides) if structure is None else _with_structure(overrides, structure, earlier)
    if earlier is not None:
        content = continued_content(earlier, content, code)
    campaign = parse_campaign(content, folder, lambda _: "overrides")
    return campaign_builder(campaign, read_nodes(campaign, earlier), code, earlier, work_chain)


def _with_structure(overrides: Mapping[str, Any], structure: Any, earlier: orm.ProcessNode | None) -> dict[str, Any]:
    """A loop starts from the structure unless it names its own. Otherwise the structure is one of the ``crystals``."""
    given = sources_in(structure, "structure")
    loop, reference = (mapping_from(overrides.get(key), key) for key in ("active_learning", "reference"))
    has_loop = overrides.get("active_learning") is not None or (earlier and "active_learning" in earlier.inputs)
    if has_loop and "structures" not in loop:
        return {**overrides, "reference": reference, "active_learning": {**loop, "structures": given}}
    return {**overrides, "reference": {**reference, "crystals": [*as_list(reference.get("crystals")), *given]}}
