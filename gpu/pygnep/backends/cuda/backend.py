"""The engine, and its launches of the kernels in kernels/cuda/model.cu."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pygnep.backends.cpu import repulsion_alone
from pygnep.backends.cuda.agreement import TOLERANCES, differences_from_cpu
from pygnep.backends.cuda.data import FrameData, Piece
from pygnep.backends.cuda.device import Device, blocks_for
from pygnep.backends.cuda.discovery import UnusableGpu, describe_gpu, summary
from pygnep.backends.cuda.source import ATOM_THREADS, COLLECT_THREADS, FRAME_THREADS, WARP_SIZE, Layout
from pygnep.backends.cuda.update import FusedAdam, FusedSoap
from pygnep.backends.interface import Batch, Prediction, Targets, Weights
from pygnep.backends.neighbors import PairTable
from pygnep.errors import OutOfMemoryError
from pygnep.model import Architecture

_KEEP_NOTHING, _KEEP_INPUTS, _KEEP_RECORD = np.int32(0), np.int32(1), np.int32(2)
_TOTALS = 7  # an energy and six virials
_BYTES_PER_ATOM = 256  # covers all work arrays but the records


def start_engine(cupy: Any, architecture: Architecture, precision: str, reason: str) -> "CudaEngine":
    """An engine whose kernels have run on this GPU, and have agreed with the CPU's. Raises UnusableGpu."""
    try:
        engine = CudaEngine(cupy, architecture, precision, reason)
        differences = differences_from_cpu(engine, architecture)
    except (MemoryError, OutOfMemoryError):
        raise UnusableGpu("the GPU is out of memory", out_of_memory=True) from None
    except cupy.cuda.compiler.CompileException as error:
        raise UnusableGpu(f"the kernels do not compile for this GPU and model ({summary(error)})") from None
    except Exception as error:  # whatever it is, 'auto' can still take the CPU
        problem = summary(error.__cause__ or error)
        raise UnusableGpu(f"the GPU does not start ({problem})", "out of memory" in problem) from None
    for name, difference in differences.items():
        if not difference <= TOLERANCES[precision]:
            raise UnusableGpu(
                f"the GPU's {name} differ from the CPU's by {difference:.1e} of their size (please report this)"
            )
    return engine


class CudaEngine:
    def __init__(self, cupy: Any, architecture: Architecture, precision: str, reason: str) -> None:
        self.xp, self.architecture, self.precision = cupy, architecture, precision
        self.environment: dict[str, Any] = {"device": "cuda", "reason": reason, "threads": 1, **describe_gpu(cupy)}
        self.device = Device(cupy, Layout(architecture, precision))
        names = ("forward", "finish", "loss", "backward", "collect")
        self.kernels = dict(zip(names, self.device.compile(self.device.layout.model_source(), *names), strict=True))
        self.inverse_cutoffs = self.device.upload((1 / np.stack(architecture.pair_cutoffs, axis=-1)).astype(precision))

    def load(self, pairs: PairTable, targets: Targets | None = None) -> "CudaFrames":
        with self.device.reporting_failures():
            return CudaFrames(self, pairs, targets)

    def fuse_update(self, optimizer: Any) -> Any:
        with self.device.reporting_failures():
            return (FusedSoap if optimizer.bases else FusedAdam)(self.device, optimizer)

    def to_host(self, array: Any) -> np.ndarray:
        with self.device.reporting_failures():
            return array.get()


class CudaFrames:
    def __init__(self, engine: CudaEngine, pairs: PairTable, targets: Targets | None) -> None:
        self._engine, self._device, self._kernels = engine, engine.device, engine.kernels
        self._data = FrameData(engine.device, pairs, targets)
        self._table, self._loss_shape = pairs, None
        if targets is not None:
            sharpness = [min(delta**-2, 1e30) for delta in targets.huber]
            self._loss_shape = self._device.upload(np.array([*sharpness, targets.shear_weight], engine.precision))

    def predict(self, weights: Weights, repulsion: bool = False) -> Prediction:
        device, per_frame, per_atom = self._device, [], []
        self._check(weights)
        with device.reporting_failures():
            atoms, _, pieces = self._data.schedule([np.arange(self._data.counts[1])], _BYTES_PER_ATOM)
            sums, unused = self._sums(atoms), device.empty(1)
            for piece in pieces:
                out = device.empty(6 * piece.frames + 4 * piece.atoms, np.float64)
                self._forward(piece, weights, _KEEP_NOTHING, unused, sums)
                self._kernels["finish"]((piece.frames,), (FRAME_THREADS,), (*piece.plan, *sums, out))
                values = out.get()
                per_frame.append(values[: 6 * piece.frames].reshape(-1, 6))
                per_atom.append(values[6 * piece.frames :].reshape(-1, 4))
        total = Prediction(
            np.concatenate([part[:, 0] for part in per_atom]),
            np.concatenate([part[:, 1:] for part in per_atom]),
            np.concatenate(per_frame),
        )
        if repulsion:
            return Prediction(*map(np.add, total, repulsion_alone(self._engine.architecture, self._table)))
        return total

    def describe(self, weights: Weights) -> np.ndarray:
        size, parts = self._engine.architecture.descriptor_size, []
        self._check(weights)
        with self._device.reporting_failures():
            *_, pieces = self._data.schedule([np.arange(self._data.counts[1])], 8 * size)
            for piece in pieces:
                inputs = self._device.empty(piece.atoms * size)
                self._forward(piece, weights, _KEEP_INPUTS, inputs, self._sums(1))
                parts.append(inputs.get().reshape(-1, size))
        return np.concatenate(parts)

    def gradients(self, weights: Weights, batches: Sequence[Batch], squared_errors: Any) -> Iterator[Any]:
        device, real = self._device, self._device.real
        if self._loss_shape is None:
            raise ValueError("These frames were loaded without targets.")
        self._check(weights)
        device.check(squared_errors, 3, np.float64)
        if not batches:
            return
        loss, backward, collect = (self._kernels[name] for name in ("loss", "backward", "collect"))
        record_size, collect_grid = device.layout.record_size, (blocks_for(weights.parameters.size, WARP_SIZE),)
        with device.reporting_failures():
            work_bytes = _BYTES_PER_ATOM + record_size * np.dtype(real).itemsize
            atoms, frames, pieces = self._data.schedule([batch.frames for batch in batches], work_bytes)
            sums, bars = self._sums(atoms), (device.empty(3 * atoms), device.empty(_TOTALS * frames))
            records, slot_types = device.empty(atoms * record_size), device.empty(atoms, np.int32)
            errors, gradient = device.empty(3 * frames, np.float64), device.empty(weights.parameters.size)
            for piece in pieces:
                self._forward(piece, weights, _KEEP_RECORD, records, sums)
                labels = (piece.arrays.atom_labels, piece.arrays.frame_labels, self._loss_shape)
                factors = map(real, batches[piece.batch].factors)
                loss((piece.frames,), (FRAME_THREADS,), (*piece.plan, *labels, *factors, *sums, *bars, errors))
                model = (*self._pairs(piece), weights.parameters, weights.scale)
                backward((piece.atoms,), (ATOM_THREADS,), (*model, *bars, records, slot_types))
                parts = (np.int32(piece.atoms), np.int32(piece.frames), records, slot_types, errors)
                accumulate = np.int32(not piece.opens_batch)
                collect(collect_grid, (COLLECT_THREADS,), (*parts, accumulate, gradient, squared_errors))
                if piece.closes_batch:
                    yield gradient

    def _check(self, weights: Weights) -> None:
        shape = self._engine.architecture
        for array, size in zip(weights, (shape.parameter_count, *[shape.descriptor_size] * 2), strict=True):
            self._device.check(array, size)

    def _sums(self, atoms: int) -> tuple[Any, Any]:
        """For each atom its force, which the kernel that reads it clears again, and its totals."""
        forces = self._device.cupy.zeros(atoms * self._device.layout.force_words, np.uint64)
        return forces, self._device.empty(atoms * _TOTALS)

    def _pairs(self, piece: Piece) -> tuple[Any, ...]:
        return (*piece.plan, *piece.arrays[:4], self._engine.inverse_cutoffs)

    def _forward(self, piece: Piece, weights: Weights, keep: np.int32, kept: Any, sums: tuple[Any, Any]) -> None:
        self._kernels["forward"]((piece.atoms,), (ATOM_THREADS,), (*self._pairs(piece), *weights, keep, kept, *sums))
