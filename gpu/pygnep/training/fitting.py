"""These functions run fits in memory, alone or in parallel."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pygnep.backends.choice import create_engine
from pygnep.backends.interface import Engine
from pygnep.backends.predict import weights_of
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.training.labelled import Errors, LabelledSet, Values
from pygnep.training.loss import batches_per_epoch
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_ATOMS_WORTH_A_STEP = 25
"""The optimiser's update takes about as long as the gradient of this many atoms."""


def work_of_epoch(settings: TrainSettings, frames: Sequence[Frame]) -> int:
    """Returns an epoch's work in atoms. Budgets are set in these and not in seconds, so that runs repeat anywhere."""
    return sum(map(len, frames)) + _ATOMS_WORTH_A_STEP * batches_per_epoch(settings, len(frames))


def fitted(trainer: Trainer) -> Model:
    while not trainer.finished:
        trainer.run_epoch()
    return trainer.model()


def values_of(model: Model, engine: Engine, data: LabelledSet) -> Values:
    return data.total(engine.load(data.pairs).predict(weights_of(model, engine)), model.offsets)


def measured(model: Model, frames: Sequence[Frame]) -> tuple[LabelledSet, Errors]:
    """Returns the frames as a set, and the model's errors on them, computed on one CPU thread."""
    engine = create_engine(model.architecture, "cpu", 1)
    data = LabelledSet(model.architecture, frames, engine.precision)
    return data, data.errors(values_of(model, engine, data))


def side_by_side(function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int) -> list[_Result]:
    """Maps ``function`` over ``items`` with a thread each, which suits small fits better than shared threads."""
    if threads == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
