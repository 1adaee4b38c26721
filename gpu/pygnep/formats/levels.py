"""The level of theory that a DFT output states: the settings that move its energies.

A reader states every refinement that it can tell, also one that is off, so that on and off conflict. The level that
several outputs share then leaves out what is off. A key that ends in an element binds only runs with that element.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ase.data import chemical_symbols

from pygnep.formats.text import leading_letters

Level = dict[str, str | float]
OFF = "none"
DFT = "DFT"
TIGHT_BINDING = "tight binding"
VDW_PARAMETER = "vdw_parameter_"
"""This prefix starts the keys that only some outputs of one run state."""

# Levels that were stored before these were told apart lack them, whether they were on or off.
_REFINEMENTS = ("method", "spin", "hubbard", "exact_exchange", "vdw", "xc")
SURROUNDINGS = ("charge", "field", "solvent")
"""The keys for what acts on the atoms besides each other. A neutral cell that is left alone has none of them."""


def is_refinement(key: str) -> bool:
    return key.startswith(_REFINEMENTS) or key in SURROUNDINGS


def without_refinements(level: Mapping[str, Any]) -> dict[str, Any]:
    """Drops the refinements of a level.

    The surroundings stay: a level that did not record them is taken to have none.
    """
    return {key: value for key, value in level.items() if not key.startswith(_REFINEMENTS)}


def without_defaults(level: Level) -> Level:
    return {key: value for key, value in level.items() if not (is_refinement(key) and value in (OFF, DFT))}


def united(one: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any] | None:
    """Returns the level of both, if they differ only in their elements.

    Each lacks its defaults, as a stored level does.
    """
    for key in one.keys() | other.keys():
        if key in one and key in other:
            if one[key] != other[key]:
                return None
        elif not key.startswith(VDW_PARAMETER) and not _is_for_absent_element(key, other if key in one else one):
            return None
    return {**one, **other}


def _is_for_absent_element(key: str, level: Mapping[str, Any]) -> bool:
    """Says whether a key is about an element that the level lacks.

    Its potentials tell its elements, unless it has none or a kind's name is no symbol.
    """
    match = re.fullmatch("(?:potential|basis_set|basis|hubbard)_(.+)", key)
    present = {leading_letters(name.removeprefix("potential_")) for name in level if name.startswith("potential_")}
    if not match or not present or not {*present, leading_letters(match[1])} <= set(chemical_symbols):
        return False
    return leading_letters(match[1]) not in present


def hubbard_keys(treatments: Iterable[tuple[str, str]]) -> Level:
    """Returns the level's keys for +U, given each kind of atom's element and treatment.

    One element may have several kinds.
    """
    by_element: dict[str, set[str]] = {}
    for symbol, treatment in treatments:
        by_element.setdefault(symbol, set()).add(treatment)
    return {f"hubbard_{symbol}": " or ".join(sorted(found)) for symbol, found in by_element.items()}


def net_charge(electrons: float, valences: Sequence[float] = (), counts: Sequence[int] = ()) -> str | float:
    """Returns the cell's charge in elementary charges.

    A valence such as 0.33, of hydrogen that caps a surface, is printed rounded.
    """
    pairs = list(zip(valences, counts, strict=True))
    charge = sum(valence * count for valence, count in pairs) - electrons
    rounding = sum(0.005 * count for valence, count in pairs if valence % 0.25)
    return round(charge, 3) if abs(charge) > 5e-4 + rounding else OFF


def applied_field(components: Iterable[float], description: str) -> str:
    """Describes an applied field. ``description`` gives the unit, and the direction if there is only one component."""
    values = [value + 0.0 for value in components]
    return f"{' '.join(f'{value:.4g}' for value in values)} {description}".strip() if any(values) else OFF


def any_of(*effects: str) -> str:
    return ", ".join(effect for effect in effects if effect != OFF) or OFF


def moment_info(total: float | None, absolute: float | None) -> dict[str, str]:
    """Returns the keys of a frame for the final moment of its cell, and the sum of its atoms' absolute moments."""
    moments = {"magnetization": total, "absolute_magnetization": absolute}
    return {key: f"{round(m, 4) + 0.0:.4f}" for key, m in moments.items() if m is not None and abs(m) < 1e9}
