"""Adam and SOAP with decoupled weight decay and gradient clipping, for NumPy or CuPy arrays.

No step reads a value back from an array, so on a GPU none waits for the device. Everything that changes is in
``state`` and is changed in place, which is all that a checkpoint has to know.
"""

from typing import Any

from pygnep.model import Architecture
from pygnep.settings import TrainSettings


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

    def step(self, gradient: Any, rate: float, count: int) -> None:
        """``count`` is 1 for the first step. The gradient is overwritten."""
        self.clip(gradient, count)
        self.descend(self.adapt(gradient, rate, count), rate)

    def clip(self, gradient: Any, count: int) -> None:
        """Limits the norm to a multiple of its running mean."""
        xp, running = self.xp, self.state["norm"]
        norm = xp.sqrt(gradient @ gradient)
        running += (norm - running) * (1.0 if count == 1 else 0.1)
        limit = xp.minimum(running * self.clip_ratio, self.clip_ceiling) + 1e-30
        gradient *= limit / xp.maximum(norm, limit)

    def adapt(self, gradient: Any, rate: float, count: int) -> Any:
        """Turns a gradient into Adam's step, in place."""
        xp, mean, square = self.xp, self.state["mean"], self.state["square"]
        first, second = self.betas
        # The averages are kept without their factors 1 - beta, which join the bias correction in one number.
        mean *= first
        mean += gradient
        gradient *= gradient
        square *= second
        square += gradient
        root = ((1 - second) / (1 - second**count)) ** 0.5
        xp.sqrt(square, out=gradient)
        gradient += self.epsilon / root
        xp.divide(mean, gradient, out=gradient)
        gradient *= rate * (1 - first) / (1 - first**count) / root
        return gradient

    def descend(self, step: Any, rate: float) -> None:
        if self.weight_decay:
            self.parameters *= 1 - rate * self.weight_decay
        self.parameters -= step


class Soap(Adam):
    """Adam in the eigenbases of running G G^T and G^T G, for each parameter matrix (Vyas et al., arXiv:2409.11321)."""

    betas = (0.9, 0.99)
    clip_ratio, clip_ceiling = 2.0, float("inf")
    refresh_interval, first_refreshes, statistics_decay = 20, 10, 0.99

    def __init__(self, xp: Any, parameters: Any, weight_decay: float, architecture: Architecture) -> None:
        super().__init__(xp, parameters, weight_decay)
        self.blocks, self.shapes = architecture.blocks, architecture.block_shapes
        # Gradients wait here, so that the statistics cost one product for each refresh and not one for each step.
        self.state["recent"] = xp.zeros((self.refresh_interval, parameters.size), parameters.dtype)
        for index, (types, *sides) in enumerate(self.shapes):
            for side, size in enumerate(sides):
                self.state[f"statistics_{index}_{side}"] = xp.zeros((types, size, size), parameters.dtype)
                self.state[f"basis_{index}_{side}"] = xp.tile(xp.eye(size, dtype=parameters.dtype), (types, 1, 1))
        self.bases = [(self.state[f"basis_{i}_0"], self.state[f"basis_{i}_1"]) for i in range(len(self.shapes))]
        self.transposed = [(left.transpose(0, 2, 1), right.transpose(0, 2, 1)) for left, right in self.bases]
        self.work = xp.empty_like(parameters)
        self.work_blocks = self.blocks(self.work)

    def step(self, gradient: Any, rate: float, count: int) -> None:
        self.clip(gradient, count)
        late = count - self.first_refreshes
        waiting = (late - 1) % self.refresh_interval + 1 if late > 0 else 1
        self.state["recent"][waiting - 1] = self.work[:] = gradient
        if late <= 0 or waiting == self.refresh_interval:
            self.refresh(waiting)
        self.rotate(self.work_blocks, self.transposed, self.bases)
        self.adapt(self.work, rate, count)
        self.rotate(self.work_blocks, self.bases, self.transposed)
        self.descend(self.work, rate)

    def rotate(self, blocks: Any, lefts: Any, rights: Any) -> None:
        for block, (left, _), (_, right) in zip(blocks, lefts, rights, strict=True):
            self.xp.matmul(left @ block, right, out=block)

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
                statistics += samples @ samples.transpose(0, 2, 1)
                # A diverged run is rolled back after the epoch; until then it must not make the solver fail.
                fresh = xp.linalg.eigh(xp.where(xp.isfinite(statistics), statistics, 0))[1]
                change.append(basis.transpose(0, 2, 1) @ fresh)
                basis[:] = fresh
            changes.append((change[0].transpose(0, 2, 1), change[1]))
        self.rotate(self.blocks(self.state["mean"]), changes, changes)
        squares = [(left * left, right * right) for left, right in changes]
        self.rotate(self.blocks(self.state["square"]), squares, squares)


def create_optimizer(xp: Any, parameters: Any, settings: TrainSettings, architecture: Architecture) -> Adam:
    if settings.optimizer == "soap":
        return Soap(xp, parameters, settings.weight_decay, architecture)
    return Adam(xp, parameters, settings.weight_decay)
