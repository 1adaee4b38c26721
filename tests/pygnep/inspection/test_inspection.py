from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from scipy.spatial.transform import Rotation

from pygnep.frames import Frame
from pygnep.inspection.summary import inspect_frames
from pygnep.structures.starting import Recipe, starting_structures
from tests.builders import emt_frames, label_with


@pytest.fixture(scope="module")
def frames():
    return emt_frames(20, seed=3, rattle=0.1)


def warned(frames, test=None):
    return {warning["kind"]: warning["frames"] for warning in inspect_frames(frames, test)["warnings"]}


def test_sound_data_gives_its_figures_and_no_warning(frames):
    report = inspect_frames([*frames, replace(label_with(EMT(), bulk("Cu", a=3.6)), virial=None)])
    assert report["warnings"] == []
    assert [report[key] for key in ("frames", "atoms", "energies", "forces", "virials")] == [21, 161, 21, 21, 20]
    assert (report["elements"], report["atoms_per_frame"]) == (["Cu", "Au"], [1, 8])
    shortest = min(frame.to_atoms().get_all_distances(mic=True)[np.triu_indices(8, 1)].min() for frame in frames)
    assert min(report["shortest_distances"].values()) == pytest.approx(shortest, abs=1e-4)


def test_copies_are_found_reordered_wrapped_rounded_and_turned(frames):
    first, turn = frames[0], Rotation.random(random_state=1).as_matrix()
    order = np.random.default_rng(0).permutation(8)
    moved = (first.positions + np.arange(8)[:, None] * first.cell[0])[order].round(4)
    shuffled = replace(first, numbers=first.numbers[order], positions=moved, energy=first.energy + 0.2)
    turned = replace(frames[1], cell=frames[1].cell @ turn, positions=frames[1].positions @ turn + 0.3)
    assert warned([*frames, shuffled, turned]) == {"duplicates": [21, 22], "conflicting_duplicates": [21]}
    assert warned(frames, test=[turned, shuffled]) == {"shared_with_test": [1, 2]}


def test_small_displacements_and_swapped_elements_are_no_copies():
    crystal, water = Frame.from_atoms(bulk("NaCl", "rocksalt", a=5.6, cubic=True)), Frame.from_atoms(molecule("H2O"))
    nudged = replace(crystal, positions=crystal.positions + np.eye(8, 3) * 0.005)
    swapped = replace(crystal, numbers=crystal.numbers[[1, 0, 2, 3, 4, 5, 6, 7]])
    bent = replace(water, positions=water.positions * [1, 1, 1.01])
    assert warned([replace(f, energy=0.0) for f in (crystal, nudged, water, bent, water)])["duplicates"] == [5]
    assert "duplicates" not in warned([crystal, swapped])


def pushed_together(frame):
    return replace(frame, positions=np.vstack([frame.positions[1] + 0.5, frame.positions[1:]]))


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        ("missing_energy", lambda frame: replace(frame, energy=None)),
        ("missing_forces", lambda frame: replace(frame, forces=None)),
        ("close_pairs", pushed_together),
        ("energy_outliers", lambda frame: replace(frame, energy=frame.energy - 20)),
        ("force_outliers", lambda frame: replace(frame, forces=frame.forces * 200)),
        ("stress_outliers", lambda frame: replace(frame, virial=frame.virial * 1602)),
        ("zeroed_forces", lambda frame: replace(frame, forces=frame.forces * (np.arange(8) > 2)[:, None])),
        ("net_force", lambda frame: replace(frame, forces=frame.forces + 0.1)),
        ("asymmetric_virial", lambda frame: replace(frame, virial=frame.virial + np.triu(np.full((3, 3), 5), 1))),
    ],
)
def test_one_spoilt_frame_is_named(frames, kind, spoil):
    assert warned([*frames[:4], spoil(frames[4]), *frames[5:]]) == {kind: [5]}


@pytest.mark.parametrize(
    ("factor", "kinds", "words"),
    [
        (-1, {"stress_sign"}, "the wrong sign"),
        (160.2, {"stress_unit"}, "a stress in GPa,"),
        (-1602, {"stress_sign", "stress_unit"}, "a stress in kbar,"),
        (1 / 110, {"stress_unit"}, "for the whole cell"),
    ],
)
def test_stress_in_the_wrong_sign_or_unit(frames, factor, kinds, words):
    warnings = inspect_frames([replace(frame, virial=frame.virial * factor) for frame in frames])["warnings"]
    assert {warning["kind"] for warning in warnings} == kinds
    assert words in warnings[-1]["message"]


def test_an_absurd_stress_is_noticed_in_a_single_frame(frames):
    assert warned([replace(frames[0], virial=frames[0].virial * 1602)]) == {"stress_unit": [1]}


def test_structures_that_were_made_to_be_extreme_are_no_outliers_unless_their_labels_are_absurd():
    def labelled(frame, shift=0.0):
        atoms = frame.to_atoms()
        atoms.calc = EMT()
        return replace(frame, energy=atoms.get_potential_energy() + shift * len(frame), forces=atoms.get_forces())

    def warnings(frames):
        return {each["kind"]: each["message"] for each in inspect_frames(frames, by_name=True)["warnings"]}

    recipe = Recipe(atoms=16, strained=12, rattled=4, max_rattle=0.1, surfaces=0, vacancies=0, dimers=0, dense=2)
    *usual, dense = map(labelled, starting_structures(Frame.from_atoms(bulk("Al"), "al.cif, frame 1"), recipe))
    assert warnings([*usual, dense]) == {}
    assert warnings([*usual, replace(dense, origin="mine.xyz, frame 7 (line 91)")])["energy_outliers"].startswith(
        "In mine.xyz, frame 7, the energy"
    )
    for shift in (20, dense.energy / -len(dense) - 1):
        assert "In dense structure 2 from al.cif, " in warnings([*usual, labelled(dense, shift)])["energy_outliers"]
    explored = replace(labelled(usual[1], 9), origin="", info={"round": "2", "run": "structure 1 at 600 K"})
    assert "In round 2, structure 1 at 600 K, the" in warnings([*usual[2:], explored])["energy_outliers"]
