"""Stores a campaign's data once all is checked, and returns the builder of the WorkChain that runs it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_gnep.calculations.ports import builder_with
from aiida_gnep.campaign.file import Campaign, parse_campaign
from aiida_gnep.campaign.inputs import campaign_inputs
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.workflows.active_learning import ActiveLearningWorkChain
from aiida_gnep.workflows.campaign import CampaignWorkChain
from pygnep.errors import InputError


def campaign_builder(
    campaign: Campaign,
    nodes: Mapping[str, Any],
    code: orm.AbstractCode | None = None,
    earlier: orm.ProcessNode | None = None,
    work_chain: type[CampaignWorkChain] = CampaignWorkChain,
) -> ProcessBuilder:
    """Returns the builder. ``work_chain`` is used unless it lacks the loop; the rest go to ``campaign_inputs``."""
    has_loop = issubclass(work_chain, ActiveLearningWorkChain)
    if campaign.settings.active_learning is None and has_loop:
        raise InputError(f"{campaign.place(())}: the loop needs an active_learning block. Add one.")
    if campaign.settings.active_learning is not None and not has_loop:
        work_chain = ActiveLearningWorkChain
    return builder_with(work_chain, campaign.drafts.stored(campaign_inputs(campaign, nodes, code, earlier)))


def builder_from_overrides(
    overrides: Mapping[str, Any],
    folder: Path,
    sets: Mapping[str, DatasetData],
    code: orm.AbstractCode,
    earlier: orm.ProcessNode | None = None,
    work_chain: type[CampaignWorkChain] = CampaignWorkChain,
) -> ProcessBuilder:
    """Returns the builder for the keys of a campaign file. ``sets`` join those of its ``data`` block, by split."""
    campaign = parse_campaign(overrides, folder, lambda _: "overrides")
    data = campaign.settings.data
    data = data.model_copy(update={split: (*getattr(data, split), dataset) for split, dataset in sets.items()})
    campaign = replace(campaign, settings=campaign.settings.model_copy(update={"data": data}))
    return campaign_builder(campaign, read_nodes(campaign, earlier), code, earlier, work_chain)
