"""Lets the potential relax the cells that teach it a property, so that their labels fall where it errs."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from pygnep.errors import DivergedError
from pygnep.frames import Frame
from pygnep.structures.cells import geometry, supercell
from pygnep.structures.starting import SYMMETRY_BREAKING
from pygnep.validation.check import Aim
from pygnep.validation.crystal.relaxation import PROBE, CrystalSettings, labelled_probes, probing_task
from pygnep.validation.tasks import Results, Simulate

_NUDGE, _HARMONIC = 0.01, 0.02
_RELAXED_FORCE = 5e-3


def nudged(cell: Frame, rng: np.random.Generator, width: float = _NUDGE) -> Frame:
    """Returns the cell with its atoms a little off their places, where symmetry would leave no force to learn from."""
    return replace(geometry(cell), positions=cell.positions + rng.normal(0, width, cell.positions.shape))


def relaxed_cells(
    cells: Sequence[Frame], settings: CrystalSettings, aim: Aim
) -> Generator[Simulate, Results, list[Frame]]:
    """Returns the cells near the potential's minimum. One that it cannot relax is rattled instead."""
    probes = [replace(cell, info={PROBE: f"training cell {number}"}) for number, cell in enumerate(cells)]
    results, rng, made = (yield probing_task(probes, _RELAXED_FORCE, settings, 1)), np.random.default_rng(aim.seed), []
    for probe in probes:
        try:
            made.append(nudged(labelled_probes([probe], results, 0, relaxed=True)[0], rng))
        except DivergedError:
            made.append(nudged(probe, rng, SYMMETRY_BREAKING))
    return made


def shaken_cells(cells: Sequence[Frame], aim: Aim) -> list[Frame]:
    """Returns the cells nearly at rest. Even cool MD is anharmonic enough to blur the weaker force constants."""
    rng = np.random.default_rng(aim.seed)
    return [nudged(supercell(cell, 2), rng, _HARMONIC) for cell in cells]
