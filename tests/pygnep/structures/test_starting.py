from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.data import covalent_radii
from ase.geometry import find_mic
from ase.neighborlist import neighbor_list

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.starting import Recipe, scaled_cells, starting_structures

SB2TE3 = Atoms(
    "Sb2Te3",
    scaled_positions=np.outer([0.399, 0.601, 0, 0.787, 0.213], [1, 1, 1]),
    cell=[10.45, 10.45, 10.45, 23.55, 23.55, 23.55],
    pbc=True,
)
CRYSTALS = {"Cu": bulk("Cu"), "MgO": bulk("MgO", "rocksalt", 4.21), "Ti": bulk("Ti"), "Sb2Te3": SB2TE3}
FEW = {"strained": 2, "rattled": 3, "vacancies": 2, "surfaces": 3, "dimers": 2, "dense": 2}


def made(name, **changes):
    return starting_structures(Frame.from_atoms(CRYSTALS[name]), Recipe(**{**FEW, **changes}))


def of_kind(frames, kind):
    return [frame for frame in frames if frame.info["config_type"] == kind]


@pytest.mark.parametrize("name", CRYSTALS)
def test_atoms_keep_three_quarters_of_their_covalent_distance(name):
    for frame in made(name, max_rattle=0.8):
        first, second, distances = neighbor_list("ijd", frame.to_atoms(), 3.0)
        radii = covalent_radii[frame.numbers]
        assert (distances >= 0.75 * (radii[first] + radii[second])).all()
        assert len(frame) <= 32


def test_a_chosen_minimum_distance_holds():
    closest = [neighbor_list("d", f.to_atoms(), 4.0).min() for f in made("Cu", min_distance=2.15, max_rattle=0.6)]
    assert 2.15 <= min(closest) < 2.2


def test_each_kind_is_what_it_says():
    frames = made("MgO")
    kinds = Counter(frame.info["config_type"] for frame in frames)
    assert kinds == {"crystal": 1, "strained": 2, "rattled": 3, "vacancy": 2, "surface": 3, "dense": 2, "dimer": 6}
    (perfect,) = of_kind(frames, "crystal")
    assert perfect.volume / len(perfect) == pytest.approx(4.21**3 / 8)
    for frame in of_kind(frames, "strained"):
        strain = np.linalg.solve(perfect.cell, frame.cell) - np.eye(3)
        np.testing.assert_allclose(strain, strain.T, atol=1e-12)
        assert 0.005 < np.abs(strain).max() <= 0.06
    missing = [Counter(perfect.symbols) - Counter(frame.symbols) for frame in of_kind(frames, "vacancy")]
    assert missing == [{"O": 1}, {"Mg": 1}]
    for slab in of_kind(frames, "surface"):
        assert slab.cell[2, 2] - np.ptp(slab.positions[:, 2]) > 11
    assert {tuple(frame.symbols) for frame in of_kind(frames, "dimer")} == {("O", "O"), ("O", "Mg"), ("Mg", "Mg")}
    assert all(Counter(frame.symbols) == Counter(perfect.symbols) for frame in of_kind(frames, "dense"))


def test_slabs_have_the_crystals_faces_whatever_its_cell():
    for atoms in (bulk("Cu", a=3.6), bulk("Cu", a=3.6, cubic=True), bulk("Cu", a=3.6, orthorhombic=True)):
        slabs = of_kind(starting_structures(Frame.from_atoms(atoms), Recipe(**FEW, max_rattle=0)), "surface")
        planes = [1 + (np.diff(np.sort(slab.positions[:, 2])) > 0.5).sum() for slab in slabs]
        areas = [slab.volume / slab.cell[2, 2] * count / len(slab) for slab, count in zip(slabs, planes, strict=True)]
        # For each atom of a plane, in (111), (100) and (110).
        assert areas == pytest.approx(3.6**2 * np.array([3**0.5 / 4, 1 / 2, 0.5**0.5]))


def test_slabs_have_no_dipole_and_a_layered_crystal_is_cleaved_between_its_layers():
    for slab in of_kind(made("MgO", surfaces=7, max_rattle=0), "surface"):
        heights = slab.positions[:, 2]
        assert heights[slab.numbers == 8].mean() == pytest.approx(heights[slab.numbers == 12].mean(), abs=0.06)
        assert len(slab) <= 32
    basal = of_kind(made("Sb2Te3", atoms=5), "surface")[0]
    assert [basal.symbols[index] for index in basal.positions[:, 2].argsort()] == ["Te", "Sb", "Te", "Sb", "Te"]


def test_each_distinct_site_gets_a_vacancy():
    frames = made("Sb2Te3", atoms=5, vacancies=3, max_rattle=0)
    # The middle of the five layers is the atom at the origin.
    has_middle = [
        bool((np.linalg.norm(find_mic(frame.positions, frame.cell)[0], axis=1) < 0.3).any())
        for frame in of_kind(frames, "vacancy")
    ]
    assert [frame.symbols.count("Te") for frame in of_kind(frames, "vacancy")] == [3, 2, 2]
    assert has_middle == [True, False, True]


def test_the_seed_decides_and_asking_for_more_keeps_the_rest():
    def positions(**changes):
        return {frame.positions.tobytes() for frame in made("Cu", dimers=0, **changes)}

    assert positions() < positions(strained=4, rattled=5)
    assert len(positions() & positions(seed=2)) == 1


@pytest.mark.parametrize(
    ("atoms", "recipe", "message"),
    [
        (molecule("H2O", pbc=True), Recipe(), "has no cell"),
        (bulk("Cu"), Recipe(min_distance=3), "2.55 A apart"),
        (bulk("Cu", a=1.2), Recipe(), "Check its units"),
        (bulk("Cu"), Recipe(atoms=1), "cannot have a vacancy"),
        (bulk("Cu"), Recipe(min_distance=2.55, atoms=4), "keeps the minimum distance"),
    ],
)
def test_impossible_requests_name_their_cause(atoms, recipe, message):
    with pytest.raises(InputError, match=message):
        starting_structures(Frame.from_atoms(atoms), recipe)


def test_scaled_cells_keep_their_fractional_positions():
    (frame,) = scaled_cells(Frame.from_atoms(SB2TE3), [0.9])
    assert frame.volume == pytest.approx(0.9 * SB2TE3.get_volume())
    np.testing.assert_allclose(frame.to_atoms().get_scaled_positions(), SB2TE3.get_scaled_positions(), atol=1e-12)


def test_moments_follow_their_atoms():
    # Each element has a moment of its own, so an atom that got another's would show.
    crystal = Frame.from_atoms(SB2TE3)
    crystal = replace(crystal, moments=crystal.numbers - 51.5)
    for frame in [*starting_structures(crystal, Recipe(**FEW)), *scaled_cells(crystal, [0.9])]:
        if frame.info["config_type"] == "dimer":
            assert frame.moments is None
        else:
            np.testing.assert_array_equal(frame.moments, frame.numbers - 51.5)
