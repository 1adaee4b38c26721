"""Checks a device against the CPU, and times both, on Cu-Au alloys labelled with ASE's EMT."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT

from pygnep.backends.choice import create_engine
from pygnep.backends.cuda.agreement import TOLERANCES, differences_from_cpu
from pygnep.backends.interface import Engine
from pygnep.backends.neighbors import NeighborList
from pygnep.backends.predict import Evaluator
from pygnep.frames import Frame
from pygnep.model import Architecture, Zbl
from pygnep.training.labelled import LabelledSet
from pygnep.training.lockstep import run_epoch_together
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer

if TYPE_CHECKING:
    from pygnep.backends.cuda.backend import CudaEngine


class Workload(NamedTuple):
    architecture: Architecture
    frames: int
    repeat: tuple[int, int, int]
    """A frame repeats the four-atom cell this often along each axis."""
    large_batch: int
    cell_repeats: tuple[int, ...]
    """The cells whose forces are timed repeat it this often along every axis."""
    seconds: float
    """Each timing lasts at least this long."""


WORKLOAD = Workload(
    Architecture(("Cu", "Au"), (8.0, 8.0), (4.0, 4.0), (4, 4), (8, 8), 4, 30, ("222", "1111"), Zbl(1.25, 2.5)),
    frames=64,
    repeat=(3, 3, 3),
    large_batch=16,
    cell_repeats=(10,),
    seconds=1.0,
)

_SEED = 0
_EPOCHS = 3
_COMMITTEE = 4
# SOAP's first statistics have a low rank, so each solver picks other eigenvectors and the two fits part ways.
_FIT_TOLERANCES = {"adam": 0.02, "soap": 0.2}


class Check(NamedTuple):
    name: str
    difference: float
    """This is the difference from the expected result, divided by its size."""
    limit: float

    @property
    def passed(self) -> bool:
        return self.difference <= self.limit


class SelfTest:
    def __init__(self, device: str, threads: int | None, workload: Workload) -> None:
        self._workload, self._shape = workload, workload.architecture
        self.engine = create_engine(self._shape, device, threads)
        self._cpu = create_engine(self._shape, "cpu", threads)
        self._plain = None
        if self.engine.environment["device"] == "cuda":
            self._plain = create_engine(self._shape, "cuda")
            cast("CudaEngine", self._plain).graphs.enabled = False
        self._threads = threads
        self._rng = np.random.default_rng(_SEED)
        frames = [_labelled(_alloy(workload.repeat, self._rng)) for _ in range(workload.frames)]
        self._data = LabelledSet(self._shape, frames, "float32")

    @property
    def timed_engines(self) -> list[Engine]:
        return [self._cpu] if self.engine.environment["device"] == "cpu" else [self.engine, self._cpu]

    def checks(self) -> Iterator[Check]:
        double = create_engine(self._shape, self.engine.environment["device"], self._threads, "float64")
        for engine in (self.engine, double):
            for name, difference in differences_from_cpu(engine, self._shape, self._data.frames[:3]).items():
                yield Check(f"{name}, {engine.precision}", difference, TOLERANCES[engine.precision])
        for optimizer, limit in _FIT_TOLERANCES.items():
            found, expected = (self._fitted_force_error(engine, optimizer) for engine in (self.engine, self._cpu))
            yield Check(f"force error after a fit with {optimizer}", abs(found / expected - 1), limit)
        yield Check("a committee, against lone members", self._committee_difference(), 0.0)
        if self._plain:
            yield Check("CUDA graphs, against plain launches", self._graph_difference(self._plain), 0.0)

    def speeds(self) -> Iterator[tuple[str, list[float]]]:
        """Yields each task's name with its atoms per second on each of ``timed_engines``."""
        atoms = len(self._data.pairs.types)
        large = self._workload.large_batch
        for optimizer, batch, members in (("adam", 1, 1), ("soap", 1, 1), ("soap", 1, _COMMITTEE), ("soap", large, 1)):
            committees = [
                [self._trainer(engine, optimizer, batch, 1_000_000, member) for member in range(members)]
                for engine in self.timed_engines
            ]
            name = f"training with {optimizer}, batch {batch}" + (f", {members} seeds" if members > 1 else "")
            yield name, [members * atoms * self._rate(partial(run_epoch_together, each)) for each in committees]
        if self._plain:
            trainers = [self._trainer(engine, "soap", 1, 1_000_000) for engine in (self._plain, self._cpu)]
            yield "soap, batch 1, without CUDA graphs", [atoms * self._rate(each.run_epoch) for each in trainers]
        model = committees[0][0].model()
        for repeat in self._workload.cell_repeats:
            cell = _alloy((repeat,) * 3, self._rng)
            evaluators = [Evaluator(model, engine) for engine in self.timed_engines]
            yield f"forces in a cell of {len(cell)} atoms", [self._cell_speed(each, cell) for each in evaluators]

    def _trainer(self, engine: Engine, optimizer: str, batch: int, epochs: int, member: int = 0) -> Trainer:
        keywords: dict[str, Any] = {"optimizer": optimizer, "batch": batch, "epoch": epochs, "seed": _SEED + member}
        return Trainer(TrainSettings(start_lr=3e-3, **keywords), self._shape, engine, {"train": self._data})

    def _fitted_force_error(self, engine: Engine, optimizer: str) -> float:
        trainer = self._trainer(engine, optimizer, 1, _EPOCHS)
        while not trainer.finished:
            trainer.run_epoch()
        return trainer.record.history[-1][3]

    def _committee_difference(self) -> float:
        alone, together = ([self._trainer(self.engine, "soap", 2, 1, member) for member in range(2)] for _ in range(2))
        run_epoch_together(together)
        for trainer in alone:
            trainer.run_epoch()
        return _difference(together, alone)

    def _graph_difference(self, plain: Engine) -> float:
        """Compares whole epochs, since an engine checks only a graph's first replays, and waits for each of those."""
        replayed, launched = (self._trainer(engine, "soap", 1, 1) for engine in (self.engine, plain))
        replayed.run_epoch()
        launched.run_epoch()
        return _difference([replayed], [launched])

    def _cell_speed(self, evaluator: Evaluator, cell: Frame) -> float:
        """Returns atoms per second as in MD, where the pairs are measured for each call but not searched for again."""
        neighbors = NeighborList(self._shape, cell, skin=1.0)
        return len(cell) * self._rate(lambda: evaluator.evaluate(neighbors.pairs(cell.positions, "float32")))

    def _rate(self, work: Callable[[], object]) -> float:
        """Returns calls per second. Each call ends by fetching results, so none still runs when the clock is read."""
        work()
        started, calls = time.perf_counter(), 0
        while calls == 0 or time.perf_counter() - started < self._workload.seconds:
            work()
            calls += 1
        return calls / (time.perf_counter() - started)


def _difference(found: list[Trainer], expected: list[Trainer]) -> float:
    ours, theirs = (np.array([trainer.model().parameters for trainer in group]) for group in (found, expected))
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def _alloy(repeat: tuple[int, ...], rng: np.random.Generator) -> Frame:
    atoms = bulk("Cu", a=rng.uniform(3.8, 4.0), cubic=True) * repeat
    atoms.symbols = rng.permutation(np.resize(["Cu", "Au"], len(atoms)))
    atoms.positions += rng.normal(0, 0.1, (len(atoms), 3))
    return Frame.from_atoms(atoms)


def _labelled(frame: Frame) -> Frame:
    atoms = frame.to_atoms()
    atoms.calc = EMT()
    virial = -frame.volume * atoms.get_stress(voigt=False)
    return replace(frame, energy=atoms.get_potential_energy(), forces=atoms.get_forces(), virial=virial)
