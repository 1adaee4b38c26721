"""Frames from finished VASP and CP2K calculations, read from their files like any other run."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm

from pygnep.errors import InputError
from pygnep.formats.cp2k.folder import read_cp2k_output
from pygnep.formats.levels import SURROUNDINGS, without_refinements
from pygnep.formats.reading import Reading, UnusableError
from pygnep.formats.text import existing
from pygnep.formats.vasp.folder import read_vasp_folder
from pygnep.frames import Frame

_ENGINES = {"aiida.calculations:cp2k": "cp2k", "aiida.calculations:vasp.vasp": "vasp"}
_IMPORTED_LEVEL_VERSIONS = (2, 3)
"""Version 3 adds a charge, a field or a solvent. A level without any is stored as version 2, and joins older ones."""


def imported_level(reading: Reading, allow_mixed: bool = False) -> dict[str, Any] | None:
    """Returns the level of theory as it is stored.

    From version 2 on, spin, +U and the like are off unless it names them.
    """
    level = reading.level_of_theory(allow_mixed)
    return level and {"format_version": 3 if level.keys() & SURROUNDINGS else 2, **level}


def as_first_version(level: dict[str, Any] | None) -> dict[str, Any] | None:
    """Returns what version 1, which had no number and recorded none of those, would have stored for the same outputs.

    A charge, field or solvent stays in it, so that such a level joins none of version 1.
    """
    if level is None or level.get("format_version") not in _IMPORTED_LEVEL_VERSIONS:
        return None
    return {key: value for key, value in without_refinements(level).items() if key != "format_version"}


def calculations_under(nodes: Iterable[orm.Node]) -> list[orm.CalcJobNode]:
    """Returns the VASP and CP2K calculations among the nodes or called by them, each once, oldest first."""
    found = {}
    for node in nodes:
        for candidate in node.called_descendants if isinstance(node, orm.WorkflowNode) else [node]:
            if isinstance(candidate, orm.CalcJobNode) and candidate.process_type in _ENGINES:
                found[candidate.uuid] = candidate
    return sorted(found.values(), key=lambda calculation: calculation.ctime)


def frames_from_calculation(calculation: orm.CalcJobNode) -> list[Frame]:
    """Returns the frames in the output's atom order.

    With no usable frame, raises UnconvergedError or another InputError.
    """
    return read_calculation(calculation).require_frames(f"calculation {calculation.pk}").frames


def read_calculation(calculation: orm.CalcJobNode) -> Reading:
    """Reads a calculation's files.

    The plugins' parsed outputs are not used: they accept an unconverged SCF, and CP2K's lack forces and stress.
    """
    name = f"calculation {calculation.pk}"
    if calculation.process_type not in _ENGINES:
        raise InputError(f"{name} is a {calculation.process_label}, not a VASP or CP2K calculation.")
    if "retrieved" not in calculation.outputs:
        return Reading(rejected=[UnusableError(f"{name}: it has retrieved no files. Wait for it, or run it again.")])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        try:
            reading = _read_files(calculation, folder)
        except InputError as error:
            reading = Reading(rejected=[UnusableError(str(error))])
    reading.frames = [replace(frame, info=frame.info | {"calculation": calculation.uuid}) for frame in reading.frames]
    return reading.renamed(f"{folder}/", f"{name}, ").renamed(str(folder), name)


def _read_files(calculation: orm.CalcJobNode, folder: Path) -> Reading:
    calculation.outputs.retrieved.base.repository.copy_tree(folder)
    if _ENGINES[calculation.process_type or ""] == "vasp":
        vaspruns, outcars = (list(filter(None, [existing(folder / name)])) for name in ("vasprun.xml", "OUTCAR"))
        if not vaspruns and not outcars:
            raise InputError(f"{folder}: neither vasprun.xml nor OUTCAR was kept.")
        return read_vasp_folder(vaspruns, outcars)
    inputs = calculation.base.repository
    for name in inputs.list_object_names():
        if inputs.get_object(name).is_file() and not (folder / name).exists():
            (folder / name).write_bytes(inputs.get_object_content(name, "rb"))
    return read_cp2k_output(folder / (calculation.get_option("output_filename") or "aiida.out"))
