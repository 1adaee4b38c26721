"""Makes datasets that remember the files and calculations they were read from."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.dft_nodes import imported_level, read_calculation
from pygnep.formats.readers import files_behind, read_source
from pygnep.formats.reading import Reading, ReadOptions

REMARKS = "remarks"
"""This attribute of a dataset says what its reader ``left_out``, and its ``notes`` on the rest."""

_SETTINGS_VERSION = 1


def dataset_from_files(
    paths: str | Path | Iterable[str | Path],
    level_of_theory: dict[str, Any] | None = None,
    *,
    calculations: Iterable[orm.CalcJobNode] = (),
    options: ReadOptions | None = None,
    allow_mixed_levels: bool = False,
    reading: Reading | None = None,
) -> DatasetData:
    """Stores the files, and returns the stored dataset of all their frames, which is linked to them.

    Check the files with ``read_frames`` first: its messages name the user's path, and it leaves no failed node behind.
    Without ``level_of_theory``, the dataset has the one that its DFT outputs state. ``reading`` is that check's,
    and knows of the runs that gave no frame, which are not among ``paths``.
    """
    inputs: dict[str, Any] = {}
    entries = {}
    given = list(map(Path, [paths] if isinstance(paths, str | Path) else paths))
    for index, path in enumerate(given):
        label = f"file_{index:04d}"
        inputs[label], entries[label] = _stored_copy(path, options)
    for index, calculation in enumerate(calculations):
        inputs[f"retrieved_{index:04d}"] = calculation.outputs.retrieved
    if level_of_theory is not None:
        inputs["level_of_theory"] = orm.Dict(level_of_theory)
    settings = {
        "format_version": _SETTINGS_VERSION,
        "entries": entries,
        "options": asdict(options or ReadOptions()),
        "allow_mixed_levels": allow_mixed_levels,
    }
    if reading is not None:
        settings[REMARKS] = _portable(reading, given).remarks_as_json()
    return read_dataset(settings=orm.Dict(settings), **inputs)


def _portable(reading: Reading, paths: list[Path]) -> Reading:
    """Returns the reading without the folders above the files, which mean nothing to whoever gets the dataset."""
    top = os.path.commonpath([path.absolute().parent for path in paths]) if paths else os.sep
    return reading if top == os.sep else reading.renamed(f"{top}{os.sep}", "")


def _stored_copy(path: Path, options: ReadOptions | None) -> tuple[orm.Data, str]:
    """Returns a node of only the files that are read (never a POTCAR or wavefunction), and the path's place in it."""
    path = Path(os.path.normpath(path.absolute()))
    files = {Path(os.path.normpath(file)) for file in files_behind(path, options)}
    if files == {path}:
        return orm.SinglefileData(path), path.name
    top = os.path.commonpath([path.parent, *files])
    folder = orm.FolderData()
    for file in sorted(files):
        folder.put_object_from_file(str(file), file.relative_to(top).as_posix())
    return folder, path.relative_to(top).as_posix()


@calcfunction
def read_dataset(settings: orm.Dict, level_of_theory: orm.Dict | None = None, **sources: orm.Data) -> DatasetData:
    """Returns the frames of the files and then of the calculations, in order of their link labels."""
    reading = Reading()
    entries, options = settings["entries"], ReadOptions(**settings["options"])
    for label in sorted(sources, key=lambda label: (label not in entries, len(label), label)):
        if label in entries:
            with sources[label].base.repository.as_path() as folder:
                part = read_source(folder / entries[label], options).renamed(f"{folder}/", "")
        else:
            calculation = sources[label].creator
            assert isinstance(calculation, orm.CalcJobNode)
            part = read_calculation(calculation)
        # Many runs have a file of the same name.
        part.levels = {f"{source} ({label})": level for source, level in part.levels.items()}
        reading.extend(part)
    frames = reading.require_frames("the input").frames
    level = (
        imported_level(reading, settings["allow_mixed_levels"])
        if level_of_theory is None
        else level_of_theory.get_dict()
    )
    dataset = DatasetData.from_frames(frames, level)
    if any((remarks := settings.get(REMARKS) or reading.remarks_as_json()).values()):
        dataset.base.attributes.set(REMARKS, remarks)
    return dataset
