"""Units that a frame's own keys state, such as ``energy_unit=Hartree``. One that is not known here is refused."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from pygnep.errors import InputError
from pygnep.formats.reading import BOHR, GPA, HARTREE
from pygnep.formats.text import quoted

KJ_PER_MOL = 1 / 96.48533212331
KCAL_PER_MOL = 4.184 * KJ_PER_MOL

_ENERGIES = {
    "ev|electronvolts?": 1.0,
    "mev": 1e-3,
    "ha|hartrees?|eh|au": HARTREE,
    "mha|millihartrees?": HARTREE / 1000,
    "ry|ryd|rydbergs?": HARTREE / 2,
    "kcal/mole?": KCAL_PER_MOL,
    "kj/mole?": KJ_PER_MOL,
}
_LENGTHS = {"a|aa|ang|angs|angstroe?ms?": 1.0, "bohrs?|a0|au": BOHR, "nm|nanomet(?:er|re)s?": 10.0, "pm": 0.01}
_PRESSURES = {
    "gpa": GPA,
    "mpa": GPA / 1e3,
    "pa": GPA / 1e9,
    "kbar|kb": GPA / 10,
    "bar": GPA / 1e4,
    "atm": GPA * 1.01325e-4,
}
LAMMPS_UNITS = {"metal": ("eV", "A", "bar"), "real": ("kcal/mol", "A", "atm"), "electron": ("Hartree", "bohr", "Pa")}
"""Each style has its units of energy, length and pressure."""
_POWER_OF_LENGTH = {"forces": 1, "stress": 3}
_SYSTEMS = {"metal|ase": ("eV", "A"), "real": ("kcal/mol", "A"), "au|atomic|atomicunits?": ("Ha", "bohr")}
_QUANTITIES = {
    "energy": "e|ener|energy|energies|(?:free|total|potential)_?energy",
    "forces": "f|forces?",
    "stress": "stress|stresses|pressure",
    "virial": "virials?",
    "length": "length|distances?",
    "positions": "r|pos|positions?|coords?|coordinates?",
    "cell": "cell|lattice|box",
}
_UNIT_KEY = re.compile(r"(?:(?:ref|dft)_)?(.*?)[_.-]?units?|units?[_.-](?:of_)?(.+)")
_NAMED_UNIT = re.compile(r"""(\w+)["']?\s*[:=]\s*["']?([^\s,;"'}]+)""")

Units = dict[str, float]
"""This maps each quantity to the size of its unit in eV and angstrom."""


def size_of(unit: str, quantity: str) -> float | None:
    """Returns a unit's size in eV and angstrom, or None if it is unknown or not one of that quantity."""
    text = re.sub(r"[\s.*^_()·]", "", re.sub(r"[ _]per[ _]|(?<=mol)[*·. ](?!.*-\d)", "/", unit.lower().strip()))
    text = text.translate(str.maketrans("åö³¹⁻", "ao31-")).replace("mol-1", "/mol").replace("//", "/")
    if quantity in ("length", "positions", "cell"):
        return _look_up(text, _LENGTHS)
    power = _POWER_OF_LENGTH.get(quantity)
    if power is None:
        return _look_up(text, _ENERGIES)
    if text == "au":
        return HARTREE / BOHR**power
    for energies, energy in _ENERGIES.items():
        for lengths, length in _LENGTHS.items():
            per_length = rf"/(?:{lengths}){power if power > 1 else ''}|(?:{lengths})-{power}"
            if re.fullmatch(f"(?:{energies})(?:{per_length})", text):
                return energy / length**power
    return _look_up(text, _PRESSURES) if quantity == "stress" else None


def known_size(unit: str, quantity: str) -> float:
    """Returns the size of a unit that a program printed. An unknown one raises ValueError with the end of a message."""
    if (size := size_of(unit, quantity)) is None:
        raise ValueError(f"unknown unit {quoted(unit)} of the {quantity}. Use the program's default unit.")
    return size


def _look_up(text: str, table: dict[str, Any]) -> Any:
    return next((value for pattern, value in table.items() if re.fullmatch(pattern, text)), None)


def _quantity(name: str) -> str | None:
    return next((quantity for quantity, names in _QUANTITIES.items() if re.fullmatch(names, name.lower())), None)


@lru_cache(maxsize=1024)
def _stated_by(key: str, value: str) -> tuple[tuple[str, float | None], ...]:
    match = _UNIT_KEY.fullmatch(key.lower())
    if not match or key.lower() == "unit_cell":
        return ()
    if name := match[1] or match[2]:
        return ((quantity, size_of(value, quantity)),) if (quantity := _quantity(name)) else ()
    # A bare 'units' holds a mapping, the name of a system, or a list such as 'eV, A'.
    if named := _NAMED_UNIT.findall(value):
        return tuple((quantity, size_of(unit, quantity)) for name, unit in named if (quantity := _quantity(name)))
    words = _look_up(re.sub(r"[\s._]", "", value.lower()), _SYSTEMS) or re.findall(r"[^\s,;]+", value)
    stated = []
    for word in words:
        sizes = ((quantity, size_of(word, quantity)) for quantity in ("energy", "length", "forces", "stress"))
        quantity, size = next((pair for pair in sizes if pair[1]), ("energy", None))
        stated.append((quantity, size))
    return tuple(stated)


def states_other_unit(key: str, value: str) -> bool:
    """Says whether a key states a unit other than eV and angstrom, and so must not stay with a converted frame."""
    return "unit" in key.lower() and any(size != 1 for _, size in _stated_by(key, value))


def stated_units(entries: Iterable[tuple[str, Any]], origin: str) -> Units:
    """Returns the units that the keys state and those that follow from them, or nothing if they state none."""
    units: Units = {}
    for key, value in entries:
        if "unit" in key.lower() and isinstance(value, str | dict):
            for quantity, size in _stated_by(key, str(value)):
                if size is None:
                    raise InputError(
                        f"{origin}: {key}={quoted(str(value))} is no unit that is known here. Write it like eV, "
                        "Hartree/Bohr, kcal/mol/A or GPa, or convert to eV and angstrom and remove the key."
                    )
                if units.setdefault(quantity, size) != size:
                    raise InputError(f"{origin}: {key} contradicts another key on the unit of the {quantity}.")
    if not units:
        return units
    energy, length = units.get("energy"), units.get("length", units.get("positions"))
    following = {"positions": length, "cell": length, "virial": energy}
    if energy and length:
        following |= {"forces": energy / length, "stress": energy / length**3}
    return {quantity: size for quantity, size in following.items() if size} | units


def unit_of(quantity: str, units: Units, origin: str) -> float:
    """Returns the size of a quantity's unit.

    The usual unit holds for one that has none stated, unless related ones are in other units.
    """
    if quantity in units:
        return units[quantity]
    related = ("forces",) if quantity in ("energy", "virial") else ("energy", "positions")
    if other := next((name for name in related if units.get(name, 1) != 1), None):
        example = {"forces": "force_unit=Hartree/Bohr", "stress": "stress_unit=GPa"}.get(quantity, "energy_unit=eV")
        raise InputError(
            f"{origin}: a key such as energy_unit puts the {other} in another unit than eV and angstrom, and none "
            f"gives the unit of the {quantity}. Add a key like {example}."
        )
    return 1.0
