"""Synthetic frames come from rattling and short MD near the training frames, and a committee's mean labels them.

These frames never leave the fit that they are made for, so they cannot be mistaken for reference data.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import units
from ase.data import atomic_masses

from pygnep.backends.choice import create_engine
from pygnep.backends.predict import Evaluator
from pygnep.calculator import NEPCalculator
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.simulation.builtin import run_job
from pygnep.simulation.job import Job, Run, Stage
from pygnep.training.fitting import side_by_side
from pygnep.training.start import deformed

_PROBE = 0.01  # angstrom
_STRAIN = 0.02
_RATTLE_SHARES, _WIDEST_RATTLE = (0.3, 1.5), 0.2
"""Rattling adds these shares of the frame's own forces, with displacements up to this many angstrom."""
_HEAT_SHARES, _TEMPERATURES = (0.7, 1.6), (50.0, 10_000.0)
_STEPS_APART, _FRAMES_OF_A_RUN = 8, 4
_TIME_STEP = 0.7  # fs, times the root of the lightest mass; so few steps need no more care
_DOUBTFUL = 5.0
"""Frames whose deviation is this many times the median teach nothing."""


def structures_near(
    frames: Sequence[Frame], model: Model, atoms: int, rng: np.random.Generator, threads: int
) -> list[Frame]:
    """Returns new structures with about ``atoms`` atoms in all, each shaken about as hard as its source frame."""
    frames = [frame for frame in frames if len(frame) > 1 or frame.pbc.any()]
    if not frames:
        return []
    count = max(1, round(atoms / 2 / np.mean([len(frame) for frame in frames])))
    order = np.resize(rng.permutation(len(frames)), count + -(-count // _FRAMES_OF_A_RUN))
    used = np.unique(order)
    forces, stiffness = np.zeros((2, len(frames)))
    forces[used], stiffness[used] = _forces_and_stiffness([frames[index] for index in used], model, rng, threads)
    # A perfect crystal has no forces to go by.
    forces = np.maximum(forces, np.percentile(forces[used], 30))

    starts = [deformed(frames[index], rng.normal(0, _STRAIN * rng.random(), (3, 3))) for index in order]
    widths = np.minimum(forces[order] / stiffness[order] * rng.uniform(*_RATTLE_SHARES, len(order)), _WIDEST_RATTLE)
    # The configurational temperature.
    heat = forces[order] ** 2 / stiffness[order] / units.kB * rng.uniform(*_HEAT_SHARES, len(order))
    moving = [index for index in range(count, len(order)) if len(starts[index]) > 1 and starts[index].volume > 0]
    rattled = [
        replace(start, positions=start.positions + rng.normal(0, width, start.positions.shape))
        for start, width in zip(starts[:count], widths, strict=False)
    ]
    return rattled + _md_frames([starts[index] for index in moving], heat[moving], model, rng, threads)


def labelled_by(teachers: Sequence[Model], frames: Sequence[Frame], threads: int) -> list[Frame]:
    """Returns the frames with the teachers' mean labels, less those on which they disagree far more than usual."""
    answers = side_by_side(lambda teacher: _evaluator(teacher, 1).label(frames), teachers, threads)
    labelled, deviations = [], []
    for frame, copies in zip(frames, zip(*answers, strict=True), strict=True):
        energy, forces = (np.array([getattr(copy, name) for copy in copies]) for name in ("energy", "forces"))
        has_virial = frame.virial is not None and copies[0].virial is not None
        virial = np.mean([copy.virial for copy in copies], axis=0) if has_virial else None
        labelled.append(replace(frame, energy=float(energy.mean()), forces=forces.mean(axis=0), virial=virial, info={}))
        deviations.append(np.sqrt(forces.var(axis=0).mean()))
    limit = _DOUBTFUL * np.nanmedian(deviations) if deviations else 0
    return [frame for frame, deviation in zip(labelled, deviations, strict=True) if deviation <= limit]


def _evaluator(model: Model, threads: int) -> Evaluator:
    return Evaluator(model, create_engine(model.architecture, "cpu", threads))


def _forces_and_stiffness(
    frames: Sequence[Frame], model: Model, rng: np.random.Generator, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each frame's RMS force and its mean force constant, from one random displacement."""
    evaluator, shifts = _evaluator(model, threads), [rng.normal(0, _PROBE, frame.positions.shape) for frame in frames]
    moved = [replace(frame, positions=frame.positions + shift) for frame, shift in zip(frames, shifts, strict=True)]
    before, after = ([np.asarray(each.forces) for each in evaluator.label(part)] for part in (frames, moved))
    stiffness = np.array([np.vdot(b - a, s) / np.vdot(s, s) for b, a, s in zip(before, after, shifts, strict=True)])
    usual = max(float(np.median(stiffness)), 0.1)
    return np.array([np.sqrt(np.mean(each**2)) for each in before]), np.maximum(stiffness, usual / 3)


def _md_frames(
    starts: Sequence[Frame], temperatures: np.ndarray, model: Model, rng: np.random.Generator, threads: int
) -> list[Frame]:
    runs = []
    for index, (start, temperature) in enumerate(zip(starts, np.clip(temperatures, *_TEMPERATURES), strict=True)):
        stage = Stage(
            kind="nvt",
            steps=_STEPS_APART * _FRAMES_OF_A_RUN,
            time_step=min(_TIME_STEP * np.sqrt(atomic_masses[start.numbers].min()), 10),
            temperature=temperature,
            thermostat_steps=10,
            thermo_every=0,
            dump_every=_STEPS_APART,
        )
        runs.append(Run(name=str(index), structure=index, stages=(stage,), seed=int(rng.integers(1, 2**30))))
    if not runs:
        return []
    results = dict(run_job(Job(runs=tuple(runs)), starts, [NEPCalculator(model, device="cpu", threads=threads)]))
    return [
        replace(start, positions=each.positions)
        for run, start in zip(runs, starts, strict=True)
        for each in results[run.name].structures()
    ]
