"""These functions give the first parameters of a fit, and the scaling of the networks' inputs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pygnep.backends.interface import Engine, Weights
from pygnep.backends.neighbors import build_pairs
from pygnep.frames import Frame
from pygnep.model import Architecture, Model
from pygnep.training.elements import make_alike
from pygnep.training.labelled import LabelledSet
from pygnep.training.settings import TrainSettings

_ATOMS_FOR_STATISTICS = 200_000
_QUIET_START = 0.2
_SAMPLE_ATOMS, _FEWEST_STRAINS = 2000, 4
_RATTLE, _STRAIN = 0.1, 0.02
"""A warm crystal has about this rattle, in angstrom, and this strain."""
_NARROW = 0.1
"""Data is narrow if an entry of the descriptor spans less than this share of what it spans once shaken."""


def sample_of(frames: Sequence[Frame]) -> Sequence[Frame]:
    """Returns every so many frames, which have enough atoms for a rough statistic."""
    return frames[:: -(-sum(map(len, frames)) // _SAMPLE_ATOMS)]


def random_parameters(architecture: Architecture, recipe: str, rng: np.random.Generator) -> np.ndarray:
    """Returns random starting parameters. Those of the paper's recipe have GPUMD's distributions."""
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
    """Returns the first weights in float64. An initial model keeps its scaler and its predictions."""
    rng = np.random.default_rng([settings.seed, 0])
    parameters = initial.parameters.copy() if initial else random_parameters(architecture, settings.recipe, rng)
    if settings.is_automatic and not initial:
        # What the data does not pin down keeps its random start, so that had better be small.
        architecture.blocks(parameters).output[:] *= _QUIET_START
        if len(architecture.elements) > 2 or settings.weight_by_force:
            make_alike(architecture, parameters)
    stride = -(-len(data.pairs.types) // _ATOMS_FOR_STATISTICS)
    pairs = data.pairs if stride == 1 else build_pairs(architecture, data.frames[::stride], engine.precision)
    size = architecture.descriptor_size
    arrays = (parameters, np.ones(size), np.zeros(size))
    unscaled = Weights(*(engine.xp.asarray(array.astype(engine.precision)) for array in arrays))
    descriptors = engine.load(pairs).describe(unscaled)

    if initial:
        scale = initial.scaler
    else:
        spread = np.ptp(descriptors, axis=0).astype(float)
        sample = sample_of(data.frames)
        copies = [_shaken(frame, rng) for frame in sample for _ in range(-(-_FEWEST_STRAINS // len(sample)))]
        shaken = build_pairs(architecture, copies, engine.precision)
        usual = np.ptp(engine.load(shaken).describe(unscaled), axis=0)
        # A step of the descriptor's coefficients moves an entry by a share of its usual span, however little the data
        # spans. Scaled to atoms that are nearly at rest, the first steps would saturate every neuron.
        if (spread < _NARROW * usual).any():
            spread = np.maximum(spread, usual)
        # An entry may still be constant, as for lone atoms, and its rounding noise must not be blown up.
        scale = 1 / np.maximum(spread, np.maximum(1e-2 * np.abs(descriptors).max(axis=0), 1e-4))
    # Centred inputs train better. nep.txt has no place for the shift, but the neurons' biases can absorb it.
    shift = np.zeros(size) if settings.recipe == "paper" else descriptors.mean(axis=0, dtype=float) * scale
    if initial:
        absorb_shift(architecture, parameters, -shift)
    return Weights(parameters, scale, shift)


def _shaken(frame: Frame, rng: np.random.Generator) -> Frame:
    noise = rng.normal(0, _STRAIN, (3, 3))
    return deformed(replace(frame, positions=frame.positions + rng.normal(0, _RATTLE, frame.positions.shape)), noise)


def deformed(frame: Frame, strain: np.ndarray) -> Frame:
    """Returns the frame under the symmetric part of the 3 x 3 ``strain``."""
    deformation = np.eye(3) + (strain + strain.T) / 2
    return replace(frame, positions=frame.positions @ deformation, cell=frame.cell @ deformation)


def absorb_shift(architecture: Architecture, parameters: np.ndarray, shift: np.ndarray) -> None:
    """Changes the biases, in place, to stand in for subtracting ``shift`` from the inputs."""
    hidden = architecture.blocks(parameters).hidden
    hidden[:, -1] += shift @ hidden[:, :-1]
