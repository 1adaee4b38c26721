"""``pygnep train`` from a folder of inputs to its outputs."""

import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase import io
from calorine.calculators import CPUNEP
from click.testing import CliRunner

from pygnep import NEPCalculator, train
from pygnep.cli import main
from pygnep.errors import DivergedError, InputError, OutOfTimeError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.training.inputs import CHECKED_FILE
from pygnep.training.trainer import Trainer
from tests.builders import emt_frames, label_with
from tests.oracle import six

SMALL = {"cutoff": "4.5 4", "n_max": "3 2", "basis_size": "5 4", "l_max": "2", "neuron": 8, "batch": 2, "epoch": 20}


@cache
def frames_for(name):
    return emt_frames(40 if name == "train" else 8, seed=len(name), rattle=0.1)


@pytest.fixture
def folder(tmp_path_factory):
    def make(data=None, base=SMALL, **keywords):
        path = tmp_path_factory.mktemp("fit é")
        for name, frames in ({"train": frames_for("train"), "test": frames_for("test")} | (data or {})).items():
            write_extxyz(path / f"{name}.xyz", frames)
        (path / "gnep.in").write_text("".join(f"{keyword} {value}\n" for keyword, value in (base | keywords).items()))
        return path

    return make


def fit(path, threads=1, **options):
    return train(path, device="cpu", threads=threads, **options)


def potential_from(path, **options):
    fit(path, **options)
    return (path / "nep.txt").read_bytes()


@pytest.mark.parametrize(
    ("keywords", "tested"),
    [({}, [1, *range(4, 62, 4), 62]), ({"recipe": "paper"}, range(1, 63)), ({"epoch": 20}, [1, *range(2, 21, 2)])],
    ids=["tuned", "paper", "short"],
)
def test_the_test_set_gets_a_bounded_share_of_the_work_and_the_last_epoch(folder, keywords, tested):
    path = folder({"train": frames_for("train")[:16]}, **{"epoch": 62, "batch": 8} | keywords)
    errors = fit(path)["errors"]["test"]
    forces = np.loadtxt(path / "loss.out")[:, 6]
    assert (1 + np.flatnonzero(np.diff(forces, prepend=0))).tolist()[:-1] == list(tested)[:-1]
    assert forces[-1] == pytest.approx(errors["force_rmse"], abs=2e-6)


@pytest.mark.parametrize("keywords", [{}, {"optimizer": "adam"}, {"l_max": "3 2 1", "zbl": 2.5, "neuron": 16}], ids=str)
def test_a_fit_is_good_and_calorine_reproduces_its_test_errors(folder, keywords):
    # Forty frames would leave the test set's closest pairs to extrapolation.
    path = folder({"train": emt_frames(200, seed=5, rattle=0.12)}, epoch=60, **keywords)
    reported = fit(path)["errors"]["test"]
    frames = frames_for("test")
    pairs = [(frame, label_with(CPUNEP(str(path / "nep.txt")), frame.to_atoms())) for frame in frames]
    misses = {
        "energy": np.array([(ours.energy - frame.energy) / len(frame) for frame, ours in pairs]),
        "force": np.concatenate([ours.forces - frame.forces for frame, ours in pairs]),
        "virial": np.array([six(ours.virial - frame.virial) / len(frame) for frame, ours in pairs]),
    }
    for name, miss in misses.items():
        assert reported[f"{name}_rmse"] == pytest.approx(np.sqrt(np.mean(miss**2)), abs=5e-6)
        assert reported[f"{name}_mae"] == pytest.approx(np.abs(miss).mean(), abs=5e-6)
    assert reported["force_rmse"] < 0.1 * np.concatenate([frame.forces for frame in frames]).std()
    assert reported["energy_rmse"] < 0.2 * np.std([frame.energy / len(frame) for frame in frames])


def test_soap_gets_further_than_adam(folder):
    soap, adam = (fit(folder(optimizer=name, epoch=100))["errors"]["train"]["force_rmse"] for name in ("soap", "adam"))
    assert soap < 0.7 * adam


def test_the_command_writes_upstreams_files(folder):
    path = folder(recipe="paper")
    outcome = CliRunner().invoke(main, ["train", str(path), "--device", "cpu", "--threads", "1"])
    assert outcome.exit_code == 0
    assert "epoch 20/20" in outcome.output
    errors, loss = json.loads((path / "result.json").read_text())["errors"]["test"], np.loadtxt(path / "loss.out")
    assert loss[:, 0].tolist() == list(range(1, 21))
    np.testing.assert_allclose(loss[:, 1], loss[:, 2:5] @ [1, 2, 0.1], atol=1e-5)
    np.testing.assert_allclose(
        loss[-1, 5:8], [errors[f"{name}_rmse"] for name in ("energy", "force", "virial")], atol=1e-5
    )
    first = io.read(path / "train.xyz", 0)
    assert np.loadtxt(path / "energy_train.out")[0, 1] == pytest.approx(first.get_potential_energy() / len(first))
    np.testing.assert_allclose(np.loadtxt(path / "force_train.out")[: len(first), 3:], first.get_forces(), atol=1e-4)
    pressure = -160.21766 * six(first.get_stress(voigt=False))
    np.testing.assert_allclose(np.loadtxt(path / "stress_train.out")[0, 6:], pressure, atol=1e-4)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_the_seed_decides_every_byte(folder, optimizer, threads):
    first, again, other = (
        potential_from(folder(seed=seed, optimizer=optimizer, epoch=4), threads=threads) for seed in (1, 1, 2)
    )
    assert first == again != other


def test_the_test_set_never_steers_training(folder):
    wrong = [replace(frame, forces=-frame.forces, energy=frame.energy + 50) for frame in frames_for("test")]
    path = folder({"test": wrong}, validation_fraction=0.2)
    (path / CHECKED_FILE).touch()
    assert potential_from(path) == potential_from(folder(validation_fraction=0.2))


def test_huge_element_energies_cost_no_accuracy(folder):
    def shifted(name):
        per_atom = {29: -1305.123456, 79: -518234.654321}
        return [replace(f, energy=f.energy + sum(per_atom[n] for n in f.numbers)) for f in frames_for(name)]

    path = folder({name: shifted(name) for name in ("train", "test")}, optimizer="adam")
    plain, huge = fit(folder(optimizer="adam"))["errors"]["test"], fit(path)["errors"]["test"]
    assert huge == pytest.approx(plain, rel=0.02)
    frame = shifted("test")[0]
    for calculator in (NEPCalculator(path / "nep.txt"), CPUNEP(str(path / "nep.txt"))):
        miss = label_with(calculator, frame.to_atoms()).energy - frame.energy
        assert abs(miss) / len(frame) < 3 * huge["energy_rmse"]


def test_frames_may_lack_a_virial(folder):
    mixed = [replace(frame, virial=None) if index % 2 else frame for index, frame in enumerate(frames_for("train"))]
    path = folder({"train": mixed, "test": [replace(frame, virial=None) for frame in frames_for("test")]}, epoch=100)
    errors = fit(path)["errors"]
    assert errors["test"]["virial_rmse"] is None
    table = np.loadtxt(path / "virial_train.out")
    assert (table[1::2, 6:] == -1e6).all()
    assert errors["train"]["virial_rmse"] == pytest.approx(
        np.sqrt(np.mean((table[::2, :6] - table[::2, 6:]) ** 2)), rel=1e-3
    )
    assert errors["train"]["virial_rmse"] < 0.2 * table[::2, 6:].std()


def test_early_stopping_keeps_the_best_epoch(folder):
    # The fit passes these weaker forces on its way to the true ones.
    weaker = [replace(f, forces=0.7 * f.forces) for f in frames_for("train")[:8]]
    path = folder({"validation": weaker}, patience=3, lambda_e=0, lambda_v=0)
    result = fit(path)
    assert result["epochs"] == result["best_epoch"] + 3 < 20
    best = np.loadtxt(path / "loss.out")[result["best_epoch"] - 1]
    assert result["errors"]["test"]["force_rmse"] == pytest.approx(best[6], abs=1e-5)
    assert result["validation_score"] == result["errors"]["validation"]["force_rmse"]


def test_fine_tuning_starts_from_the_model_and_keeps_its_scaler(folder, emt_potential):
    stiffer = {
        name: [
            replace(f, energy=1.2 * f.energy - 100 * len(f), forces=1.2 * f.forces, virial=1.2 * f.virial)
            for f in frames_for(name)
        ]
        for name in ("train", "test")
    }
    errors, atoms = {}, frames_for("test")[0].to_atoms()
    for epoch in (0, 20):
        path = folder(stiffer, base={}, initial_model="old model.txt", epoch=epoch, batch=2)
        shutil.copy(emt_potential, path / "old model.txt")
        errors[epoch] = fit(path)["errors"]["test"]
        np.testing.assert_allclose(read_nep(path / "nep.txt").scaler, read_nep(emt_potential).scaler, rtol=1e-7)
        if epoch == 0:
            before = NEPCalculator(emt_potential).get_forces(atoms)
            np.testing.assert_allclose(NEPCalculator(path / "nep.txt").get_forces(atoms), before, atol=1e-4)
    assert errors[20]["force_rmse"] < errors[0]["force_rmse"] / 3
    assert errors[20]["energy_rmse"] < 0.02


def test_flexible_zbl_comes_from_zbl_in(folder):
    path = folder(type="2 Cu Au", zbl=2, epoch=1)
    table = np.outer([1, 1.1, 1.2], [1, 2, 0.2, 3, 0.5, 1, 0.3, 0.4, 0.03, 0.2])
    np.savetxt(path / "zbl.in", table)
    fit(path)
    np.testing.assert_allclose(read_nep(path / "nep.txt").architecture.zbl.table, table.ravel())


@pytest.mark.parametrize(("option", "rows"), [(1, 40), (2, 320)])
def test_prediction_mode_writes_descriptors(folder, emt_potential, option, rows):
    path = folder(base={}, prediction=1, output_descriptor=option)
    shutil.copy(emt_potential, path)
    fit(path)
    table = np.loadtxt(path / "descriptor.out")
    expected = CPUNEP(str(emt_potential)).get_descriptors(frames_for("train")[0].to_atoms())
    assert len(table) == rows
    np.testing.assert_allclose(
        *((table[0], expected.mean(axis=0)) if option == 1 else (table[:8], expected)), atol=2e-5
    )
    assert (path / "nep.txt").read_bytes() == emt_potential.read_bytes()


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_a_divergence_is_rolled_back_and_reported(folder, optimizer):
    result = fit(folder(start_lr=3, epoch=60, optimizer=optimizer, weight_decay=0))
    assert result["rollbacks"] > 0
    assert any("diverged in epoch" in notice for notice in result["notices"])
    assert result["errors"]["test"]["force_rmse"] < 0.5 * np.concatenate([f.forces for f in frames_for("test")]).std()


def test_a_divergence_that_stays_has_its_own_status(folder):
    path = folder(start_lr=1e30)
    with pytest.raises(DivergedError, match="Lower start_lr"):
        fit(path)
    assert json.loads((path / "result.json").read_text())["status"] == "diverged"
    assert not (path / "nep.txt").exists()


def test_a_run_in_slices_of_time_equals_one_in_a_piece(folder):
    path = folder(epoch=4, validation_fraction=0.2)
    for _ in range(3):
        with pytest.raises(OutOfTimeError):
            fit(path, resume=True, max_seconds=0)
    assert potential_from(path, resume=True, max_seconds=0) == potential_from(folder(epoch=4, validation_fraction=0.2))


def test_a_run_killed_at_random_points_resumes_to_the_same_potential(folder):
    whole, broken = folder(epoch=150, validation_fraction=0.2), folder(epoch=150, validation_fraction=0.2)
    # With a checkpoint every few epochs, kills also land inside the writes.
    script = "import sys, pygnep.training.job as j; j._SECONDS_BETWEEN_CHECKPOINTS = j._WORK_PER_CHECKPOINT = 0.01; "
    script += "j.train(sys.argv[1], device='cpu', threads=1, resume=True)"
    rng, log = np.random.default_rng(0), broken / "loss.out"
    for epoch in np.sort(rng.choice(120, 5, replace=False)):
        with subprocess.Popen([sys.executable, "-c", script, broken]) as process:
            while process.poll() is None and not (log.exists() and log.read_text().count("\n") > epoch):
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.02))
            process.kill()
    assert (broken / "checkpoint.npz").exists()
    assert potential_from(broken, resume=True) == potential_from(whole)
    resumed, expected = np.loadtxt(log), np.loadtxt(whole / "loss.out")
    assert np.array_equal(resumed[:, :9], expected[:, :9])
    assert (np.diff(resumed[:, 9]) > 0).all()


def test_a_checkpoint_is_used_only_on_request_and_only_for_its_inputs(folder):
    path = folder(epoch=2)
    first = potential_from(path)
    (path / "gnep.in").write_text((path / "gnep.in").read_text() + "seed 5\n")
    with pytest.raises(InputError, match="other settings or data"):
        fit(path, resume=True)
    assert potential_from(path) != first == (path / "nep.previous.txt").read_bytes()
    (path / "checkpoint.npz").write_bytes((path / "checkpoint.npz").read_bytes()[:999])
    with pytest.raises(InputError, match=r"checkpoint.npz is damaged"):
        fit(path, resume=True)


def test_lack_of_memory_has_its_own_status(folder, monkeypatch):
    monkeypatch.setattr(Trainer, "run_epoch", lambda self: np.empty(1 << 58))
    path = folder()
    assert CliRunner().invoke(main, ["train", str(path)]).exit_code == 4
    assert json.loads((path / "result.json").read_text())["status"] == "memory"


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        ({}, {"type": "1 Cu"}, r"train.xyz, frame \d+ .*is Au"),
        ({}, {"type": "3 Cu Au Ni"}, "no training frame has Ni"),
        ({"test": {"forces": None}}, {}, r"test.xyz, frame 1 .*has no forces"),
        ({"train": {"energy": None}}, {}, r"train.xyz, frame 1 .*has no energy"),
        ({}, {"patience": 5}, "needs validation frames"),
        ({}, {"initial_model": "nep.txt"}, "training overwrites nep.txt"),
        ({}, {"initial_model": "old.txt"}, "'cutoff' differs from old.txt"),
    ],
)
def test_bad_input_is_named_and_nothing_is_lost(folder, emt_potential, data, keywords, message):
    path = folder({name: [replace(f, **change) for f in frames_for(name)] for name, change in data.items()}, **keywords)
    shutil.copy(emt_potential, path / "old.txt")
    shutil.copy(emt_potential, path / "nep.txt")
    with pytest.raises(InputError, match=message):
        fit(path)
    assert json.loads((path / "result.json").read_text())["status"] == "input"
    assert (path / "nep.txt").read_bytes() == emt_potential.read_bytes()


def test_the_trainer_does_not_import_aiida_or_other_slow_packages(folder):
    script = "import sys, pygnep; pygnep.train(sys.argv[1], device='cpu'); print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script, folder(epoch=1)], text=True).split()
    assert not {"aiida", "scipy", "matplotlib", "ase.io", "cupy", "vesin"} & set(imported)
