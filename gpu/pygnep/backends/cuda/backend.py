"""Starts the CUDA engine on a card that is free and that agrees with the CPU."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from pygnep.backends.cuda.agreement import TOLERANCES, differences_from_cpu
from pygnep.backends.cuda.data import FrameData
from pygnep.backends.cuda.device import Device
from pygnep.backends.cuda.discovery import UnusableGpu, check_compiler, describe_gpu, summary, visible_cards
from pygnep.backends.cuda.graphs import Graphs
from pygnep.backends.cuda.locks import CardLock, lock_card
from pygnep.backends.cuda.memory import Memory
from pygnep.backends.cuda.passes import GradientRequest, Passes
from pygnep.backends.cuda.source import Layout
from pygnep.backends.cuda.update import FusedAdam, FusedSoap, Updates
from pygnep.backends.interface import Batch, Prediction, Targets, Weights
from pygnep.backends.neighbors import PairTable
from pygnep.errors import DeviceError, OutOfMemoryError
from pygnep.model import Architecture


def start_engine(
    cupy: Any, architecture: Architecture, precision: str, reason: str, is_job: bool = True
) -> "CudaEngine":
    """Returns an engine whose kernels have run on its card and agreed with the CPU's, or raises UnusableGpu."""
    cards, problems = visible_cards(), []
    with suppress(RuntimeError):  # a caller that uses CuPy too may have picked a card
        current = cupy.cuda.runtime.getDevice()
        cards = cards[current:] + cards[:current]
    while cards:
        lock = lock_card(cards, is_job)
        cards.remove(lock.card)
        try:
            return _start_on(lock, cupy, architecture, precision, reason)
        except UnusableGpu as problem:
            problems.append((str(problem), problem.out_of_memory))
        del lock  # before any wait for another card
    raise UnusableGpu(*problems[0])


def _start_on(lock: CardLock, cupy: Any, architecture: Architecture, precision: str, reason: str) -> "CudaEngine":
    check_compiler(cupy, lock.card)
    try:
        engine = CudaEngine(cupy, lock, architecture, precision, reason)
        differences = differences_from_cpu(engine, architecture)
    except (MemoryError, OutOfMemoryError):
        raise UnusableGpu("the GPU is out of memory", out_of_memory=True) from None
    except Exception as error:  # whatever it is, 'auto' can still take the CPU
        cause = error.__cause__ if isinstance(error, DeviceError) and error.__cause__ else error
        if isinstance(cause, cupy.cuda.compiler.CompileException):
            raise UnusableGpu(f"the kernels do not compile for this GPU and model ({summary(cause)})") from None
        raise UnusableGpu(f"the GPU does not start ({summary(cause)})") from None
    for name, difference in differences.items():
        if not difference <= TOLERANCES[precision]:
            raise UnusableGpu(
                f"the GPU's {name} differ from the CPU's by {difference:.1e} of their size (please report this)"
            )
    return engine


class CudaEngine:
    def __init__(self, cupy: Any, lock: CardLock, architecture: Architecture, precision: str, reason: str) -> None:
        self.architecture, self.precision = architecture, precision
        self.environment: dict[str, Any] = {"device": "cuda", "reason": reason, "threads": 1}
        self.environment |= describe_gpu(cupy, lock.card)
        self.device = Device(cupy, lock, Layout(architecture, precision))
        self.xp = Memory(self.device)
        self.graphs = Graphs(self.device)
        self.passes, self._updates = Passes(self.device, self.xp), Updates(self.device, self.xp, self.graphs)

    def load(self, pairs: PairTable, targets: Targets | None = None) -> "CudaFrames":
        return CudaFrames(self, pairs, targets)

    def fuse_update(self, optimizer: Any) -> Any:
        return (FusedSoap if optimizer.bases else FusedAdam)(self._updates, optimizer)

    def to_host(self, array: Any) -> np.ndarray:
        with self.device.in_use():
            return array.get()

    def predict_together(self, requests: Sequence[tuple["CudaFrames", Weights]]) -> list[Prediction]:
        return self.passes.predict([(frames.data, weights) for frames, weights in requests], repulsion=False)

    def gradients_together(
        self, requests: Sequence[tuple["CudaFrames", Weights, Sequence[Batch], Any]]
    ) -> Iterator[list[Any]]:
        if any(frames.loss_shape is None for frames, *_ in requests):
            raise ValueError("These frames were loaded without targets.")
        return self.passes.gradients(
            [GradientRequest(each[0].data, each[0].loss_shape, *each[1:]) for each in requests]
        )

    def updating_together(self) -> AbstractContextManager[None]:
        return self._updates.together()


class CudaFrames:
    def __init__(self, engine: CudaEngine, pairs: PairTable, targets: Targets | None) -> None:
        self.data = FrameData(engine.device, engine.xp, pairs, targets)
        self.loss_shape = None
        if targets is not None:
            sharpness = [min(delta**-2, 1e30) for delta in targets.huber]
            self.loss_shape = engine.xp.asarray(np.array([*sharpness, targets.shear_weight], engine.precision))
        self._engine = engine  # last, so that the arrays are freed before its end gives the memory back

    def predict(self, weights: Weights, repulsion: bool = False) -> Prediction:
        return self._engine.passes.predict([(self.data, weights)], repulsion)[0]

    def describe(self, weights: Weights) -> np.ndarray:
        return self._engine.passes.describe(self.data, weights)

    def gradients(self, weights: Weights, batches: Sequence[Batch], squared_errors: Any) -> Iterator[Any]:
        if batches:
            for (gradient,) in self._engine.gradients_together([(self, weights, batches, squared_errors)]):
                yield gradient
