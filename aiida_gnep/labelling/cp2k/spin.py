"""Puts starting moments into CP2K's terms.

Each kind's MAGNETIZATION shapes the first density, which CP2K then rescales to the MULTIPLICITY. So the two must
agree, or a ferromagnet starts, and stays, without a moment. Under smearing both spins share one Fermi level from the
first step on, and the total moment is free.
"""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from aiida_gnep.labelling.cp2k.settings import Cp2kSettings
from aiida_gnep.labelling.settings import is_on
from aiida_gnep.labelling.spin import has_moments
from pygnep.errors import InputError
from pygnep.frames import Frame, elements_of, formula_of

PRINT_MOMENTS = {"MULLIKEN": {"_": "ON"}}


def element_moments(settings: Cp2kSettings) -> dict[str, float]:
    given = {element: settings.kind(element, "MAGNETIZATION") for element in settings.kinds}
    return {
        element: _number("MAGNETIZATION", value) for element, value in given.items() if value is not None
    } | settings.moments


def kind_tags(placed: Frame) -> np.ndarray:
    """Returns each atom's tag: 1, 2, ... for the different moments of an element, and 0 if it has only one."""
    moments, tags = _imposed(placed), np.zeros(len(placed), dtype=int)
    for number in set(placed.numbers.tolist()):
        atoms = placed.numbers == number
        values, which = np.unique(-moments[atoms], return_inverse=True)
        tags[atoms] = which + (len(values) > 1)
    return tags


def polarise(force_eval: dict[str, Any], settings: Cp2kSettings, placed: Frame, kind_names: Sequence[str]) -> None:
    moments = _imposed(placed)
    unpaired = _unpaired(moments, _electrons(settings, placed))
    dft = force_eval["DFT"]
    dft.update(UKS=True, MULTIPLICITY=unpaired + 1, PRINT=PRINT_MOMENTS)
    # As many orbitals for either spin, so that the moment can fall all the way.
    added = dft["SCF"]["ADDED_MOS"]
    dft["SCF"]["ADDED_MOS"] = f"{added} {added + unpaired}"
    for kind in force_eval["SUBSYS"]["KIND"]:
        atom = kind_names.index(kind["_"])
        kind["ELEMENT"] = placed.symbols[atom]
        # A BS section is the user's own way to say the same, and CP2K refuses both together.
        kind["MAGNETIZATION"] = None if kind.get("BS") else float(moments[atom])


def check_spin(settings: Cp2kSettings, given: Frame) -> None:
    formula = formula_of(given.symbols)
    multiplicity = settings.raw("MULTIPLICITY", settings.raw("MULTIP"))
    if multiplicity and (_number("MULTIPLICITY", multiplicity) + _electrons(settings, given)) % 2 != 1:
        raise InputError(
            f"Labelling settings: the electrons of {formula} cannot have MULTIPLICITY {multiplicity}. "
            "Remove it from parameters: it is set for each structure from the starting moments."
        )
    smears = settings.raw("SCF/SMEAR", True) is not None and is_on(settings.raw("SCF/SMEAR/_", True))
    guessed = [element for element in elements_of([given]) if element not in element_moments(settings)]
    if not (smears or multiplicity or has_moments(given)) and guessed:
        raise InputError(
            f"Labelling settings: without smearing, CP2K holds the total moment of {formula} where it starts, so a "
            f"guess will not do. Give moments for {', '.join(guessed)}, or for each atom in the structure file."
        )


def _imposed(placed: Frame) -> np.ndarray:
    """Returns the moments capped by each open shell, rounded so that kinds are few, and with a sum of 0 or more."""
    assert placed.moments is not None
    limits = np.array([_most_unpaired(element) for element in placed.symbols])
    moments = np.clip(placed.moments, -limits, limits).round(1)
    return (-moments if moments.sum() < -1e-6 else moments) + 0.0


@cache
def _most_unpaired(element: str) -> int:
    """Returns the most unpaired electrons in a shell of the free atom. CP2K aborts on a larger MAGNETIZATION."""
    from pymatgen.core import Element

    shells = Element(element).full_electronic_structure
    return max(min(count, 4 * "spdf".index(shell) + 2 - count) for _, shell, count in shells)


def _unpaired(moments: np.ndarray, electrons: int) -> int:
    """Returns the number of unpaired electrons that is nearest to the sum of the moments, and possible."""
    odd = electrons % 2
    nearest = odd + 2 * max(0, int(np.floor((moments.sum() - odd) / 2 + 0.5)))
    # With as many electrons of either spin, a weak ferromagnetic start would be rescaled to none.
    return 2 if nearest == 0 and moments.any() and moments.min() >= 0 else nearest


def _electrons(settings: Cp2kSettings, placed: Frame) -> int:
    """Returns a count of electrons with the right parity. Cores are closed unless a name such as -q11 says not."""
    count = -int(_number("CHARGE", settings.raw("CHARGE") or 0))
    for element in placed.symbols:
        stated = re.search(r"-q(\d+)$", str(settings.kind(element, "POTENTIAL")), re.IGNORECASE)
        count += int(stated[1]) if stated else atomic_numbers[element]
    return count


def _number(keyword: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"Labelling settings: {keyword} must be a number, not {value!r}.") from None
