"""The atom lines of an extended XYZ frame: a fast pass for tidy ones, and a careful pass that explains the rest."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
from ase.data import chemical_symbols

from pygnep.errors import InputError
from pygnep.formats.extxyz.header import Columns
from pygnep.formats.last_number import CutNumberError, check_last_number
from pygnep.formats.text import parse_float, quoted, without_invisibles

MAX_BLANK_LINES = 10_000

_NUMBER_OF = {symbol.lower(): number for number, symbol in enumerate(chemical_symbols) if number}
_NUMBER_OF |= {symbol: number for number, symbol in enumerate(chemical_symbols) if number}
_WORD = re.compile(r'"[^"]*"|\S+')


class Lines:
    """This text stream knows the number of the last line that it gave, and can give lines again."""

    def __init__(self, stream: Iterator[str], source: str) -> None:
        self.stream, self.source, self.number = stream, source, 0
        self.returned: list[str] = []
        self.open_end = False
        """This says whether the last line that was read ends the stream within a word."""

    def take(self, count: int) -> list[str]:
        lines = [self.returned.pop() for _ in range(min(count, len(self.returned)))]
        lines += islice(self.stream, count - len(lines))
        self.number += len(lines)
        return lines

    def put_back(self, lines: list[str]) -> None:
        self.returned += reversed(lines)
        self.number -= len(lines)

    def next_filled(self) -> str:
        """Returns the next line that is neither blank nor a comment, or an empty string at the end of the file."""
        for _ in range(MAX_BLANK_LINES):
            line = self.returned.pop() if self.returned else next(self.stream, "")
            if not line:
                return ""
            self.number += 1
            line = without_invisibles(line)
            if line.strip() and not line.lstrip().startswith("#"):
                return line
        raise InputError(f"{self.source}, line {self.number}: {MAX_BLANK_LINES:,} empty lines in a row. Remove them.")


def atomic_number(symbol: str) -> int:
    """Returns the atomic number of a symbol in any letter case. Raises ValueError with the end of a message."""
    if number := _NUMBER_OF.get(symbol.strip("\"'").lower()):
        return number
    if symbol.isdigit():
        raise ValueError(
            f"unknown element {quoted(symbol)}: a number could be a type or an atomic number. "
            "Write chemical symbols, or name the column Z:I:1."
        )
    letters = symbol.rstrip("0123456789_+-").capitalize()
    hint = f"Did you mean '{letters}'?" if letters in _NUMBER_OF else "Write a chemical symbol, such as Si."
    raise ValueError(f"unknown element {quoted(symbol)}. {hint}")


def read_atoms(
    lines: Lines, count: int, columns: Columns, vectors: tuple[int, ...], place: str, extras: tuple[int, ...] = ()
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Returns atomic numbers, and a (count, 3) array for each first column in ``vectors``. ``place`` names the frame.

    An array follows for each single column in ``extras``, with NaN for what is no number.
    """
    block = lines.take(count)
    if len(block) == count and block[-1].endswith("\n") and not block[0].isspace():
        try:
            return _read_tidy(block, columns, vectors, extras)
        except (ValueError, KeyError):
            pass
    lines.put_back(block)
    return _read_carefully(lines, count, columns, vectors, place, extras)


@lru_cache(maxsize=64)
def _row_type(columns: Columns, vectors: tuple[int, ...], extras: tuple[int, ...]) -> np.dtype:
    fields: list[tuple] = []
    column = 0
    while column < columns.width:
        if column in vectors:
            fields.append((str(column), float, 3))
        elif column == columns.species:
            fields.append((str(column), int if columns.atomic_numbers else "U3"))
        else:
            fields.append((str(column), float if column in extras else "U1"))
        column += 3 if column in vectors else 1
    return np.dtype(fields)


def _read_tidy(
    block: list[str], columns: Columns, vectors: tuple[int, ...], extras: tuple[int, ...]
) -> tuple[np.ndarray, list[np.ndarray]]:
    rows = np.loadtxt(block, dtype=_row_type(columns, vectors, extras), comments=None, ndmin=1)
    arrays = [rows[str(column)].copy() for column in (*vectors, *extras)]
    if len(rows) != len(block) or not all(np.isfinite(array).all() for array in arrays):
        raise ValueError
    species = rows[str(columns.species)]
    if columns.atomic_numbers:
        return species.copy(), arrays
    return np.fromiter(map(_NUMBER_OF.__getitem__, species.tolist()), int, len(rows)), arrays


def _read_carefully(
    lines: Lines, count: int, columns: Columns, vectors: tuple[int, ...], place: str, extras: tuple[int, ...]
) -> tuple[np.ndarray, list[np.ndarray]]:
    numbers: list[int] = []
    values, rows = [], []
    for line in islice(iter(lines.next_filled, ""), count):
        words = _WORD.findall(re.sub(r"\s#.*", "", line) if len(_WORD.findall(line)) > columns.width else line)
        try:
            _check_width(line, words, columns, len(numbers), count)
            species = words[columns.species]
            numbers.append(_whole_number(species) if columns.atomic_numbers else atomic_number(species))
            values.append([_finite(word) for column in vectors for word in words[column : column + 3]])
            values[-1] += [_number_or_nan(words[column]) for column in extras]
            rows.append(words)
        except ValueError as error:
            raise InputError(f"{place} (line {lines.number}): {error}") from None
    if len(numbers) < count:
        raise InputError(
            f"{place} (line {lines.number}): the file is truncated: it ends after {len(numbers):,} of the frame's "
            f"{count:,} atoms. Remove the last frame, or correct its number of atoms."
        )
    if line.endswith(rows[-1][-1]) and "#" not in line:
        _check_last_word(rows, columns, vectors, extras, f"{place} (line {lines.number})")
    *arrays, rest = np.hsplit(np.array(values), 3 * np.arange(1, len(vectors) + 1))
    return np.array(numbers), [array.copy() for array in (*arrays, *rest.T)]


def _check_width(line: str, words: list[str], columns: Columns, done: int, count: int) -> None:
    if len(words) == columns.width:
        return
    if len(words) < columns.width and not line.endswith("\n"):
        raise ValueError("the file is truncated in the middle of a line. Remove the last frame.")
    if len(words) == 1 and words[0].isdigit():
        raise ValueError(f"the next frame starts after {done} of this frame's {count} atoms. Correct the count.")
    raise ValueError(
        f"{len(words)} columns where {columns.width} are declared, in {quoted(line)}. "
        "Separate the columns by spaces, and list them all in Properties, like species:S:1:pos:R:3:forces:R:3."
    )


def _whole_number(word: str) -> int:
    if not re.fullmatch(r"\+?\d{1,3}(\.0*)?", word):
        raise ValueError(f"{quoted(word)} is not an atomic number.")
    return int(float(word))


def _finite(word: str) -> float:
    value = parse_float(word)
    if value - value != 0:
        raise ValueError(
            f"{quoted(word)} is {'NaN' if value != value else 'infinite'}, not a finite number. "
            "Remove the frame or compute it again."
        )
    return value


def _number_or_nan(word: str) -> float:
    try:
        return parse_float(word)
    except ValueError:
        return np.nan


def _check_last_word(
    rows: list[list[str]], columns: Columns, vectors: tuple[int, ...], extras: tuple[int, ...], place: str
) -> None:
    """Refuses a frame that ends the file without a line end, if its last word is cut short."""
    last = columns.width - 1
    *others, word = (row[-1] for row in rows)
    if last - 2 in vectors:
        check_last_number([word for row in rows for word in row[-3:]], place, forces=last - 2 != columns.positions)
    elif last in extras and all(np.isfinite(_number_or_nan(row[-1])) for row in rows):
        check_last_number([*others, word], place)
    elif last == columns.species and word not in others and any(other.startswith(word) for other in others):
        raise CutNumberError(
            f"{place}: the file may be truncated within the element {quoted(word)}, which no line end follows. "
            "If it is whole, add the line end."
        )
