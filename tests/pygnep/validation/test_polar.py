"""References with LO-TO splitting, as phonopy itself computes it."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.morse import MorsePotential
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.validation.check import Case
from pygnep.validation.crystal.polar import has_lo_to_splitting
from pygnep.validation.crystal.relaxation import starting_crystal
from pygnep.validation.crystal.values import read_values
from pygnep.validation.table import CASE_CHECKS
from tests.pygnep.validation.crystals import on_builtin, report_of, verdict_of

BONDS = MorsePotential(epsilon=0.3, r0=2.2, rho0=3, rcut1=1.45, rcut2=1.6)
ROCKSALT, WURTZITE = bulk("MgO", "rocksalt", a=4.2), bulk("ZnO", "wurtzite", a=3.3, c=5.3)
GAMMA, ALONG_C, IN_PLANE = [0, 0, 0], [0, 0, 0.5], [0.5, 0, 0]
PHONONS = CASE_CHECKS["phonons"]


def written(folder, atoms, corners, born):
    """What is read from band.yaml and from phonopy_params.yaml."""
    cell = PhonopyAtoms(symbols=list(atoms.symbols), cell=atoms.cell, scaled_positions=atoms.get_scaled_positions())
    phonopy = Phonopy(cell, [2, 2, 2], np.eye(3))
    phonopy.generate_displacements()
    moved = phonopy.supercells_with_displacements
    phonopy.forces = [BONDS.get_forces(Atoms(each.symbols, each.positions, cell=each.cell, pbc=True)) for each in moved]
    phonopy.produce_force_constants()
    if born:
        charges = [np.eye(3) * (-born if symbol == "O" else born) for symbol in atoms.symbols]
        phonopy.nac_params = {"born": np.array(charges), "dielectric": 3 * np.eye(3), "factor": 14.4, "method": "wang"}
    phonopy.run_band_structure([np.linspace(*corners[n : n + 2], 3) for n in range(len(corners) - 1)])
    phonopy.write_yaml_band_structure(filename=folder / "band.yaml")
    phonopy.save(folder / "phonopy_params.yaml")
    return [read_values([folder / name]) for name in ("band.yaml", "phonopy_params.yaml")]


@pytest.mark.parametrize(
    ("atoms", "corners"),
    [(ROCKSALT, [GAMMA, IN_PLANE]), (WURTZITE, [IN_PLANE, GAMMA]), (WURTZITE, [ALONG_C, GAMMA, IN_PLANE])],
)
def test_split_bands_are_refused_and_the_file_of_forces_is_taken_without_its_charges(tmp_path, atoms, corners):
    split, with_charges = written(tmp_path, atoms, corners, born=2)
    with pytest.raises(InputError, match=r"LO-TO splitting.*--nonac"):
        PHONONS.require(Case(None, split, PHONONS.settings()))
    plain, without = written(tmp_path, atoms, corners, born=0)
    assert has_lo_to_splitting(starting_crystal(None, plain), **plain["spectrum"]) is False
    PHONONS.require(Case(None, with_charges, PHONONS.settings()))
    assert with_charges["spectrum"] == without["spectrum"]


def test_the_potential_is_not_blamed_where_the_path_cannot_show_the_splitting(tmp_path):
    along_c, _ = written(tmp_path, WURTZITE, [GAMMA, ALONG_C], born=2)
    assert has_lo_to_splitting(starting_crystal(None, along_c), **along_c["spectrum"]) is None
    no_gamma, _ = written(tmp_path, ROCKSALT, [[0.1, 0, 0], IN_PLANE], born=2)
    verdict = verdict_of("phonons", report_of("phonons", None, on_builtin(BONDS), no_gamma, supercell=[1, 1, 1]))
    assert verdict["verdict"] == "incomplete" and "may have LO-TO splitting" in verdict["reasons"][0]


@pytest.mark.parametrize(("optical", "message"), [([12, 12, 21.5], "LO-TO"), ([400, 400, 400], "the unit is THz")])
def test_stated_frequencies_are_held_to_the_same(optical, message):
    with pytest.raises(InputError, match=message):
        PHONONS.require(
            Case(Frame.from_atoms(ROCKSALT), {"gamma_frequencies": [0, 0, 0, *optical]}, PHONONS.settings())
        )
