"""Where training starts: the first parameters, and the scaling of the networks' inputs."""

import numpy as np

from pygnep.backends.interface import Engine, Weights
from pygnep.backends.neighbors import build_pairs
from pygnep.model import Architecture, Model
from pygnep.training.labelled import LabelledSet
from pygnep.training.settings import TrainSettings

_ATOMS_FOR_STATISTICS = 200_000
_QUIET_START = 0.2


def random_parameters(architecture: Architecture, recipe: str, rng: np.random.Generator) -> np.ndarray:
    """The paper's recipe has upstream's distributions."""
    parameters = np.empty(architecture.parameter_count)
    radial, angular, hidden, output = architecture.blocks(parameters)
    size, neurons = architecture.descriptor_size, architecture.neurons
    for block in (radial, angular):
        block[:] = rng.uniform(-0.5, 0.5, block.shape) + rng.normal(0, 0.1, block.shape)
    hidden[:] = rng.normal(0, np.sqrt(2 / (size + neurons)), hidden.shape)
    output[:] = rng.normal(0, np.sqrt(2 / (neurons + 1)), output.shape)
    for block in (hidden, output):
        block[:, -1] = rng.normal(0, 0.01, block[:, -1].shape)
    if recipe == "tuned":
        # Centred inputs would otherwise start every neuron in the same, linear, part of tanh.
        hidden[:, -1] *= 50
        output *= 2
    return parameters


def starting_weights(
    settings: TrainSettings, architecture: Architecture, engine: Engine, data: LabelledSet, initial: Model | None
) -> Weights:
    """As float64 NumPy arrays. An initial model keeps its scaler, and gives the same predictions as before."""
    rng = np.random.default_rng([settings.seed, 0])
    parameters = initial.parameters.copy() if initial else random_parameters(architecture, settings.recipe, rng)
    if settings.is_automatic and not initial:
        # What the data does not pin down keeps its random start, so that had better be small.
        architecture.blocks(parameters).output[:] *= _QUIET_START
    stride = -(-len(data.pairs.types) // _ATOMS_FOR_STATISTICS)
    pairs = data.pairs if stride == 1 else build_pairs(architecture, data.frames[::stride], engine.precision)
    size = architecture.descriptor_size
    unscaled = (
        engine.xp.asarray(array.astype(engine.precision)) for array in (parameters, np.ones(size), np.zeros(size))
    )
    descriptors = engine.load(pairs).describe(Weights(*unscaled))

    if initial:
        scale = initial.scaler
    else:
        # In a perfect crystal an entry may be constant, or zero by symmetry: its rounding noise must not be blown up.
        spread = np.ptp(descriptors, axis=0).astype(float)
        scale = 1 / np.maximum(spread, np.maximum(1e-2 * np.abs(descriptors).max(axis=0), 1e-4))
    # Centred inputs train better. nep.txt has no place for the shift, but the neurons' biases can absorb it.
    shift = np.zeros(size) if settings.recipe == "paper" else descriptors.mean(axis=0, dtype=float) * scale
    if initial:
        absorb_shift(architecture, parameters, -shift)
    return Weights(parameters, scale, shift)


def absorb_shift(architecture: Architecture, parameters: np.ndarray, shift: np.ndarray) -> None:
    """Changes the biases, in place, to stand in for subtracting ``shift`` from the inputs."""
    hidden = architecture.blocks(parameters).hidden
    hidden[:, -1] += shift @ hidden[:, :-1]
