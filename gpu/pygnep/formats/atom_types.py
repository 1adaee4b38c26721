"""Elements for the formats that number or name their kinds of atoms."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from pygnep.errors import InputError
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.reading import ReadOptions
from pygnep.formats.text import leading_letters

_BY_NAME = "Name the elements, like 'pygnep convert --elements OW=O,HW=H'"


def numbers_of_types(types: Iterable[object], options: ReadOptions, first: int, place: str) -> np.ndarray:
    """Returns atomic numbers for types that are numbers from ``first`` on, or names. The options have the last word."""
    words, named = [str(word) for word in types], named_types(options, first, place)
    found = {word: named.get(str(int(word)) if word.isdecimal() else word) or symbol_in(word) for word in set(words)}
    if missing := sorted((word for word, symbol in found.items() if not symbol), key=lambda word: (len(word), word)):
        fix = f"List the elements from type {first} on, like 'pygnep convert --elements Si,O', or by type, like"
        fix = f"{fix} '--elements 14=Si,8=O'" if missing[0].isdecimal() else _BY_NAME
        raise InputError(f"{place}: nothing says which element atom type {', '.join(missing[:8])} is. {fix}.")
    return np.array([atomic_numbers[found[word] or ""] for word in words], int)


def named_types(options: ReadOptions, first: int, place: str) -> dict[str, str]:
    """Returns the symbol that --elements gives each type."""
    named = {}
    for position, word in enumerate(re.findall(r"[^\s,;]+", options.elements or ""), first):
        kind, _, symbol = word.rpartition("=")
        try:
            named[str(int(kind)) if kind.isdecimal() else kind or str(position)] = chemical_symbols[
                atomic_number(symbol)
            ]
        except ValueError as error:
            raise InputError(f"{place}: in --elements, {error}") from None
    return named


def symbol_in(name: str) -> str | None:
    """Returns the element of a symbol in any letter case, or of a name such as Fe2 or O_w.

    HO1 and OW could be other things, and give None.
    """
    symbol = name.capitalize() if name.isalpha() else leading_letters(name)
    return symbol if symbol in chemical_symbols[1:] else None


def symbol_of_species(label: str, potential: str, mass: float = 0) -> str | None:
    """Returns the element in a pseudopotential's file name if the label or mass bears it out, or else the label's."""
    own, named = symbol_in(leading_letters(label)), symbol_in(leading_letters(Path(potential).name))
    if named and (
        not own or label.lower().startswith(named.lower()) or abs(atomic_masses[atomic_numbers[named]] - mass) < 0.5
    ):
        return named
    return own
