"""Lets the potential relax or sample the cells that teach it a property, so that their labels fall where it errs."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from pygnep.errors import DivergedError
from pygnep.frames import Frame
from pygnep.simulation.conditions import md_stage
from pygnep.simulation.job import Job, Run
from pygnep.structures.cells import geometry, supercell
from pygnep.structures.starting import SYMMETRY_BREAKING
from pygnep.validation.check import Aim
from pygnep.validation.crystal.relaxation import PROBE, CrystalSettings, labelled_probes, probing_task
from pygnep.validation.tasks import Results, Simulate

_NUDGE = 0.01
_RELAXED_FORCE = 5e-3
_WARMEST, _TIME = 300.0, 1.0

Cells = Generator[Simulate, Results, list[Frame]]


def nudged(cell: Frame, rng: np.random.Generator, width: float = _NUDGE) -> Frame:
    """Returns the cell with its atoms a little off their places, where symmetry would leave no force to learn from."""
    return replace(geometry(cell), positions=cell.positions + rng.normal(0, width, cell.positions.shape))


def relaxed_cells(cells: Sequence[Frame], settings: CrystalSettings, aim: Aim) -> Cells:
    """Returns the cells near the potential's minimum. One that it cannot relax is rattled instead."""
    probes = [replace(cell, info={PROBE: f"training cell {number}"}) for number, cell in enumerate(cells)]
    results, rng, made = (yield probing_task(probes, _RELAXED_FORCE, settings, 1)), np.random.default_rng(aim.seed), []
    for probe in probes:
        try:
            made.append(nudged(labelled_probes([probe], results, 0, relaxed=True)[0], rng))
        except DivergedError:
            made.append(nudged(probe, rng, SYMMETRY_BREAKING))
    return made


def sampled_cells(cells: Sequence[Frame], settings: CrystalSettings, aim: Aim) -> Cells:
    """Returns each cell after a short, cool MD run, each cooler than the last. One that blows up is rattled instead."""
    cells, rng, runs = [supercell(cell, 2) for cell in cells], np.random.default_rng(aim.seed), []
    for index, cell in enumerate(cells):
        stage = md_stage(cell, min(aim.temperature, _WARMEST) / (index + 1), None, _TIME, frames=1)
        runs.append(Run(name=f"training cell {index}", structure=index, stages=(stage,), seed=int(rng.integers(2**30))))
    results = yield Simulate(Job(runs=tuple(runs), d3=settings.d3), cells)
    made = []
    for cell, run in zip(cells, runs, strict=True):
        if results[run.name].status == "finished":
            made.append(replace(results[run.name].structures()[-1], moments=cell.moments))
        else:
            made.append(nudged(cell, rng, SYMMETRY_BREAKING))
    return made
