"""The MD that the checks at a temperature share, and what it tells of a cell's phase. Times are in ps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from ase import units
from ase.data import atomic_masses
from pydantic import Field

from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import Dispersion, Job, Run, Stage, default_time_step
from pygnep.simulation.results import RunResult
from pygnep.structures.cells import geometry, repeated_by, thicknesses
from pygnep.validation.check import PreparationError
from pygnep.validation.crystal.symmetry import conventional_matrix, fractions_of
from pygnep.validation.liquid.motion import has_melted, spacing
from pygnep.validation.tasks import Simulate
from pygnep.validation.thermal.study import Steps, UndecidedError

_THERMOSTAT_TIME, _BAROSTAT_TIME = 200.0, 500.0
"""These couplings are in fs, and shorter for steps below 2 fs. Longer steps must not slow the way to equilibrium."""
_SILICON_MASS, _LONGEST_STEP = 28, 5.0
_COLD = 30.0
_SAFE_AMPLITUDE = 0.07
"""Crystals whose atoms vibrate by this share of their spacing are at a third to a half of their melting point."""
_HEATING_RATIO, _HEATING_TIME, _HOTTEST = 1.5, 10.0, 15_000.0
_PEAKS = 8
_HOT_AMPLITUDE = 0.1
_KEPT_REFLECTION, _KEPT_SHAPE = 0.2, 1.15


class DynamicsSettings(Settings):
    time_step: float | None = Field(default=None, gt=0)
    """The time step in fs. By default it suits the lightest element."""
    seed: int = Field(default=1, ge=1, lt=2**30)
    """The seed of the MD."""
    d3: Dispersion | None = None
    """A D3 correction to add, as in ``{functional: pbe}``."""


def stage(
    kind: Any, time: float, temperature: float, cell_of: Frame, settings: Any, frames: int = 1, **more: Any
) -> Stage:
    """Returns a stage with about that many frames, the last at its end, and a row of ``thermo`` every ten steps."""
    time_step = settings.time_step or _time_step(cell_of)
    steps = max(1, round(1000 * time / time_step))
    every = max(1, steps // frames)
    every, thermo_every = (every - every % 10, 10) if every >= 10 else (every, 1)
    more.setdefault("thermostat_steps", _THERMOSTAT_TIME / max(2.0, time_step))
    return Stage(
        kind=kind,
        steps=steps - steps % every,
        time_step=time_step,
        temperature=temperature,
        dump_every=every,
        thermo_every=thermo_every,
        barostat_steps=_BAROSTAT_TIME / max(2.0, time_step),
        **more,
    )


def task(runs: Mapping[str, tuple[Frame, Sequence[Stage]]], settings: Any, **more: Any) -> Simulate:
    """Returns the job of these runs, each given by its name, its start and its stages. Each has a seed of its own."""
    planned = [
        Run(name=name, structure=index, stages=tuple(stages), seed=_seed(settings.seed, name), **more)
        for index, (name, (_, stages)) in enumerate(runs.items())
    ]
    return Simulate(Job(runs=tuple(planned), d3=settings.d3), [geometry(start) for start, _ in runs.values()])


def simulated(runs: Mapping[str, tuple[Frame, Sequence[Stage]]], settings: Any, **more: Any) -> Steps[list[RunResult]]:
    """Returns the results of these runs, in their order. Raises DivergedError if one blew up."""
    results = yield task(runs, settings, **more)
    for name in runs:
        require_finished(name, results[name])
    return [results[name] for name in runs]


def require_finished(name: str, run: RunResult) -> None:
    if run.status != "finished":
        raise PreparationError("run", f"the run '{name}' blew up: {run.message}")


def last_stage(run: RunResult) -> RunResult:
    """Returns the run with the ``thermo`` and ``frames`` of its last stage alone."""
    tables: dict[str, Any] = {
        name: {key: column[rows["stage"] == rows["stage"][-1]] for key, column in rows.items()}
        for name, rows in (("thermo", run.thermo), ("frames", run.frames))
    }
    return replace(run, **tables)


def in_cell(frame: Frame, cell: np.ndarray) -> Frame:
    """Returns the frame stretched into another cell."""
    return replace(geometry(frame), positions=fractions_of(frame) @ cell, cell=cell)


def mean_and_error(series: np.ndarray) -> tuple[float, float]:
    """Returns the mean of a time series and its standard error, from the sum of its autocorrelation."""
    count, centred = len(series), series - series.mean()
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count)) ** 2)[:count] / count
    # Beyond its first zero the autocorrelation is noise.
    memory = int(np.argmax(np.append(covariance[1:], 0) <= 0)) + 1
    variance = (2 * covariance[:memory].sum() - covariance[0]) / count
    # A short series hides part of its memory in its own mean.
    return float(series.mean()), float(np.sqrt(variance / max(0.25, 1 - 2 * memory / count)))


def volumes(run: RunResult) -> np.ndarray:
    """Returns the volume per atom in each row of ``thermo``, in Å³."""
    return np.abs(np.linalg.det(run.thermo["cell"])) / len(run.numbers)


def enthalpies(run: RunResult, pressure: float) -> np.ndarray:
    """Returns the enthalpy per atom in each row of ``thermo``, in eV and without the kinetic energy."""
    return run.thermo["potential_energy"] / len(run.numbers) + pressure * units.GPa * volumes(run)


class Lattice:
    """A crystal's strongest Bragg reflections, by which its order is recognised in any part of a cell."""

    def __init__(self, primitive: Frame, perfect: Frame, hot: Frame) -> None:
        """``perfect`` is a supercell of ``primitive``, and ``hot`` is the same after some MD."""
        from ase.geometry import minkowski_reduce

        reduced, length = minkowski_reduce(primitive.cell)[0], spacing(primitive)
        reach = np.ceil(1.6 * np.linalg.norm(reduced, axis=1) / length).astype(int)
        points = np.array([each for each in product(*(range(-n, n + 1) for n in reach)) if each > (0, 0, 0)])
        vectors = points @ np.linalg.inv(reduced).T
        damping = np.exp(-2 * (np.pi * _HOT_AMPLITUDE * length * np.linalg.norm(vectors, axis=1)) ** 2)
        numbers, counts = np.unique(hot.numbers, return_counts=True)
        candidates = []
        # One element may flow through the lattice of the others, and one with few atoms is too noisy in a thin slab.
        for number in numbers[counts >= 0.25 * counts.max()]:
            cold = _amplitudes(primitive.positions[primitive.numbers == number], vectors)
            strength = (cold * damping).round(6)
            peaks = [n for n in np.argsort(-strength, kind="stable")[:_PEAKS] if strength[n] > 0.6 * strength.max()]
            indices = np.rint(vectors[peaks] @ perfect.cell.T)
            left = _amplitudes(fractions_of(hot)[hot.numbers == number], indices)
            candidates.append((float((left / cold[peaks]).min()), number, indices, left.mean()))
        weakest, self._number, self._indices, self._full = max(candidates, key=lambda each: each[0])
        stretches = np.linalg.svd(np.linalg.solve(perfect.cell, hot.cell), compute_uv=False)
        self.is_kept = bool(weakest > _KEPT_REFLECTION and stretches.max() / stretches.min() < _KEPT_SHAPE)
        """This says whether the hot cell is still the same crystal."""

    def order(self, numbers: np.ndarray, fractions: np.ndarray) -> float:
        """Returns about 1 for atoms of the hot crystal and 0 for others. ``fractions`` refer to the supercell."""
        own = fractions[numbers == self._number]
        if len(own) < 2:
            return 0.0
        # As many atoms at random places would give what is taken off.
        squares = np.mean(_amplitudes(own, self._indices) ** 2) - 1 / len(own)
        return float(np.sqrt(max(squares, 0) / (1 - 1 / len(own))) / self._full)


def _amplitudes(places: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return np.abs(np.exp(2j * np.pi * places @ waves.T).mean(axis=0))


def block_of(crystal: Frame, atoms: int, flatness: float = 1.0) -> Frame:
    """Returns repeats of the conventional cell with about that many atoms.

    Its thickness along the third is about ``flatness`` times that along the others.
    """
    unit = repeated_by(crystal, conventional_matrix(crystal))
    wanted = (
        (atoms * unit.volume / len(unit) / flatness) ** (1 / 3) * np.array([1, 1, flatness]) / thicknesses(unit.cell)
    )

    def misfit(repeats: Sequence[int]) -> float:
        return round(
            float((np.log(repeats / wanted) ** 2).sum() + np.log(np.prod(repeats) * len(unit) / atoms) ** 2), 6
        )

    repeats = min(product(*((int(each) + 1, max(1, int(each))) for each in wanted)), key=misfit)
    return Frame.from_atoms(unit.to_atoms().repeat(repeats))


def stand_ins(cell: Frame, count: int) -> list[Frame]:
    """Returns that many cells without symmetry, which cost the reference method what hot frames will."""
    moves = np.random.default_rng(0).normal(0, 0.1, (count, len(cell), 3))
    return [replace(cell, positions=cell.positions + move) for move in moves]


def upright(frame: Frame) -> Frame:
    """Returns the frame turned so that its first vector is along x and its second in the xy-plane."""
    cell = frame.to_atoms().cell.standard_form()[0].array
    return in_cell(frame, np.where(np.abs(cell) < 1e-9, 0.0, cell))


def is_liquid(run: RunResult) -> bool:
    """Returns whether the atoms still changed their neighbours in the second half of the run's frames."""
    frames = run.structures()
    return has_melted(frames[(len(frames) - 1) // 2], frames[-1])


def melted(start: Frame, pressure: float, settings: Any, prefix: str = "") -> Steps[tuple[Frame, float]]:
    """Heats a cell by about 4 % a ps, and returns the liquid and the temperature at which it formed, in K.

    A perfect crystal lasts to well above its melting point. How it vibrates when cold tells where to begin.
    """
    npt = {"pressure": pressure, "cell": "axes"}
    (cold,) = yield from simulated(
        {f"{prefix}cold cell": (start, [stage("npt", 3, _COLD, start, settings, 6, **npt)])}, settings
    )
    frames = cold.structures()[2:]
    moves = np.diff([fractions_of(frame) for frame in frames], axis=0)
    squares = np.median((((moves - np.rint(moves)) @ frames[-1].cell) ** 2).sum(axis=-1)) / 1.6
    temperature = max(_COLD, min(2000.0, round(_COLD * (_SAFE_AMPLITUDE * spacing(start)) ** 2 / squares)))
    temperatures, number = [_COLD] * len(frames), 0
    while temperature < _HOTTEST:
        number += 1
        name, end = f"{prefix}heating {number}", _HEATING_RATIO * temperature
        ramp = stage("npt", _HEATING_TIME, temperature, start, settings, 20, final_temperature=end, **npt)
        run = (yield task({name: (frames[-1], [ramp])}, settings))[name]
        for frame, step in zip(run.structures(), run.frames.get("step", ()), strict=True):
            frames.append(frame)
            temperatures.append(ramp.temperature_at(int(step)))
            # Atoms that changed places once may have formed another crystal. Those of a liquid go on doing so.
            if len(frames) > 12 and has_melted(frames[-7], frame) and has_melted(frames[-13], frames[-7]):
                return frame, temperatures[-10]
        require_finished(name, run)
        temperature = end
    raise UndecidedError(f"the cell did not melt up to {temperature:.0f} K")


def _time_step(cell: Frame) -> float:
    """Returns the time step in fs. Atoms that are heavier than silicon vibrate more slowly, and get longer steps."""
    slowness = np.sqrt(max(1, atomic_masses[cell.numbers].min() / _SILICON_MASS))
    return min(_LONGEST_STEP, float(np.floor(2 * default_time_step(cell) * slowness)) / 2)


def _seed(seed: int, name: str) -> int:
    return int(np.random.default_rng([seed, *name.encode()]).integers(1, 2**30))
