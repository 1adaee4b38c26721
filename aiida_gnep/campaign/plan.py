"""Works out what a campaign will ask of its reference method, before anything runs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from aiida_gnep.campaign.schema import CampaignSettings
from aiida_gnep.engines import ENGINES
from aiida_gnep.workflows.aiming import aim_of, planned_training
from aiida_gnep.workflows.budget import FIRST_SHARE
from aiida_gnep.workflows.campaign_labels import unlabelled_ports
from aiida_gnep.workflows.campaign_references import missing_references, single_points
from aiida_gnep.workflows.cost import Spent
from aiida_gnep.workflows.round_steps import cells_of
from pygnep.frames import Frame
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.verdict import subject_of

_USUAL_ROUNDS = 2


def plan_of(settings: CampaignSettings, nodes: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the plan for a campaign's settings and the nodes from ``read_nodes``.

    Its ``labels`` and ``atoms`` are those of the ``first`` step, of a ``usual`` campaign, and the ``most`` that the
    settings allow. Labels that the profile holds already are counted too.
    """
    reference, cases = settings.reference, nodes["validation"]
    missing = missing_references(cases, reference.engine) if reference else {}
    steps = list(_steps(settings, nodes, missing))
    totals = {
        key: {
            "first": sum(step[key] for step in steps if step["is_first"]),
            **{size: sum(step[key] * step[size] for step in steps) for size in ("usual", "most")},
        }
        for key in ("labels", "atoms")
    }
    budget = reference.budget if reference else None
    if budget and (cap := budget.labels):
        labels, atoms = totals["labels"], totals["atoms"]
        atoms["usual"] = round(atoms["usual"] * min(cap / max(labels["usual"], 1), 1))
        atoms["most"] = min(atoms["most"], cap * max((step["largest"] for step in steps), default=0))
        labels |= {size: min(labels[size], cap) for size in ("usual", "most")}
    return {
        "format_version": 1,
        "engine": ENGINES[reference.engine].title if reference else None,
        **totals,
        "steps": steps,
        "tests_precision": bool(steps and reference and reference.check_precision and ENGINES[reference.engine].is_dft),
        "reference_md": {subject_of(*case): len(task.structures[0]) for case, task in missing.items() if task.job},
        "budget": budget.model_dump(exclude_none=True) if budget else None,
        "checks": [subject_of(kind, name) for kind in CASE_CHECKS for name in cases.get(kind, {})],
        "not_checked": nodes["not_checked"].get_dict() if "not_checked" in nodes else {},
    }


def _steps(
    settings: CampaignSettings, nodes: Mapping[str, Any], missing: Mapping[Any, Any]
) -> Iterator[dict[str, Any]]:
    reference, loop = settings.reference, settings.active_learning
    if first := [frame for name in unlabelled_ports(nodes) for frame in nodes[name].get_frames()]:
        if reference and reference.budget:
            left = reference.budget.after(Spent(), single_points(missing), FIRST_SHARE if loop else 1)
            first = left.affordable(first)
        yield _step("Starting structures", first, is_first=True)
    rounds = loop.iterations if loop else 1
    if loop:
        cell = max(cells_of(nodes["active_learning"], loop), key=len)
        aimed = planned_training(nodes["validation"], aim_of(loop, 1))
        given = nodes["train_set"].base.attributes.get("atoms") if "train_set" in nodes else 0
        labelled = given + sum(map(len, first))
        for number in range(1, min(_USUAL_ROUNDS, rounds) + 1):
            batch = [cell] * loop.batch_size(labelled, len(cell))
            labelled += sum(map(len, chain(batch, *aimed.values())))
            yield _step(f"MD, round {number}", batch, most=0)
        yield _step("MD, any round at most", [cell] * loop.batch_size(math.inf, len(cell)), usual=0, most=rounds)
        for case, cells in aimed.items():
            yield _step(f"Training for {subject_of(*case)}", cells, most=rounds)
    for case, task in missing.items():
        if task.job is None:
            yield _step(f"Reference for {subject_of(*case)}", task.structures, most=rounds)


def _step(name: str, cells: Sequence[Frame], usual: int = 1, most: int = 1, is_first: bool = False) -> dict[str, Any]:
    """Describes one kind of labels, which a usual campaign computes ``usual`` times and none more than ``most``."""
    sizes = [len(cell) for cell in cells]
    counts = {"labels": len(sizes), "atoms": sum(sizes), "largest": max(sizes, default=0)}
    return {"name": name, **counts, "usual": usual, "most": most, "is_first": is_first}
