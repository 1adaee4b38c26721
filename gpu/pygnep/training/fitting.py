"""Fits that stay in memory, and several of them side by side."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pygnep.backends.interface import Engine
from pygnep.backends.predict import weights_of
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.training.labelled import LabelledSet, Values
from pygnep.training.loss import batches_per_epoch
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_ATOMS_WORTH_A_STEP = 25
"""The optimiser's update takes about as long as the gradient of this many atoms."""


def work_of_epoch(settings: TrainSettings, frames: Sequence[Frame]) -> int:
    """In atoms. Budgets are set in these and not in seconds, so that a run repeats on any machine."""
    return sum(map(len, frames)) + _ATOMS_WORTH_A_STEP * batches_per_epoch(settings, len(frames))


def fitted(trainer: Trainer) -> Model:
    while not trainer.finished:
        trainer.run_epoch()
    return trainer.model()


def values_of(model: Model, engine: Engine, data: LabelledSet) -> Values:
    return data.total(engine.load(data.pairs).predict(weights_of(model, engine)), model.offsets)


def side_by_side(function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int) -> list[_Result]:
    """Small fits gain more from a thread each than from sharing threads, and the kernels release the GIL."""
    if threads == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
