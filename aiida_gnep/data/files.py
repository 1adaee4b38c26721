"""Datasets that remember the files they were read from."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.data.dataset import DatasetData
from pygnep.formats.readers import read_frames


def dataset_from_files(paths: Iterable[Path], level_of_theory: dict[str, Any] | None = None) -> DatasetData:
    """Store the files, and the dataset of all their frames with the link between them.

    Check the files with ``read_frames`` first: its messages name the user's path, and it leaves no failed node behind.
    """
    inputs: dict[str, orm.Data] = {
        f"file_{index:04d}": orm.SinglefileData(path.absolute()) for index, path in enumerate(paths)
    }
    if level_of_theory is not None:
        inputs["level_of_theory"] = orm.Dict(level_of_theory)
    return read_dataset(**inputs)


@calcfunction
def read_dataset(level_of_theory: orm.Dict | None = None, **files: orm.SinglefileData) -> DatasetData:
    """The frames of the files, in order of their link labels."""
    frames = []
    for label in sorted(files):
        with files[label].as_path() as path:
            frames += [replace(frame, origin=frame.origin.replace(str(path), path.name)) for frame in read_frames(path)]
    return DatasetData.from_frames(frames, None if level_of_theory is None else level_of_theory.get_dict())
