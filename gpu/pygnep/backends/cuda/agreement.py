"""Compares an engine with the CPU's in double precision, on random weights and labels."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers

from pygnep.backends.cpu import CpuEngine
from pygnep.backends.interface import Batch, Engine, Targets, Weights
from pygnep.backends.neighbors import build_pairs
from pygnep.frames import Frame
from pygnep.model import Architecture

TOLERANCES = {"float32": 1e-3, "float64": 1e-9}
"""These limit the largest difference in a quantity, divided by its largest value."""

_SEED = 0


def differences_from_cpu(
    engine: Engine, architecture: Architecture, frames: Sequence[Frame] | None = None
) -> dict[str, float]:
    """Returns each quantity's relative difference on the ``frames``, which by default are two small clusters."""
    rng = np.random.default_rng(_SEED)
    frames = frames or [_cluster(architecture, shape, rng) for shape in ((3, 3, 2), (2, 2, 1))]
    cpu = CpuEngine(architecture, 1, "float64", "it is the reference")
    size, atoms = architecture.descriptor_size, sum(map(len, frames))
    weights = Weights(rng.normal(0, 0.3, architecture.parameter_count), np.ones(size), rng.normal(0, 0.1, size))
    unscaled = cpu.load(build_pairs(architecture, frames, "float64")).describe(weights._replace(shift=np.zeros(size)))
    # The neurons must not saturate, and an entry that is nearly zero must not have its rounding magnified.
    weights = weights._replace(scale=1 / np.sqrt(size) / np.maximum(np.abs(unscaled).max(axis=0), 0.1))
    labels = [rng.normal(0, 1, shape) for shape in (len(frames), (atoms, 3), (len(frames), 6))]
    labels += [rng.uniform(0.5, 1.5, count) for count in (len(frames), atoms, len(frames))]
    expected, found = (_results(each, architecture, frames, weights, labels) for each in (cpu, engine))
    return {
        name: float(np.abs(found[name] - values).max() / (np.abs(values).max() or 1))
        for name, values in expected.items()
    }


def _cluster(architecture: Architecture, shape: tuple[int, int, int], rng: np.random.Generator) -> Frame:
    sites = np.argwhere(np.ones(shape))
    positions = (sites + rng.uniform(-0.2, 0.2, sites.shape)) * 0.5 * min(architecture.cutoff_angular)
    numbers = np.resize(rng.permutation([atomic_numbers[element] for element in architecture.elements]), len(sites))
    return Frame(numbers, positions, np.zeros((3, 3)), np.zeros(3, bool))


def _results(
    engine: Engine, architecture: Architecture, frames: Sequence[Frame], weights: Weights, labels: list[np.ndarray]
) -> dict[str, np.ndarray]:
    energy, forces, virial, *label_weights = (array.astype(engine.precision) for array in labels)
    targets = Targets(
        energy, forces, virial, label_weights[0], label_weights[1], label_weights[2], 0.7, (1.0, 2.0, 3.0)
    )
    loaded = engine.load(build_pairs(architecture, frames, engine.precision), targets)
    weights = Weights(*(engine.xp.asarray(array.astype(engine.precision)) for array in weights))
    results = dict(zip(("energies", "forces", "virials"), loaded.predict(weights), strict=True))
    if architecture.zbl:  # apart, since it would drown the rest
        results["results with ZBL"] = np.concatenate([part.ravel() for part in loaded.predict(weights, repulsion=True)])
    squared_errors = engine.xp.zeros(3)
    (gradient,) = loaded.gradients(weights, [Batch(np.arange(len(frames)), (1.0, 1.0, 1.0))], squared_errors)
    return results | {"gradients": engine.to_host(gradient), "losses": engine.to_host(squared_errors)}
