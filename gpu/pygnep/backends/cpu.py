"""The CPU back end is a thin layer over compiled kernels, which fuse the pair passes, the network and the loss."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pygnep.backends import kernels
from pygnep.backends.interface import Batch, Prediction, Targets, Weights
from pygnep.backends.many_body import monomials
from pygnep.backends.neighbors import PairTable
from pygnep.backends.zbl import repulsion_table
from pygnep.model import Architecture


class CpuEngine:
    xp: Any = np

    def __init__(self, architecture: Architecture, threads: int, precision: str, reason: str) -> None:
        self.architecture = architecture
        self.precision = precision
        self.environment: dict[str, Any] = {
            "device": "cpu",
            "reason": reason,
            "threads": threads,
            "instruction_set": kernels.instruction_set(),
            "versions": {},
        }
        module = kernels.cpu_module()
        shape = module.Shape(
            len(architecture.elements),
            architecture.n_max[0] + 1,
            architecture.basis_size[0] + 1,
            architecture.n_max[1] + 1,
            architecture.basis_size[1] + 1,
            architecture.l_max,
            len(architecture.many_body),
            architecture.neurons,
            *(cutoffs.ravel().tolist() for cutoffs in architecture.pair_cutoffs),
            [module.Monomial(*monomial) for monomial in monomials(architecture.many_body)],
            repulsion_table(architecture).ravel().tolist() if architecture.zbl else [],
        )
        self.classes = getattr(module, precision)
        self.driver = self.classes.Driver(shape, threads)

    def load(self, pairs: PairTable, targets: Targets | None = None) -> "CpuFrames":
        return CpuFrames(self, pairs, targets)

    def fuse_update(self, optimizer: Any) -> Any:
        return self.classes.Update(optimizer, self.driver)

    def to_host(self, array: Any) -> np.ndarray:
        return np.array(array)


class CpuFrames:
    def __init__(self, engine: CpuEngine, pairs: PairTable, targets: Targets | None) -> None:
        self._engine = engine
        self._atoms, self._frames = len(pairs.types), len(pairs.frame_start) - 1
        self._pairs = engine.classes.Pairs(pairs, len(engine.architecture.elements))
        self._targets = None if targets is None else engine.classes.Targets(targets, self._pairs)

    def _bind(self, weights: Weights) -> Any:
        return self._engine.classes.Weights(weights, self._engine.driver)

    def predict(self, weights: Weights | None, repulsion: bool = False) -> Prediction:
        """Returns what the networks give or, without weights, ZBL alone."""
        prediction = Prediction(np.empty(self._atoms), np.empty((self._atoms, 3)), np.empty((self._frames, 6)))
        self._engine.driver.predict(weights and self._bind(weights), repulsion, self._pairs, *prediction)
        return prediction

    def describe(self, weights: Weights) -> np.ndarray:
        inputs = np.empty((self._atoms, self._engine.architecture.descriptor_size), self._engine.precision)
        self._engine.driver.describe(self._bind(weights), self._pairs, inputs)
        return inputs

    def gradients(self, weights: Weights, batches: Sequence[Batch], squared_errors: Any) -> Iterator[Any]:
        bound, gradient = self._bind(weights), np.empty_like(weights.parameters)
        for frames, factors in batches:
            self._engine.driver.gradient(bound, self._pairs, self._targets, frames, factors, gradient, squared_errors)
            yield gradient


def repulsion_alone(architecture: Architecture, pairs: PairTable) -> Prediction:
    """Returns what ZBL adds to a prediction."""
    return CpuEngine(architecture, 1, pairs.vectors.dtype.name, "it is quick").load(pairs).predict(None, repulsion=True)
