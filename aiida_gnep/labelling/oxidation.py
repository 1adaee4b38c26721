"""Finds the oxidation states that an element has in the compounds to be labelled."""

from collections.abc import Sequence
from functools import cache

from pygnep.frames import Frame, formula_of

_LARGEST_FORMULA = 60
"""Atoms. The search for a charge balance takes too long in a larger formula unit."""


def is_stoichiometric(frame: Frame) -> bool:
    """Returns False for the defects, slabs and dimers made from a crystal, which need not have its formula."""
    return frame.info.get("config_type") not in ("vacancy", "surface", "dimer")


def oxidation_states(element: str, frames: Sequence[Frame]) -> set[float | None]:
    """Returns the element's state in each compound: 0 in the pure element, and None where no charges balance."""
    compounds = (frame.symbols for frame in frames if is_stoichiometric(frame))
    return {_likeliest(formula).get(element) for formula in {formula_of(each) for each in compounds if element in each}}


@cache
def _likeliest(formula: str) -> dict[str, float]:
    from pymatgen.core import Composition

    unit = Composition(formula).reduced_composition
    if unit.is_element:
        return {str(unit.elements[0]): 0}
    return next(iter(unit.oxi_state_guesses()), {}) if unit.num_atoms <= _LARGEST_FORMULA else {}
