"""Models and helpers for the CUDA tests. Each architecture costs a compilation, so there are few."""

from dataclasses import replace
from functools import cache

import numpy as np

from pygnep.backends.interface import Batch, StepScalars, Targets, Weights
from pygnep.backends.neighbors import build_pairs
from pygnep.frames import Frame
from pygnep.model import MANY_BODY_TERMS, Zbl
from pygnep.training.labelled import LabelledSet
from pygnep.training.optimizers import Adam, Soap
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer
from tests.builders import random_frame, random_model
from tests.oracle import six

_MODELS = {
    "plain": (("Cu", "Au"), {"n_max": (3, 2), "basis_size": (5, 4), "l_max": 3, "neurons": 8}),
    "rich": (
        ("Cu", "Au", "H"),
        {
            "many_body": MANY_BODY_TERMS,
            "cutoff_radial": (6.5, 5.5, 4.0),
            "cutoff_angular": (5.0, 4.0, 3.0),
            "zbl": Zbl(1.5, 3.0),
        },
    ),
    "radial": (("Si",), {"l_max": 0, "n_max": (0, 0), "basis_size": (0, 0), "neurons": 1}),
    # More inputs and neurons than a block has threads, and a tile of fewer rows.
    "large": (("Si",), {"l_max": 8, "n_max": (2, 7), "neurons": 70}),
}
PLAIN_KEYWORDS = "type 2 Cu Au\ncutoff 5 4\nn_max 3 2\nbasis_size 5 4\nl_max 3\nneuron 8\n"


@cache
def model_named(name):
    elements, architecture = _MODELS[name]
    return random_model(elements, seed=1, **architecture)


def lone_atom(number=29):
    return Frame(np.array([number]), np.zeros((1, 3)), np.zeros((3, 3)), np.zeros(3, bool))


def with_random_labels(frames, seed=0):
    """Every third frame has no virial."""
    rng = np.random.default_rng(seed)

    def label(index, frame):
        virial = rng.normal(size=(3, 3)) * len(frame)
        return replace(
            frame,
            energy=rng.normal() * len(frame),
            forces=rng.normal(size=(len(frame), 3)),
            virial=None if index % 3 == 2 else virial + virial.T,
        )

    return [label(*each) for each in enumerate(frames)]


@cache
def mixed_frames(elements):
    """Of different sizes. One is a molecule, and the last has the first element only."""
    frames = [random_frame(elements, 1, atoms=5), random_frame(elements, 2, atoms=4, pbc=False)]
    return with_random_labels([*frames, random_frame(elements, 3, atoms=3), random_frame(elements[:1], 4, atoms=2)])


@cache
def small_sets():
    """For the plain model. The frames differ in size, so the members' batches do."""
    shape = model_named("plain").architecture
    frames = with_random_labels([random_frame(shape.elements, seed, atoms=1 + seed % 4) for seed in range(10)])
    parts = {"train": frames[:6], "validation": frames[6:8], "test": frames[8:]}
    return {name: LabelledSet(shape, part, "float32") for name, part in parts.items()}


def committee(engine, sets, members, initial=None):
    """Trainers of the plain model, one for each dict of keywords. The second starts from ``initial``."""
    keywords, shape = {"optimizer": "soap", "batch": 2, "epoch": 2}, model_named("plain").architecture
    return [
        Trainer(TrainSettings(**keywords | own, seed=seed), shape, engine, sets, initial if seed == 1 else None)
        for seed, own in enumerate(members)
    ]


def assert_same_fits(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert [row[:-1] for row in ours.record.history] == [row[:-1] for row in theirs.record.history]
        assert replace(ours.record, history=[]) == replace(theirs.record, history=[])
        arrays = ours.arrays()
        for name, array in theirs.arrays().items():
            assert arrays[name].tobytes() == array.tobytes(), name


def weights_on(engine, model, shift=0.0):
    arrays = (model.parameters, model.scaler, np.full_like(model.scaler, shift))
    return Weights(*(engine.xp.asarray(array.astype(engine.precision)) for array in arrays))


def load(engine, model, frames):
    """With the targets of the paper's loss."""
    arrays = (
        [frame.energy / len(frame) for frame in frames],
        np.concatenate([frame.forces for frame in frames]),
        [np.zeros(6) if frame.virial is None else six(frame.virial) / len(frame) for frame in frames],
        np.ones(len(frames)),
        np.ones(sum(map(len, frames))),
        [frame.virial is not None for frame in frames],
    )
    targets = Targets(*(np.array(array, engine.precision) for array in arrays), 1.0, (np.inf,) * 3)
    return engine.load(build_pairs(model.architecture, frames, engine.precision), targets)


def paper_batch(frames, indices, lambdas=(1.0, 2.0, 0.5)):
    chosen = [frames[index] for index in indices]
    counts = (len(chosen), 3 * sum(map(len, chosen)), 6 * max(sum(f.virial is not None for f in chosen), 1))
    return Batch(np.array(indices), tuple(np.divide(lambdas, counts).tolist()))


def gradients_of(engine, loaded, weights, batches):
    """The gradient of each batch, and the squared errors of all."""
    squared_errors = engine.xp.zeros(3)
    gradients = [engine.to_host(gradient) for gradient in loaded.gradients(weights, batches, squared_errors)]
    return np.array(gradients), engine.to_host(squared_errors)


def assert_close(found, expected, precision):
    """Against the largest value, since a sum's rounding goes with its terms."""
    tolerance = {"float32": 3e-5, "float64": 1e-11}[precision] * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def compare_with_array_form(engine, architecture, name, rounds=2):
    """Takes the same updates and changes of bases with the engine's kernels and with NumPy in float64."""
    rng = np.random.default_rng(0)
    start = rng.normal(size=architecture.parameter_count)

    def on_device(array):
        return engine.xp.asarray(array.astype(engine.precision))

    kind, more = (Soap, [architecture]) if name == "soap" else (Adam, [])
    plain, ours = kind(np, start.copy(), 0.0, *more), kind(engine.xp, on_device(start), 0.0, *more)
    # Eigenvectors are unique, but for sign and order, only where the eigenvalues are apart.
    for key, statistics in plain.state.items():
        if key.startswith("statistics"):
            axes = np.linalg.qr(rng.normal(size=statistics.shape))[0]
            statistics[...] = axes * np.arange(1, statistics.shape[1] + 1) * 100 @ axes.transpose(0, 2, 1)
            engine.xp.copyto(ours.state[key], on_device(statistics))
    fused = engine.fuse_update(ours)
    for count in range(3 * rounds):
        gradient = rng.normal(size=len(start)) * (1.0, 0.3, 3.0)[count % 3]
        scalars = StepScalars(
            0.1 if count else 1.0, 1.2, 1.1 * len(start) ** 0.5, 0.9, 0.99, 0.01, 0.1, 0.98, count % 3
        )
        fused(on_device(gradient), scalars)
        plain.update(gradient, scalars)
        if name == "soap" and count % 3 == 2:
            fused.refresh(3)
            plain.refresh(3)
    fused(on_device(start), scalars)
    plain.update(start.copy(), scalars)
    assert_close(engine.to_host(ours.parameters), plain.parameters, engine.precision)
    for key, expected in plain.state.items():
        if key.startswith(("norm", "recent", "statistics")) or name == "adam":
            assert_close(engine.to_host(ours.state[key]), expected, engine.precision)
