"""Keys that change what a frame's numbers mean: units, and weights of 0."""

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

from pygnep.formats.extxyz.files import format_extxyz
from pygnep.formats.readers import read_source
from pygnep.formats.reading import ReadOptions
from tests.pygnep.formats.samples import CLEAN, STRESS, VIRIAL, assert_same_frames, edited, parse_extxyz, refusal

KCAL, KJ = units.kcal / units.mol, units.kJ / units.mol


def with_keys(keys, tensor=STRESS):
    return parse_extxyz(edited(VIRIAL, f"{tensor} {keys}"), "a.xyz")[0]


@pytest.mark.parametrize(
    ("keys", "energy", "force", "stress", "length"),
    [
        ("energy_unit=Hartree force_unit=Ha/Bohr stress_unit=GPa", units.Ha, units.Ha / units.Bohr, units.GPa, 1),
        ('Energy_Units=kcal/mol forces_units="kcal/(mol*Å)" unit_stress=kbar', KCAL, KCAL, units.GPa / 10, 1),
        ("energy_unit=Ry length_unit=bohr", units.Ry, units.Ry / units.Bohr, units.Ry / units.Bohr**3, units.Bohr),
        ('units="energy: kJ/mol, forces: kJ/mol/nm, stress: bar"', KJ, KJ / 10, units.bar, 1),
        ('REF_energy_unit=meV force_unit="meV A^-1" stress_unit=meV/A^3', 1e-3, 1e-3, 1e-3, 1),
        ("stress_unit=GPa", 1, 1, units.GPa, 1),
        ('units="eV, Angstrom" unit_cell=conventional formula_units=4 time_unit=fs', 1, 1, 1, 1),
    ],
)
def test_stated_units_are_converted_once(keys, energy, force, stress, length):
    plain, frame = with_keys(""), with_keys(keys)
    assert frame.energy == pytest.approx(plain.energy * energy, rel=1e-6)
    assert frame.forces == pytest.approx(plain.forces * force, rel=1e-6)
    assert frame.virial == pytest.approx(plain.virial * stress * length**3, rel=1e-6)
    assert frame.positions == pytest.approx(plain.positions * length, rel=1e-6)
    assert_same_frames(parse_extxyz(format_extxyz([frame]), "again"), [frame])


def test_a_virial_is_in_the_unit_of_energy():
    frame = with_keys("energy_unit=Ry force_unit=eV/A", VIRIAL)
    assert frame.virial[0, 0] == pytest.approx(12 * units.Ry, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("energy_unit=calories", "no unit that is known"),
        ("energy_unit=eV/atom", "no unit that is known"),
        ("force_unit=eV", "no unit that is known"),
        ("units=lj", "no unit that is known"),
        ("energy_unit=Ha", "the unit of the stress"),
        ("energy_unit=Ha stress_unit=GPa", "the unit of the forces"),
        ("force_unit=Ha/bohr", "the unit of the energy"),
        ("energy_unit=Ha units=metal", "contradicts"),
    ],
)
def test_a_unit_that_is_unknown_or_left_open_is_refused(keys, cause):
    assert cause in refusal(with_keys, keys)


def test_a_stress_unit_in_the_file_and_as_an_option(tmp_path):
    (tmp_path / "a.xyz").write_text(edited(VIRIAL, f"{STRESS} stress_unit=GPa"))
    (frame,) = read_source(tmp_path / "a.xyz", ReadOptions(stress_unit="GPa")).frames
    assert frame.virial[0, 0] == pytest.approx(12 * units.GPa, rel=1e-6)
    assert "another unit" in refusal(read_source, tmp_path / "a.xyz", ReadOptions(stress_unit="kbar"))


@pytest.mark.parametrize(
    ("keys", "missing"),
    [
        ("config_energy_weight=0", {"energy"}),
        ("config_forces_weight=0.0 config_energy_weight=5", {"forces"}),
        ("config_stress_weight=0", {"virial"}),
        ("config_virials_weight=0", set()),
        ("config_weight=0", {"energy", "forces", "virial"}),
    ],
)
def test_a_weight_of_zero_marks_a_placeholder(keys, missing):
    frame = with_keys(keys)
    assert {label for label in ("energy", "forces", "virial") if getattr(frame, label) is None} == missing
    assert "weight=0" not in format_extxyz([frame])


def test_the_same_keys_hold_in_a_trajectory(tmp_path):
    atoms = bulk("Cu")
    atoms.info = {"REF_energy": -2.0, "energy_unit": "Ry", "REF_stress": np.zeros(6), "config_stress_weight": 0.0}
    ase.io.write(tmp_path / "a.traj", atoms)
    (frame,) = read_source(tmp_path / "a.traj").frames
    assert (frame.energy, frame.virial) == (pytest.approx(-2 * units.Ry), None)


def test_a_stale_key_is_not_written_beside_new_labels():
    (frame,) = parse_extxyz(CLEAN, "a.xyz")
    frame.info.update(energy_unit="Hartree", config_forces_weight="0")
    assert format_extxyz([frame]) == format_extxyz(parse_extxyz(CLEAN, "a.xyz"))


def test_a_label_that_an_option_names_has_the_unit_of_its_own_key(tmp_path):
    text = edited("energy=", "pbe_unit=Hartree pbe_f_units=Ha/Bohr pbe=", ":forces:", ":pbe_f:", VIRIAL, "")
    (tmp_path / "a.xyz").write_text(text)
    (frame,) = read_source(tmp_path / "a.xyz", ReadOptions(energy_key="pbe", forces_key="pbe_f")).frames
    assert (frame.energy, frame.forces[0, 0]) == pytest.approx((-12.5 * units.Ha, 0.5 * units.Ha / units.Bohr))
    assert frame.info == {}


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.db", "a.json"])
def test_the_free_energy_is_the_label(tmp_path, name):
    images = [bulk("Cu", cubic=True) for _ in range(9)]
    for index, atoms in enumerate(images):
        atoms.calc = SinglePointCalculator(atoms, energy=-index, free_energy=-index - 0.25, forces=np.zeros((4, 3)))
    ase.io.write(tmp_path / name, images)
    reading = read_source(tmp_path / name)
    assert ([frame.energy for frame in reading.frames], reading.remarks()) == ([-i - 0.25 for i in range(9)], [])
    assert read_source(tmp_path / name, ReadOptions(energy_key="energy")).frames[8].energy == -8


def test_a_free_energy_of_another_calculation_is_refused():
    assert parse_extxyz(edited("energy=", "REF_free_energy=-12.6 REF_energy=") * 9, "a")[8].energy == -12.6
    for keys in ("free_energy={} REF_energy=", "free_energy={} energy="):
        same, other = (edited("energy=", keys.format(free)) for free in (-12.5, -12.6 if "REF" in keys else -30))
        assert "frame 9 (line 41): " in refusal(parse_extxyz, same * 8 + other, "a")


@pytest.mark.parametrize("name", ["a.xyz", "a.traj"])
def test_the_force_on_a_lone_atom_is_zero(tmp_path, name):
    images = [*(bulk("Cu") for _ in range(9)), bulk("Cu", cubic=True)]
    for atoms in images:
        atoms.calc = SinglePointCalculator(atoms, energy=-1.0)
    ase.io.write(tmp_path / name, [*images, bulk("Cu")])
    *lone, crystal, unlabelled = read_source(tmp_path / name).frames
    assert [frame.forces.tolist() for frame in lone] == [[[0, 0, 0]]] * 9
    assert crystal.forces is unlabelled.forces is None
