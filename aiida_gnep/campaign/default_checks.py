"""Adds the checks that a campaign with a reference method runs unasked."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.campaign.file import Campaign
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.workflows.check import protocol_settings
from aiida_gnep.workflows.validate_inputs import ValidationBlock
from pygnep.structures.cells import formula
from pygnep.validation.defaults import DEFAULT_KINDS, Choice, default_checks
from pygnep.validation.table import CHECKS, MD_FRAMES

_MOST_TESTED_STRUCTURES = 3
_SHARE_OF_LABELS = 1 / 3


def with_default_checks(campaign: Campaign, earlier: orm.ProcessNode | None = None) -> tuple[Any, dict[str, str]]:
    """Returns the ``validation`` block with the default checks that it does not name, and why any were left out.

    A campaign that continues an ``earlier`` one gets no kind of check unasked which that one did not have.
    """
    settings, block = campaign.settings, campaign.settings.validation
    if (reference := settings.reference) is None:
        return block, {}
    unnamed = [kind for kind in (*DEFAULT_KINDS, MD_FRAMES) if kind not in block.model_fields_set]
    had = None if earlier is None else earlier.base.links.get_incoming().nested().get("validation", {})
    kinds = [kind for kind in unnamed if kind != MD_FRAMES]
    labels = _SHARE_OF_LABELS * reference.budget.labels if reference.budget and reference.budget.labels else math.inf
    entries: dict[str, list[dict[str, Any]]] = {}
    left_out: dict[tuple[str, str], list[str]] = {}
    for given, crystal in _crystals(campaign) if kinds else ():
        (frame,) = crystal.get_frames()
        choices = default_checks(frame, kinds, partial(_settings, settings.protocol), labels)
        for kind, choice in choices.items():
            if choice.settings is not None and had is not None and kind not in had:
                choice = Choice(None, why="the campaign that this one continues had no such check")
            labels -= choice.labels
            if choice.settings is None:
                left_out.setdefault((formula(frame), choice.why), []).append(CHECKS[kind].title)
            else:
                entries.setdefault(kind, []).append({"structure": given, **choice.settings})
    if settings.active_learning and MD_FRAMES in unnamed and (had is None or MD_FRAMES in had):
        entries[MD_FRAMES] = list(_md_frames(campaign))
    added = ValidationBlock.parse(entries, "validation")
    not_checked = {f"{', '.join(titles)} of {name}": why for (name, why), titles in left_out.items()}
    if had is not None and earlier is not None and "not_checked" in earlier.inputs:
        new = [CHECKS[kind].title for kind in DEFAULT_KINDS if kind not in had and getattr(block, kind)]
        before = earlier.inputs.not_checked.get_dict()
        not_checked = not_checked or {key: why for key, why in before.items() if not any(each in key for each in new)}
    return block.model_copy(update={kind: getattr(added, kind) for kind in entries}), not_checked


def _settings(protocol: str, kind: str, own: Any) -> Any:
    return protocol_settings(kind, protocol, own)


def _crystals(campaign: Campaign) -> list[tuple[Any, DatasetData]]:
    """Returns each file or node that holds one structure to start from, with its dataset."""
    reference, loop = campaign.settings.reference, campaign.settings.active_learning
    assert reference is not None
    found: dict[str, tuple[Any, DatasetData]] = {}
    named = (*(crystal.structure for crystal in reference.crystals), *(loop.structures if loop else ()))
    for given in campaign.drafts.members(named):
        if (dataset := campaign.drafts.structures([given], one_ordering=True)).num_frames == 1:
            found.setdefault(dataset.content_hash, (given, dataset))
    return list(found.values())


def _md_frames(campaign: Campaign) -> Iterator[dict[str, Any]]:
    """Yields a case at the loop's own conditions for each of its structures, or for a few if it has many."""
    loop, drafts = campaign.settings.active_learning, campaign.drafts
    assert loop is not None
    keys = loop.model_dump(include={"temperatures", "pressures", "atoms", "time_step", "force_tolerance", "seed"})
    keys["time"] = loop.time / 2
    sources = [(given, drafts.structures([given], one_ordering=True)) for given in loop.structures]
    frames = [(given, dataset, index) for given, dataset in sources for index in range(dataset.num_frames)]
    for place in np.unique(np.linspace(0, len(frames) - 1, _MOST_TESTED_STRUCTURES).round().astype(int)):
        given, dataset, index = frames[place]
        if dataset.num_frames > 1:
            given = drafts.result_of(pick_frame, dataset=dataset, index=orm.Int(index))
        yield {"structure": given, **keys}


@calcfunction
def pick_frame(dataset: DatasetData, index: orm.Int) -> DatasetData:
    return DatasetData.from_frames([dataset.get_frames()[index.value]])
