"""CPU time of ``pygnep inspect`` on sets whose frames share a lattice, beside as many rattled cells."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.build import bulk
from common import cpu_seconds_of

from pygnep import Frame, write_extxyz

SEED = 0
Change = Callable[[Frame, np.random.Generator], Frame]


def rattled(frame: Frame, rng: np.random.Generator) -> Frame:
    return replace(frame, positions=frame.positions + rng.normal(0, 0.1, frame.positions.shape))


def reordered(frame: Frame, rng: np.random.Generator) -> Frame:
    return replace(frame, numbers=rng.permutation(frame.numbers))


def with_vacancies(frame: Frame, rng: np.random.Generator) -> Frame:
    kept = np.delete(np.arange(len(frame)), rng.choice(np.flatnonzero(frame.numbers == 29), 3, replace=False))
    return replace(frame, numbers=frame.numbers[kept], positions=frame.positions[kept])


def displaced(frame: Frame, rng: np.random.Generator) -> Frame:
    """Moves two atoms along an axis each, as for third-order force constants."""
    positions = frame.positions.copy()
    positions.flat[rng.choice(positions.size, 2, replace=False)] += 0.01
    return replace(frame, positions=positions)


def strained(frame: Frame, rng: np.random.Generator) -> Frame:
    deformation = np.diag(1 + rng.uniform(-0.01, 0.01, 3))
    return replace(frame, cell=frame.cell @ deformation, positions=frame.positions @ deformation)


CHANGES: dict[str, Change] = {
    "rattled cells": rattled,
    "orderings of an alloy": reordered,
    "orderings of three vacancies": with_vacancies,
    "two atoms displaced by 0.01 Å": displaced,
    "strained cells": strained,
    "identical frames": lambda frame, rng: frame,
}


def seconds_for(change: Change, count: int, repeat: int, folder: Path) -> float:
    """The labels are random, since only the structures matter here."""
    atoms, rng = bulk("Cu", a=3.85, cubic=True), np.random.default_rng(SEED)
    atoms.symbols = ["Cu", "Cu", "Au", "Au"]
    crystal = Frame.from_atoms(atoms * repeat)
    frames = [change(crystal, rng) for _ in range(count)]
    frames = [replace(each, energy=rng.normal(), forces=rng.normal(0, 0.01, (len(each), 3))) for each in frames]
    write_extxyz(folder / "train.xyz", frames)
    return cpu_seconds_of([sys.executable, "-m", "pygnep", "inspect", folder / "train.xyz"])


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--frames", type=int, default=4000)
    options.add_argument("--repeat", type=int, default=3, help="of the cell of four atoms, along each axis")
    arguments = options.parse_args()
    print("| Frames | CPU seconds | Times that of rattled cells |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        times: list[float] = []
        for name, change in CHANGES.items():
            times.append(seconds_for(change, arguments.frames, arguments.repeat, Path(scratch)))
            print(f"| {name} | {times[-1]:.1f} | {times[-1] / times[0]:.2f} |", flush=True)
