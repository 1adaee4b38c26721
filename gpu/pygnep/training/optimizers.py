"""The optimisers are Adam and SOAP, with decoupled weight decay and gradient clipping, on a back end's arrays.

Everything that changes is in ``state`` and is changed in place, which is all that a checkpoint has to know. An engine
may replace ``update``, and ``refresh`` too, by fused kernels, which are tested against the array forms here.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pygnep.backends.interface import Engine, StepScalars, soap_shapes
from pygnep.model import Architecture
from pygnep.training.settings import TrainSettings


class Adam:
    betas, epsilon = (0.9, 0.999), 1e-8
    clip_ratio, clip_ceiling = 1.0, 10.0

    def __init__(self, xp: Any, parameters: Any, weight_decay: float) -> None:
        self.xp, self.parameters, self.weight_decay = xp, parameters, weight_decay
        self.state = {
            "mean": xp.zeros_like(parameters),
            "square": xp.zeros_like(parameters),
            "norm": xp.zeros(1, parameters.dtype),
        }
        self.bases: list[tuple[Any, Any]] = []
        """For each block, these are SOAP's left and right eigenvectors, as columns."""
        self.fused_update: Callable[[Any, StepScalars], None] | None = None

    def step(self, gradient: Any, rate: float, count: int, slot: int = 0) -> None:
        """Takes step number ``count``, which starts at 1, and overwrites the gradient."""
        first, second = self.betas
        # The averages are kept without their factors 1 - beta, which join the bias correction here.
        root = ((1 - second) / (1 - second**count)) ** 0.5
        scalars = StepScalars(
            norm_gain=1.0 if count == 1 else 0.1,
            clip_ratio=self.clip_ratio,
            clip_ceiling=self.clip_ceiling,
            first_beta=first,
            second_beta=second,
            epsilon=self.epsilon / root,
            size=rate * (1 - first) / (1 - first**count) / root,
            shrink=1 - rate * self.weight_decay,
            slot=slot,
        )
        (self.fused_update or self.update)(gradient, scalars)

    def update(self, gradient: Any, scalars: StepScalars) -> None:
        xp, running = self.xp, self.state["norm"]
        norm = xp.sqrt((gradient * gradient).sum())
        running += (norm - running) * scalars.norm_gain
        limit = xp.minimum(running * scalars.clip_ratio, scalars.clip_ceiling) + 1e-30
        gradient *= limit / xp.maximum(norm, limit)
        self.adapt(gradient, scalars)
        self.parameters *= scalars.shrink
        self.parameters -= gradient * scalars.size

    def adapt(self, gradient: Any, scalars: StepScalars) -> None:
        """Turns a gradient into the direction of the step, in place."""
        mean, square = self.state["mean"], self.state["square"]
        mean[...] = mean * scalars.first_beta + gradient
        square[...] = square * scalars.second_beta + gradient * gradient
        gradient[...] = mean / (self.xp.sqrt(square) + scalars.epsilon)

    def upgraded(self, arrays: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """Returns the arrays of a checkpoint of any version in the layout of ``state``."""
        return arrays


class Soap(Adam):
    """SOAP is Adam in the eigenbases of each matrix's running G G^T and G^T G (Vyas et al., arXiv:2409.11321)."""

    betas = (0.9, 0.95)
    clip_ceiling = 1e30
    refresh_interval, first_refreshes, statistics_decay = 20, 10, 0.99

    def __init__(self, xp: Any, parameters: Any, weight_decay: float, architecture: Architecture) -> None:
        super().__init__(xp, parameters, weight_decay)
        self.shapes = soap_shapes(architecture)
        # With many elements a step tells each matrix little, so most of the later refreshes are left out.
        self.refresh_stride = min(-(-len(architecture.elements) // 4), 4)
        # Gradients wait here, so that the statistics cost one product for each refresh and not one for each step.
        self.state["recent"] = xp.zeros((self.refresh_interval, parameters.size), parameters.dtype)
        for index, (types, *sides) in enumerate(self.shapes):
            for side, size in enumerate(sides):
                self.state[f"statistics_{index}_{side}"] = xp.zeros((types, size, size), parameters.dtype)
                identities = np.tile(np.eye(size, dtype=parameters.dtype), (types, 1, 1))
                self.state[f"basis_{index}_{side}"] = xp.asarray(identities)
            self.bases.append((self.state[f"basis_{index}_0"], self.state[f"basis_{index}_1"]))

    def step(self, gradient: Any, rate: float, count: int, slot: int = 0) -> None:
        late = count - self.first_refreshes
        waiting = (late - 1) % self.refresh_interval + 1 if late > 0 else 1
        turn = -(-late // self.refresh_interval)
        sampled = turn <= self.first_refreshes or turn % self.refresh_stride == 0
        super().step(gradient, rate, count, slot=waiting - 1 if sampled else 0)
        if late <= 0 or (sampled and waiting == self.refresh_interval):
            getattr(self.fused_update, "refresh", self.refresh)(waiting)

    def adapt(self, gradient: Any, scalars: StepScalars) -> None:
        self.state["recent"][scalars.slot] = gradient
        _rotate(gradient, self.bases)
        super().adapt(gradient, scalars)
        _rotate(gradient, _inverses(self.bases))

    def refresh(self, waiting: int) -> None:
        """Finds the new bases, and carries Adam's averages over to them."""
        xp, start, changes = self.xp, 0, []
        for index, (types, rows, columns) in enumerate(self.shapes):
            end = start + types * rows * columns
            recent = self.state["recent"][:waiting, start:end].reshape(waiting, types, rows, columns)
            start, change = end, []
            for side, axes in enumerate([(1, 2, 0, 3), (1, 3, 0, 2)]):
                statistics, basis = self.state[f"statistics_{index}_{side}"], self.bases[index][side]
                samples = recent.transpose(axes).reshape(types, basis.shape[1], -1)
                statistics *= self.statistics_decay**waiting
                statistics += samples @ _transposed(samples)
                # A diverged run is rolled back after the epoch; until then it must not make the solver fail.
                fresh = xp.linalg.eigh(xp.where(xp.isfinite(statistics), statistics, 0))[1]
                change.append(_transposed(basis) @ fresh)
                basis[...] = fresh
            changes.append((change[0], change[1]))
        _carry_over(self.state, changes)

    def upgraded(self, arrays: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """Converts a checkpoint of version 1, which has one matrix of coefficients for each element."""
        types = self.shapes[-1][0]
        if len(arrays["basis_0_0"]) == self.shapes[0][0]:
            return arrays
        new = {name: array.copy() for name, array in arrays.items()}
        _carry_over(new, _inverses(_coefficient_bases(new)))
        for index, (_, rows, _) in enumerate(self.shapes[:2]):
            left, right = (arrays[f"statistics_{index}_{side}"] for side in (0, 1))
            diagonal = np.einsum("ijajb->ijab", left.reshape(types, types, rows, types, rows)).reshape(-1, rows, rows)
            for side, statistics in enumerate([diagonal, np.repeat(right, types, axis=0) / types]):
                new[f"statistics_{index}_{side}"] = statistics
                new[f"basis_{index}_{side}"] = np.linalg.eigh(statistics)[1]
        _carry_over(new, _coefficient_bases(new))
        return new


def _coefficient_bases(arrays: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    return [(arrays[f"basis_{index}_0"], arrays[f"basis_{index}_1"]) for index in (0, 1)]


def _inverses(bases: Sequence[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    return [(_transposed(left), _transposed(right)) for left, right in bases]


def _rotate(flat: Any, bases: Sequence[tuple[Any, Any]]) -> None:
    start = 0
    for left, right in bases:
        shape = (left.shape[0], left.shape[1], right.shape[1])
        block = flat[start : start + shape[0] * shape[1] * shape[2]].reshape(shape)
        block[...] = _transposed(left) @ block @ right
        start += block.size


def _carry_over(state: Mapping[str, Any], changes: Sequence[tuple[Any, Any]]) -> None:
    _rotate(state["mean"], changes)
    _rotate(state["square"], [(left * left, right * right) for left, right in changes])


def _transposed(matrices: Any) -> Any:
    return matrices.transpose(0, 2, 1)


def create_optimizer(engine: Engine, parameters: Any, settings: TrainSettings, architecture: Architecture) -> Adam:
    if settings.optimizer == "soap":
        optimizer: Adam = Soap(engine.xp, parameters, settings.weight_decay, architecture)
    else:
        optimizer = Adam(engine.xp, parameters, settings.weight_decay)
    optimizer.fused_update = engine.fuse_update(optimizer)
    return optimizer
