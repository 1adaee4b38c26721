"""Every way of using a potential says where it has left the training data. EMT gives the true errors."""

import copy
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.io import read, write

from pygnep import Frame, GnepError, NEPCalculator, read_frames
from pygnep.extrapolation import RANGE_FILE, format_range

PREDICT = "predict nep.txt frames.xyz -o out.xyz"
pytestmark = pytest.mark.slow


def rattled(width, repeat=2, seed=1):
    atoms = bulk("Cu", a=3.6, cubic=True) * repeat
    atoms.rattle(width, seed=seed)
    return atoms


def with_interstitial():
    atoms = rattled(0.05, repeat=6)
    atoms.append("Cu")
    atoms.positions[-1] = 3.6 * np.array([2.25, 2.25, 2.25])
    return atoms


def test_large_errors_are_flagged_and_trained_conditions_are_not(copper):
    calculator = NEPCalculator(copper / "nep.txt", threads=1)
    widths = np.concatenate([np.linspace(0.03, 0.1, 20), np.linspace(0.13, 0.35, 20)])
    frames = [rattled(width, seed=seed) for seed, width in enumerate(widths)]
    errors = np.array([np.std(calculator.get_forces(atoms) - EMT().get_forces(atoms)) for atoms in frames])
    flagged = np.array([len(calculator.assess(atoms).doubtful) > 0 for atoms in frames])
    is_bad = errors > 3 * json.loads((copper / "result.json").read_text())["errors"]["train"]["force_rmse"]
    assert is_bad.sum() >= 10 and flagged[is_bad].mean() >= 0.9
    assert flagged[:20].mean() <= 0.05


def test_one_defect_in_a_large_cell_is_found(copper):
    atoms, calculator = with_interstitial(), NEPCalculator(copper / "nep.txt", threads=1)
    doubtful = calculator.assess(atoms).doubtful
    assert atoms.get_distance(-1, doubtful[0], mic=True) < 3
    assert copy.deepcopy(calculator).assess(atoms).doubtful.tolist() == doubtful.tolist()


def test_md_within_the_data_is_clean(pygnep):
    assert "Within the training data" in pygnep("md nep.txt crystal.xyz --atoms 200 --temperature 300 --time 2 -o run")
    assert json.loads(Path("run/result.json").read_text())["extrapolation"]["fraction"] == 0
    assert not Path("run/doubtful.xyz").exists()


def test_md_says_when_it_leaves_the_data_and_saves_small_cells(pygnep):
    printed = pygnep("md nep.txt crystal.xyz --atoms 200 --temperature 100:2200 --pressure 0 --time 3.2 -o run")
    found, frames = json.loads(Path("run/result.json").read_text())["extrapolation"], read("run/trajectory.xyz", ":")
    flagged = [atoms for atoms in frames if atoms.arrays["doubtful"].any()]
    assert 0 < found["fraction"] == len(flagged) / len(frames) < 0.8
    first = found["first"]
    assert first["step"] == flagged[0].info["step"]
    assert sorted(first["atoms"]) == np.flatnonzero(flagged[0].arrays["doubtful"]).tolist()
    assert f"left the training data at step {first['step']} " in printed and f"Cu {first['atoms'][0] + 1}" in printed
    cells = read_frames("run/doubtful.xyz")
    assert len(cells) == len(flagged) and max(map(len, cells)) <= 100
    assert (cells[-1].info["md_temperature"], cells[-1].info["md_pressure"], cells[-1].forces) == ("2200", "0", None)


def test_predict_marks_frames_and_cuts_cells(pygnep):
    write("frames.xyz", [rattled(0.05), with_interstitial()])
    assert "1 of 2 frames checked lay outside" in pygnep(PREDICT + " --doubtful cells.xyz")
    clean, marked = read("out.xyz", ":")
    assert "doubtful_atoms" not in clean.info and 864 in np.atleast_1d(marked.info["doubtful_atoms"])
    (cell,) = read("cells.xyz", ":")
    assert len(cell) <= 100 and len(NEPCalculator("nep.txt").assess(cell).doubtful)


def test_properties_doubt_a_false_minimum_that_has_no_forces(pygnep):
    command = "properties nep.txt crystal.xyz --only elastic"
    assert "Within the training data" in pygnep(command)
    write("crystal.xyz", bulk("Cu", a=7.65, cubic=True))
    found = json.loads(pygnep(command + " --json"))
    assert found["lengths"][0] > 6 and found["extrapolation"]["fraction"] == 1
    assert any("cannot be trusted" in text for text in found["warnings"])


@pytest.mark.parametrize(
    "command",
    [
        "md nep.txt crystal.xyz --temperature 300 --time 0.1 -o run",
        "predict nep.txt crystal.xyz -o out.xyz",
        "properties nep.txt crystal.xyz --only elastic",
    ],
)
def test_without_a_range_nothing_is_claimed(pygnep, command):
    Path(RANGE_FILE).unlink()
    printed = pygnep(command)
    assert "Nothing was checked" in printed and "Within" not in printed
    with pytest.raises(GnepError, match="Nothing was checked"):
        NEPCalculator("nep.txt").assess(rattled(0.05))


def test_a_range_serves_its_own_potential_under_any_name_and_no_other(pygnep):
    write("frames.xyz", rattled(0.05))
    Path("Cu.txt").write_bytes(Path("nep.txt").read_bytes().replace(b"\n", b"\r\n"))
    assert "Within" in pygnep(PREDICT.replace("nep.txt", "Cu.txt"))
    Path("nep.txt").write_text(json.loads(Path(RANGE_FILE).read_text())["members"][0])
    assert "belongs to another potential" in pygnep(PREDICT)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "later release"), ({"limits": {}}, "is damaged"), ({"members": ["a", "b"]}, "member 1")],
)
def test_an_unreadable_range_is_an_error(pygnep, change, message):
    write("frames.xyz", rattled(0.05))
    Path(RANGE_FILE).write_text(json.dumps(json.loads(Path(RANGE_FILE).read_text()) | change))
    assert message in pygnep(PREDICT, status=2)


def test_a_wild_starting_structure_among_the_held_out_frames_does_not_widen_the_range(copper):
    stored, train = json.loads((copper / RANGE_FILE).read_text()), read_frames(copper / "train.xyz")
    dense = replace(Frame.from_atoms(rattled(0.5)), info={"config_type": "dense"})
    plain, wild = (format_range(stored["potential"], stored["members"], train, held) for held in ([], [dense]))
    assert plain == wild


def test_members_that_are_worse_than_the_potential_do_not_hide_its_errors(copper):
    stored, calculator = json.loads((copper / RANGE_FILE).read_text()), NEPCalculator(copper / "nep.txt", threads=1)
    frames = [Frame.from_atoms(rattled(0.08, seed=seed)) for seed in range(4)]

    def limits(error, *more):
        labelled = [
            replace(frame, forces=calculator.get_forces(frame.to_atoms()) + error, info={"round": "1"})
            for frame in frames
        ]
        return json.loads(format_range(stored["potential"], stored["members"], [*labelled, *more], []))["limits"]

    exact, poor = limits(0), limits(1)
    assert exact["frame"] < 0.8 * poor["frame"] and exact["atom"] == poor["atom"]
    slab = Frame.from_atoms(fcc111("Cu", (2, 2, 2), vacuum=6, periodic=True))
    assert limits(0, replace(slab, info={"config_type": "surface"})) == exact
