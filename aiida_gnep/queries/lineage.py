"""Finds what each potential was trained on, and which potential it started from."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from aiida import orm

from aiida_gnep.data.graph import creator_inputs, rows_by
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows.fits import JOINT_TRAINING, TRAINING

FITTED = ("train", "validation")
"""The labels of these sets shape a potential. The test set is only measured."""


@dataclass
class Training:
    job: int
    sets: dict[str, int] = field(default_factory=dict)
    """Each split has the PK of its dataset."""
    start: int | None = None
    teachers: list[int] = field(default_factory=list)
    """This is empty unless the refit kept its student."""


def potentials_where(filters: Mapping[str, Any], *project: str) -> list[list[Any]]:
    """Returns the projected columns of the potentials that pass the filters, oldest first."""
    # The exact type is indexed, which the pattern that QueryBuilder makes of a class is not.
    exact = {"node_type": PotentialData.class_node_type, **filters}
    query = orm.QueryBuilder().append(orm.Node, filters=exact, project=list(project), tag="potential")
    return query.order_by({"potential": ["ctime", "uuid"]}).all()


def trainings_of(potentials: Collection[int]) -> dict[int, Training]:
    """Returns the training of each of these potentials that was trained in this profile."""
    found: dict[int, Training] = {}
    marks = rows_by("id", potentials, orm.Node, "attributes.start", "attributes.refit")
    for link, job, process_type in creator_inputs(potentials, "data.gnep.%"):
        if process_type in (TRAINING, JOINT_TRAINING):
            training, (start, refit) = found.setdefault(link.own, Training(job)), marks[link.own]
            if link.label == ("initial_potential" if process_type == TRAINING else start):
                training.start = link.pk
            elif link.label.startswith("teachers__") and refit == "student":
                training.teachers = sorted([*training.teachers, link.pk])
            elif link.label.endswith("_set"):
                training.sets[link.label.removesuffix("_set")] = link.pk
    return found


def all_trainings() -> dict[int, Training]:
    """Returns every training. A start that came as a file is replaced by the oldest potential of the same bytes."""
    hashes: dict[int, str] = {row[0]: row[1] for row in potentials_where({}, "id", "attributes.content_hash")}
    trainings = trainings_of(hashes)
    originals = {digest: pk for pk, digest in reversed(hashes.items()) if pk in trainings}
    for training in trainings.values():
        if training.start in hashes and training.start not in trainings:
            training.start = originals.get(hashes[training.start], training.start)
    return trainings


def warm_start_chain(potential: int) -> dict[int, Training | None]:
    """Returns the potential, the one that it started from, and so on. The last may have come from outside."""
    training = trainings_of([potential]).get(potential)
    chain = {potential: training}
    while training is not None and training.start is not None:
        pk, training = _original(training.start)
        if pk in chain:
            break
        chain[pk] = training
    return chain


def with_hash(digest: str) -> list[int]:
    return [pk for (pk,) in potentials_where({"attributes.content_hash": digest}, "id")]


def _original(potential: int) -> tuple[int, Training | None]:
    """Returns the potential with its training or, if it came as a file, the first that was trained to its bytes."""
    if not (trainings := trainings_of(same := [potential])):
        trainings = trainings_of(same := with_hash(orm.load_node(potential).base.attributes.get("content_hash")))
    return next(((pk, trainings[pk]) for pk in same if pk in trainings), (potential, None))
