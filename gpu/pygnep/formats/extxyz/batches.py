"""Reads many frames at once, where they are written like one that was read alone.

Nothing is refused here. A frame about which there might be something to say is left to the reader of single frames,
which therefore stays the one place for messages.
"""

import re
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple, TextIO

import numpy as np
from ase.data import chemical_symbols

from pygnep.formats.checks import Stack, surely_sound
from pygnep.formats.extxyz.header import split_tidy_header
from pygnep.formats.extxyz.layout import Layout, Layouts, signature
from pygnep.formats.extxyz.table import Table
from pygnep.formats.labels import LabelFinder, parse_numbers
from pygnep.formats.text import UNREADABLE
from pygnep.frames import Frame

_BLOCK_CHARACTERS = 1 << 20
_MOST_FRAMES = 4096
_COUNT = re.compile(r"\s*([1-9][0-9]{0,4})\s*")
"""A larger frame is read alone, which takes less memory."""
_TABLE_LINES = 2048
"""Few enough for the processor's cache."""
_LEAST_FRAMES, _LEAST_ATOMS = 3, 500
"""A batch with less of both is slower than its frames one by one."""

_NUMBER_OF_CODE = np.zeros(1 << 16, np.uint8)
for _number, _symbol in enumerate(chemical_symbols):
    for _spelling in (_symbol, _symbol.lower(), _symbol.upper()):
        _NUMBER_OF_CODE[int.from_bytes(_spelling.encode(), "little")] = _number


class Lookahead:
    """The lines of a stream. Those that come next can be looked at without making a string of each."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.text, self.ascii = stream, "", b""
        self.starts = np.zeros(1, int).data
        """Where each whole line starts in ``text``, and where the last one ends."""
        self.first = 0
        """The index of the next line."""

    def __iter__(self) -> "Lookahead":
        return self

    def __next__(self) -> str:
        if self.held or self.hold(1):
            self.first += 1
            return self.text[self.starts[self.first - 1] : self.starts[self.first]]
        last = self.text[self.starts[self.first] :]
        self.text = self.text[: self.starts[self.first]]
        if not last:
            raise StopIteration
        return last

    @property
    def held(self) -> int:
        return len(self.starts) - 1 - self.first

    def hold(self, count: int) -> bool:
        """Reads on until so many whole lines are held. False if the stream has fewer."""
        while self.held < count:
            rest = self.text[self.starts[self.first] :]
            if not (more := self.stream.read(max(_BLOCK_CHARACTERS, len(rest)))):
                return False
            self.text, self.first = rest + more, 0
            self.ascii = self.text.encode("ascii", "replace")
            line_ends = np.flatnonzero(np.frombuffer(self.ascii, np.uint8) == ord("\n"))
            self.starts = np.append(0, line_ends + 1).data
        return True

    def line(self, ahead: int) -> str:
        return self.text[self.starts[self.first + ahead] : self.starts[self.first + ahead + 1]]


class Header(NamedTuple):
    ahead: int
    """How many lines lie between the reader's place and the frame."""
    atoms: int
    layout: Layout
    cell: list[float]
    weight: float
    labels: dict[str, list[float]]
    info: dict[str, str]


def next_headers(text: Lookahead, layouts: Layouts, finder: LabelFinder) -> list[Header]:
    """Of the next frames, for as long as they have a known layout and the same columns. No line is taken."""
    headers: list[Header] = []
    ahead = 0
    while len(headers) < _MOST_FRAMES and (text.held > ahead + 2 or (not headers and text.hold(3))):
        try:
            found = _header(text, ahead, layouts, finder)
        except (ValueError, KeyError):
            break
        ahead += found.atoms + 2
        fits = text.held >= ahead and found.layout.columns is headers[0].layout.columns if headers else text.hold(ahead)
        if not fits:
            break
        headers.append(found)
    return headers


def _header(text: Lookahead, ahead: int, layouts: Layouts, finder: LabelFinder) -> Header:
    """Raises ValueError or KeyError unless the frame can be part of a batch."""
    count, line = _COUNT.fullmatch(text.line(ahead)), text.line(ahead + 1)
    if not count or UNREADABLE in line:
        raise ValueError
    entries = split_tidy_header(line)
    layout, given = layouts[signature(entries)], dict(entries)
    if layout.plain_keys is None:
        raise ValueError
    key_of = layout.key_of
    cell = parse_numbers(given[key_of["lattice"]], (9,)) if "lattice" in key_of else [0.0] * 9
    (weight,) = parse_numbers(given[key_of["weight"]], (1,)) if "weight" in key_of else (1.0,)
    if len(cell) != 9:
        raise ValueError
    labels = finder.plain_labels(layout.plain_keys, given)
    return Header(ahead, int(count[1]), layout, cell, weight, labels, {key: given[key] for key in layout.info})


def read_batch(
    text: Lookahead, headers: list[Header], origins: list[str], finder: LabelFinder
) -> Iterator[Frame | None]:
    """Checked frames, with None for each that has to be read alone. No line is taken."""
    counts = [each.atoms for each in headers]
    if len(headers) < _LEAST_FRAMES and sum(counts) < _LEAST_ATOMS:
        return iter([None] * len(headers))
    try:
        numbers, table = _atoms(text, headers)
    except ValueError:
        return iter([None] * len(headers))
    layout, sizes = headers[0].layout, np.array(counts)
    cells = np.array([each.cell for each in headers]).reshape(-1, 3, 3)
    periodic = np.array([each.layout.pbc for each in headers])
    weights = np.array([each.weight for each in headers])
    with np.errstate(all="ignore"):
        labels = finder.labels_of_many([each.labels for each in headers], sizes, cells)
        stack = Stack(sizes, cells, periodic, weights, table[:3], table[3:], labels.energies, labels.virials)
        sound = (labels.certain & surely_sound(stack)).tolist()
    positions, forces = table[:3].T.copy(), table[3:6].T.copy() if layout.forces else None
    extras, energies = table[3 * len(layout.vectors) :], labels.energies.tolist()

    def frame(index: int, start: int, end: int) -> Frame:
        return Frame(
            numbers[start:end],
            positions[start:end],
            cells[index],
            periodic[index],
            energies[index] if labels.has_energy[index] else None,
            None if forces is None else forces[start:end],
            labels.virials[index] if labels.has_virial[index] else None,
            headers[index].weight,
            headers[index].info,
            origins[index],
            layout.moments(extras[:, start:end], origins[index], finder.reading) if layout.magnetic else None,
        )

    # One at a time, so that notices keep the order of their frames.
    spans = enumerate(pairwise(accumulate(counts, initial=0)))
    return (frame(index, *span) if sound[index] else None for index, span in spans)


def _atoms(text: Lookahead, headers: list[Header]) -> tuple[np.ndarray, np.ndarray]:
    """The atomic numbers, and a row for each column that is read. Raises ValueError unless all lines are tidy."""
    layout, total = headers[0].layout, sum(each.atoms for each in headers)
    columns = [start + axis for start in layout.vectors for axis in range(3)] + list(layout.extras)
    numbers, values, done = np.empty(total, int), np.empty((len(columns), total)), 0
    for pieces, count in _portions(text, headers):
        table = Table(pieces, count, layout.columns.width)
        numbers[done : done + count] = _NUMBER_OF_CODE[table.codes(layout.columns.species)]
        values[:, done : done + count] = table.numbers(columns)
        done += count
    if not numbers.all():
        raise ValueError
    return numbers, values


def _portions(text: Lookahead, headers: list[Header]) -> Iterator[tuple[list[memoryview], int]]:
    """The atom lines, in portions of a table's size."""
    characters, is_ascii = memoryview(text.ascii), text.text.isascii()
    pieces, count = [], 0
    for each in headers:
        first = text.first + each.ahead + 2
        for line in range(first, first + each.atoms, _TABLE_LINES):
            lines = min(_TABLE_LINES, first + each.atoms - line)
            span = slice(text.starts[line], text.starts[line + lines])
            if not (is_ascii or text.text[span].isascii()):
                raise ValueError
            pieces.append(characters[span])
            count += lines
            if count >= _TABLE_LINES:
                yield pieces, count
                pieces, count = [], 0
    if pieces:
        yield pieces, count
