"""Defines what a back end offers to prediction and training."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from pygnep.backends.neighbors import PairTable
from pygnep.model import Architecture

VIRIAL_ROWS, VIRIAL_COLUMNS = (0, 1, 2, 0, 1, 2), (0, 1, 2, 1, 2, 0)
"""Six-component virials are in GPUMD's order, xx yy zz xy yz zx, which is not Voigt's."""

_MOST_ELEMENTS_IN_ONE_BASIS = 4


class Weights(NamedTuple):
    """Weights are arrays of the engine's module and precision. The network's input is descriptor * scale - shift."""

    parameters: Any
    scale: Any
    shift: Any


class Prediction(NamedTuple):
    """A prediction has, in float64, each atom's energy (eV) and force (eV/Å), and each frame's six virials (eV)."""

    energies: np.ndarray
    forces: np.ndarray
    virials: np.ndarray


@dataclass(frozen=True, eq=False)
class Targets:
    """Targets are the labels for the frames of a pair table, as NumPy arrays in the engine's precision.

    With the errors e of the energy per atom, F of an atom's force and v of the virial per atom, a batch's loss is

        factors[0] * sum of energy_weight * rho(e^2, huber[0])
      + factors[1] * sum of force_weight * rho(|F|^2, huber[1])
      + factors[2] * sum of virial_weight * (shear_weight for xy, yz and zx) * rho(v^2, huber[2])

    where rho(s, delta) = 2 delta^2 (sqrt(1 + s / delta^2) - 1), which is s for an infinite delta.
    """

    energy: np.ndarray
    """Each frame has an energy per atom."""
    forces: np.ndarray
    """Their shape is (atoms, 3)."""
    virial: np.ndarray
    """Each frame has six components, per atom."""
    energy_weight: np.ndarray
    force_weight: np.ndarray
    virial_weight: np.ndarray
    """It is zero for a frame without a virial."""
    shear_weight: float
    huber: tuple[float, float, float]


class Batch(NamedTuple):
    frames: np.ndarray
    """These are int64 indices into the pair table."""
    factors: tuple[float, float, float]


class LoadedFrames(Protocol):
    """Loaded frames are a pair table, with its targets if it is for training, where the engine can reach it."""

    def predict(self, weights: Weights, repulsion: bool = False) -> Prediction:
        """Returns what the networks give, without element offsets. ``repulsion`` adds ZBL, if the model has it."""

    def describe(self, weights: Weights) -> np.ndarray:
        """Returns the networks' inputs, one row for each atom."""

    def gradients(self, weights: Weights, batches: Sequence[Batch], squared_errors: Any) -> Iterator[Any]:
        """Yields the loss gradient of each batch, in one array that is reused and that the caller may overwrite.

        The caller changes ``weights.parameters`` in place between batches. The unweighted sums of e^2, |F|^2 and v^2
        (over frames with a virial weight) are added to ``squared_errors``, three float64 of the engine's module.
        An engine may put off the work, so these arrays are read and changed only through the engine.
        """


class Engine(Protocol):
    xp: Any
    """This is NumPy, or as much of it as a GPU offers: empty, zeros, zeros_like, asarray, copy and copyto."""
    precision: str
    environment: dict[str, Any]
    """It holds ``device``, the ``reason`` for it, ``versions`` and whatever else a result should record."""

    def load(self, pairs: PairTable, targets: Targets | None = None) -> LoadedFrames: ...

    def fuse_update(self, optimizer: Any) -> Any:
        """Returns a faster replacement for the ``update`` method of an Adam or a Soap, on the same arrays, or None.

        If it has a method ``refresh``, that replaces Soap's.
        """

    def to_host(self, array: Any) -> np.ndarray:
        """Returns a NumPy copy of one of the engine's arrays."""


def soap_shapes(architecture: Architecture) -> list[tuple[int, int, int]]:
    """Returns, for each block of the parameters, how many matrices SOAP cuts it into, and their rows and columns.

    With many elements, each pair of them has a matrix of coefficients, so that no basis grows with their number.
    """
    types, shapes = len(architecture.elements), architecture.block_shapes
    if types <= _MOST_ELEMENTS_IN_ONE_BASIS:
        return shapes
    return [*((types * types, rows // types, columns) for _, rows, columns in shapes[:2]), *shapes[2:]]


@runtime_checkable
class CommitteeEngine(Protocol):
    """This engine serves several members of a committee at once. Each gets what it would have got alone.

    It takes the cutoffs from each pair table, so its members may differ in those, and in the ZBL that they leave out.
    """

    def predict_together(self, requests: Sequence[tuple[Any, Weights]]) -> list[Prediction]:
        """Returns a prediction for each request, which is a member's loaded frames and its weights."""

    def gradients_together(self, requests: Sequence[tuple[Any, Weights, Sequence[Batch], Any]]) -> Iterator[list[Any]]:
        """Yields every member's gradient at each step, or None for a member that has no more batches.

        A request is a member's loaded frames with the arguments of ``gradients``.
        """

    def updating_together(self) -> AbstractContextManager[None]:
        """Returns a context in which each optimiser may take one step. They all take effect at its end."""


class StepScalars(NamedTuple):
    """These are all that an update needs beside arrays. None comes from an array, so a GPU is never waited for."""

    norm_gain: float
    """This is the share of this gradient's norm in the running mean."""
    clip_ratio: float
    clip_ceiling: float
    first_beta: float
    second_beta: float
    epsilon: float
    size: float
    shrink: float
    slot: int
    """SOAP stores the clipped gradient in this row of ``recent``."""
