from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell, molecule
from ase.neighborlist import neighbor_list

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.crystal import (
    conventional_cell,
    distinct_faces,
    distinct_sites,
    primitive_cell,
    slabs,
    space_group,
    to_structure,
)

CRYSTALS = {
    "Cu": bulk("Cu", a=3.6),
    "Fe": bulk("Fe", a=2.87),
    "Si": bulk("Si", a=5.43),
    "Ti": bulk("Ti"),
    "MgO": bulk("MgO", "rocksalt", 4.21),
    "ZnO": bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.38),
    "SrTiO3": Atoms(
        "SrTiO3", scaled_positions=[[0] * 3, [0.5] * 3, *(0.5 - 0.5 * np.eye(3))], cell=[3.9] * 3, pbc=True
    ),
    "Sb2Te3": Atoms(
        "Sb2Te3",
        scaled_positions=np.outer([0.399, 0.601, 0, 0.787, 0.213], [1, 1, 1]),
        cell=[10.45, 10.45, 10.45, 23.55, 23.55, 23.55],
        pbc=True,
    ),
}


def crystal(name):
    return Frame.from_atoms(CRYSTALS[name])


def disguised(name):
    """The same crystal in a skewed supercell, turned and moved."""
    atoms = make_supercell(CRYSTALS[name], [[1, 1, 0], [0, 2, 1], [1, 0, 1]])
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    atoms.translate([0.3, -0.8, 1.9])
    return Frame.from_atoms(atoms)


def distances(frame, cutoff=4.6):
    return np.sort(neighbor_list("d", frame.to_atoms(), cutoff))


@pytest.mark.parametrize(
    ("name", "group", "conventional", "sites"),
    [
        ("Cu", 225, 4, [("Cu", 4)]),
        ("Si", 227, 8, [("Si", 8)]),
        ("ZnO", 186, 4, [("O", 2), ("Zn", 2)]),
        ("Sb2Te3", 166, 15, [("Sb", 6), ("Te", 3), ("Te", 6)]),
    ],
)
def test_cells_and_sites_do_not_depend_on_the_cell_given(name, group, conventional, sites):
    given = disguised(name)
    assert space_group(given)[1] == group
    assert distances(primitive_cell(given)) == pytest.approx(distances(crystal(name)))
    cell = conventional_cell(given)
    assert len(cell) == conventional
    assert cell.volume / len(cell) == pytest.approx(given.volume / len(given))
    assert cell.to_atoms().cell.angles()[:2] == pytest.approx([90, 90])
    found = distinct_sites(given)
    assert sorted((site.element, int(site.wyckoff[:-1])) for site in found) == sites
    assert sum(site.count for site in found) == len(given)
    # Both keep the given axes: the given vectors are whole multiples of the primitive ones.
    multiples = given.cell @ np.linalg.inv(primitive_cell(given).cell)
    np.testing.assert_allclose(multiples, np.rint(multiples), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "faces"),
    [
        ("Cu", [(1, 1, 1), (1, 0, 0), (1, 1, 0)]),
        ("Fe", [(1, 1, 0), (1, 0, 0), (1, 1, 1)]),
        ("Ti", [(0, 0, 1), (1, 0, 0), (1, 0, 1), (1, 1, 0), (1, 1, 1)]),
    ],
)
def test_faces_come_most_closely_packed_first(name, faces):
    assert distinct_faces(crystal(name)) == distinct_faces(disguised(name)) == faces


def test_a_cell_that_is_rounded_keeps_its_symmetry():
    rough = replace(crystal("Ti"), cell=crystal("Ti").cell + 0.002 * np.tri(3))
    assert distinct_faces(rough) == distinct_faces(crystal("Ti"))
    assert [slab.symmetric for slab in slabs(rough, (1, 0, 0))] == [True, True]


def test_indices_are_those_of_the_conventional_cell():
    for miller, area, spacing in [
        ((1, 0, 0), 1 / 2, 1 / 2),
        ((1, 1, 0), 0.5**0.5, 0.125**0.5),
        ((1, 1, 1), 3**0.5 / 4, 3**-0.5),
    ]:
        (slab,) = slabs(disguised("Cu"), miller, thickness=8, vacuum=11)
        heights = slab.frame.positions[:, 2]
        assert slab.area == pytest.approx(area * 3.6**2)
        assert np.diff(heights) == pytest.approx(spacing * 3.6)
        assert len(heights) == np.ceil(8 / (spacing * 3.6))
        assert slab.frame.cell[2] == pytest.approx([0, 0, np.ptp(heights) + 11])
        assert distances(slab.bulk) == pytest.approx(distances(crystal("Cu")))
        assert distances(slab.frame)[0] == pytest.approx(3.6 / 2**0.5)


@pytest.mark.parametrize(
    ("name", "miller", "expected"),
    [
        ("MgO", (1, 0, 0), [({"Mg-O"}, True, False)]),
        ("MgO", (1, 1, 1), [({"Mg", "O"}, False, True)]),
        ("Si", (1, 1, 1), [({"Si"}, True, False)] * 2),
        ("ZnO", (0, 0, 1), [({"Zn", "O"}, False, True)] * 2),
        ("SrTiO3", (1, 0, 0), [({"O-Sr", "O-Ti"}, False, False)]),
        ("Sb2Te3", (0, 0, 1), [({"Te"}, True, False), ({"Sb", "Te"}, False, True), ({"Sb", "Te"}, False, True)]),
    ],
)
def test_terminations_are_those_of_the_textbooks(name, miller, expected):
    made = slabs(disguised(name), miller)
    assert [(set(slab.terminations), slab.symmetric, slab.polar) for slab in made] == expected
    assert all(slab.stoichiometric for slab in made)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["Ti", "MgO", "ZnO"])
def test_pymatgen_finds_the_same_faces_and_cuts(name):
    from pymatgen.core.surface import generate_all_slabs

    theirs = generate_all_slabs(to_structure(conventional_cell(crystal(name))), 1, 8, 10)
    ours = [slab for face in distinct_faces(crystal(name)) for slab in slabs(crystal(name), face)]
    assert sorted(round(slab.area, 3) for slab in ours) == sorted(round(slab.surface_area, 3) for slab in theirs)


def test_a_polar_face_can_have_one_termination_on_both_sides():
    _, *made = slabs(crystal("MgO"), (1, 1, 1), symmetrised=True)
    assert sorted(slab.terminations for slab in made) == [("Mg", "Mg"), ("O", "O")]
    assert all(slab.symmetric and not slab.stoichiometric and not slab.polar for slab in made)
    assert not any(slab.symmetric for slab in slabs(crystal("ZnO"), (0, 0, 1), symmetrised=True))


def test_a_slab_keeps_to_the_atoms_allowed():
    assert len(slabs(crystal("Sb2Te3"), (0, 0, 1), thickness=40, max_atoms=12)[0].frame) == 10
    assert len(slabs(crystal("Sb2Te3"), (0, 0, 1), max_atoms=1)[0].frame) == 5


def test_an_antiferromagnet_keeps_its_order_and_the_indices_of_its_atoms():
    oxide = Frame.from_atoms(make_supercell(bulk("NiO", "rocksalt", 4.17), [[1, 1, 0], [0, 1, 1], [1, 0, 1]]).repeat(2))
    planes = np.rint(oxide.positions.sum(axis=1) / 4.17)
    oxide = replace(oxide, moments=np.where(oxide.numbers == 28, 2 * (-1) ** planes, 0))
    assert sorted(primitive_cell(oxide).moments) == [-2, 0, 0, 2]
    assert distinct_faces(oxide) == [(1, 1, 1), (1, 0, 0), (1, 1, 0)]
    (slab,) = slabs(oxide, (1, 0, 0))
    assert slab.symmetric and slab.area == pytest.approx(4.17**2)
    assert slab.frame.moments.sum() == 0
    np.testing.assert_array_equal(np.abs(slab.frame.moments), 2 * (slab.frame.numbers == 28))


def test_what_is_no_crystal_or_no_face_is_refused():
    with pytest.raises(InputError, match="not periodic"):
        distinct_sites(Frame.from_atoms(molecule("H2O")))
    with pytest.raises(InputError, match="no two atoms coincide"):
        primitive_cell(Frame.from_atoms(bulk("Cu") + bulk("Cu")))
    with pytest.raises(InputError, match="name no face"):
        slabs(crystal("Cu"), (0, 0, 0))
