"""Finds what differs between two potentials."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.graph import Answer, nodes_by
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import canonical, frame_key
from aiida_gnep.labelling.merge import flattened
from aiida_gnep.queries.answers import answer, training_of
from aiida_gnep.queries.catalogue import records_of
from aiida_gnep.queries.identifiers import Identifier, find_potential
from aiida_gnep.queries.lineage import FITTED, warm_start_chain
from aiida_gnep.queries.ranking import same_set
from pygnep.frames import Frame
from pygnep.training.settings import ARCHITECTURE_KEYWORDS, TrainSettings

# The architecture has one spelling for what these keywords can say in several.
_LISTED_ELSEWHERE = ("seed", "initial_model", *ARCHITECTURE_KEYWORDS)
_SAME_LABEL = 1e-5
"""This tolerance, in eV and eV/A, lies above the rounding of a text file."""


def compare_potentials(first: Identifier, second: Identifier) -> Answer:
    """Compares the settings, data and errors of two potentials.

    Each difference is a pair, with the first's value first.
    """
    pair = [find_potential(first), find_potential(second)]
    chains = [list(warm_start_chain(node.pk or 0)) for node in pair]
    known = records_of({pk for chain in chains for pk in chain[:2]})
    records = [known[chain[0]] for chain in chains]
    starts = [known[chain[1]]["uuid"] if chain[1:] else None for chain in chains]
    facts = [_facts(*each) for each in zip(pair, records, starts, strict=True)]
    ancestor = "first" if chains[0][0] in chains[1][1:] else "second" if chains[1][0] in chains[0][1:] else None
    return answer(
        "comparison",
        {
            "potentials": records,
            "identical": pair[0].content_hash == pair[1].content_hash,
            "ancestor": ancestor,
            "differences": _differences(*facts),
            "frames": _compare_frames(*map(_fitted, records)) if all(each["datasets"] for each in records) else None,
            "same_set": {split: same_set(records, split) for split in SPLITS},
        },
    )


def _facts(potential: PotentialData, record: Answer, start: str | None) -> dict[str, Any]:
    facts = {"architecture": potential.architecture}
    if record["role"] == "given":
        return flattened(facts)
    training = training_of(potential)
    # A keyword that an earlier release did not store had its default.
    stored = TrainSettings().model_dump(mode="json") | training["settings"]
    settings = {key: value for key, value in stored.items() if key not in _LISTED_ELSEWHERE}
    return flattened(
        {"seed": potential.seed, "warm_start": start, **facts, "settings": settings}
        | {"level_of_theory": record["level_of_theory"] or {}, "environment": training["environment"]}
    )


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, list[Any]]:
    keys = sorted(first.keys() | second.keys())
    # Of a potential that came as a file, only the architecture is known.
    if not ("seed" in first and "seed" in second):
        keys = [key for key in keys if key.startswith("architecture.")]
    pairs = {key: [first.get(key), second.get(key)] for key in keys}
    return {key: pair for key, pair in pairs.items() if canonical(pair[0]) != canonical(pair[1])}


def _fitted(record: Answer) -> dict[str, tuple[str, Frame]]:
    uuids = {split: record["datasets"][split]["uuid"] for split in FITTED if split in record["datasets"]}
    nodes = nodes_by("uuid", uuids.values(), DatasetData)
    return {frame_key(frame): (split, frame) for split, uuid in uuids.items() for frame in nodes[uuid].get_frames()}


def _compare_frames(first: Mapping[str, tuple[str, Frame]], second: Mapping[str, tuple[str, Frame]]) -> Answer:
    """Counts the distinct structures that the train and validation sets share, and those that they do not."""
    shared = [(first[key], second[key]) for key in first.keys() & second.keys()]
    return {
        "shared": len(shared),
        "only_first": len(first) - len(shared),
        "only_second": len(second) - len(shared),
        "relabelled": sum(not _same_labels(one, other) for (_, one), (_, other) in shared),
        "in_other_split": sum(one != other for (one, _), (other, _) in shared),
    }


def _same_labels(one: Frame, other: Frame) -> bool:
    pairs = [(getattr(one, label), getattr(other, label)) for label in ("energy", "forces", "virial")]
    return all(
        ours is theirs if ours is None or theirs is None else np.allclose(ours, theirs, rtol=0, atol=_SAME_LABEL)
        for ours, theirs in pairs
    )
