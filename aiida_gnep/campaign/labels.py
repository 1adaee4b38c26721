"""Decides, once for a whole campaign, the labelling settings that are ``auto``."""

import logging
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_gnep.campaign.checks import CheckedData
from aiida_gnep.labelling.automatic import decide, is_decided
from aiida_gnep.labelling.engine import engine_of, get_engine
from aiida_gnep.labelling.plan import placements_of
from aiida_gnep.workflows.campaign_labels import labelling_settings

logger = logging.getLogger(__name__)


def decided_reference(inputs: Mapping[str, Any], data: CheckedData, earlier: orm.ProcessNode | None) -> dict[str, Any]:
    """The ``reference`` inputs. Raises InputError unless they suit every structure, and logs what may surprise."""
    asked, frames = inputs["settings"].get_dict(), data.to_label
    known = [frame for checked in data.sets.values() for frame in checked.frames]
    levels = [level for checked in data.sets.values() for level in checked.levels]
    before = (labelling_settings(earlier) if earlier is not None else None) or {}
    if earlier is not None and before.get("engine") == asked["engine"] and is_decided(before):
        asked |= _spin_kept_from(earlier, before, asked, decide(asked, frames, known))
        # A campaign that ended in its test of precision has no labels whose level must be kept.
        levels = levels if before.get("refine") else [get_engine(before).level, *levels]
    settings = decide(asked, frames, known, levels)
    reference = {**inputs, "settings": orm.Dict(settings)}
    engine = engine_of(reference)
    placements = placements_of(engine, frames)
    engine.check_structures(placements)
    for notice in engine.notices([placement.placed for placement in placements]):
        logger.warning(notice)
    return reference


def _spin_kept_from(
    earlier: orm.ProcessNode, before: Mapping[str, Any], asked: Mapping[str, Any], fresh: Mapping[str, Any]
) -> dict[str, Any]:
    """Deciding anew could change the level of theory under the labels that are already paid for."""
    if asked["spin"] != "auto":
        return {}
    spin, kept = before.get("spin"), {"spin": fresh["spin"], "spin_reason": fresh["spin_reason"]}
    if bool(spin) != bool(fresh["spin"]):
        kept = {"spin": spin, "spin_reason": "it keeps the level of theory of the campaign that it continues"}
        logger.warning(
            f"Campaign {earlier.pk} had the spin setting {'on' if spin else 'off'}, and so has this one, to keep one "
            f"level of theory. A new campaign would have it {'off' if spin else 'on'}, since {fresh['spin_reason']}."
        )
    if "spin_in_molecules" in asked:
        kept["spin_in_molecules"] = before.get("spin_in_molecules", False)
    return kept
