"""Data that does not fit on the GPU."""

import numpy as np
import pytest

from pygnep import train
from pygnep.backends.choice import create_engine
from pygnep.backends.neighbors import build_pairs
from pygnep.errors import OutOfMemoryError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.frames import Frame
from pygnep.training.labelled import LabelledSet
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer
from tests.builders import emt_frames
from tests.pygnep.backends.cuda import support
from tests.pygnep.backends.cuda.support import assert_close, model_named

ROOM = 100_000


def everything(engine, model, frames, batches):
    loaded, weights = support.load(engine, model, frames), support.weights_on(engine, model)
    batches = [support.paper_batch(frames, batch) for batch in batches]
    unlabelled = engine.load(build_pairs(model.architecture, frames, engine.precision))
    gradients = support.gradients_of(engine, loaded, weights, batches)
    return (*unlabelled.predict(weights), loaded.describe(weights), *gradients)


@pytest.mark.parametrize("piece_bytes", [1, 15_000, 40_000])
def test_cutting_changes_only_the_rounding_and_streaming_changes_nothing(any_gpu, monkeypatch, piece_bytes):
    model = model_named("rich")
    frames = [
        *support.mixed_frames(model.architecture.elements),
        *support.with_random_labels([support.lone_atom()]),
    ] * 4
    batches = [[4], [7, 0, 2, 19, 11, 3, 5], [1, 1], [9, 14], [16], [18, 6, 10]]
    engine = create_engine(model.architecture, "cuda", precision="float64")
    whole = everything(engine, model, frames, batches)
    engine.xp.piece_bytes = piece_bytes
    in_pieces = everything(engine, model, frames, batches)
    monkeypatch.setattr(engine.xp, "free_bytes", lambda: 0)
    for expected, cut, streamed in zip(whole, in_pieces, everything(engine, model, frames, batches), strict=True):
        assert_close(cut, expected, "float64")
        assert np.array_equal(streamed, cut)


@pytest.fixture(params=["small", "taken after it was seen free"])
def small_gpu(request, emulator):
    if request.param == "small":
        emulator.memory = ROOM
    else:
        emulator.taken = emulator.memory - ROOM


def test_a_set_larger_than_the_gpu_is_streamed(small_gpu):
    model = model_named("plain")
    frames, batches = support.mixed_frames(("Cu", "Au")) * 30, [range(100), [119, 101]]
    assert build_pairs(model.architecture, frames, "float32").vectors.nbytes > ROOM
    found, expected = (
        everything(create_engine(model.architecture, d), model, frames, batches) for d in ("cuda", "cpu")
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, "float32")


def test_a_frame_larger_than_the_gpu_is_refused_in_a_sentence(small_gpu):
    model = model_named("plain")
    huge = Frame.from_atoms(support.mixed_frames(("Cu", "Au"))[0].to_atoms() * (4, 4, 4))
    engine = create_engine(model.architecture, "cuda")
    with pytest.raises(OutOfMemoryError, match="The GPU is out of memory: free it"):
        engine.load(build_pairs(model.architecture, [huge], "float32")).predict(support.weights_on(engine, model))


def test_a_fit_whose_memory_is_taken_midway_streams_and_ends_with_the_same_bits(emulator):
    shape = model_named("plain").architecture
    data, results = LabelledSet(shape, emt_frames(24, seed=1), "float32"), []
    for squeezed in (False, True):
        engine = create_engine(shape, "cuda")
        trainer = Trainer(TrainSettings(optimizer="soap", batch=2), shape, engine, {"train": data})
        if squeezed:
            engine.device.cupy.get_default_memory_pool().free_all_blocks()
            emulator.taken = emulator.memory - emulator.used_bytes()
        trainer.run_epoch()
        assert (trainer.loaded["train"].data.resident is None) == squeezed
        results.append(trainer.arrays()["parameters"])
        del trainer, engine
    assert np.array_equal(*results)


def test_the_memory_is_free_for_the_next_job_when_a_fit_returns(emulator, tmp_path):
    write_extxyz(tmp_path / "train.xyz", emt_frames(24, seed=1))
    (tmp_path / "gnep.in").write_text(support.PLAIN_KEYWORDS + "epoch 1\nbatch 12\n")
    before = emulator.used_bytes()
    train(tmp_path, device="cuda")
    assert emulator.used_bytes() - before < 20_000  # the model's own arrays, which were freed last
