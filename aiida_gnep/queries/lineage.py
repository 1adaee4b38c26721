"""What each potential was trained on, and which potential it started from."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries.graph import TRAINING, incoming

FITTED = ("train", "validation")
"""The sets whose labels shape a potential. The test set is only measured."""


@dataclass
class Training:
    job: int
    sets: dict[str, int] = field(default_factory=dict)
    """The PK of each split's dataset."""
    start: int | None = None


def potentials_where(filters: Mapping[str, Any], *project: str) -> list[list[Any]]:
    """Oldest first."""
    # The exact type is indexed, which the pattern that QueryBuilder makes of a class is not.
    exact = {"node_type": PotentialData.class_node_type, **filters}
    query = orm.QueryBuilder().append(orm.Node, filters=exact, project=list(project), tag="potential")
    return query.order_by({"potential": ["ctime", "uuid"]}).all()


def trainings_of(potentials: Collection[int]) -> dict[int, Training]:
    """Of those that were trained here. A start that was read from a file stands for the potential that wrote it."""
    found = _jobs_of(potentials)
    by_job = {training.job: training for training in found.values()}
    for link in incoming(by_job, DatasetData):
        by_job[link.own].sets[link.label.removesuffix("_set")] = link.pk
    starts = incoming(by_job, PotentialData, "attributes.content_hash")
    trained = _jobs_of({link.pk for link in starts})
    originals = _originals({link.values[0] for link in starts if link.pk not in trained})
    for link in starts:
        by_job[link.own].start = link.pk if link.pk in trained else originals.get(link.values[0], link.pk)
    return found


def warm_start_chain(potential: int) -> dict[int, Training | None]:
    """The potential, the one that it started from, and so on. The last may have come from outside."""
    chain: dict[int, Training | None] = {}
    current: int | None = potential
    while current is not None and current not in chain:
        training = chain[current] = trainings_of([current]).get(current)
        current = training.start if training else None
    return chain


def trained_first(potentials: list[int]) -> list[int]:
    trained = _jobs_of(potentials)
    return sorted(potentials, key=lambda pk: pk not in trained)


def _jobs_of(potentials: Collection[int]) -> dict[int, Training]:
    creators = incoming(potentials, orm.CalcJobNode, "process_type")
    return {link.own: Training(link.pk) for link in creators if link.values == [TRAINING]}


def _originals(hashes: Collection[str]) -> dict[str, int]:
    """For each hash, the oldest potential that was trained to those bytes."""
    if not hashes:
        return {}
    same = dict(potentials_where({"attributes.content_hash": {"in": list(hashes)}}, "id", "attributes.content_hash"))  # type: ignore[arg-type]
    trained = _jobs_of(same)
    return {digest: pk for pk, digest in reversed(same.items()) if pk in trained}
