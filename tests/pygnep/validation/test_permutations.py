import numpy as np
import pytest
from ase.build import bulk
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from pygnep.frames import Frame
from pygnep.validation.crystal.bands import phonopy_of


@pytest.mark.filterwarnings("ignore:Warning. Point group symmetries")
@pytest.mark.parametrize(
    ("atoms", "matrix"),
    [
        (bulk("Si"), [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]),
        (bulk("NaCl", "rocksalt", a=5.6, cubic=True), np.diag([2, 1, 1])),
        (bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38), np.diag([3, 3, 1])),
    ],
)
def test_the_composed_permutations_are_those_that_phonopy_searches_for(atoms, matrix):
    atoms.translate([0.3, 0.1, 0.7])
    composed = phonopy_of(Frame.from_atoms(atoms), np.array(matrix))
    cell = composed.unitcell
    plain = PhonopyAtoms(numbers=cell.numbers, cell=cell.cell, scaled_positions=cell.scaled_positions)
    searched = Phonopy(plain, composed.supercell_matrix, primitive_matrix=np.eye(3))
    np.testing.assert_array_equal(composed.symmetry.atomic_permutations, searched.symmetry.atomic_permutations)
