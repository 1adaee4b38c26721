"""What ``pygnep train`` makes of its folder before it starts."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.lj import LennardJones

from pygnep import train
from pygnep.backends.predict import predict
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.training.inputs import read_inputs
from tests.builders import emt_frames, label_with, random_model
from tests.pygnep.formats.samples import refusal

SMALL = "cutoff 4 4\nn_max 1 1\nbasis_size 2 2\nneuron 2\nepoch 0\n"
OPEN = np.zeros(3, bool)


@pytest.fixture(scope="module")
def frames():
    return emt_frames(20, seed=4, repeat=(1, 1, 1))


def prepared(folder, frames, keywords=SMALL):
    write_extxyz(folder / "train.xyz", frames)
    (folder / "gnep.in").write_text(keywords)
    return folder


def test_copies_of_held_out_frames_are_not_fitted_and_the_result_says_so(tmp_path, frames):
    write_extxyz(tmp_path / "validation.xyz", frames[2:7])
    write_extxyz(tmp_path / "test.xyz", [replace(f, positions=f.positions + f.cell[0]) for f in frames[:3]])
    train(prepared(tmp_path, frames), device="cpu", threads=1)
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["frames"] == {"train": 13, "validation": 4, "test": 3}
    assert "Copies of test or validation frames were kept out of the train set: 7." in result["notices"]
    fitted = np.loadtxt(tmp_path / "energy_train.out")[:, 1]
    assert fitted == pytest.approx([frame.energy / 4 for frame in frames[7:]], abs=1e-5)


def test_a_frame_in_another_magnetic_state_is_not_fitted(tmp_path):
    iron = [label_with(LennardJones(sigma=2.3), bulk("Fe", a=2.83 + 0.001 * step, cubic=True)) for step in range(10)]
    iron = [replace(f, info={"magnetization": "0.2" if index == 4 else "4.4"}) for index, f in enumerate(iron)]
    inputs = read_inputs(prepared(tmp_path, iron))
    assert [frame.energy for frame in inputs.frames["train"]] == [frame.energy for frame in iron[:4] + iron[5:]]
    assert "train.xyz, frame 5" in inputs.notices[0]


def test_a_copy_of_the_training_file_is_no_test_and_no_validation(tmp_path, frames):
    write_extxyz(tmp_path / "test.xyz", frames)
    assert {name: len(part) for name, part in read_inputs(prepared(tmp_path, frames)).frames.items()} == {"train": 20}
    (tmp_path / "test.xyz").rename(tmp_path / "validation.xyz")
    assert "also in the validation set" in refusal(read_inputs, tmp_path)


def test_sound_crystals_and_a_cluster_in_a_box_get_none(tmp_path, frames):
    cluster = replace(frames[0], cell=12 * np.eye(3), pbc=OPEN, virial=None)
    assert read_inputs(prepared(tmp_path, [*frames, cluster])).notices == []


def test_fine_tuning_for_some_of_the_elements(tmp_path, frames):
    whole = random_model(["Ag", "Cu", "Pt", "Au"], 2)
    (tmp_path / "base.txt").write_text(format_nep(whole))
    train(prepared(tmp_path, frames, "initial_model base.txt\ntype 2 Au Cu\nepoch 0\n"), device="cpu", threads=1)
    tuned = read_nep(tmp_path / "nep.txt")
    assert tuned.architecture.elements == ("Au", "Cu")
    found, expected = (predict(model, frames[:1], device="cpu")[0].forces for model in (tuned, whole))
    assert found == pytest.approx(expected, abs=1e-4)
    assert "'type 2 Cu Au'" in read_inputs(prepared(tmp_path, frames, "initial_model base.txt\n")).notices[0]
    assert "has no Ni" in refusal(read_inputs, prepared(tmp_path, frames, "initial_model base.txt\ntype Cu Ni\n"))


@pytest.mark.parametrize("line", ["use_typewise_cutoff 2.5 2", "lambda_q 1", "charge_mode 1", "fine_tune a b"])
def test_a_keyword_of_gpumd_is_not_taken_for_a_slip(tmp_path, frames, line):
    message = refusal(read_inputs, prepared(tmp_path, frames, line + "\n"))
    assert f"'{line.split()[0]}' is not supported" in message
    assert "Did you mean" not in message
