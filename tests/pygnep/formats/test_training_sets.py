"""The training sets of other programs: DeePMD, MTP and the old GPUMD."""

import pickle
import sys
from dataclasses import replace

import dpdata
import numpy as np
import pytest
from ase.calculators.emt import EMT

from pygnep.formats.readers import files_behind, read_frames, read_source
from pygnep.formats.reading import ReadOptions
from tests.builders import emt_frames
from tests.pygnep.formats.samples import assert_same_frames, edited, refusal

CFG = """BEGIN_CFG
 Size
    2
 Supercell
    4 0 0
    1 5 0
    0 0 6
 AtomData:  id type direct_x direct_y direct_z fx fy fz
    1 1 0 0 0 0.1 0.2 0.3
    2 0 0.5 0.5 0.5 -0.1 -0.2 -0.3
 Energy
    -7.5  # from DFT
 PlusStress:  xx yy zz yz xz xy
    1 2 3 4 5 6
 Feature   EFS_by  VASP
END_CFG
"""
TRAIN_IN = """1
2 1 2.5
-7.5 1 2 3 6 4 5
4 0 0 1 5 0 0 0 6
1 0 0 0 0.1 0.2 0.3
0 2.5 2.5 3 -0.1 -0.2 -0.3
"""


@pytest.fixture
def read(tmp_path):
    def read(text, elements="Si,O"):
        (tmp_path / "file").write_text(text)
        return read_source(tmp_path / "file", ReadOptions(elements=elements))

    return read


@pytest.mark.parametrize(
    "text", [CFG, edited("yz xz xy", "xy yz zx", "4 5 6", "6 4 5", "Energy\n", "Energy", text=CFG), TRAIN_IN]
)
def test_energy_forces_and_virial(read, text):
    reading = read(text)
    (frame,) = reading.frames
    assert (frame.symbols, frame.energy, frame.weight) == (["O", "Si"], -7.5, 2.5 if text == TRAIN_IN else 1)
    assert (frame.positions[1].tolist(), frame.forces[0].tolist()) == ([2.5, 2.5, 3], [0.1, 0.2, 0.3])
    assert frame.virial.tolist() == [[1, 6, 5], [6, 2, 4], [5, 4, 3]]
    assert "does not record convergence" in reading.remarks()[0]
    assert "--elements" in refusal(read, text, None)
    assert "atom type 1" in refusal(read, text, "Si")


def test_a_cfg_stress_of_unknown_sign_is_not_read(read):
    reading = read(edited("PlusStress", "Stress", text=CFG))
    assert reading.frames[0].virial is None
    assert "rename it PlusStress" in reading.remarks()[0]


def test_a_cfg_with_a_wrong_size(read):
    assert "for each of 3 atoms" in refusal(read, edited("    2\n", "    3\n", text=CFG))


def test_xyz_with_numbers_for_a_comment_is_no_train_in(read):
    assert read("1\n5 0\nH 0 0 0\n").frames[0].symbols == ["H"]


def test_the_virial_of_the_old_train_in_is_that_of_its_potential(shared_data):
    for frame in read_frames(shared_data / "field-cases/old-train-in/train.in")[:2]:
        atoms = frame.to_atoms()
        atoms.calc = EMT()
        assert frame.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-6)
        assert frame.forces == pytest.approx(atoms.get_forces(), abs=1e-6)
        assert frame.virial == pytest.approx(-frame.volume * atoms.get_stress(voigt=False), abs=1e-5)


@pytest.fixture
def system():
    """Labelled by EMT, and converted by dpdata from ASE's stress."""
    frames = emt_frames(3, seed=3, repeat=(1, 1, 1))
    labelled = dpdata.LabeledSystem()
    for frame in frames:
        atoms = replace(frame, numbers=np.array([29, 29, 79, 79])).to_atoms()
        atoms.calc = EMT()
        labelled.append(dpdata.LabeledSystem(atoms, fmt="ase/structure"))
    return labelled


@pytest.mark.parametrize("layout", ["npy", "raw", "npy/mixed"])
def test_deepmd_folders(tmp_path, system, layout):
    dpdata.MultiSystems(system).to(f"deepmd/{layout}", str(tmp_path / "data"), set_size=2, prec=np.float64)
    reading = read_source(tmp_path)
    assert [frame.symbols.count("Au") for frame in reading.frames] == [2, 2, 2]
    for frame in reading.frames:
        atoms = frame.to_atoms()
        atoms.calc = EMT()
        assert frame.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-5)
        assert frame.forces == pytest.approx(atoms.get_forces(), abs=1e-4)
        assert frame.virial == pytest.approx(-frame.volume * atoms.get_stress(voigt=False), abs=1e-4)
    assert "does not record convergence" in reading.remarks()[0]
    for path in set(filter(lambda path: path.is_file(), tmp_path.rglob("*"))) - files_behind(tmp_path):
        path.unlink()
    assert_same_frames(read_frames(tmp_path), reading.frames)


def test_deepmd_folders_that_cannot_be_trusted(tmp_path, system, monkeypatch):
    system.to("deepmd/npy", str(tmp_path), set_size=2)
    (tmp_path / "type_map.raw").unlink()
    assert "--elements" in refusal(read_source, tmp_path)
    assert read_source(tmp_path, ReadOptions(elements="Cu,Au")).frames[0].symbols == ["Cu", "Cu", "Au", "Au"]
    (tmp_path / "set.000/virial.npy").unlink()
    assert "set.000 lacks an array" in refusal(read_source, tmp_path)
    (tmp_path / "set.000/virial.npy").write_bytes(pickle.dumps([1]))
    assert "pickle is never opened" in refusal(read_source, tmp_path)
    np.save(tmp_path / "set.000/virial.npy", np.array([{}, {}]), allow_pickle=True)
    assert "Python objects" in refusal(read_source, tmp_path)
    monkeypatch.setitem(sys.modules, "dpdata", None)
    assert "aiida-gnep[dpdata]" in refusal(read_source, tmp_path)


def test_the_labels_of_a_potential_in_a_cfg_are_not_read(read):
    reading = read(edited("VASP", "MultiMTP", text=CFG))
    assert reading.frames[0].energy is reading.frames[0].forces is None
    assert "EFS_by" in reading.remarks()[0]


def test_deepmd_kinds_and_a_cut_raw_file(tmp_path):
    files = {"type": "0 2 1", "box": "4 0 0 0 4 0 0 0 4", "coord": " ".join(f"{x / 3:.18e}" for x in range(9))}
    for name, text in files.items():
        (tmp_path / f"{name}.raw").write_text(text)

    def symbols(names, elements=None):
        (tmp_path / "type_map.raw").write_text(names.replace(" ", "\n"))
        return read_frames(tmp_path, ReadOptions(elements=elements))[0].symbols

    assert symbols("Fe1 O Fe_down") == symbols("A B C", "Fe,O,Fe") == symbols("A O B", "A=Fe,B=Fe") == ["Fe", "Fe", "O"]
    assert "atom type A, OW is" in refusal(symbols, "A OW Fe")
    (tmp_path / "coord.raw").write_text(files["coord"][:-4])
    assert "truncated within the number" in refusal(symbols, "Fe O Fe")
