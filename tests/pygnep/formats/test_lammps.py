import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk

from pygnep.formats.readers import read_source
from pygnep.formats.reading import ReadOptions
from tests.pygnep.formats.samples import assert_same_frames, edited, refusal

DUMP = """ITEM: UNITS
real
ITEM: TIMESTEP
10
ITEM: NUMBER OF ATOMS
2
ITEM: BOX BOUNDS xy xz yz pp pp fs
-1 5 -1
0 4 0
0 6 0
ITEM: ATOMS id type mass xs ys zs fx fy fz c_pe c_s[1] c_s[2] c_s[3] c_s[4] c_s[5] c_s[6]
2 2 15.999 0.5 0.5 0.5 -1 -2 -3 -30 1e4 2e4 3e4 4e4 5e4 6e4
1 1 28.085 0 0 0 1 2 3 -10 0 0 0 0 0 0
"""
NO_UNITS = DUMP.removeprefix("ITEM: UNITS\nreal\n")
KCAL = units.kcal / units.mol


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "file").write_text(text)
        return read_source(tmp_path / "file", ReadOptions(**options))

    return read


def test_a_dump_in_the_units_that_it_states(read):
    reading = read(DUMP + NO_UNITS + NO_UNITS[:-9], energy_key="c_pe", stress_key="c_s")
    _, frame = reading.frames
    assert (frame.symbols, frame.pbc.tolist()) == (["Si", "O"], [True, True, False])
    assert frame.cell.tolist() == [[5, 0, 0], [-1, 4, 0], [0, 0, 6]]
    assert frame.positions[1].tolist() == [2, 2, 3]
    assert frame.energy == pytest.approx(-40 * KCAL)
    assert frame.forces[0] == pytest.approx(np.array([1, 2, 3]) * KCAL)
    assert frame.virial == pytest.approx(-1e4 * np.array([[1, 4, 5], [4, 2, 6], [5, 6, 3]]) * 101325 * units.Pascal)
    assert "frame 3: it is truncated" in reading.remarks()[0]
    assert reading.level_of_theory() == {"engine": "lammps"}


def test_labels_need_their_units(read):
    reading = read(NO_UNITS)
    assert (reading.frames[0].energy, reading.frames[0].forces) == (None, None)
    assert "--lammps-units" in "".join(reading.remarks())
    assert read(NO_UNITS, lammps_units="metal").frames[0].forces[0].tolist() == [1, 2, 3]
    assert "states 'units real'" in refusal(lambda: read(DUMP, lammps_units="metal"))
    assert "'units lj' is not supported" in refusal(read, edited("real", "lj", text=DUMP))


@pytest.mark.parametrize(
    "changes",
    [("mass", "q"), ("15.999", "1", "28.085", "58.8"), ("mass", "element", "15.999", "C", "28.085", "C")],
)
def test_types_are_never_taken_for_elements(read, changes):
    text = edited(*changes, text=DUMP)
    assert "--elements" in refusal(read, text)
    assert read(text, elements="Ga,N").frames[0].symbols == read(text, elements="2=N 1=Ga").frames[0].symbols
    assert read(text, elements="Ga,N").frames[0].symbols == ["Ga", "N"]


def test_an_element_column(read):
    assert read(edited("mass", "element", "15.999", "N", "28.085", "B", text=DUMP)).frames[0].symbols == ["B", "N"]


@pytest.mark.parametrize("style", ["atomic", "charge", "full"])
def test_a_data_file_by_its_masses(tmp_path, read, style):
    atoms = bulk("CoNi", "rocksalt", a=4.2) * (2, 1, 1)
    ase.io.write(tmp_path / "made", atoms, format="lammps-data", masses=True, atom_style=style)
    reading = read((tmp_path / "made").read_text())
    found = reading.frames[0].to_atoms()
    assert list(found.symbols) == list(atoms.symbols)
    assert found.get_all_distances(mic=True) == pytest.approx(atoms.get_all_distances(mic=True))
    assert "states no units" in reading.remarks()[0]
    assert "cannot be read" in refusal(read, (tmp_path / "made").read_text().rstrip().rpartition("\n")[0] + "\n")


def test_real_files(shared_data):
    folder, options = shared_data / "other-codes/lammps", ReadOptions(elements="O,H", lammps_units="metal")
    (data,), dumped = (read_source(folder / name, options).frames for name in ("conf.lmp", "conf.5.dump"))
    assert (len(dumped), data.symbols, dumped[0].energy) == (5, ["O", "H"], None)
    assert dumped[0].cell == pytest.approx(data.cell, abs=1e-6)
    assert dumped[0].positions == pytest.approx(data.positions)
    shifted = read_source(folder / "shift_origin.dump", options).frames[1]
    assert (shifted.positions[1].tolist(), shifted.forces[0, 0]) == ([4, 2.5, 1.5], -1.04083e-17)
    assert "--elements" in refusal(read_source, folder / "conf.waterion.lmp")


DATA = """LAMMPS data file via write_data, units = metal

2 atoms
2 atom types
1 bonds
1 bond types

0 4 xlo xhi
0 5 ylo yhi
0 6 zlo zhi

Atom Type Labels

1 OW
2 Ho

Bond Type Labels

1 OW-Ho

Masses

OW 15.999
Ho 1.008

Atoms # full

2 1 Ho 0.4 1.5 1 1
1 1 OW -0.4 0.5 1 1

Bonds

1 OW-Ho 1 2
"""


def test_a_data_file_with_type_labels(read):
    (frame,) = read(DATA).frames
    assert (frame.symbols, frame.positions[:, 0].tolist()) == (["O", "H"], [0.5, 1.5])
    bare = edited("Masses\n\nOW 15.999\nHo 1.008\n", "", "Ho", "H1", text=DATA)
    assert "--elements" in refusal(read, bare)
    assert read(bare, elements="OW=O").frames[0].symbols == read(bare, elements="O,H").frames[0].symbols == ["O", "H"]


@pytest.mark.parametrize("column", ["typelabel", "type"])
def test_a_dump_with_type_labels(read, column):
    text = edited("id type mass", f"id {column} q", "2 2 15", "2 O_w 15", "1 1 28", "1 Si 28", text=DUMP)
    assert read(text).frames[0].symbols == ["Si", "O"]
    assert "--elements OW=O" in refusal(read, text.replace("O_w", "OW"))
    assert read(text.replace("O_w", "OW"), elements="OW=O").frames[0].symbols == ["Si", "O"]


def test_a_dump_without_types_says_what_to_add(read):
    assert "Dump the column element" in refusal(read, edited("type mass", "mol q", text=DUMP))


def test_a_list_of_elements_in_another_order_is_refused(read):
    assert "insist with --elements 1=O,2=Si" in refusal(lambda: read(DUMP, elements="O,Si"))
    assert read(DUMP, elements="1=O,2=Si").frames[0].symbols == ["O", "Si"]


def test_a_dump_needs_no_last_line_end(read):
    assert_same_frames(read(DUMP.rstrip()).frames, read(DUMP).frames)
