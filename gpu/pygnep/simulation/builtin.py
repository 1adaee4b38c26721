"""The built-in MD engine carries out a job's runs with any ASE calculators."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event
from typing import Any

import numpy as np
from ase import units
from ase.calculators.calculator import BaseCalculator

from pygnep.backends.moving_cell import CpuCell
from pygnep.calculator import cpu_threads, cpu_twin
from pygnep.errors import InputError
from pygnep.extrapolation import force_deviation
from pygnep.frames import Frame
from pygnep.simulation import health
from pygnep.simulation.job import Dispersion, Job, Run, Stage
from pygnep.simulation.pair_distribution import frame_rdf
from pygnep.simulation.results import TABLES, RunResult, is_pending, stack
from pygnep.simulation.steppers import AseStepper, CompiledStepper, Segment, Stepper, energy_and_virial, thermalise

_MOST_ATOMS_SIDE_BY_SIDE = 2000
_VOIGT_ROWS, _VOIGT_COLUMNS = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)


class _Unstable(Exception):
    """Carries a ``health.Problem``."""


class _OutOfTime(Exception):
    pass


def run_job(
    job: Job,
    structures: Sequence[Frame],
    calculators: Sequence[BaseCalculator],
    earlier: Mapping[str, RunResult] | None = None,
    deadline: float = math.inf,
) -> Iterator[tuple[str, RunResult]]:
    """Yields each run's name and result, in the job's order, until ``time.monotonic`` passes ``deadline``.

    MD with NEPCalculators on the CPU runs in the extension, and small runs of it share out their threads.
    """
    health.check_builtin(job)
    earlier, interrupted = earlier or {}, Event()

    def must_stop() -> bool:
        return interrupted.is_set() or time.monotonic() > deadline

    def carry_out(run: Run, threads: int) -> RunResult:
        before = earlier.get(run.name)
        result = Simulation(job, run, structures[run.structure], calculators, threads, must_stop).carry_out(before)
        return health.with_relaxation_notices(before.continued_by(result) if before else result, run)

    pending = [run for run in job.runs if is_pending(earlier.get(run.name))]
    threads = {run.name: _compiled_threads(job, run, calculators) for run in pending}
    small = [
        run for run in pending if threads[run.name] > 1 and len(structures[run.structure]) <= _MOST_ATOMS_SIDE_BY_SIDE
    ]
    finished: dict[str, RunResult] = {}
    for run in job.runs:
        if run.name not in threads:
            yield run.name, earlier[run.name]
            continue
        if len(small) > 1 and run is small[0]:
            finished = _side_by_side(small, min(threads[each.name] for each in small), carry_out, interrupted)
        yield run.name, finished.pop(run.name) if run.name in finished else carry_out(run, threads[run.name])


def _needed(run: Run, calculators: Sequence[BaseCalculator]) -> Sequence[int]:
    return range(len(calculators)) if run.uses("deviation") else [run.potential]


def _compiled_threads(job: Job, run: Run, calculators: Sequence[BaseCalculator]) -> int:
    """Returns the threads that the extension may take for the run's MD, or 0 if that is left to ASE."""
    if job.d3 or not any(stage.is_dynamics for stage in run.stages):
        return 0
    return min(cpu_threads(calculators[index]) for index in _needed(run, calculators))


def _side_by_side(
    runs: Sequence[Run], threads: int, carry_out: Callable[[Run, int], RunResult], interrupted: Event
) -> dict[str, RunResult]:
    """Each run has the same share of the threads, so the order in which they end changes no result."""
    with ThreadPoolExecutor(min(threads, len(runs))) as pool:
        try:
            results = pool.map(carry_out, runs, [max(1, threads // len(runs))] * len(runs))
            return {run.name: result for run, result in zip(runs, results, strict=True)}
        except BaseException:
            interrupted.set()
            raise


def dispersion_calculator(d3: Dispersion) -> BaseCalculator:
    try:
        from dftd3.ase import DFTD3
        from dftd3.interface import RationalDampingParam
    except ImportError:
        raise InputError("d3 on the built-in engine needs the dftd3 package: install aiida-gnep[d3].") from None
    try:
        RationalDampingParam(method=d3.functional)
    except RuntimeError:
        raise InputError(f"d3: there are no parameters for the functional '{d3.functional}'.") from None
    cutoffs = {"disp2": d3.cutoff, "cn": d3.coordination_cutoff}
    return DFTD3(method=d3.functional, damping="d3bj", realspace_cutoff=cutoffs)


class Simulation:
    """Takes one run through its stages, and records what they ask for."""

    def __init__(
        self,
        job: Job,
        run: Run,
        frame: Frame,
        calculators: Sequence[BaseCalculator],
        compiled_threads: int,
        must_stop: Callable[[], bool],
    ) -> None:
        self.job, self.run, self.frame, self.must_stop = job, run, frame, must_stop
        self.calculators = calculators = list(calculators)
        self.cells: dict[int, CpuCell] = {}
        # Twins let runs go side by side, and keep a run from depending on what the calculators did before.
        for index in _needed(run, calculators) if compiled_threads else ():
            calculators[index], self.cells[index] = cpu_twin(calculators[index], compiled_threads)
        self.atoms = frame.to_atoms()
        self.atoms.calc = calculators[run.potential]
        if job.d3:
            from ase.calculators.mixing import SumCalculator

            self.atoms.calc = SumCalculator([self.atoms.calc, dispersion_calculator(job.d3)])
        self.rows: dict[str, list[dict[str, Any]]] = {name: [] for name in TABLES}
        self.stage, self.step = 0, 0

    def carry_out(self, earlier: RunResult | None) -> RunResult:
        done = earlier.done if earlier else (0, 0)
        rng = np.random.default_rng([self.run.seed, *done])
        if earlier and earlier.state:
            self.atoms.set_cell(earlier.state["cell"][0])
            self.atoms.positions = earlier.state["positions"][0]
            self.atoms.set_velocities(earlier.state["velocities"][0] / units.fs)
        else:
            self._draw_velocities(rng)
        try:
            for index, stage, taken in self.run.pending(done):
                self.stage, self.step = index, taken
                if self.must_stop():
                    raise _OutOfTime
                if stage.is_dynamics:
                    self._integrate(stage, rng)
                else:
                    self._evaluate(stage)
        except _Unstable as failure:
            result = health.stopped(self._result(), self.run, self.stage, self.step, failure.args[0])
            # ASE's path does not look at distances in every step, so the last frames may be past the first collapse.
            return health.screen(result, self.run, self.job)
        except _OutOfTime:
            message = f"the time limit came at step {self.step} of stage {self.stage}."
            return replace(self._result(), status="walltime", message=message)
        return self._result()

    def _draw_velocities(self, rng: np.random.Generator) -> None:
        thermalise(self.atoms, self.run.initial_temperature, rng)

    def _result(self) -> RunResult:
        tables: dict[str, Any] = {name: stack(rows) for name, rows in self.rows.items()}
        return RunResult(self.frame.numbers, self.frame.pbc, **tables)

    def _evaluate(self, stage: Stage) -> None:
        atoms = self.atoms
        self.step = 1
        if stage.kind == "relax":
            from ase.filters import UnitCellFilter
            from ase.optimize import FIRE

            moving: Any = UnitCellFilter(atoms, hydrostatic_strain=stage.cell == "volume") if stage.cell else atoms
            for _ in FIRE(moving, logfile=None).irun(stage.force_tolerance, stage.steps):
                self._require_finite(atoms.get_forces())
                if self.must_stop():
                    raise _OutOfTime
                if stage.cell:
                    self._require_apart()
            self._require_apart()
        forces = atoms.get_forces()
        self._require_finite(forces + atoms.get_potential_energy())
        energies = self.calculators[self.run.potential].get_property("energies", atoms)
        # The D3 calculator gives no energy for each atom, so its total is shared equally.
        energies = energies + (atoms.get_potential_energy() - energies.sum()) / len(atoms)
        energy, virial = energy_and_virial(atoms)
        self._record("points", **self._geometry(), energy=energy, virial=virial, forces=forces, atom_energies=energies)
        if stage.interval("thermo"):
            self._record_thermo(energy, virial)

    def _integrate(self, stage: Stage, rng: np.random.Generator) -> None:
        atoms = self.atoms
        segment = Segment(stage, self.step, rng, health.temperature_limit(self.run), self.job.collapse_fraction)
        cell = self.cells.get(self.run.potential)
        stepper: Stepper = CompiledStepper(atoms, segment, cell) if cell else AseStepper(atoms, segment)
        every = {name: steps for name in ("thermo", "dump", "deviation", "rdf") if (steps := stage.interval(name))}
        rdf_sum, samples = 0.0, 0
        self._require_finite(stepper.forces)
        out_of_time = False
        while self.step < stage.steps and not out_of_time:
            to_records = (interval - self.step % interval for interval in every.values())
            problem = stepper.advance(min(stepper.longest_advance, stage.steps - self.step, *to_records))
            self.step = stepper.step
            if problem:
                raise _Unstable(problem)
            due = [name for name, interval in every.items() if self.step % interval == 0]
            out_of_time = self.must_stop()
            if not cell and (self.step == stage.steps or out_of_time):
                self._require_apart()
            if "thermo" in due:
                self._record_thermo(*stepper.energy_and_virial())
            if "dump" in due:
                self._record_frame(stepper)
            if "deviation" in due:
                self._record_deviation(stepper.forces, stage.deviation_threshold)
            if "rdf" in due:
                rdf_sum += frame_rdf(self._now(), self.run.rdf_cutoff, self.run.rdf_bins)
                samples += 1
        if samples:
            self._record("rdf", g=rdf_sum / samples, samples=samples)
        self._record_state()
        if self.step < stage.steps:
            raise _OutOfTime

    def _require_finite(self, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise _Unstable(health.NOT_FINITE)

    def _require_apart(self) -> None:
        if problem := health.collapse(self._now(), self.job.collapse_fraction):
            raise _Unstable(problem)

    def _now(self) -> Frame:
        """Returns a view of the structure, which moves with the atoms."""
        return Frame(self.atoms.numbers, self.atoms.positions, self.atoms.cell.array, self.atoms.pbc)

    def _record(self, table: str, **columns: Any) -> None:
        when = {"stage": self.stage, "step": self.step, "time": float(self.run.time_at(self.stage, self.step))}
        self.rows[table].append(when | columns)

    def _geometry(self) -> dict[str, Any]:
        cell = self.atoms.cell.array.copy()
        images = np.floor(self.atoms.positions @ np.linalg.inv(cell)) * self.atoms.pbc
        return {"positions": self.atoms.positions - images @ cell, "cell": cell}

    def _record_state(self) -> None:
        self.rows["state"].clear()
        self._record("state", **self._geometry(), velocities=self.atoms.get_velocities() * units.fs)

    def _record_frame(self, stepper: Stepper) -> None:
        energy, virial = stepper.energy_and_virial()
        available = {
            "forces": stepper.forces.copy,
            "velocities": lambda: self.atoms.get_velocities() * units.fs,
            "unwrapped": self.atoms.get_positions,
        }
        wanted = {name: available[name]() for name in self.run.record}
        self._record("frames", **self._geometry(), energy=energy, virial=virial, **wanted)

    def _record_thermo(self, energy: float, virial: np.ndarray) -> None:
        momenta, cell = self.atoms.arrays["momenta"], self.atoms.cell.array.copy()
        kinetic = np.einsum("ia,ib->ab", momenta / self.atoms.get_masses()[:, None], momenta)
        self._record(
            "thermo",
            temperature=kinetic.trace() / (momenta.size * units.kB),
            kinetic_energy=kinetic.trace() / 2,
            potential_energy=energy,
            pressure=(virial + kinetic)[_VOIGT_ROWS, _VOIGT_COLUMNS] / (abs(np.linalg.det(cell)) * units.GPa),
            cell=cell,
        )

    def _record_deviation(self, forces: np.ndarray, threshold: float) -> None:
        if self.cells:
            now, own = self._now(), self.run.potential
            members = [forces if index == own else cell.evaluate(now).forces for index, cell in self.cells.items()]
        else:
            members = [member.get_property("forces", self.atoms) for member in self.calculators]
        per_atom = force_deviation(np.array(members))
        self._require_finite(per_atom)
        self._record("deviation", largest=per_atom.max())
        if per_atom.max() > threshold:
            self._record("uncertain", **self._geometry(), largest=per_atom.max(), per_atom=per_atom)
