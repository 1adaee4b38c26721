"""Whether the structure that a CIF's sites give is the one that its formula, Z and volume describe."""

import math
import re

from ase.data import atomic_masses, atomic_numbers

from pygnep.errors import InputError
from pygnep.formats.cif.block import Block, parse_formula
from pygnep.formats.cif.ordering import Average, amounts_in
from pygnep.frames import Frame

_TOLERANCE = 0.01
_GRAMS_PER_CM3 = 1.66054
"""This is one dalton per cubic angstrom."""
_WATER_OR_HYDROXIDE = re.compile(r"(?:Wat|WAT|O-?[Ww]|OH|O-[Hh]|H2O)(?![a-z])")
_FORMULAS = ("_chemical_formula_sum", "_chemical_formula_moiety", "_chemical_formula_structural")


def require_agreement(block: Block, frame: Frame, problem: str | None) -> None:
    """Refuses a structure that contradicts its block. ``problem`` is one that was found while the sites were placed."""
    volume = block.number("_cell_volume")
    if volume and frame.volume and abs(volume / frame.volume - 1) > _TOLERANCE:
        problem = f"its cell has a volume of {frame.volume:.5g} A^3, but it states {volume:g}"
    if not problem and (lack := hydrogen_problem(block, frame)):
        raise InputError(
            f"{block.origin}: {lack}. X-rays often miss hydrogen, and without it this is another material. "
            "Add the hydrogen atoms, or use an entry that has them all."
        )
    if problem := problem or size_problem(block, frame):
        raise InputError(
            f"{block.origin}: {problem}. Check its cell, sites and space group. If they are right, correct or remove "
            "the line that contradicts them."
        )


def formula_problem(block: Block, frame: Frame) -> str | None:
    """Compares proportions. A lack of hydrogen is a problem of its own, and says nothing of the symmetry."""
    if _units(block, frame, with_hydrogen=False) is None:
        return _contradiction(block, frame)
    return _contradiction(block, frame) if not _units(block, frame) and not _has_too_little(block, frame) else None


def hydrogen_problem(block: Block, frame: Frame) -> str | None:
    if "H" in block.formula():
        if _units(block, frame):
            return None
        if _has_too_little(block, frame):
            return f"it lacks hydrogen: {_contradiction(block, frame)}"
    labels = block.column("_atom_site_label", "_atom_site_type_symbol")
    for label, count in zip(labels, block.column("_atom_site_attached_hydrogens"), strict=False):
        if re.match("[1-9]", count):
            return f"it lacks hydrogen: the site {label} has {count} attached, without coordinates"
    if "H" in amounts_in(frame):
        return None
    for name in _FORMULAS:
        # Only the elements matter here, so charges, commas and factors are dropped.
        if "H" in parse_formula(re.sub("[^A-Za-z]+", " ", block.text(name))):
            return f"it lacks hydrogen: no site has any, but its formula is {block.text(name)}"
    names = [*labels, *block.column("_atom_site_type_symbol")]
    if site := next(filter(_WATER_OR_HYDROXIDE.match, names), None):
        return f"it lacks hydrogen: no site has any, but {site} stands for water or hydroxide"
    return None


def size_problem(block: Block, frame: Frame) -> str | None:
    """Compares the size of the cell.

    Sites in the right proportions may still be only a part of it, as when the space group is lost.
    """
    stated, units, formula = block.number("_cell_formula_units_z"), _units(block, frame), block.formula()
    if not stated or not units or not formula or has_stated_size(block, frame):
        return None
    # pymatgen writes the whole cell's formula, whatever Z is.
    if units[0] <= 1 <= units[1] and all(count % stated == 0 for count in formula.values()):
        return None
    amounts, density = amounts_in(frame), block.number("_exptl_crystal_density_diffrn")
    mass = sum(atomic_masses[atomic_numbers[symbol]] * amount for symbol, amount in amounts.items())
    if density and abs(_GRAMS_PER_CM3 * mass / frame.volume / density - 1) < 2 * _TOLERANCE:
        return None
    expected = stated * sum(formula.values())
    return f"its sites give {sum(amounts.values()):.5g} atoms, but its formula and Z = {stated:g} give {expected:g}"


def has_stated_size(block: Block, frame: Frame) -> bool:
    stated, units = block.number("_cell_formula_units_z"), _units(block, frame, with_hydrogen=False)
    return bool(stated and units and block.formula() and units[0] <= stated <= units[1])


def has_fractional_formula(block: Block) -> bool:
    return any(count % 1 for symbol, count in block.formula().items() if symbol != "H")


def _units(block: Block, frame: Frame, with_hydrogen: bool = True) -> tuple[float, float] | None:
    """Returns the least and most formula units that the cell may hold, given the rounding, or None if none fits."""
    formula, amounts = parse_formula(block.text("_chemical_formula_sum")), amounts_in(frame)
    least, most = 0.0, math.inf
    for symbol in {*formula, *amounts} - (set() if with_hydrogen else {"H"}) if formula else ():
        (count, rounding), amount = formula.get(symbol, (0, 0)), amounts.get(symbol, 0)
        slack = _TOLERANCE / 2 * amount
        if isinstance(frame, Average):
            # A formula is often the nominal one, and occupancies are refined.
            shared = frame.occupancies[(frame.numbers == atomic_numbers[symbol]) & (frame.occupancies < 1)]
            slack += 0.005 * sum(amounts.values()) + 0.05 * len(shared)
        if count == 0 and amount > slack:
            return None
        least = max(least, (amount - slack) / (count + rounding)) if count else least
        most = min(most, (amount + slack) / (count - rounding)) if count > rounding else most
    return (least, most) if least <= most and most > 0 else None


def _has_too_little(block: Block, frame: Frame) -> bool:
    """Says whether hydrogen has a smaller share of the sites than of the formula."""
    formula, amounts = block.formula(), amounts_in(frame)
    return amounts.get("H", 0) * sum(formula.values()) < formula.get("H", 0) * sum(amounts.values())


def _contradiction(block: Block, frame: Frame) -> str:
    made = " ".join(f"{symbol}{count:.5g}" for symbol, count in sorted(amounts_in(frame).items()))
    return f"its sites give {made}, but its formula is {block.text('_chemical_formula_sum')}"
