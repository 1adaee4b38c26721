"""Says what the elements need of CP2K: the name of a pseudopotential, and GPW or GAPW."""

from collections.abc import Collection

from ase.data import atomic_numbers

POTENTIAL_FILE = "GTH_POTENTIALS"
_ONLY_IN_UZH = ("GTH-SCAN", "GTH-PBE0")
"""POTENTIAL_UZH names each of these by its number of valence electrons."""
_CORES = {5: 2, 13: 10, 29: 18, 32: 28, 47: 36, 50: 46, 72: 60, 79: 68, 82: 78}
"""From each atomic number on, the core electrons that the MOLOPT basis sets assume."""
_HARD = frozenset((3, 4, *range(7, 13), *range(21, 32), 49, *range(57, 72), *range(87, 119)))
"""On GPW's grid at 250 Ry, a lone atom of these feels a spurious force above 30 meV/A. The f elements are untested."""


def potential_file(pseudopotential: str) -> str:
    return "POTENTIAL_UZH" if pseudopotential in _ONLY_IN_UZH else POTENTIAL_FILE


def potential_name(pseudopotential: str, element: str) -> str:
    """Returns the name under which CP2K's file has this element's pseudopotential."""
    if pseudopotential not in _ONLY_IN_UZH:
        return pseudopotential
    number = atomic_numbers[element]
    core = max((count for first, count in _CORES.items() if first <= number), default=0)
    return f"{pseudopotential}-q{number - core}"


def has_hard_element(elements: Collection[str]) -> bool:
    """Returns whether an element's density is too sharp for GPW's usual grid. Magnesium's needs 2000 Ry."""
    return any(atomic_numbers[element] in _HARD for element in elements)
