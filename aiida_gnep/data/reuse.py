"""Finds labels that the profile already holds.

Each job's dataset carries two more attributes: ``label_level``, a digest of its level of theory, and ``label_keys``, a
digest of each frame's geometry, k-mesh and starting moments. They are on data, not on processes, so a label counts
from the moment that it is stored, whatever becomes of its work chain, and it still counts after an archive import.

The labels of an ASE calculator also have ``label_sources``, the digests of the files that it depends on. Only a job can
compare those, so such labels are offered to the job, and ``label_reused`` has the keys of those that it took over.
"""

import hashlib
import json
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from pygnep.frames import Frame
from pygnep.simulation.sources import Sources, changed_files

_RESOLUTION = 1e-6
_VERSION = b"1"


def canonical(level: Any) -> Any:
    """Returns a value without what storage or spelling changes: 600 against 600.0, and a float's last digits."""
    if isinstance(level, dict):
        return {key: canonical(value) for key, value in level.items()}
    if isinstance(level, list | tuple):
        return [canonical(value) for value in level]
    return float(f"{level:.12g}") if isinstance(level, int | float) and not isinstance(level, bool) else level


def level_digest(level: dict[str, Any]) -> str:
    return hashlib.sha256(_VERSION + json.dumps(canonical(level), sort_keys=True).encode()).hexdigest()


def frame_key(frame: Frame, mesh: Sequence[int] | None = None, moments: np.ndarray | None = None) -> str:
    lengths = np.rint(np.concatenate([frame.cell, frame.positions]).ravel() / _RESOLUTION)
    spins = np.rint(moments / _RESOLUTION) if moments is not None and moments.any() else []
    content = np.concatenate([mesh or [0, 0, 0], frame.pbc, frame.numbers, lengths, spins]).astype("<i8")
    return hashlib.sha256(content.tobytes()).hexdigest()[:32]


def reusable_dataset(frames: Sequence[Frame], keys: Sequence[str], level: dict[str, Any]) -> DatasetData:
    dataset = DatasetData.from_frames(frames, level)
    dataset.base.attributes.set_many({"label_level": level_digest(level), "label_keys": list(keys)})
    return dataset


def keys_of(dataset: DatasetData) -> list[str]:
    return dataset.base.attributes.get("label_keys")


def find_labels(keys: Collection[str], level: dict[str, Any]) -> dict[str, int]:
    """Returns, for each key that has a label at this level, the PK of the newest dataset that holds it."""
    filters = {"attributes.label_level": level_digest(level)}
    query = orm.QueryBuilder().append(DatasetData, filters=filters, project=["id", "attributes.label_keys"])
    wanted = set(keys)
    return {key: pk for pk, held in sorted(query.all()) for key in held if key in wanted}


def note_sources(dataset: DatasetData, sources: Sources, reused: Sequence[str]) -> None:
    dataset.base.attributes.set_many({"label_sources": sorted(sources.items()), "label_reused": list(reused)})


def sources_of(dataset: DatasetData) -> Sources:
    return dict(dataset.base.attributes.get("label_sources", ()))


def reused_keys(dataset: DatasetData) -> list[str]:
    return dataset.base.attributes.get("label_reused", [])


def made_with_other_files(dataset: DatasetData) -> list[tuple[DatasetData, str]]:
    """Returns the datasets at its level for which a file of the calculator differed, each with that file."""
    filters = {"attributes.label_level": dataset.base.attributes.get("label_level")}
    query = orm.QueryBuilder().append(DatasetData, filters=filters, project=["*", "attributes.label_sources"])
    found = [(other, changed_files(sources_of(dataset), dict(sources or ()))) for other, sources in query.all()]
    return [(other, files[0]) for other, files in found if files]
