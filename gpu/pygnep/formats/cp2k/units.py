"""Units as CP2K spells them, in its input and in the headings of its output."""

import re

from pygnep.formats.units import known_size


def unit_size(name: str, quantity: str) -> float:
    """Returns the size in eV and angstrom of a unit of 'length', 'energy', 'forces' or 'stress'.

    An unknown unit raises ValueError.
    """
    name = name.strip("[]\"' ").lower()
    return known_size(re.sub(r"\bau_[elfp]\b", "au", re.sub(r"(kcal|kj)mol", r"\1/mol", name)), quantity)


def heading_unit(line: str, quantity: str) -> float:
    """Returns the size of the line's first unit in brackets."""
    return unit_size(re.split(r"[\]\s]", line.partition("[")[2])[0], quantity)
