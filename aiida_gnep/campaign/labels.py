"""Decides, once for a whole campaign, the labelling settings that are ``auto``, and checks its level of theory."""

import logging
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_gnep.labelling.automatic import decide, is_decided
from aiida_gnep.labelling.engine import engine_of, get_engine
from aiida_gnep.labelling.merge import require_one_level
from aiida_gnep.labelling.plan import placements_of
from aiida_gnep.workflows.campaign_labels import frames_to_label, known_labels, labelling_settings, unlabelled_ports
from aiida_gnep.workflows.committee import SETS

logger = logging.getLogger(__name__)


def decided_reference(inputs: Mapping[str, Any], earlier: orm.ProcessNode | None) -> dict[str, Any]:
    """Returns the ``reference`` inputs without ``auto``, and logs what may surprise.

    Raises InputError unless they suit every structure that a campaign with these ``inputs`` will label.
    """
    asked, frames = inputs["reference"]["settings"].get_dict(), frames_to_label(inputs)
    known, levels = known_labels(inputs)
    before = (labelling_settings(earlier) if earlier is not None else None) or {}
    if earlier is not None and before.get("engine") == asked["engine"] and is_decided(before):
        asked |= _spin_kept_from(earlier, before, asked, decide(asked, frames, known))
        # A campaign that ended in its test of precision has no labels whose level must be kept.
        levels = levels if before.get("refine") else [get_engine(before).level, *levels]
    settings = decide(asked, frames, known, levels)
    reference = {**inputs["reference"], "settings": orm.Dict(settings)}
    engine = engine_of(reference)
    placements = placements_of(engine, frames)
    engine.check_structures(placements)
    for notice in engine.notices([placement.placed for placement in placements]):
        logger.warning(notice)
    return reference


def check_levels(inputs: Mapping[str, Any]) -> None:
    """Raises InputError unless the labels that are given, and any that will be computed, have one level of theory."""
    levels = [inputs[name].level_of_theory for name in SETS if name in inputs and inputs[name].is_labelled]
    if unlabelled_ports(inputs) or "active_learning" in inputs:
        require_one_level([*levels, engine_of(inputs["reference"]).level])
    else:
        require_one_level([level for level in levels if level is not None])


def _spin_kept_from(
    earlier: orm.ProcessNode, before: Mapping[str, Any], asked: Mapping[str, Any], fresh: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the earlier spin settings, since deciding anew could change the level of theory of a continuation."""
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
