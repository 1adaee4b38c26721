import json

import pytest
from click.testing import CliRunner

from pygnep.cli import main
from pygnep.formats.extxyz.files import read_extxyz
from tests.pygnep.formats.samples import (
    CLEAN,
    VIRIAL,
    assert_same_frames,
    copy_run,
    edited,
    outcar,
    parse_extxyz,
    vasprun,
)

FRAMES = parse_extxyz(CLEAN, "clean")


@pytest.fixture
def pygnep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(arguments, files=None):
        for name, text in (files or {}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return CliRunner().invoke(main, arguments.split(), catch_exceptions=False)

    return run


def test_convert_a_tree_of_runs_leaves_out_the_failed_one(pygnep):
    files = {"runs/a/vasprun.xml": vasprun(FRAMES), "runs/a/OUTCAR": outcar(FRAMES), "runs/c/OUTCAR": outcar(FRAMES)}
    result = pygnep("convert runs runs/a/OUTCAR -o train.xyz", files | {"runs/b/OUTCAR": outcar(FRAMES, [20])})
    assert result.stdout == "Wrote train.xyz: 2 frames of O-Si, 2 with an energy, 2 with forces, 2 with a virial.\n"
    assert "Left out: runs/b/OUTCAR, ionic step 1: the SCF did not converge" in result.stderr
    assert_same_frames(read_extxyz("train.xyz"), FRAMES * 2, tolerance=1e-5)


def test_convert_passes_on_its_options(pygnep):
    loose = edited(
        "energy", "E", VIRIAL, 'S="16.02176634 32.04353268 -48.06529902 8.01088317 1.602176634 -3.204353268"'
    )
    options = "--energy-key e --stress-key S --stress-unit gpa --stress-positive compression --tensor-order vasp"
    assert pygnep(f"convert in.xyz -o out.xyz {options}", {"in.xyz": loose}).exit_code == 0
    assert_same_frames(read_extxyz("out.xyz"), FRAMES, tolerance=1e-9)


def test_different_levels_are_joined_only_on_request(pygnep, tmp_path):
    copy_run("point", tmp_path)
    result = pygnep("convert a.xml b.xml -o out.xyz", {"a.xml": vasprun(FRAMES), "b.xml": vasprun(FRAMES, encut=600)})
    assert "a.xml and b.xml are at different levels of theory (encut: 400.0 and 600.0)" in result.stderr
    assert "engine: vasp and cp2k" in pygnep("convert a.xml point -o out.xyz").stderr
    assert not (tmp_path / "out.xyz").exists()
    assert pygnep("convert a.xml b.xml point -o out.xyz --allow-mixed-levels").exit_code == 0
    assert len(read_extxyz("out.xyz")) == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in.xyz missing.xyz -o old.xyz", "missing.xyz: No such file"),
        ("OUTCAR -o old.xyz", "did not converge"),
        ("in.xyz old.xyz -o old.xyz", "one of the inputs"),
        ("in.xyz -o nowhere/out.xyz", "nowhere/out.xyz: No such file"),
        ("empty -o old.xyz", "no VASP or CP2K run"),
    ],
)
def test_a_failed_convert_loses_nothing(pygnep, tmp_path, arguments, cause):
    files = {"in.xyz": CLEAN, "old.xyz": CLEAN, "OUTCAR": outcar(FRAMES, [20]), "empty/notes": "text"}
    result = pygnep(f"convert {arguments}", files)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert (tmp_path / "old.xyz").read_text() == CLEAN


def test_inspect_as_json_and_as_text(pygnep):
    files = {"train.xyz": CLEAN + "2\nenergy=-1\nH 0 0 0\nH 0 0 0.74\n", "test.xyz": CLEAN}
    report = json.loads(pygnep("inspect train.xyz --json", files).stdout)
    expected = {"frames": 2, "atoms": 5, "elements": ["H", "O", "Si"], "energies": 2, "forces": 1, "virials": 1}
    assert report.items() >= (expected | {"shared_with_test": 1, "format_version": 1}).items()
    text = pygnep("inspect train.xyz").stdout
    assert "in 1 of 2 frames, pressure 0.00 to 0.00 GPa" in text.replace("-0.00", "0.00")
    assert "Warning: In frame 2, the forces are missing" in text
    assert json.loads(pygnep("inspect test.xyz --json").stdout)["shared_with_test"] is None
    assert json.loads(pygnep("inspect test.xyz --test train.xyz --json").stdout)["shared_with_test"] == 1
