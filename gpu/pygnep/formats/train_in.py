"""``train.in`` and ``test.in`` of GPUMD before 3.4: a table of the frames' sizes, and then the frames."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.atom_types import numbers_of_types
from pygnep.formats.checks import check_frame
from pygnep.formats.extxyz.atoms import Lines
from pygnep.formats.labels import numbers_of
from pygnep.formats.last_number import CutNumberError, check_last_number
from pygnep.formats.reading import SIX_COMPONENTS, Reading, ReadOptions, UnusableError
from pygnep.formats.text import open_text, quoted
from pygnep.frames import Frame

# Two whole numbers could be an XYZ file's comment, but no line of atoms starts with them or is only a number.
TRAIN_IN_START = (
    r"\A\s*\d+\s*\n\s*\d+[ \t]+[01](?:[ \t]+[\d.eE+-]+)?\s*\n"
    r"\s*(?:\d+[ \t]+[01](?:[ \t]+\S+)?|[-+.\d]\S*(?:(?:[ \t]+\S+){6})?)[ \t]*$"
)


class _TruncatedError(UnusableError):
    pass


def read_train_in(path: Path, options: ReadOptions) -> Reading:
    reading = Reading()
    with open_text(path) as stream:
        lines = Lines(stream, str(path))
        (first,) = _words(lines, {1})
        if not re.fullmatch(r"[0-9]{1,9}", first):
            raise InputError(f"{path}: GPUMD's old train.in starts with the number of frames, not {quoted(first)}.")
        count = int(first)
        try:
            for index, size in enumerate([_size(lines) for _ in range(count)], 1):
                reading.frames.append(check_frame(_frame(lines, *size, f"{path}, frame {index}", options)))
        except (_TruncatedError, CutNumberError) as error:
            reading.rejected.append(UnusableError(f"{error} {len(reading.frames)} of its {count} frames are whole."))
        else:
            if lines.next_filled():
                raise InputError(f"{path}, line {lines.number}: more follows its {count} frames. Correct the count.")
    return reading.note_unchecked(path)


def _words(lines: Lines, sizes: Collection[int], may_end: bool = False) -> list[str]:
    line = lines.next_filled()
    words, place = line.split(), f"{lines.source}, line {lines.number}"
    if not line.endswith("\n") and not (may_end and len(words) in sizes):
        raise _TruncatedError(f"{place}: the file is truncated.")
    if len(words) not in sizes:
        raise InputError(
            f"{place}: GPUMD's old train.in format has {' or '.join(map(str, sorted(sizes)))} values here, not "
            f"{quoted(line)}. Check the table of sizes at the top."
        )
    lines.open_end = not line[-1].isspace()
    return words


def _size(lines: Lines) -> tuple[int, bool, float]:
    atoms, has_virial, *weight = _words(lines, {2, 3})
    place = f"{lines.source}, line {lines.number}"
    if not atoms.isdecimal() or not 0 < len(atoms.lstrip("0")) < 9 or has_virial not in ("0", "1"):
        raise InputError(f"{place}: expected a number of atoms, and 0 or 1 for the virial. Check the count above.")
    return int(atoms), has_virial == "1", float(numbers_of("the weight", "".join(weight) or "1", (1,), place)[0])


def _frame(lines: Lines, count: int, has_virial: bool, weight: float, place: str, options: ReadOptions) -> Frame:
    origin = f"{place} (line {lines.number + 1})"
    labels = numbers_of("the energy's line", " ".join(_words(lines, {7 if has_virial else 1})), (1, 7), origin)
    cell = numbers_of("the cell", " ".join(_words(lines, {9})), (9,), origin).reshape(3, 3)
    atoms = [_words(lines, {7}, may_end=atom == count - 1) for atom in range(count)]
    text = " ".join(word for atom in atoms for word in atom[1:])
    values = numbers_of("the atoms' lines", text, (6 * count,), origin).reshape(count, 6)
    if lines.open_end:
        check_last_number([word for atom in atoms for word in atom[4:]], origin, forces=True)
    numbers = numbers_of_types((atom[0] for atom in atoms), options, 0, f"{origin}, in GPUMD's old format")
    virial = labels[1:][SIX_COMPONENTS["vasp"]].reshape(3, 3) if has_virial else None
    return Frame(
        numbers, values[:, :3], cell, np.ones(3, bool), float(labels[0]), values[:, 3:], virial, weight, origin=origin
    )
