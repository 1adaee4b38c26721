"""Finds the potentials that a calculation or a dataset went into."""

from collections.abc import Callable, Collection, Hashable, Mapping

import numpy as np
from aiida import orm

from aiida_gnep.data.dataset import DatasetData, frames_of_each
from aiida_gnep.data.graph import Answer, nodes_by, outgoing
from aiida_gnep.data.reuse import frame_key
from aiida_gnep.queries.catalogue import records_of
from aiida_gnep.queries.labels import labels_from
from aiida_gnep.queries.lineage import FITTED, all_trainings
from pygnep.frames import Frame


def use_of_calculation(calculation: orm.CalcJobNode) -> Answer:
    return _use(lambda datasets: labels_from(calculation, datasets))


def use_of_dataset(dataset: DatasetData) -> Answer:
    """Finds the potentials that were fitted to a dataset's labels or, if it lacks any, to its structures."""
    assert dataset.pk is not None
    key: Callable[[Frame], Hashable] = _label_key if dataset.is_labelled else frame_key
    own, derived = set(map(key, dataset.get_frames())), _derived_from(dataset.pk)

    def count(datasets: Collection[int]) -> dict[int, int]:
        nodes = nodes_by("id", derived.intersection(datasets), DatasetData)
        return {pk: sum(key(frame) in own for frame in frames) for pk, frames in frames_of_each(nodes.values())}

    return _use(count)


def _use(count: Callable[[Collection[int]], Mapping[int, int]]) -> Answer:
    """Lists the potentials that some frames shaped. ``count`` says how many of those frames each dataset holds."""
    trainings = all_trainings()
    counts = count({dataset for training in trainings.values() for dataset in training.sets.values()})
    frames = {
        pk: {split: counts.get(training.sets.get(split, 0), 0) for split in (*FITTED, "test")}
        for pk, training in trainings.items()
    }
    fitted = {pk for pk, held in frames.items() if held["train"] or held["validation"]}
    shaped = set(fitted)
    while (
        descendants := {pk for pk, training in trainings.items() if shaped & {training.start, *training.teachers}}
        - shaped
    ):
        shaped |= descendants
    tested = {pk for pk, held in frames.items() if held["test"]} - shaped
    records = records_of(shaped | tested)
    return {
        "potentials": [
            record | {"use": {split: frames[pk][split] for split in FITTED} | {"warm_start_only": pk not in fitted}}
            for pk, record in records.items()
            if pk in shaped
        ],
        "only_tested": [record["uuid"] for pk, record in records.items() if pk in tested],
    }


def _label_key(frame: Frame) -> Hashable:
    """Identifies a label in a way that a code's own atom order and orientation do not change."""
    return np.sort(frame.numbers).tobytes(), frame.energy


def _derived_from(dataset: int) -> set[int]:
    found, level = {dataset}, {dataset}
    while level:
        functions = {link.pk for link in outgoing(level, orm.CalcFunctionNode)}
        level = {link.pk for link in outgoing(functions, DatasetData)} - found
        found |= level
    return found
