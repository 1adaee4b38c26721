"""Evaluates a model on one cell whose atoms move, and keeps the neighbour list from one evaluation to the next."""

import numpy as np

from pygnep.backends import kernels
from pygnep.backends.cpu import CpuEngine
from pygnep.backends.interface import Prediction
from pygnep.backends.neighbors import COINCIDENT, NeighborList, place_of, types_of
from pygnep.backends.predict import Evaluator
from pygnep.errors import InputError
from pygnep.frames import Frame


class CpuCell:
    """This cell keeps its neighbour list in the extension until moves and strains bring a pair closer by the skin."""

    def __init__(self, evaluator: Evaluator, skin: float) -> None:
        engine = evaluator.engine
        assert isinstance(engine, CpuEngine)
        self._model, self._module = evaluator.model, kernels.cpu_module()
        weights = engine.classes.Weights(evaluator.weights, engine.driver)
        self.compiled = engine.classes.MovingCell(engine.driver, weights, engine.environment["threads"], skin)
        self._identity: tuple[bytes, bytes] | None = None
        self.offsets = np.zeros(0)
        """These are the element energies of the atoms, which ``compiled`` leaves out."""

    def set_atoms(self, frame: Frame, radii: np.ndarray | None = None) -> None:
        """Sets the elements and periodicity. Two atoms count as too close within the sum of their ``radii``, in Å."""
        types = types_of(self._model.architecture, frame)
        of_type = np.zeros(len(self._model.offsets))
        of_type[types] = 0 if radii is None else radii
        self.compiled.set_atoms(types, frame.pbc.tolist(), np.maximum(np.add.outer(of_type, of_type), COINCIDENT))
        self._identity, self.offsets = _identity(frame), self._model.offsets[types]

    def evaluate(self, frame: Frame) -> Prediction:
        if _identity(frame) != self._identity:
            self.set_atoms(frame)
        energies, forces, totals = np.empty(len(frame)), np.empty((len(frame), 3)), np.empty((1, 7))
        geometry = np.ascontiguousarray(frame.positions, float), np.ascontiguousarray(frame.cell, float)
        try:
            too_close = self.compiled.evaluate(*geometry, energies, forces, totals)
        except self._module.BadGeometry as problem:
            raise InputError(f"{place_of(frame)}: {problem}") from None
        if too_close:
            NeighborList(self._model.architecture, frame).pairs(frame.positions, "float64")  # names atoms that coincide
        energies += self.offsets
        return Prediction(energies, forces, totals[:, 1:])


class TableCell:
    """This cell serves an engine that takes pair tables. Any strain needs a new neighbour search."""

    def __init__(self, evaluator: Evaluator, skin: float) -> None:
        self._evaluator, self._skin = evaluator, skin
        self._neighbors: NeighborList | None = None

    def evaluate(self, frame: Frame) -> Prediction:
        if self._neighbors is None or not self._neighbors.covers(frame):
            self._neighbors = NeighborList(self._evaluator.model.architecture, frame, self._skin)
        return self._evaluator.evaluate(self._neighbors.pairs(frame.positions, self._evaluator.engine.precision))


def moving_cell(evaluator: Evaluator, skin: float) -> CpuCell | TableCell:
    return (CpuCell if isinstance(evaluator.engine, CpuEngine) else TableCell)(evaluator, skin)


def _identity(frame: Frame) -> tuple[bytes, bytes]:
    return frame.numbers.tobytes(), frame.pbc.tobytes()
