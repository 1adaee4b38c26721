"""XYZ as LAMMPS and i-PI write it, and formats that are named but not read."""

import ase.io
import numpy as np
import pytest
from ase import units

from pygnep.formats.extxyz.files import format_extxyz
from pygnep.formats.readers import read_source
from pygnep.formats.reading import ReadOptions
from tests.pygnep.formats.samples import assert_same_frames, edited, parse_extxyz, refusal

LAMMPS = """2
Timestep=5 pbc="T T T" Lattice="5 0 0 0 5 0 0 0 5" Potential_energy=-7.5 Temperature=0 \
Stress="1e4 0 0 0 1e4 0 0 0 1e4" Properties=species:S:1:pos:R:3:forces:R:3
Ar 0 0 0 2 0 0
Kr 3 0 0 -2 0 0
"""
IPI = """2
# CELL(abcABC): 10 11 12 90 90 120 Step: 0 Bead: 0 positions{atomic_unit} cell{angstrom}
O 0 0 0
H 2 0 0
"""


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.xyz", **options):
        (tmp_path / name).write_bytes(content.encode("latin-1"))
        return read_source(tmp_path / name, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    ("name", "energy", "length", "pascals"),
    [("metal", 1, 1, 1e5), ("real", units.kcal / units.mol, 1, 101325), ("electron", units.Ha, units.Bohr, 1)],
)
def test_lammps_writes_the_units_of_its_run(read, name, energy, length, pascals):
    frames = read(LAMMPS * 9, lammps_units=name).frames
    frame = frames[-1]
    assert (frame.energy, frame.forces[0, 0]) == pytest.approx((-7.5 * energy, 2 * energy / length))
    assert (frame.positions[1, 0], frame.cell[0, 0]) == pytest.approx((3 * length, 5 * length))
    assert frame.virial == pytest.approx(1e4 * pascals * units.Pascal * frame.volume * np.eye(3))
    assert_same_frames(parse_extxyz(format_extxyz(frames), "again"), frames)


def test_without_them_no_label_is_read(read, tmp_path):
    reading = read(LAMMPS * 9)
    assert all(frame.energy is frame.forces is frame.virial is None for frame in reading.frames)
    assert "--lammps-units" in reading.remarks()[0]
    assert "--lammps-units" in refusal(lambda: read(LAMMPS, energy_key="Potential_energy"))
    ase.io.write(tmp_path / "saved.xyz", ase.io.read(tmp_path / "a.xyz"))
    assert read_source(tmp_path / "saved.xyz").frames[0].forces is None


def test_the_pressure_of_moving_atoms_is_no_label(read):
    reading = read(edited("Temperature=0", "Temperature=300", text=LAMMPS), lammps_units="metal")
    assert (reading.frames[0].energy, reading.frames[0].virial) == (-7.5, None)
    assert "kinetic" in reading.remarks()[0]


def test_ipi_states_its_cell_and_units_in_the_comment(read):
    atoms = read(IPI * 5).frames[-1].to_atoms()
    assert atoms.cell.cellpar() == pytest.approx([10, 11, 12, 90, 90, 120])
    assert atoms.pbc.all()
    assert atoms.get_distance(0, 1) == pytest.approx(2 * units.Bohr)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("positions{", "velocities{", "holds velocities"),
        (" cell{angstrom}", "", "does not settle"),
        ("abcABC", "GENH", "does not settle"),
        ("atomic_unit", "furlong", "furlong"),
        (IPI.split("\n")[1], "water, in Bohr", "length_unit=bohr"),
    ],
)
def test_units_that_are_left_open_are_refused(read, old, new, cause):
    assert cause in refusal(read, edited(old, new, text=IPI))


@pytest.mark.parametrize(
    ("content", "name", "clues"),
    [
        ("begin\ncomment x\natom 0 0 0 Cu 0 0 0 0 0\nenergy -1\nend\n", "input.data", ["n2p2", "-i runnerdata"]),
        ("\x89HDF\r\n\x1a\n\0\0", "vaspout.h5", ["HDF5", "vasprun.xml"]),
        ("CDF\x02\0\0", "md.nc", ["NetCDF", "ase convert"]),
        ('<?xml version="1.0"?>\n<qes:espresso xmlns="x">', "data.xml", ["Quantum ESPRESSO", "pw.x"]),
        ("TITLE  cell{atomic_unit} positions{atomic_unit}\n", "a.pdb", ["i-PI", "angstrom"]),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_way_out(read, content, name, clues):
    message = refusal(read, content, name)
    assert all(clue in message for clue in clues)
