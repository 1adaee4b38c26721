"""Stores any number of frames as one node."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import repeat
from typing import Any

import numpy as np
from aiida import orm

from aiida_gnep.data.contents import open_each
from aiida_gnep.data.versions import check_format_version
from pygnep.formats.packed import ARRAYS_FILE, TEXT_FILE, load_arrays, pack_frames, unpack_frames
from pygnep.frames import Frame, elements_of
from pygnep.training.splitting import frames_to_fit
from pygnep.wording import counted

_FORMAT_VERSION = 2
"""Version 2 adds starting moments. A dataset without any is stored as version 1, which every release reads."""


class DatasetData(orm.Data):
    """A dataset holds frames, labelled or not, without rounding.

    The attributes hold what people query: ``elements``, ``chemical_system``, ``frames``, ``atoms``, the number of
    frames with ``energies``, ``forces`` and ``virials``, ``level_of_theory`` and ``content_hash``. One that was read
    from files has the reader's ``remarks``, if it made any.
    """

    @classmethod
    def from_frames(
        cls, frames: Iterable[Frame], level_of_theory: dict[str, Any] | None = None, *, compress: bool = True
    ) -> DatasetData:
        """Returns an unstored dataset. One that will never be stored is quicker to make without ``compress``."""
        frames = list(frames)
        if not frames:
            raise ValueError("A dataset needs at least one frame.")
        arrays = pack_frames(frames)
        buffer = io.BytesIO()
        (np.savez_compressed if compress else np.savez)(buffer, **arrays)  # type: ignore[arg-type]
        text = [{"info": frame.info, "origin": frame.origin} for frame in frames]
        elements = elements_of(frames)

        node = cls()
        node.base.repository.put_object_from_bytes(buffer.getvalue(), ARRAYS_FILE)
        node.base.repository.put_object_from_bytes(json.dumps(text).encode(), TEXT_FILE)
        node.base.attributes.set_many(
            {
                "format_version": _FORMAT_VERSION if "moments" in arrays else 1,
                "elements": elements,
                "chemical_system": "-".join(sorted(elements)),
                "frames": len(frames),
                "atoms": int(arrays["sizes"].sum()),
                "energies": int(arrays["has_energy"].sum()),
                "forces": int(arrays["has_forces"].sum()),
                "virials": int(arrays["has_virial"].sum()),
                "level_of_theory": level_of_theory,
                "content_hash": hashlib.sha256(b"".join(array.tobytes() for array in arrays.values())).hexdigest(),
            }
        )
        return node

    def get_frames(self) -> list[Frame]:
        check_format_version(self, _FORMAT_VERSION)
        repository = self.base.repository
        arrays = load_arrays(repository.get_object_content(ARRAYS_FILE, "rb"))
        return unpack_frames(arrays, json.loads(repository.get_object_content(TEXT_FILE, "rb")))

    @property
    def elements(self) -> list[str]:
        """The elements are in order of atomic number."""
        return list(self.base.attributes.get("elements"))

    @property
    def num_frames(self) -> int:
        return self.base.attributes.get("frames")

    @property
    def is_labelled(self) -> bool:
        """A dataset is labelled if every frame has an energy and forces."""
        return self.base.attributes.get_many(["energies", "forces"]) == [self.num_frames] * 2

    @property
    def level_of_theory(self) -> dict[str, Any] | None:
        """This says how the labels were computed, and is None when that is unknown."""
        return self.base.attributes.get("level_of_theory")

    @property
    def content_hash(self) -> str:
        """This is the SHA-256 of the geometries, labels, weights and starting moments, in order."""
        return self.base.attributes.get("content_hash")

    def _prepare_xyz(self, main_file_name: str = "") -> tuple[bytes, dict[str, bytes]]:
        """AiiDA's ``export`` finds a format by the name of this method."""
        from pygnep.formats.extxyz.files import format_extxyz

        return format_extxyz(self.get_frames()).encode(), {}

    def get_description(self) -> str:
        return f"{counted(self.num_frames, 'frame')} of {'-'.join(self.elements)}"


def has_one_known_level(datasets: Iterable[DatasetData]) -> bool:
    first, *others = (dataset.level_of_theory for dataset in datasets)
    return first is not None and first.get("engine") != "mixed" and all(level == first for level in others)


def fitted_frames(job: orm.ProcessNode, counts: Mapping[str, int]) -> dict[str, list[Frame]]:
    """Returns by split the frames that a training calculation used, without copies. ``counts`` are from its result."""
    sets = {split: job.inputs[f"{split}_set"].get_frames() for split in counts if f"{split}_set" in job.inputs}
    return sets if all(len(sets[split]) == counts[split] for split in sets) else frames_to_fit(sets)[0]


def notes_of_each(datasets: Collection[DatasetData]) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """Yields each stored dataset's PK and the ``info`` and ``origin`` of its frames."""
    for pks, stream in open_each(_repositories(datasets), TEXT_FILE):
        yield from zip(pks, repeat(json.load(stream)))


def frames_of_each(datasets: Collection[DatasetData]) -> Iterator[tuple[int, list[Frame]]]:
    notes = dict(notes_of_each(datasets))
    for pks, stream in open_each(_repositories(datasets), ARRAYS_FILE):
        arrays = load_arrays(stream.read())
        yield from ((pk, unpack_frames(arrays, notes[pk])) for pk in pks)


def _repositories(datasets: Iterable[DatasetData]) -> dict[int, dict[str, Any]]:
    found = {}
    for dataset in datasets:
        check_format_version(dataset, _FORMAT_VERSION)
        assert dataset.pk is not None
        found[dataset.pk] = dataset.base.repository.metadata
    return found
