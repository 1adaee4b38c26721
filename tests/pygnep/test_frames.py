import pytest
from ase.data import chemical_symbols
from ase.symbols import string2symbols

from pygnep.frames import formula_of


@pytest.mark.parametrize(
    "formula",
    ["Sb2Te", "Ge2Sb2Te5", "SrTiO3", "LiFePO4", "SiC", "GaAs", "Cu3Au", "Ni3Al", "NH3", "CH4", "H2O", "NaOH", "Si"],
)
def test_formulas_are_written_as_chemists_write_them(formula):
    symbols = string2symbols(formula)[::-1]
    assert formula_of(symbols) == formula_of(symbols * 6, reduced=True) == formula


def test_every_element_has_a_place_of_its_own():
    assert formula_of(chemical_symbols) == formula_of(chemical_symbols[::-1])
