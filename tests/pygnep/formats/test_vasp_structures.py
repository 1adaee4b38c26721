"""POSCAR, XDATCAR and ML_AB."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT

from pygnep.formats.readers import read_source
from pygnep.frames import Frame
from tests.pygnep.formats.samples import CLEAN, assert_same_frames, edited, ml_ab, parse_extxyz, refusal, xdatcar

(LABELLED,) = parse_extxyz(CLEAN, "clean")
BARE = replace(LABELLED, energy=None, forces=None, virial=None)
MOVING = [replace(BARE, positions=BARE.positions + 0.5 * index) for index in range(4)]
POSCAR = """Si2 O
2.0 ! scaled
2.5 0 0
0.25 2 0
0 0.125 3
Si O
2 1
Cartesian
0 0.0625 0.125
0.75 0.6875 0.625
1.375 1.25 1.75
"""


@pytest.fixture
def read(tmp_path):
    def read(name, text):
        (tmp_path / name).write_text(text)
        return read_source(tmp_path / name)

    return read


@pytest.mark.parametrize(
    "changes",
    [
        (),
        ("2.0 ! scaled", "-120"),
        ("2.0 ! scaled", "2 2 2"),
        ("Si O\n", "Si_sv/1a2b3c O/4d5e\n"),
        ("Si O\n2 1", "Si\nSi O\n1 1\n1"),
        ("Si O\n", ""),
        ("Si O\n", "", "Si2 O", "Si4O2 slab"),
        ("Cartesian", "Selective dynamics\nk", "0.125\n", "0.125 T T F Si\n", "1.75\n", "1.75\n\n0 0 0\n"),
        ("1.75\n", "1.75"),
    ],
)
def test_ways_to_write_a_poscar(read, changes):
    assert_same_frames(read("POSCAR", edited(*changes, text=POSCAR)).frames, [BARE])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (("Si O\n", "", "Si2 O", "my cell"), "names no elements"),
        (("Si O\n", "", "Si2 O", "SiO2"), "names no elements"),
        (("2 1", "3"), "2 elements but gives 1 counts"),
        (("2 1", "2 2"), "truncated"),
        (("Si O\n", "Si Xx\n"), "unknown element"),
    ],
)
def test_poscars_that_settle_nothing(read, changes, cause):
    assert cause in refusal(read, "POSCAR", edited(*changes, text=POSCAR))


def test_what_ase_writes(tmp_path):
    images = [bulk("NaCl", "rocksalt", a=5.6) * (2, 1, 1) for _ in range(2)]
    images[1].rattle(0.1, seed=1)
    ase.io.write(tmp_path / "XDATCAR", images, format="vasp-xdatcar")
    ase.io.write(tmp_path / "CONTCAR", images[1], direct=True)
    for name in ("XDATCAR", "CONTCAR"):
        expected = [Frame.from_atoms(atoms) for atoms in ase.io.read(tmp_path / name, ":")]
        assert_same_frames(read_source(tmp_path / name).frames, expected)


@pytest.mark.parametrize("separator", ["Direct configuration={:6d}", "Direct configuration=******", " ", ""])
@pytest.mark.parametrize("variable_cell", [False, True])
def test_separators_and_cells_of_an_xdatcar(read, separator, variable_cell):
    frames = [replace(frame, cell=frame.cell * (1 + variable_cell * index / 8)) for index, frame in enumerate(MOVING)]
    assert_same_frames(read("XDATCAR", xdatcar(frames, variable_cell, separator)).frames, frames, tolerance=1e-7)


def test_symbols_after_the_coordinates_as_pymatgen_writes_them(read):
    text = "\n".join(f"{line} Si" if len(line) == 36 else line for line in xdatcar(MOVING).split("\n"))
    assert text.count(" Si\n") == 12
    assert_same_frames(read("XDATCAR", text).frames, MOVING, tolerance=1e-7)


def test_unwrapped_coordinates_that_touch(read):
    far = [replace(BARE, positions=BARE.positions + np.array([-11, -12, 123]) @ BARE.cell)]
    assert len(xdatcar(far).splitlines()[-1].split()) == 1
    assert_same_frames(read("XDATCAR", xdatcar(far * 2)).frames, far * 2, tolerance=1e-7)


@pytest.mark.parametrize("lost", [3, 20, 37, 111, 120])
def test_a_killed_run_loses_only_its_last_frame(read, lost):
    reading = read("XDATCAR", xdatcar(MOVING)[:-lost])
    assert_same_frames(reading.frames, MOVING[:3], tolerance=1e-7)
    assert "frame 4: the file is truncated" in str(reading.rejected[0])


def test_ml_ab_has_the_sign_and_unit_of_vasps_stress(read):
    atoms = bulk("Cu", a=3.4, cubic=True)
    atoms.set_cell(atoms.cell + np.array([[0, 0.1, 0.2], [0, 0, 0.3], [0, 0, 0]]), scale_atoms=True)
    atoms.rattle(0.05, seed=0)
    atoms.calc = EMT()
    energy, forces, stress = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress(voigt=False)
    xx, yy, zz, yz, zx, xy = -atoms.get_stress() / (0.1 * units.GPa)
    assert xx > 0  # It is compressed.
    text = ml_ab([replace(Frame.from_atoms(atoms), energy=energy, forces=forces, virial=np.eye(3))])
    text = text.partition("XX YY ZZ")[0] + f"XX YY ZZ\n-----\n{xx} {yy} {zz}\n-----\nXY YZ ZX\n-----\n{xy} {yz} {zx}\n"
    reading = read("anything", text)
    (frame,) = reading.frames
    assert frame.energy == energy
    np.testing.assert_allclose(frame.forces, forces, atol=1e-14)
    np.testing.assert_allclose(frame.virial, -stress * atoms.get_volume(), rtol=1e-7)
    assert "does not record convergence" in reading.remarks()[0]
    assert reading.level_of_theory() is None


def test_ml_ab_needs_no_last_line_end_if_its_last_number_is_whole(read):
    assert_same_frames(read("ML_AB", ml_ab([LABELLED])[:-1]).frames, [LABELLED])
    assert not read("ML_AB", ml_ab([LABELLED])[:-2]).frames


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("(kbar)", "(GPa)", "no 'Stress (kbar)'"),
        ("Si 2", "Si 3", "do not add up to 3"),
        ("1.500000000000000E-03\n", "1.500000000000000E-00\n", "ends within an exponent"),
    ],
)
def test_an_ml_ab_configuration_in_doubt_is_left_out(read, old, new, cause):
    reading = read("ML_AB", ml_ab([LABELLED] * 2).replace(old, new, 1))
    assert_same_frames(reading.frames, [LABELLED])
    assert cause in str(reading.rejected[0])


@pytest.mark.parametrize("name", ["melt.vasp", "POSCAR_md", "melt.txt"])
def test_an_xdatcar_is_whole_under_any_name(tmp_path, name):
    (tmp_path / name).write_text(xdatcar(MOVING))
    assert_same_frames(read_source(tmp_path / name).frames, MOVING, tolerance=1e-6)


@pytest.mark.parametrize("between", ["", "\n" + " 0.0 0.0 0.0\n" * 3])
def test_joined_poscars_give_a_frame_each(tmp_path, between):
    (tmp_path / "POSCAR").write_text("".join(xdatcar([frame], separator="Direct") + between for frame in MOVING))
    assert_same_frames(read_source(tmp_path / "POSCAR").frames, MOVING, tolerance=1e-6)
