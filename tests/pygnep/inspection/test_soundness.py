"""Labels that are provably wrong are refused, the printed command mends them, and sound data passes."""

import shlex
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from click.testing import CliRunner

from pygnep.cli import main
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.readers import read_frames, read_sources
from pygnep.inspection.soundness import Source, faults_in, sources_in
from tests.builders import emt_frames, label_with, random_frame

OPEN = np.zeros(3, bool)
SETS = ("si-mlearn", "si-gap18-diamond", "gete", "mosi2n4", "cspbi3", "carbon")


@pytest.fixture(scope="module")
def frames():
    return emt_frames(32, seed=3, rattle=0.2)


@pytest.fixture
def folder(tmp_path):
    (path := tmp_path / "my data's").mkdir()
    (path / "gnep.in").write_text("cutoff 4 4\nn_max 1 1\nbasis_size 2 2\nneuron 2\nepoch 0\n")
    return path


def pygnep(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def mended_as_told(refusal):
    """Runs the command that the refusal prints, and gives the frames that it writes."""
    assert refusal.exit_code == 2, refusal.output
    (command,) = (shlex.split(line) for line in refusal.output.splitlines() if line.startswith("  pygnep convert"))
    assert pygnep(*command[1:]).exit_code == 0
    return read_frames(command[command.index("-o") + 1])


def kinds(*parts):
    sources = [Source(f"part {number}", part) for number, part in enumerate(parts)]
    return {(fault.source.name, kind) for fault in faults_in(sources) for kind in fault.problems}


def shifted(frames, shift):
    return [replace(frame, energy=frame.energy + shift * len(frame)) for frame in frames]


def assert_same_labels(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert one.pbc.all() and one.energy == pytest.approx(other.energy, rel=1e-4)
        assert one.forces == pytest.approx(other.forces, rel=1e-4, abs=1e-6)
        assert one.virial == pytest.approx(other.virial, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda f: {"virial": -f.virial}, "--stress-positive compression"),
        (lambda f: {"virial": 160.21766 * f.virial}, "--stress-unit GPa"),
        (lambda f: {"virial": -1602.1766 * f.virial}, "--stress-unit kbar --stress-positive compression"),
        (lambda f: {"virial": -f.virial / f.volume}, "a stress under the name of the virial"),
        (lambda f: {"virial": -f.virial * f.volume}, "a virial under the name of the stress"),
        (lambda f: {"forces": -f.forces}, "the forces have the wrong sign"),
        (lambda f: {"forces": f.forces / 51.42207}, "Hartree/Bohr"),
        (lambda f: {"energy": f.energy / 27.21139}, "in Hartree"),
        (lambda f: {"pbc": OPEN}, "--periodic"),
        (lambda f: {"pbc": np.array([True, True, False])}, "--periodic"),
        (lambda f: {"pbc": OPEN, "virial": -f.virial, "forces": -f.forces}, "--periodic"),
    ],
)
def test_training_refuses_and_the_printed_command_mends(folder, frames, spoil, words):
    write_extxyz(folder / "train.xyz", [replace(frame, **spoil(frame)) for frame in frames])
    refusal = pygnep("train", folder)
    assert_same_labels(mended_as_told(refusal), frames)
    assert words in refusal.output and not (folder / "nep.txt").exists()


@pytest.mark.parametrize("split", ["validation", "test"])
def test_a_held_out_file_from_ase_with_the_stress_of_an_outcar(folder, frames, split):
    def with_outcar_stress(frame):
        atoms, kbar = frame.to_atoms(), 1602.1766 * frame.virial / frame.volume
        atoms.calc = SinglePointCalculator(atoms, energy=frame.energy, forces=frame.forces)
        atoms.info["stress"] = kbar[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]
        return atoms

    write_extxyz(folder / "train.xyz", frames[:16])
    write(folder / f"{split}.xyz", list(map(with_outcar_stress, frames[16:])))
    refusal = pygnep("train", folder)
    assert_same_labels(mended_as_told(refusal), frames[16:])
    assert "--reorder-shear" in refusal.output


@pytest.mark.parametrize("factor", [-1, 160.21766, -1602.1766])
def test_the_stress_of_perfect_crystals_is_tested_against_their_energies(folder, factor):
    scan = [label_with(EMT(), bulk("Cu", a=a, cubic=True)) for a in np.linspace(3.5, 3.7, 7)]
    assert kinds(scan) == set()
    write_extxyz(folder / "train.xyz", [replace(frame, virial=factor * frame.virial) for frame in scan])
    assert_same_labels(mended_as_told(pygnep("train", folder)), scan)


def test_a_stress_that_is_not_fitted_is_not_judged(folder, frames):
    write_extxyz(folder / "train.xyz", [replace(frame, virial=-frame.virial) for frame in frames])
    (folder / "gnep.in").write_text((folder / "gnep.in").read_text() + "lambda_v 0\n")
    assert pygnep("train", folder).exit_code == 0


def test_one_bad_file_is_named_and_is_not_joined(folder, frames):
    flipped = [replace(frame, virial=-frame.virial) for frame in frames[24:]]
    write_extxyz(folder / "good.xyz", frames[:24])
    write_extxyz(folder / "bad.xyz", flipped)
    refusal = pygnep("convert", folder / "good.xyz", folder / "bad.xyz", "-o", folder / "train.xyz")
    assert_same_labels(mended_as_told(refusal), frames[24:])
    assert not (folder / "train.xyz").exists()
    (fault,) = faults_in([Source("joined", [*frames[:24], *flipped], folder / "joined.xyz")])
    assert "frames 25 to 32" in str(fault) and "pygnep convert" not in str(fault)


@pytest.mark.parametrize("shifts", [{"Cu": 0.3, "Au": 0.3}, {"Cu": -1310.0, "Au": -903.0}, {"Cu": 0.5, "Au": -0.5}])
def test_another_zero_of_energy_is_refused_and_measured(folder, frames, shifts):
    write_extxyz(folder / "train.xyz", frames[:20])
    test = [replace(f, energy=f.energy + sum(shifts[symbol] for symbol in f.symbols)) for f in frames[20:]]
    write_extxyz(folder / "test.xyz", test)
    assert "zeros of energy differ" in pygnep("inspect", folder / "train.xyz").output
    mended = mended_as_told(pygnep("train", folder))
    assert [f.energy / len(f) for f in mended] == pytest.approx([f.energy / len(f) for f in frames[20:]], abs=0.03)


def test_two_zeros_are_found_in_one_file_and_among_the_files_of_a_stored_set(frames):
    joined = [*frames[:20], *shifted(frames[20:], 0.3)]
    (fault,) = faults_in([Source("joined", joined)])
    assert "from about frame 21 to 32" in str(fault)
    named = [replace(f, origin=f"train.xyz, frame {index % 20 + 1} (line 1)") for index, f in enumerate(joined)]
    assert [len(source.frames) for source in sources_in(named, "the set")] == [20, 12]
    assert kinds(frames[:10], frames[10:20], joined[20:]) == {("part 2", "energy_offset")}


def test_other_phases_and_compositions_are_no_offset():
    def crystals(symbol, structure, seed, **size):
        cells = [bulk(symbol, structure, cubic=True, **size) * 2 for _ in range(10)]
        for number, atoms in enumerate(cells):
            atoms.rattle(0.03, seed=seed + number)
        return [label_with(EMT(), atoms) for atoms in cells]

    copper = crystals("Cu", "fcc", 0)
    disordered = [label_with(EMT(), random_frame(["Cu"], seed, atoms=16).to_atoms()) for seed in range(10)]
    assert np.mean([f.energy / len(f) for f in disordered]) > 0.5 > copper[0].energy / 32
    assert kinds(copper, disordered, crystals("Cu", "sc", 20, a=2.4), shifted(crystals("Au", "fcc", 40), -3)) == set()
    assert kinds([*copper, *disordered]) == set()
    assert kinds(copper, shifted(disordered, -1310)) == {("part 1", "energy_offset")}


def test_clusters_in_tight_boxes_are_no_crystals(frames):
    def cluster(frame):
        atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, calculator=EMT())
        return replace(frame, pbc=OPEN, energy=atoms.get_potential_energy(), forces=atoms.get_forces(), virial=None)

    assert kinds(list(map(cluster, frames))) == set()
    assert kinds([*frames[1:], replace(frames[0], pbc=OPEN)]) == {("part 0", "open_crystal")}


def test_the_zeroed_forces_of_fixed_atoms_are_refused(frames):
    fixed = replace(frames[0], forces=frames[0].forces * (np.arange(8) > 2)[:, None])
    assert kinds([fixed, *frames[1:]]) == {("part 0", "zeroed_forces")}


@pytest.mark.parametrize(
    "option", ["--scale-forces=0", "--scale-virial=2*cell", "--shift-energy=Xx=1", "--shift-energy=0,3"]
)
def test_a_correction_that_makes_no_sense_writes_nothing(folder, frames, option):
    write_extxyz(folder / "a.xyz", frames[:1])
    result = pygnep("convert", folder / "a.xyz", "-o", folder / "b.xyz", option)
    assert result.exit_code == 2 and "Write it" in result.output and not (folder / "b.xyz").exists()


def test_the_example_passes():
    folder = Path(__file__).parents[3] / "examples" / "sbte"
    assert kinds(*(read_frames(folder / name) for name in ("train.xyz", "test.xyz", "eos_Sb2Te.xyz"))) == set()


@pytest.mark.parametrize("name", SETS)
def test_real_sets_and_their_coldest_and_hottest_frames_pass_but_not_with_an_offset(shared_data, name):
    train, test = (read_frames(shared_data / "sets" / name / file) for file in ("train.xyz", "test.xyz"))
    by_force = sorted(train, key=lambda frame: frame.forces.std())
    assert kinds(train, test) == kinds(by_force[:12], by_force[-12:]) == set()
    assert kinds(train, shifted(test, 0.3)) == {("part 1", "energy_offset")}


@pytest.mark.parametrize("name", ["si-expansion", "si-conductivity", "nacl"])
def test_phonon_data_passes(shared_data, tmp_path, name):
    with tarfile.open(next((shared_data / "thermal" / name).glob("vasprun_xmls.*"))) as archive:
        archive.extractall(tmp_path, filter="data")
    frames = read_sources(sorted(path for path in tmp_path.rglob("vasprun*xml*") if path.is_file())[:20])[0].frames
    assert kinds(frames) == kinds(frames[:5], frames[5:]) == set()
