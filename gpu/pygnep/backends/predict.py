"""Predicts energies, forces, virials and descriptors with a model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pygnep.backends.choice import create_engine
from pygnep.backends.cpu import repulsion_alone
from pygnep.backends.interface import VIRIAL_COLUMNS, VIRIAL_ROWS, Engine, Prediction, Weights
from pygnep.backends.neighbors import PairTable, build_pairs
from pygnep.frames import Frame
from pygnep.model import Architecture, Model

_ATOMS_AT_A_TIME = 50_000


def weights_of(model: Model, engine: Engine) -> Weights:
    arrays = (model.parameters, model.scaler, np.zeros_like(model.scaler))
    return Weights(*(engine.xp.asarray(array.astype(engine.precision)) for array in arrays))


def add_zbl(architecture: Architecture, pairs: PairTable, total: Prediction) -> None:
    for values, repulsion in zip(total, repulsion_alone(architecture, pairs), strict=True):
        values += repulsion


def add_fixed_terms(architecture: Architecture, offsets: np.ndarray, pairs: PairTable, total: Prediction) -> Prediction:
    """Adds, in place, what is not trained by gradients: the elements' energies and ZBL."""
    total.energies[:] += offsets[pairs.types]
    if architecture.zbl:
        add_zbl(architecture, pairs, total)
    return total


def virial_matrix(components: np.ndarray) -> np.ndarray:
    matrix = np.empty((3, 3))
    matrix[VIRIAL_ROWS, VIRIAL_COLUMNS] = matrix[VIRIAL_COLUMNS, VIRIAL_ROWS] = components
    return matrix


class Evaluator:
    """An evaluator is a model whose weights are loaded on an engine."""

    def __init__(self, model: Model, engine: Engine) -> None:
        self.model, self.engine = model, engine
        self.weights = weights_of(model, engine)

    def evaluate(self, pairs: PairTable) -> Prediction:
        total = self.engine.load(pairs).predict(self.weights, repulsion=True)
        total.energies[:] += self.model.offsets[pairs.types]
        return total

    def label(self, frames: Sequence[Frame]) -> list[Frame]:
        """Returns copies of the frames with predicted labels. One with no periodic direction gets no virial."""
        labelled = []
        for group, pairs in self._in_groups(frames):
            energies, forces, virials = self.evaluate(pairs)
            for frame, start, virial in zip(group, pairs.frame_start, virials, strict=False):
                atoms = slice(start, start + len(frame))
                matrix = virial_matrix(virial) if frame.pbc.any() else None
                labelled.append(
                    replace(frame, energy=float(energies[atoms].sum()), forces=forces[atoms], virial=matrix)
                )
        return labelled

    def describe(self, frames: Sequence[Frame]) -> Iterator[np.ndarray]:
        """Yields, for each frame, the scaled descriptors of its atoms."""
        for _, pairs in self._in_groups(frames):
            yield from np.split(self.engine.load(pairs).describe(self.weights), pairs.frame_start[1:-1])

    def _in_groups(self, frames: Sequence[Frame]) -> Iterator[tuple[list[Frame], PairTable]]:
        group, atoms = [], 0
        for count, frame in enumerate(frames, 1):
            group.append(frame)
            atoms += len(frame)
            if atoms >= _ATOMS_AT_A_TIME or count == len(frames):
                yield group, build_pairs(self.model.architecture, group, self.engine.precision)
                group, atoms = [], 0


def predict(
    model: Model,
    frames: Sequence[Frame],
    *,
    device: str = "auto",
    threads: int | None = None,
    precision: str = "float32",
) -> list[Frame]:
    """Returns copies of the frames with the model's energy (eV), forces (eV/Å) and virial (eV) as their labels."""
    return Evaluator(model, create_engine(model.architecture, device, threads, precision)).label(frames)
