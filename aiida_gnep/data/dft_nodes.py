"""Reads frames from finished calculations of a DFT code, from their files like any other run."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from aiida import orm

from aiida_gnep.engines import DFT_CODES, DFT_TITLES
from pygnep.errors import InputError
from pygnep.formats.levels import SURROUNDINGS, without_refinements
from pygnep.formats.reading import Reading, UnusableError
from pygnep.frames import Frame

_READERS = {f"aiida.calculations:{entry.calculation}": entry.reader for entry in DFT_CODES.values()}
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
    """Returns the DFT calculations among the nodes or called by them, each once, oldest first."""
    found = {}
    for node in nodes:
        for candidate in node.called_descendants if isinstance(node, orm.WorkflowNode) else [node]:
            if isinstance(candidate, orm.CalcJobNode) and candidate.process_type in _READERS:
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
    if calculation.process_type not in _READERS:
        raise InputError(f"{name} is a {calculation.process_label}, not a {DFT_TITLES} calculation.")
    if "retrieved" not in calculation.outputs:
        return Reading(rejected=[UnusableError(f"{name}: it has retrieved no files. Wait for it, or run it again.")])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        calculation.outputs.retrieved.base.repository.copy_tree(folder)
        try:
            reading = resolve_name(_READERS[calculation.process_type])(calculation, folder)
        except InputError as error:
            reading = Reading(rejected=[UnusableError(str(error))])
    reading.frames = [replace(frame, info=frame.info | {"calculation": calculation.uuid}) for frame in reading.frames]
    return reading.renamed(f"{folder}/", f"{name}, ").renamed(str(folder), name)
