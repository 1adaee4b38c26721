"""The optimisers' kernels, whole fits, and what a step costs in launches and copies."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from pygnep import train
from pygnep.backends.choice import create_engine
from pygnep.backends.cuda.source import Layout
from pygnep.backends.interface import soap_shapes
from pygnep.backends.predict import predict
from pygnep.errors import OutOfTimeError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.training.labelled import LabelledSet
from pygnep.training.optimizers import Soap
from pygnep.training.phonon_data import rms_force
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer
from tests.builders import displaced_frames, emt_frames
from tests.pygnep.backends.cuda import support
from tests.pygnep.backends.cuda.support import model_named


@pytest.fixture(scope="module")
def frames():
    return emt_frames(24, seed=1)


def fit(folder, frames, keywords, device, **options):
    folder.mkdir(exist_ok=True)
    write_extxyz(folder / "train.xyz", frames[:20])
    write_extxyz(folder / "test.xyz", frames[20:])
    (folder / "gnep.in").write_text(support.PLAIN_KEYWORDS + keywords)
    train(folder, device=device, threads=1, **options)
    return np.loadtxt(folder / "loss.out")[:, 1:8]


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
@pytest.mark.parametrize(("name", "precision"), [("rich", "float64"), ("plain", "float32"), ("radial", "float64")])
def test_updates_match_the_array_form(any_gpu, name, precision, optimizer):
    shape = model_named(name).architecture
    support.compare_with_array_form(create_engine(shape, "cuda", precision=precision), shape, optimizer)


def test_with_many_elements_each_pair_has_its_own_bases_as_on_the_cpu(any_gpu):
    shape = replace(model_named("radial").architecture, n_max=(1, 2), basis_size=(2, 1), l_max=1, neurons=2)
    shape = replace(shape, elements=("H", "C", "N", "O", "S"), cutoff_radial=(5.0,) * 5, cutoff_angular=(4.0,) * 5)
    assert soap_shapes(shape)[:2] == [(25, 3, 2), (25, 2, 3)]
    support.compare_with_array_form(create_engine(shape, "cuda", precision="float64"), shape, "soap")


def test_matrices_too_large_for_shared_memory_get_their_bases_too(any_gpu):
    shape = replace(model_named("radial").architecture, neurons=52)
    assert "shared_order = 50;" in Layout(shape, "float64").optimizer_source()
    support.compare_with_array_form(create_engine(shape, "cuda", precision="float64"), shape, "soap", rounds=1)


def test_new_bases_are_orthogonal_and_diagonalise_statistics_of_low_rank_and_wide_range(any_gpu):
    shape, rng = model_named("plain").architecture, np.random.default_rng(0)
    engine = create_engine(shape, "cuda")
    soap = Soap(engine.xp, engine.xp.zeros(shape.parameter_count, "float32"), 0.0, shape)
    fused, sizes = engine.fuse_update(soap), 10 ** rng.uniform(-6, 0, shape.parameter_count)
    for block in shape.blocks(sizes):
        block[1] = 0  # an element without atoms
    for _ in range(12):
        soap.state["recent"].set((rng.normal(size=soap.state["recent"].shape) * sizes).astype("float32"))
        fused.refresh(1)
        for layer, side in np.ndindex(4, 2):
            basis, unused = soap.bases[layer][side].get().astype(float)
            identity = np.eye(len(basis))
            turned = basis.T @ soap.state[f"statistics_{layer}_{side}"].get()[0] @ basis
            assert np.abs(basis.T @ basis - identity).max() < 1e-6
            assert np.abs(turned * (1 - identity)).max() < 3e-6 * np.trace(turned)
            assert np.array_equal(unused, identity)


def test_a_fit_with_adam_follows_the_cpu(any_gpu, frames, tmp_path):
    keywords = "optimizer adam\nstart_lr 0.02\nbatch 2\nepoch 12\nhuber 0.5\nzbl 2\n"
    keywords += "weight_by_force 1\nfinal_boost 4 2\nweight_decay 0.01\nelement_decay 0.05\n"
    on_gpu, on_cpu = (fit(tmp_path / device, frames, keywords, device) for device in ("cuda", "cpu"))
    assert on_gpu[-1, 0] < on_gpu[0, 0] / 2
    np.testing.assert_allclose(on_gpu, on_cpu, rtol=2e-3, atol=2e-5)

    result = json.loads((tmp_path / "cuda" / "result.json").read_text())
    assert result["environment"]["device"] == "cuda"
    assert {"gpu", "compute_capability"} < result["environment"].keys()
    assert {"cuda_driver", "cuda_runtime", "nvrtc", "cupy", "numpy"} < result["environment"]["versions"].keys()
    labelled = predict(read_nep(tmp_path / "cuda" / "nep.txt"), frames[20:], device="cpu")
    misses = np.concatenate([ours.forces - true.forces for ours, true in zip(labelled, frames[20:], strict=True)])
    assert np.sqrt((misses**2).mean()) == pytest.approx(result["errors"]["test"]["force_rmse"], rel=1e-4)


def test_a_fit_with_soap_does_as_well_as_the_cpu_and_repeats(any_gpu, frames, tmp_path):
    keywords = "optimizer soap\nstart_lr 0.02\nbatch 1\nepoch 15\n"
    on_gpu, on_cpu = (fit(tmp_path / device, frames, keywords, device) for device in ("cuda", "cpu"))
    assert on_gpu[-1, 2] < on_gpu[0, 2] / 3
    # The first statistics have a low rank, so the two solvers pick other eigenvectors and the fits part ways.
    assert on_gpu[-1, 2] == pytest.approx(on_cpu[-1, 2], rel=0.25)

    with pytest.raises(OutOfTimeError, match="time was up after epoch 1"):
        fit(tmp_path / "again", frames, keywords, "cuda", max_seconds=0)
    fit(tmp_path / "again", frames, keywords, "cuda", resume=True)
    assert (tmp_path / "again" / "nep.txt").read_text() == (tmp_path / "cuda" / "nep.txt").read_text()


def test_atoms_that_are_nearly_at_rest_are_fitted(any_gpu, tmp_path):
    frames = displaced_frames(10, seed=0, width=0.01, repeat=1)
    write_extxyz(tmp_path / "train.xyz", frames)
    (tmp_path / "gnep.in").write_text(support.PLAIN_KEYWORDS.replace("type 2 Cu Au", "epoch 20"))
    assert train(tmp_path, device="cuda")["errors"]["train"]["force_rmse"] < 0.02 * rms_force(frames)


@pytest.mark.parametrize("batch", [1, 3, 24])
@pytest.mark.parametrize(("optimizer", "update"), [("adam", ["adam"]), ("soap", ["soap_columns", "soap_step"])])
def test_a_step_is_a_graph_of_a_fixed_number_of_kernels_and_one_small_copy(emulator, frames, optimizer, update, batch):
    shape = model_named("plain").architecture
    settings = TrainSettings(optimizer=optimizer, batch=batch)
    trainer = Trainer(settings, shape, create_engine(shape, "cuda"), {"train": LabelledSet(shape, frames, "float32")})
    for _ in range(2 if batch == len(frames) else 1):  # a graph's first two replays are checked
        trainer.run_epoch()
    emulator.calls.clear()
    emulator.calls_of.clear()
    trainer.run_epoch()
    steps, refreshes = len(frames) // batch, emulator.calls["find_bases"]
    expected = dict.fromkeys(["forward", "loss", "backward", "collect", "clip", *update], steps)
    if optimizer == "soap":
        expected |= dict.fromkeys(["add_statistics", "find_bases", "carry_over"], refreshes)
        assert 0 < refreshes <= steps
    # For the whole epoch: its order goes up, and its errors and parameters come down.
    assert emulator.calls == Counter(expected | {"upload": 1 + steps, "download": 2, "wait": 3})
    assert (emulator.calls_of["cudaGraphLaunch"], emulator.calls_of["cuLaunchKernel"]) == (steps, 3 * refreshes)


def test_the_order_of_threads_and_blocks_changes_no_bit(emulator):
    model = model_named("rich")
    frames, engine = support.mixed_frames(model.architecture.elements), create_engine(model.architecture, "cuda")
    loaded, weights = support.load(engine, model, frames), support.weights_on(engine, model)
    results = []
    for emulator.descending in (False, True):
        batches = [support.paper_batch(frames, [3, 1, 0])]
        results.append((*loaded.predict(weights), *support.gradients_of(engine, loaded, weights, batches)))
    for first, second in zip(*results, strict=True):
        assert np.array_equal(first, second)
