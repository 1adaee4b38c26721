import math

import numpy as np
import pytest

from pygnep.backends.choice import create_engine
from pygnep.training import optimizers
from pygnep.training.optimizers import create_optimizer
from pygnep.training.schedule import learning_rate
from pygnep.training.settings import TrainSettings
from tests.builders import random_model


@pytest.fixture(scope="module", params=[2, 5], ids="{} elements".format)
def architecture(request):
    return random_model(["Si", "O", "C", "H", "N"][: request.param], 0, neurons=19).architecture


def matrices(optimizer, flat):
    edges = np.cumsum(np.prod(optimizer.shapes, axis=1))[:-1]
    return [part.reshape(shape) for part, shape in zip(np.split(flat, edges), optimizer.shapes, strict=True)]


def momentum_of(optimizer):
    parts = zip(optimizer.bases, matrices(optimizer, optimizer.state["mean"]), strict=True)
    return np.concatenate([(left @ mean @ right.mT).ravel() for (left, right), mean in parts])


def optimizer_for(architecture, name, fused=True, weight_decay=0.1, precision="float64"):
    parameters = np.random.default_rng(0).normal(size=architecture.parameter_count).astype(precision)
    engine = create_engine(architecture, "cpu", 1, precision)
    optimizer = create_optimizer(
        engine, parameters, TrainSettings(optimizer=name, weight_decay=weight_decay), architecture
    )
    if not fused:
        optimizer.fused_update = None
    return optimizer


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("weight_decay", [0, 0.1])
def test_adam_is_upstreams_clipping_and_the_textbook_update(architecture, fused, weight_decay):
    optimizer, rng = optimizer_for(architecture, "adam", fused, weight_decay), np.random.default_rng(1)
    expected, mean, square, running = optimizer.parameters.copy(), 0, 0, None
    for count in range(1, 40):
        gradient = rng.normal(size=len(expected)) * rng.choice([1e-9, 0.01, 0.1, 3])
        optimizer.step(gradient.copy(), 0.01, count)
        norm = np.linalg.norm(gradient)
        running = norm if running is None else 0.9 * running + 0.1 * norm
        gradient *= min(1, min(running, 10) / norm)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        step = mean / (1 - 0.9**count) / (np.sqrt(square / (1 - 0.999**count)) + 1e-8)
        expected -= 0.01 * (step + weight_decay * expected)
    np.testing.assert_allclose(optimizer.parameters, expected, atol=1e-12)


def test_fused_soap_matches_the_array_form(architecture):
    plain, fused = (optimizer_for(architecture, "soap", fused) for fused in (False, True))
    rng = np.random.default_rng(2)
    for count in range(1, 60):
        # Early eigenvectors are not unique, so each step starts both from the same state.
        for name, array in plain.state.items():
            fused.state[name][...] = array
        gradient = rng.normal(size=len(plain.parameters)) * rng.choice([0.1, 5])
        plain.step(gradient.copy(), 0.01, count)
        fused.step(gradient.copy(), 0.01, count)
        np.testing.assert_allclose(fused.parameters, plain.parameters, atol=1e-6)
        for name in ["recent", *(name for name in plain.state if name.startswith("statistics"))]:
            np.testing.assert_allclose(fused.state[name], plain.state[name], atol=1e-12, rtol=1e-10)
    # Late eigenvectors differ only in sign and order, which the steps after a refresh do not notice.
    for count in range(60, 100):
        gradient = rng.normal(size=len(plain.parameters))
        plain.step(gradient.copy(), 0.01, count)
        fused.step(gradient.copy(), 0.01, count)
    np.testing.assert_allclose(fused.parameters, plain.parameters, atol=1e-6)


@pytest.mark.parametrize("fused", [False, True])
def test_soaps_bases_diagonalise_the_gradients_and_its_momentum_survives_them(architecture, fused, monkeypatch):
    monkeypatch.setattr(optimizers.Soap, "statistics_decay", 1.0)
    optimizer, rng = optimizer_for(architecture, "soap", fused), np.random.default_rng(3)
    optimizer.clip_ratio = 1e9
    gradients = rng.normal(size=(optimizer.first_refreshes + optimizer.refresh_interval, len(optimizer.parameters)))
    momentum = 0
    for count, gradient in enumerate(gradients, 1):
        optimizer.step(gradient.copy(), 0.01, count)
        momentum = optimizer.betas[0] * momentum + gradient
    for index, (left, right) in enumerate(optimizer.bases):
        samples = np.array([matrices(optimizer, gradient)[index] for gradient in gradients])
        rotated = left.mT @ samples @ right
        for statistics in ((rotated @ rotated.mT).sum(axis=0), (rotated.mT @ rotated).sum(axis=0)):
            np.testing.assert_allclose(statistics * (1 - np.eye(statistics.shape[1])), 0, atol=1e-9)
    np.testing.assert_allclose(momentum_of(optimizer), momentum, atol=1e-9)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["zero", "rank one", "graded", "tiny", "huge", "repeated", "not finite"])
def test_the_refresh_finds_orthonormal_eigenvectors_of_awkward_statistics(architecture, kind, precision):
    optimizer, rng = optimizer_for(architecture, "soap", precision=precision), np.random.default_rng(4)
    statistics, basis = optimizer.state["statistics_2_0"], optimizer.state["basis_2_0"]
    order = statistics.shape[1]
    turn, ramp = np.linalg.qr(rng.normal(size=(order, order)))[0], np.arange(order)
    values = {"zero": 0 * ramp, "rank one": ramp == 3, "graded": 10.0**-ramp, "tiny": 1e-30 * ramp, "huge": 1e30 * ramp}
    statistics[:] = turn * values.get(kind, ramp % 2) @ turn.T
    if kind == "not finite":
        statistics[:, 2] = statistics[:, :, 2] = np.nan
    optimizer.fused_update.refresh(0)
    tolerance, sound = 50 * np.finfo(precision).eps, np.nan_to_num(statistics).astype(float)
    np.testing.assert_allclose(basis[0].T @ basis[0], np.eye(order), atol=tolerance)
    np.testing.assert_allclose(basis.mT @ sound @ basis * (1 - np.eye(order)), 0, atol=tolerance * np.abs(sound).max())


def test_later_refreshes_thin_out_with_the_elements_and_see_the_steps_just_before(architecture):
    optimizer, seen = optimizer_for(architecture, "soap", fused=False), {}
    optimizer.clip_ratio = 1e9
    optimizer.refresh = lambda waiting: seen.update({count: optimizer.state["recent"][:waiting, 0].tolist()})
    for count in range(1, 300):
        optimizer.step(np.full(len(optimizer.parameters), float(count)), 0.01, count)
    late = [250, 290] if len(architecture.elements) > 4 else [230, 250, 270, 290]
    assert list(seen) == [*range(1, 11), *range(30, 211, 20), *late]
    assert seen[290] == list(range(271, 291))


def test_an_old_state_with_a_basis_for_all_neighbours_is_carried_over(architecture, monkeypatch):
    new, rng = optimizer_for(architecture, "soap"), np.random.default_rng(5)
    monkeypatch.setattr(optimizers, "soap_shapes", lambda shape: shape.block_shapes)
    old = optimizer_for(architecture, "soap")
    for count in range(1, 31):
        gradient = rng.normal(size=len(old.parameters))
        old.step(gradient.copy(), 0.01, count)
        new.step(gradient, 0.01, count)
    upgraded = new.upgraded(old.state)
    np.testing.assert_allclose(upgraded["statistics_1_0"], new.state["statistics_1_0"], rtol=1e-9, atol=1e-9)
    for name, array in new.state.items():
        array[...] = upgraded[name]
    np.testing.assert_allclose(momentum_of(new), momentum_of(old), atol=1e-9)
    assert new.state["square"].sum() == pytest.approx(old.state["square"].sum())


def test_the_schedule_is_equation_17():
    settings = TrainSettings(epoch=5, start_lr=1e-2, stop_lr=1e-4)
    for step in range(50):
        share = step / 10 if step < 10 else (1 + math.cos(math.pi * (step - 10) / 40)) / 2
        assert learning_rate(settings, step, 10) == pytest.approx(1e-4 + (1e-2 - 1e-4) * share)


def test_the_schedule_is_the_one_upstream_logged(shared_data):
    logged = np.loadtxt(shared_data / "gpumd-runs/gnep/loss.out")[:, 8]
    ours = [learning_rate(TrainSettings(epoch=10, start_lr=0.01), 13 * epoch - 1, 13) for epoch in range(1, 11)]
    np.testing.assert_allclose(ours, logged, atol=1e-7)


def test_restarts():
    settings = TrainSettings(epoch=12, start_lr=1, stop_lr=0, lr_cos_restart=(1, 2, 2, 2.0, 0.5))
    # Warm-up to step 20, then cycles of 20 and 40 steps, and one cut from 80 to 40.
    expected = {10: 0.5, 20: 1, 30: 0.5, 40: 0.5, 60: 0.25, 80: 0.25, 100: 0.125}
    assert {step: learning_rate(settings, step, 10) for step in expected} == pytest.approx(expected)
