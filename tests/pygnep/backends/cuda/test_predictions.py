"""Energies, forces, virials and gradients, against the oracle, upstream's results and the CPU."""

from dataclasses import replace

import numpy as np
import pytest

from pygnep import NEPCalculator
from pygnep.backends.choice import create_engine
from pygnep.backends.cuda.agreement import differences_from_cpu
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.predict import Evaluator, predict
from pygnep.formats.extxyz.files import read_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.model import ELEMENTS, Zbl
from tests.builders import random_frame, random_model
from tests.oracle import Neighborhood, Oracle, paper_loss, repulsion, six, slope
from tests.pygnep.backends.cuda import support
from tests.pygnep.backends.cuda.support import assert_close, model_named

pytestmark = pytest.mark.usefixtures("any_gpu")
LAMBDAS = (1.0, 2.0, 0.5)
FLEXIBLE_ZBL = tuple(np.outer([1, 1.3, 0.9], [1.7, 2.4, 0.2, 3, 0.5, 1, 0.3, 0.4, 0.03, 0.2]).ravel())


def assert_matches_oracles(model, precision, frames, oracles, batch):
    engine = create_engine(model.architecture, "cuda", precision=precision)
    loaded, weights = support.load(engine, model, frames), support.weights_on(engine, model)
    energies, forces, virials = zip(*(oracle.evaluate() for oracle in oracles), strict=True)
    expected = (np.concatenate(energies), np.concatenate(forces), np.array([six(virial) for virial in virials]))
    for found, wanted in zip(loaded.predict(weights), expected, strict=True):
        assert_close(found, wanted, precision)

    def loss(parameters):
        return paper_loss([oracles[i] for i in batch], [frames[i] for i in batch], parameters, LAMBDAS)

    (gradient,), _ = support.gradients_of(engine, loaded, weights, [support.paper_batch(frames, batch, LAMBDAS)])
    rng = np.random.default_rng(0)
    for layer in range(4):
        direction = np.zeros(len(gradient))
        block = model.architecture.blocks(direction)[layer]
        block[...] = rng.normal(size=block.shape)
        tolerance = {"float32": 1e-5, "float64": 1e-11}[precision] * np.linalg.norm(gradient * direction)
        assert abs(gradient @ direction - slope(loss, model.parameters, direction)) <= tolerance
    return gradient


@pytest.mark.parametrize(
    ("name", "precision"), [("rich", "float64"), ("rich", "float32"), ("radial", "float64"), ("large", "float64")]
)
def test_matches_the_oracle(name, precision):
    model = model_named(name)
    frames = support.mixed_frames(model.architecture.elements)
    assert_matches_oracles(model, precision, frames, [Oracle(model, frame) for frame in frames], [2, 0, 1])


def test_an_element_missing_from_a_batch_has_no_gradient():
    model = model_named("rich")
    frames = support.mixed_frames(model.architecture.elements)[::-3]
    gradient = assert_matches_oracles(model, "float64", frames, [Oracle(model, frame) for frame in frames], [0])
    for block in model.architecture.blocks(gradient):
        assert block[0].any()
        assert not block[1:].any()


class StarOracle(Oracle):
    """For an atom among satellites that see only it."""

    def __init__(self, model, frame):
        self.model, shape, arms = model, model.architecture, frame.positions[1:]
        self.atoms = [Neighborhood(shape, 0, np.arange(1, len(frame)), np.ones(len(arms), int), arms)]
        self.atoms += [Neighborhood(shape, 1, np.array([0]), np.array([0]), -arm[None]) for arm in arms]


@pytest.mark.parametrize("count", [0, 1, 31, 32, 33, 63, 64, 65, 300])
def test_neighbor_counts_around_the_size_of_a_warp_and_a_block(count):
    model = model_named("plain")
    shape = replace(model.architecture, cutoff_radial=(10.0, 0.02), cutoff_angular=(9.0, 0.02))
    model = replace(model, architecture=shape, scaler=model.scaler * min(1, 20 / (count + 1)))
    rng = np.random.default_rng(count)
    arms = rng.normal(size=(count, 3))
    arms *= rng.uniform(2, 4, (count, 1)) / np.linalg.norm(arms, axis=1, keepdims=True)
    star = replace(support.lone_atom(), numbers=np.array([29] + [79] * count), positions=np.vstack([[0, 0, 0], arms]))
    frames = support.with_random_labels([star])
    assert build_pairs(shape, frames, "float64").most_neighbors == (count, count)
    assert_matches_oracles(model, "float64", frames, [StarOracle(model, star)], [0])


def test_descriptors_match_the_oracle():
    model = model_named("rich")
    frame = support.mixed_frames(model.architecture.elements)[0]
    engine = create_engine(model.architecture, "cuda", precision="float64")
    found = support.load(engine, model, [frame]).describe(support.weights_on(engine, model, shift=0.3))
    blocks = model.architecture.blocks(model.parameters)
    expected = [atom.descriptor(blocks)[0] * model.scaler - 0.3 for atom in Oracle(model, frame).atoms]
    assert_close(found, expected, "float64")


def test_weights_and_pseudo_huber_match_the_cpu_in_dense_and_in_large_frames():
    shape = model_named("rich").architecture
    dense = random_frame(shape.elements, 5, atoms=6, volume_per_atom=5.0)
    sparse = Frame.from_atoms(random_frame(shape.elements, 6, atoms=5, volume_per_atom=60.0).to_atoms() * (3, 3, 3))
    assert build_pairs(shape, [dense], "float64").most_neighbors > (128, 64)
    engine = create_engine(shape, "cuda", precision="float64")
    assert max(differences_from_cpu(engine, shape, [dense, support.lone_atom(), sparse]).values()) < 1e-11


def test_more_elements_than_a_block_has_threads():
    shape = replace(model_named("plain").architecture, n_max=(1, 0), basis_size=(0, 1), l_max=1, neurons=2)
    shape = replace(shape, elements=ELEMENTS[:66], cutoff_radial=(5.0,) * 66, cutoff_angular=(4.0,) * 66)
    engine = create_engine(shape, "cuda", precision="float64")
    assert max(differences_from_cpu(engine, shape, [random_frame(ELEMENTS[:66][::-13], 1)]).values()) < 1e-11


def test_a_force_beyond_the_fixed_point_range_spoils_its_frame_and_no_other():
    model = model_named("plain")
    parameters = model.parameters.copy()
    model.architecture.blocks(parameters).output[1] *= 1e10
    model, engine = replace(model, parameters=parameters), create_engine(model.architecture, "cuda")
    frames = support.mixed_frames(("Cu", "Au"))[::3]
    spoilt, copper = Evaluator(model, engine).label(frames)
    assert np.isnan([spoilt.energy, *spoilt.forces.ravel(), *spoilt.virial.ravel()]).all()
    assert_close(copper.forces, predict(model, frames, device="cpu")[1].forces, "float32")
    loaded, weights = support.load(engine, model, frames), support.weights_on(engine, model)
    assert np.isnan(support.gradients_of(engine, loaded, weights, [support.paper_batch(frames, [0])])[1]).all()


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "zbl", [Zbl(1.9, 2.8), Zbl(1.4, 2.8, typewise_factor=1.3), Zbl(0, 0, table=FLEXIBLE_ZBL), Zbl(2, 4)]
)
def test_each_form_of_zbl_matches_the_oracle(zbl, precision):
    model = model_named("plain")
    shape = replace(model.architecture, elements=("Si", "O"), cutoff_angular=(3.0, 3.4), zbl=zbl)
    model = replace(model, architecture=shape, parameters=0 * model.parameters)
    engine = create_engine(shape, "cuda", precision=precision)
    # The dimer's force is far beyond the range of the fixed point.
    dimer = replace(support.lone_atom(), numbers=np.array([14, 14]), positions=np.array([[0, 0, 0], [0, 0.01, 0.01]]))
    for frame in (random_frame(shape.elements, 5, atoms=20, volume_per_atom=6), dimer):
        energies, forces, virial = repulsion(shape, frame)
        assert energies.sum() > 1
        found = engine.load(build_pairs(shape, [frame], precision)).predict(support.weights_on(engine, model), True)
        for values, expected in zip(found, (energies, forces, [six(virial)]), strict=True):
            assert_close(values, expected, precision)


def test_the_calculator_follows_moving_atoms_as_on_the_cpu():
    model = random_model(("Cu", "Au"), 1, l_max=3, neurons=8, zbl=Zbl(1.0, 2.0))
    on_gpu, on_cpu = NEPCalculator(model, device="cuda"), NEPCalculator(model, device="cpu", precision="float64")
    atoms = random_frame(("Cu", "Au"), 2).to_atoms()
    for seed in range(3):
        atoms.rattle(0.1, seed)
        for name in ("energies", "forces", "stress"):
            assert_close(on_gpu.get_property(name, atoms), on_cpu.get_property(name, atoms), "float32")
    assert on_gpu.environment["device"] == "cuda"


@pytest.mark.parametrize(("folder", "potential"), [("pbte_prediction", "nep.txt"), ("mos2_virial", "nep_gen11000.txt")])
def test_matches_what_upstream_predicted_on_a_gpu(shared_data, folder, potential):
    folder = shared_data / "gpumd" / folder
    frames = predict(read_nep(folder / potential), read_extxyz(folder / "train.xyz")[:3], device="cuda")
    found = {
        "energy": (np.array([[frame.energy / len(frame)] for frame in frames]), 2e-5),
        "force": (np.concatenate([frame.forces for frame in frames]), 1e-4),
        "virial": (np.array([six(frame.virial) / len(frame) for frame in frames]), 2e-5),
    }
    for name, (values, tolerance) in found.items():
        expected = np.loadtxt(folder / f"{name}_train.out", max_rows=len(values))[:, : values.shape[1]]
        np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance)
