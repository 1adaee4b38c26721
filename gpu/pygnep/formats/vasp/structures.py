"""POSCAR, CONTCAR and XDATCAR: structures without labels, under one kind of header.

ASE and pymatgen each fail on some of what VASP writes: wrapped species, columns that touch, a run that was killed.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from pygnep.errors import InputError
from pygnep.formats.checks import MAX_ATOMS, check_frame
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.reading import Reading, UnusableError
from pygnep.formats.text import leading_letters, open_text, parse_float, quoted, without_invisibles
from pygnep.formats.vasp.numbers import split_columns
from pygnep.frames import Frame

XDATCAR_START = r"\A(?:.*\n){6,20}[ \t]*(?:Direct|Cartesian) +configuration *="
_SEPARATOR = re.compile(r"\s*(direct|cartesian)\s*(configuration.*)?\s*$", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?\.?\d")


class _Lines:
    """These lines can be looked at ahead, and raise EOFError at their end."""

    def __init__(self, stream: Iterator[str]) -> None:
        self.stream, self.number = stream, 0
        self.ahead: list[str] = []

    def peek(self, index: int = 0) -> str:
        while len(self.ahead) <= index:
            self.ahead.append(without_invisibles(next(self.stream, "")))
        return self.ahead[index]

    def take(self) -> str:
        if not self.peek():
            raise EOFError
        self.number += 1
        return self.ahead.pop(0)

    def at_end(self) -> bool:
        index = 0
        while self.peek(index).isspace():
            index += 1
        return not self.peek(index)


@dataclass(frozen=True)
class _Header:
    title: str
    scale: np.ndarray
    cell: np.ndarray
    symbols: list[str]
    counts: list[int]


def read_poscar(path: Path) -> Reading:
    """Reads a POSCAR or CONTCAR. Files that were joined give a frame each."""
    reading = Reading(files={path}, levels={str(path): {}})
    with _opened(path, "POSCAR") as lines:
        while not reading.frames or _has_header_ahead(lines):
            header, mode = _header(lines), lines.take()
            if mode.lstrip()[:1] in ("s", "S"):
                mode = lines.take()
            reading.frames.append(_frame(lines, header, mode, f"{path}, frame {len(reading.frames) + 1}"))
    return reading


def _has_header_ahead(lines: _Lines) -> bool:
    """Says whether another POSCAR was joined to this one.

    Velocities, which may lie between the two, are passed over.
    """
    while lines.peek(6):
        sizes = [len(_leading_numbers(lines.peek(index))) for index in range(1, 5)]
        counts = _leading_numbers(lines.peek(5)) or _leading_numbers(lines.peek(6))
        if sizes == [1, 3, 3, 3] and "".join(counts).isdigit():
            return True
        lines.take()
    return False


def read_xdatcar(path: Path) -> Reading:
    """Reads an XDATCAR. When the cell varies, or files were joined, the header comes again before a frame."""
    reading = Reading(files={path}, levels={str(path): {}})
    with _opened(path, "XDATCAR") as lines:
        header = _header(lines)
        while not lines.at_end():
            origin = f"{path}, frame {len(reading.frames) + 1}"
            try:
                if len(split_columns(lines.peek(1))) == 1 and lines.peek(2):
                    header = _header(lines)
                separator = lines.take()
                if not lines.peek():
                    raise EOFError
                if separator.strip() and not _SEPARATOR.match(separator):
                    raise ValueError(f"expected 'Direct configuration=', not {quoted(separator)}.")
                reading.frames.append(_frame(lines, header, separator, origin))
            except (EOFError, ValueError) as error:
                if not isinstance(error, EOFError) and (isinstance(error, InputError) or not lines.at_end()):
                    raise
                reading.rejected.append(UnusableError(f"{origin}: the file is truncated within this frame."))
                break
    return reading


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[_Lines]:
    with open_text(path) as stream:
        lines = _Lines(stream)
        try:
            yield lines
        except InputError:
            raise
        except EOFError:
            raise InputError(f"{path}: this {kind} is truncated at line {lines.number}. Copy it again.") from None
        except ValueError as error:
            raise InputError(f"{path}, line {lines.number}: {error} Check that it is a complete {kind}.") from None


def _words(line: str) -> list[str]:
    return split_columns(re.split("[!#]", line)[0])


def _vector(line: str) -> list[float]:
    words = _words(line)
    if len(words) < 3:
        raise ValueError(f"expected three numbers in {quoted(line)}.")
    return [parse_float(word) for word in words[:3]]


def _leading_numbers(line: str) -> list[str]:
    words = _words(line)
    return words[: next((index for index, word in enumerate(words) if not _NUMBER.match(word)), len(words))]


def _header(lines: _Lines) -> _Header:
    title, line = lines.take(), lines.take()
    scale = np.array([parse_float(word) for word in _leading_numbers(line)])
    if len(scale) not in (1, 3) or (len(scale) == 3 and scale.min() <= 0):
        raise ValueError(f"expected one scaling factor or three positive ones, not {quoted(line)}.")
    cell = np.array([_vector(lines.take()) for _ in range(3)])
    if scale[0] < 0 and (volume := abs(np.linalg.det(cell))):
        scale = (-scale / volume) ** (1 / 3)  # A negative factor is the volume.
    # VASP wraps the symbols, and the counts, after 20 groups. VASP 6 may write Fe_pv/1a2b3c.
    symbols: list[str] = []
    while lines.peek().lstrip()[:1].isalpha():
        symbols += [leading_letters(word) for word in _words(lines.take())]
    counts = _leading_numbers(lines.take())
    while len(counts) < len(symbols) and (more := _leading_numbers(lines.peek())) and "".join(more).isdigit():
        counts += _leading_numbers(lines.take())
    if not "".join(counts).isdigit() or not 0 < sum(map(int, counts)) <= MAX_ATOMS:
        raise ValueError(f"expected the number of atoms of each element, 1 to {MAX_ATOMS:,} in all.")
    if symbols and len(symbols) != len(counts):
        raise ValueError(f"it names {len(symbols)} elements but gives {len(counts)} counts.")
    for symbol in symbols:
        atomic_number(symbol)
    return _Header(title, scale, cell * scale, symbols, list(map(int, counts)))


def _frame(lines: _Lines, header: _Header, mode: str, origin: str) -> Frame:
    rows, vectors = [], []
    for _ in range(sum(header.counts)):
        rows.append(lines.take())
        vectors.append(_vector(rows[-1]))
    if not rows[-1][-1].isspace() and _last_number_is_cut(rows):
        raise EOFError
    cartesian = mode.lstrip()[:1] in ("c", "C", "k", "K")
    positions = np.array(vectors) * header.scale if cartesian else np.array(vectors) @ header.cell
    numbers = np.repeat([atomic_number(symbol) for symbol in header.symbols or _implied(header, origin)], header.counts)
    return check_frame(Frame(numbers, positions, header.cell.copy(), np.ones(3, bool), origin=origin))


def _last_number_is_cut(rows: list[str]) -> bool:
    """Says whether the last coordinate is cut short.

    A program gives every coordinate the same decimals, and a person may well leave out the last line end.
    """
    *others, last = (len(word.partition(".")[2]) for row in rows for word in _words(row)[:3])
    return len(set(others)) == 1 and others[0] >= 6 and last < others[0]


def _implied(header: _Header, origin: str) -> list[str]:
    """Returns the symbols in the title, such as 'Fe O', 'Fe2 O3' or 'Fe2O3'.

    VASP 4 has no line of symbols, and by custom the title gives them.
    """
    groups = len(header.counts)
    words = re.split(r"[\s_,-]+", header.title.strip())
    for formula in ("".join(words[:groups]), words[0]):
        parts = re.findall(r"([A-Z][a-z]?)(\d*)", formula)
        symbols = [symbol for symbol, _ in parts]
        if len(parts) != groups or "".join(map("".join, parts)) != formula or set(symbols) - set(chemical_symbols[1:]):
            continue
        shares = [int(count or 1) * header.counts[0] for _, count in parts]
        if formula.isalpha() or shares == [count * int(parts[0][1] or 1) for count in header.counts]:
            return symbols
    raise InputError(f"{origin}: it names no elements. Add a line with their symbols above the numbers of atoms.")
