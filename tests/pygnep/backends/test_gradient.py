"""The analytical loss gradient against the oracle's exact derivative and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from pygnep.backends import kernels
from pygnep.backends.choice import create_engine
from pygnep.backends.predict import predict, weights_of
from pygnep.frames import Frame
from pygnep.model import ELEMENTS as ALL_ELEMENTS
from pygnep.model import MANY_BODY_TERMS, Blocks, Zbl
from pygnep.training.labelled import LabelledSet
from pygnep.training.loss import make_batches, make_targets
from pygnep.training.settings import TrainSettings
from tests.builders import random_frame, random_model
from tests.oracle import Oracle, paper_loss, six, slope

ELEMENTS = ["Si", "O", "C"]
LAMBDAS = {"lambda_e": 1.3, "lambda_f": 2.0, "lambda_v": 0.4}


def with_random_labels(frame, seed, virial=True):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(3, 3))
    forces = rng.normal(size=(len(frame), 3))
    return replace(frame, energy=rng.normal(), forces=forces, virial=matrix + matrix.T if virial else None)


@pytest.fixture(scope="module")
def frames():
    """Of unequal size. One lacks an element, one a virial, and the last has no neighbours."""
    return [
        with_random_labels(random_frame(ELEMENTS, 1, atoms=5, volume_per_atom=12), 1),
        with_random_labels(random_frame(ELEMENTS[:2], 2, atoms=3), 2, virial=False),
        with_random_labels(random_frame(ELEMENTS, 3, atoms=1, pbc=False), 3),
    ]


def networks_only(seed, **architecture):
    return replace(random_model(ELEMENTS, seed, **architecture), offsets=np.zeros(3))


def gradient_of(model, frames, precision="float64", threads=1, **keywords):
    settings = TrainSettings(type=model.architecture.elements, batch=len(frames), **LAMBDAS, **keywords)
    engine = create_engine(model.architecture, "cpu", threads, precision)
    data = LabelledSet(model.architecture, frames, precision)
    loaded = engine.load(data.pairs, make_targets(settings, data, model.offsets, precision))
    batches = make_batches(settings, data, np.arange(len(frames))[::-1].copy())
    (gradient,) = loaded.gradients(weights_of(model, engine), batches, np.zeros(3))
    return gradient


def directions(model):
    """A random direction inside each parameter block, the two biases apart from their weights."""
    rng = np.random.default_rng(0)
    parts = [(block, slice(None)) for block in Blocks._fields[:2]]
    parts += [(block, rows) for block in Blocks._fields[2:] for rows in (slice(-1), slice(-1, None))]
    for block, rows in parts:
        direction = np.zeros_like(model.parameters)
        view = getattr(model.architecture.blocks(direction), block)[:, rows]
        view[:] = rng.normal(size=view.shape)
        yield direction


def assert_matches_finite_differences(model, gradient, loss):
    for direction in directions(model):
        up, down = (loss(replace(model, parameters=model.parameters + step * direction)) for step in (1e-6, -1e-6))
        assert gradient @ direction == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    "architecture",
    [{"l_max": 0}, {"l_max": 1}, {"l_max": 8, "neurons": 19}, *({"many_body": (term,)} for term in MANY_BODY_TERMS)],
    ids=str,
)
def test_every_block_matches_the_oracle(frames, architecture):
    model = networks_only(1, **architecture)
    gradient, oracles = gradient_of(model, frames), [Oracle(model, frame) for frame in frames]
    for direction in directions(model):
        expected = slope(lambda p: paper_loss(oracles, frames, p, LAMBDAS.values()), model.parameters, direction)
        assert gradient @ direction == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"huber": 0.7},
        {"force_delta": 0.5, "type_weight": (1, 3, 0.2), "lambda_shear": 2},
        {"force_delta": 0.5, "type_weight": (1, 3, 0.2), "lambda_shear": 2, "loss_weighting": "gpumd"},
    ],
    ids=["plain", "robust", "weighted", "as upstream"],
)
def test_every_block_matches_finite_differences_of_the_documented_loss(frames, keywords):
    model = random_model(ELEMENTS, 2, many_body=MANY_BODY_TERMS, zbl=Zbl(1.2, 2.4), cutoff_radial=(5.0, 4.2, 4.6))
    frames = [replace(frame, weight=weight) for frame, weight in zip(frames, (1, 2.5, 0.4), strict=True)]
    upstream, delta, huber = "loss_weighting" in keywords, keywords.get("force_delta"), keywords.get("huber")
    kappa = np.repeat([1, keywords.get("lambda_shear", 1) ** 2], 3)

    def rho(square, share):
        return 2 * (share * huber) ** 2 * (np.sqrt(1 + square / (share * huber) ** 2) - 1) if huber else square

    def loss(model):
        energy = force = virial = 0
        for frame, ours in zip(frames, predict(model, frames, device="cpu", precision="float64"), strict=True):
            size = len(frame)
            omega = np.array(keywords.get("type_weight", (1, 1, 1)))[[ELEMENTS.index(s) for s in frame.symbols]]
            if delta:
                omega = omega * np.sqrt(delta / (delta + np.linalg.norm(frame.forces, axis=1)))
            weight = frame.weight * (size if upstream else 1)
            energy += weight * rho(((ours.energy - frame.energy) / size) ** 2, 0.1) / len(frames)
            atoms = size * len(frames) if upstream else sum(map(len, frames))
            force += frame.weight * omega @ rho(((ours.forces - frame.forces) ** 2).sum(axis=1), 1) / (3 * atoms)
            if frame.virial is not None:
                predicted = np.zeros((3, 3)) if ours.virial is None else ours.virial
                virial += weight * kappa @ rho((six(predicted - frame.virial) / size) ** 2, 0.5) / (6 * 2)
        return np.dot(list(LAMBDAS.values()), [energy, force, virial])

    assert_matches_finite_differences(model, gradient_of(model, frames, **keywords), loss)


@pytest.mark.parametrize("instruction_set", kernels.available_instruction_sets())
@pytest.mark.parametrize("l_max", [0, 2])
def test_many_elements_match_the_oracle(monkeypatch, l_max, instruction_set):
    """An atom has few neighbours of each element, so the kernels take them together, in two groups or more."""
    monkeypatch.setenv("PYGNEP_SIMD", instruction_set)
    elements = ALL_ELEMENTS[10:29]
    cutoffs = {"cutoff_radial": tuple(np.linspace(4, 5, 19)), "cutoff_angular": tuple(np.linspace(4, 3.2, 19))}
    sizes = {"n_max": (17, 12), "basis_size": (3, 4)} if l_max else {"n_max": (2, 0)}
    model = replace(random_model(elements, 4, l_max=l_max, **cutoffs, **sizes), offsets=np.zeros(19))
    cell = random_frame(elements, 4, atoms=19, volume_per_atom=12)
    frames = [with_random_labels(replace(cell, numbers=np.roll(cell.numbers, shift)), shift) for shift in (0, 7)]
    oracles = [Oracle(model, frame) for frame in frames]
    direction = np.random.default_rng(4).normal(size=len(model.parameters))
    expected = slope(lambda p: paper_loss(oracles, frames, p, LAMBDAS.values()), model.parameters, direction)
    reference = gradient_of(model, frames)
    assert reference @ direction == pytest.approx(expected, rel=1e-10)
    # More copies fill the blocks further, and leave the mean loss as it is.
    for copies in (1, 2, 3, 9):
        for precision, tolerance in [("float64", 1e-12), ("float32", 2e-5)]:
            found = gradient_of(model, frames * copies, precision, threads=2)
            np.testing.assert_allclose(found, reference, atol=tolerance * np.abs(reference).max(), rtol=0)


@pytest.mark.parametrize("instruction_set", kernels.available_instruction_sets())
def test_precision_threads_and_large_batches_change_nothing(monkeypatch, frames, instruction_set):
    model = networks_only(3, many_body=("222", "1111"), neurons=21)
    expected = gradient_of(model, frames[:1])
    monkeypatch.setenv("PYGNEP_SIMD", instruction_set)
    # A supercell has the same errors per atom, and so the same loss. Eight of them need several groups of blocks.
    small = frames[0]
    large = replace(
        Frame.from_atoms(small.to_atoms() * (4, 4, 3)),
        energy=48 * small.energy,
        forces=np.tile(small.forces, (48, 1)),
        virial=48 * small.virial,
    )
    for precision, tolerance in (("float64", 1e-12), ("float32", 1e-5)):
        gradient = gradient_of(model, [large] * 8, precision, threads=2)
        assert np.linalg.norm(gradient - expected) < tolerance * np.linalg.norm(expected)
