"""The second line of an extended XYZ frame: its keys, cell, periodicity and columns."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pygnep.errors import InputError, suggestion
from pygnep.formats.labels import numbers_of
from pygnep.formats.text import quoted, without_invisibles
from pygnep.formats.units import size_of

GEOMETRY_KEYS = ("lattice", "pbc", "properties")

_QUOTED = r'"[^"\\]*+(?:\\.[^"\\]*+)*+"'
# An unquoted value goes on over further numbers and truth values: pbc=T T T.
_BARE = r"""[^\s"]+(?:\s+(?:[-+.\d][^\s="]*+|(?i:true|false|t|f)\b,?)(?!\s*=|\S))*"""
_VALUE = rf"{_QUOTED}|'[^']*+'|\{{[^{{}}]*+\}}|\[(?:[^\[\]]|\[[^\[\]]*+\])*+\](?![^\s,;])|{_BARE}"
_ENTRY = re.compile(rf"""({_QUOTED}|[^\s=",;]++)(?:\s*+(=)(?:\s++(?=[A-Za-z_]\w*+=)|\s*+({_VALUE})?))?""")
_TYPESET_QUOTES = str.maketrans("\u201c\u201d\u201e", '"""')
_OTHER_ENERGY_UNITS = {"ev/atom", "mev/atom", "kcal", "kj"}
_TRUTH = dict.fromkeys(("t", "true", "1", "y", "yes", "p"), True) | dict.fromkeys(("f", "false", "0", "n", "no"), False)
_SPECIES_COLUMNS = ("species", "element", "elements", "symbol", "symbols", "z", "numbers")
_POSITION_COLUMNS = ("pos", "position", "positions")
_MAX_COLUMNS = 10_000
_MAX_KEYS = 10_000


def split_header(line: str, origin: str) -> list[tuple[str, str]]:
    """Returns the keys with their unquoted values. A word on its own is a flag, with the value T, as in ASE."""
    line = without_invisibles(line).strip()
    if "=" not in line:
        return [("comment", line)] if line else []
    if '"' not in line:
        line = line.translate(_TYPESET_QUOTES)
    elif (re.sub(r"\\.", "", line) if "\\" in line else line).count('"') % 2:
        raise InputError(f"{origin}: a quotation mark in the header line is not closed.")
    entries: list[tuple[str, str]] = []
    for key, equals, value in _ENTRY.findall(line):
        if len(entries) == _MAX_KEYS:
            raise InputError(f"{origin}: the header line has over {_MAX_KEYS:,} keys. Is this extended XYZ?")
        if not equals and entries and "energy" in entries[-1][0].lower():
            if key.lower() in _OTHER_ENERGY_UNITS or size_of(key, "energy") not in (None, 1):
                raise InputError(f"{origin}: the energy is in {key}. Give the whole cell's energy in eV.")
            if key.lower() == "ev":
                continue
        entries.append((_unquote(key), _unquote(value) if equals else "T"))
    return entries


def _unquote(text: str) -> str:
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1]) if "\\" in text else text[1:-1]
    if len(text) > 1 and text[0] == text[-1] == "'":
        return text[1:-1]
    return text.rstrip(",;")


def quote(text: str) -> str:
    """Quotes a key or a value so that ``split_header`` gives it back."""
    if re.fullmatch(r"[\w.+\-:/@]+", text):
        return text
    return '"' + re.sub(r"[\r\n]+", " ", text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def single_values(entries: list[tuple[str, str]], origin: str) -> dict[str, str]:
    """Returns the keys that describe the frame itself, in lower case."""
    values: dict[str, str] = {}
    for key, value in entries:
        name = key.lower()
        if name in (*GEOMETRY_KEYS, "weight") and values.setdefault(name, value) != value:
            raise InputError(f"{origin}: {key} is given twice, with different values. Remove one.")
    for needed in ("lattice", "properties"):
        if needed not in values:
            for key, value in entries:
                if _stands_for(key.lower(), needed) and len(re.split(r"[\s,:]+", value)) >= 6:
                    raise InputError(f"{origin}: unknown key {quoted(key)}. Did you mean '{needed.title()}'?")
    return values


@lru_cache(maxsize=1024)
def _stands_for(key: str, needed: str) -> bool:
    return (needed == "lattice" and key in ("cell", "box")) or bool(suggestion(key, [needed]))


def cell_and_pbc(values: dict[str, str], origin: str) -> tuple[np.ndarray, np.ndarray]:
    cell = np.zeros((3, 3))
    if "lattice" in values:
        cell = numbers_of("Lattice", values["lattice"], (9,), origin).reshape(3, 3)
    if "pbc" not in values:
        return cell, np.full(3, cell.any())
    pbc = parse_pbc(values["pbc"])
    if pbc is None:
        raise InputError(f'{origin}: cannot read pbc={quoted(values["pbc"])}. Write it like pbc="T T F".')
    if any(pbc) and "lattice" not in values:
        raise InputError(f'{origin}: it is periodic but has no Lattice. Add one, or write pbc="F F F".')
    return cell, np.array(pbc)


@lru_cache(maxsize=64)
def parse_pbc(text: str) -> tuple[bool, ...] | None:
    words = re.findall(r"[^\s,;.\[\](){}']+", re.sub(r"(?<=\d)\.0*", "", text.lower()))
    if len(words) == 1:
        words = words * 3 if words[0] in _TRUTH else list(words[0])
    if len(words) != 3 or not set(words) <= set(_TRUTH):
        return None
    return tuple(_TRUTH[word] for word in words)


@dataclass(frozen=True)
class Columns:
    """These say where each property stands in an atom's line."""

    width: int
    species: int
    atomic_numbers: bool
    """The species column holds atomic numbers, not symbols."""
    positions: int
    others: tuple[tuple[str, int, int], ...]
    """Each other column has its name, its first index and its width here."""


PLAIN_COLUMNS = Columns(4, 0, False, 1, ())


@lru_cache(maxsize=64)
def parse_properties(text: str) -> Columns:
    """Returns the columns that ``Properties`` declares. Raises ValueError with the end of a message."""
    words = [word.strip() for word in text.strip().strip(":").split(":")]
    names, kinds, sizes = words[0::3], words[1::3], words[2::3]
    if (
        len(words) % 3
        or not all(kind.upper() in ("S", "R", "I", "L") for kind in kinds)
        or not all(re.fullmatch(r"0*[1-9][0-9]{0,8}", size) for size in sizes)
    ):
        raise ValueError(f"cannot read Properties={quoted(text)}. Write it like species:S:1:pos:R:3:forces:R:3.")
    columns, width = [], 0
    for name, size in zip(names, map(int, sizes), strict=True):
        columns.append((name, width, size))
        width += size
    if width > _MAX_COLUMNS:
        raise ValueError(f"Properties declares {width:,} columns; the limit is {_MAX_COLUMNS:,}.")
    species, positions = _column(columns, _SPECIES_COLUMNS, 1), _column(columns, _POSITION_COLUMNS, 3)
    others = tuple(column for column in columns if column not in (species, positions))
    return Columns(width, species[1], species[0].lower() in ("z", "numbers"), positions[1], others)


def _column(columns: list[tuple[str, int, int]], names: tuple[str, ...], size: int) -> tuple[str, int, int]:
    for name in names:
        for column in columns:
            if column[0].lower() == name and column[2] == size:
                return column
    raise ValueError(f"Properties has no '{names[0]}' of width {size}. Write it like species:S:1:pos:R:3:forces:R:3.")
