import json
import os
import subprocess
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from aiida import orm

import pygnep
from aiida_gnep.calculations.train import TrainCalculation
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from pygnep.formats.nep_txt import format_nep
from tests.builders import random_model

CODES = TrainCalculation.exit_codes


@pytest.fixture(scope="module")
def inputs(dataset, frames, tiny):
    test_set = DatasetData.from_frames([frames[0], replace(frames[1], virial=None)])
    return {"train_set": dataset, "test_set": test_set, "parameters": orm.Dict(tiny), "seed": orm.Int(7)}


@pytest.fixture(scope="module")
def folder(write_job, pygnep_code, inputs):
    """The job's own script, run for real."""
    path, _ = write_job(TrainCalculation, code=pygnep_code, **inputs)
    subprocess.run(["bash", "_aiidasubmit.sh"], cwd=path, check=True)
    return path


@pytest.fixture(scope="module")
def parse(parse_job, folder, inputs):
    """Parses that run, with some files replaced or, by None, removed."""

    def run(changes=None, **options):
        files = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()} | (changes or {})
        files = {name: content for name, content in files.items() if content is not None}
        kept = {name: files[name] for name in ("result.json", "loss.out", "pygnep.out") if name in files}
        return parse_job("gnep.train", kept, files, inputs, **options)

    return run


def test_the_inputs_hold_the_seed_and_labels_that_ase_reads_back(folder, frames):
    assert {"seed 7", "cutoff 4.5 3.5", "epoch 3"} <= set((folder / "gnep.in").read_text().splitlines())
    atoms = ase.io.read(folder / "train.xyz", 0)
    assert atoms.get_potential_energy() == frames[0].energy
    np.testing.assert_allclose(-atoms.get_volume() * atoms.get_stress(voigt=False), frames[0].virial, atol=1e-10)


def test_a_finished_job_gives_a_potential_with_its_errors_curves_and_environment(parse, folder, frames):
    outputs, exit_code = parse()
    assert exit_code.status == 0
    assert outputs["potential"].get_text() == (folder / "nep.txt").read_text()
    assert outputs["potential"].seed == 7
    assert outputs["loss"].get_array("epoch").tolist() == [1, 2, 3]
    assert outputs["result"]["environment"]["versions"]["numpy"] == np.__version__
    assert "checkpoint" not in outputs

    predicted, reference = np.hsplit(outputs["predictions"].get_array("force_test"), 2)
    atoms = frames[0].to_atoms()
    atoms.calc = pygnep.NEPCalculator(folder / "nep.txt")
    np.testing.assert_allclose(predicted[:4], atoms.get_forces(), atol=1e-4)
    np.testing.assert_allclose(reference[:4], frames[0].forces, atol=1e-4)
    rmse = np.sqrt(np.mean((predicted - reference) ** 2))
    assert outputs["potential"].errors["test"]["force_rmse"] == pytest.approx(rmse, rel=1e-4)
    assert np.isnan(outputs["predictions"].get_array("virial_test")[:, 6:]).all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("status", "label"),
    [
        ("input", "ERROR_BAD_INPUT"),
        ("device", "ERROR_DEVICE"),
        ("memory", "ERROR_OUT_OF_MEMORY"),
        ("diverged", "ERROR_DIVERGED"),
        ("walltime", "ERROR_OUT_OF_WALLTIME"),
        ("something new", "ERROR_FAILED"),
    ],
)
def test_each_cause_has_its_exit_code_and_keeps_its_message(parse, status, label):
    result = {"format_version": 1, "status": status, "message": "the {cause}", "validation_score": float("nan")}
    outputs, exit_code = parse({"result.json": json.dumps(result)})
    assert exit_code.status == CODES[label].status
    assert exit_code.message.endswith("the {cause}")
    assert "potential" not in outputs
    assert ("checkpoint" in outputs) == (status == "walltime")
    assert outputs["result"].store()["validation_score"] is None


@pytest.mark.parametrize(
    ("changes", "label", "clue"),
    [
        ({"result.json": None, "pygnep.out": "No module named numpy\n"}, "ERROR_OUTPUT_MISSING", "named numpy"),
        ({"nep.txt": None}, "ERROR_OUTPUT_MISSING", "nep.txt"),
        ({"loss.out": None}, "ERROR_OUTPUT_MISSING", "loss.out"),
        ({"nep.txt": "nep4 1 Cu\n"}, "ERROR_OUTPUT_UNREADABLE", "nep.txt"),
        ({"force_test.out": "1 2 3 4 5 6\n"}, "ERROR_OUTPUT_UNREADABLE", "1 rows instead of 8"),
        ({"result.json": '{"format_version": 2}'}, "ERROR_OUTPUT_UNREADABLE", "version 1"),
    ],
)
def test_missing_or_damaged_output_is_never_taken_for_a_potential(parse, changes, label, clue):
    outputs, exit_code = parse(changes)
    assert exit_code.status == CODES[label].status
    assert clue in exit_code.message
    assert "potential" not in outputs


@pytest.mark.parametrize("cause", ["OUT_OF_MEMORY", "OUT_OF_WALLTIME"])
def test_a_kill_by_the_scheduler_has_the_same_exit_code(parse, cause):
    outputs, exit_code = parse({"result.json": None}, scheduler_exit_status=CODES[f"ERROR_SCHEDULER_{cause}"].status)
    assert exit_code.status == CODES[f"ERROR_{cause}"].status
    assert "checkpoint" in outputs


def test_cuda_without_a_gpu_is_a_device_error_and_no_cpu_fit(write_job, parse_job, pygnep_code, dataset):
    path, _ = write_job(TrainCalculation, code=pygnep_code, train_set=dataset, device="cuda")
    subprocess.run(["bash", "_aiidasubmit.sh"], cwd=path, env={**os.environ, "CUDA_VISIBLE_DEVICES": ""}, check=False)
    _, exit_code = parse_job("gnep.train", {"result.json": (path / "result.json").read_text()})
    assert exit_code.status == CODES.ERROR_DEVICE.status
    assert exit_code.message.startswith("The device 'cuda' cannot be used, since")
    assert not (path / "nep.txt").exists()


def test_fine_tuning_copies_the_potential_in(write_job, pygnep_code, dataset):
    start = PotentialData.from_text(format_nep(random_model(["Cu", "Au"], seed=1)))
    path, calc_info = write_job(TrainCalculation, code=pygnep_code, train_set=dataset, initial_potential=start)
    ((uuid, _, target),) = calc_info.local_copy_list
    assert uuid == start.uuid
    assert f"initial_model {target}" in (path / "gnep.in").read_text()


def test_bad_inputs_are_refused_before_submission(write_job, pygnep_code, dataset, frames):
    unlabelled = DatasetData.from_frames([replace(frames[0], forces=None)])
    for change, message in [
        ({"parameters": {"epochs": 3}}, "Did you mean 'epoch'"),
        ({"parameters": {"seed": 3}}, "input of its own"),
        ({"device": "gpu"}, "auto, cpu, cuda"),
        ({"test_set": unlabelled}, "label the dataset first"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_job(TrainCalculation, **{"code": pygnep_code, "train_set": dataset, **change})
