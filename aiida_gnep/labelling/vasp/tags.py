"""Writes the INCAR tags that have a value for each species or atom, in each structure's own order."""

from collections.abc import Mapping, Sequence
from typing import Any

from ase.data import atomic_numbers

from aiida_gnep.calculations.placement import Placement
from aiida_gnep.labelling.settings import is_on
from pygnep.errors import InputError
from pygnep.frames import Frame, elements_of

_HUBBARD = ("ldaul", "ldauu", "ldauj")
_VAN_DER_WAALS = ("vdw_c6", "vdw_r0", "vdw_alpha", "vdw_c6au", "vdw_r0au")
_PER_SPECIES = (*_HUBBARD, *_VAN_DER_WAALS, "rwigs", "ropt", "pomass", "zval", "vca", "quad_efg", "ngyromag")
_D_BLOCK = (*range(21, 31), *range(39, 49), *range(72, 81))
_F_BLOCK = (*range(57, 72), *range(89, 104))


def tags_for(incar: Mapping[str, Any], placed: Frame, frozen_4f: Sequence[str]) -> dict[str, Any]:
    """Returns the INCAR of a structure that is grouped by element. ``frozen_4f`` have their f shell in the core."""
    species = _species(placed)
    tags = dict(incar)
    if isinstance(tags.get("ldauu"), dict):
        shells = {name: _open_shell(name) for name, value in tags["ldauu"].items() if value}
        given = tags.get("ldaul", {})
        tags = {"ldau": True, "ldauj": {}, **tags, "ldaul": shells | given if isinstance(given, dict) else given}
    if isinstance(tags.get("magmom"), dict):
        del tags["magmom"]
    for tag, value in tags.items():
        if isinstance(value, dict):
            tags[tag] = [value.get(name, -1 if tag == "ldaul" else 0) for name in species]
        elif tag in _PER_SPECIES and len(values := _values(value)) != len(species):
            # check_lists lets this pass only if all are alike.
            tags[tag] = values[:1] * len(species)
    if placed.moments is not None:
        moments = placed.moments.round(3).tolist()
        if _is_noncollinear(incar):
            tags.setdefault("magmom", [component for moment in moments for component in (0, 0, moment)])
        else:
            tags = {"ispin": 2, "magmom": moments, **tags}
    highest = max(2 if name in frozen_4f else _open_shell(name) for name in species)
    if highest > 1 and (placed.moments is not None or is_on(tags.get("ldau", False))):
        # Without their d or f part in the mixer, the occupancies converge slowly or to another state.
        tags.setdefault("lmaxmix", 2 * highest)
    return tags


def check_elements(incar: Mapping[str, Any], elements: Sequence[str]) -> None:
    for tag, value in incar.items():
        complete = isinstance(value, dict) and tag not in (*_HUBBARD, "magmom")
        if complete and (missing := [name for name in elements if name not in value]):
            raise InputError(f"Labelling settings: incar: {tag} has no value for {', '.join(missing)}. Add it.")


def is_polarised(incar: Mapping[str, Any]) -> bool:
    return str(incar.get("ispin")) == "2" or _is_noncollinear(incar)


def check_lists(incar: Mapping[str, Any], placements: Sequence[Placement]) -> None:
    """Refuses a positional list unless it means the same in every structure."""
    placed = [placement.placed for placement in placements]
    orders = list(dict.fromkeys(tuple(_species(frame)) for frame in placed))
    for tag in _PER_SPECIES:
        if tag not in incar or isinstance(incar[tag], dict) or not orders:
            continue
        values = _values(incar[tag])
        fits = len(values) == len(elements_of(placed))
        if (fits and len(orders) == 1) or (len(set(values)) == 1 and (fits or values[0] == 0 or tag == "ldaul")):
            continue
        longest = max(orders, key=len)
        example = ", ".join(f"{name}: {value}" for name, value in zip(longest, values, strict=False))
        raise InputError(
            f"Labelling settings: incar: {tag} is a list of {len(values)}, but the structures have their species as "
            f"{'; '.join(' '.join(order) for order in orders[:4])}, so values would land on the wrong element. "
            f"Give it by element, in the form {tag}: {{{example}}}."
        )
    if "magmom" in incar and not isinstance(incar["magmom"], dict) and placed:
        count = len(_values(incar["magmom"])) / (3 if _is_noncollinear(incar) else 1)
        # Where atoms are regrouped, the list could be meant in the file's order or in that of POSCAR.
        if count != len(placed[0]) or any(each.original.symbols != placed[0].symbols for each in placements):
            raise InputError(
                f"Labelling settings: incar: magmom is a list for {count:g} atoms, but not every structure has the "
                "same atoms, grouped by element. "
                f"Give it by element, in the form magmom: {{{placed[0].symbols[0]}: 2}}, or give each atom its moment "
                "in the structure file, as an extended XYZ column initial_magmoms:R:1."
            )


def _species(placed: Frame) -> list[str]:
    return list(dict.fromkeys(placed.symbols))


def _open_shell(element: str) -> int:
    """Returns the angular momentum on which U acts unless LDAUL says otherwise."""
    number = atomic_numbers[element]
    return 3 if number in _F_BLOCK else 2 if number in _D_BLOCK else 1


def _is_noncollinear(incar: Mapping[str, Any]) -> bool:
    return any(is_on(incar.get(tag, False)) for tag in ("lsorbit", "lnoncollinear"))


def _values(value: Any) -> list[float]:
    """Returns the numbers in a list, a number, or VASP's own notation, such as '2*5.0 0'."""
    if isinstance(value, list):
        return [number for item in value for number in _values(item)]
    values: list[float] = []
    for word in str(value).replace(",", " ").split():
        count, _, number = word.rpartition("*")
        try:
            values += [int(number) if number.lstrip("+-").isdigit() else float(number)] * int(count or 1)
        except ValueError:
            raise InputError(f"Labelling settings: incar: '{word}' is not a number.") from None
    return values
