"""Two ways to take atoms through a stage of dynamics, which give the same trajectory until rounding parts them."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii

from pygnep.backends import kernels
from pygnep.backends.moving_cell import CpuCell
from pygnep.backends.predict import virial_matrix
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation import health
from pygnep.simulation.job import Stage

_FELL_TOGETHER: health.Problem = ("collapsed", "atoms or periodic images fell onto each other")
_COLLAPSE_CHECK_STEPS = 20
_ATOM_STEPS_AT_A_TIME = 30_000  # some hundredths of a second, after which Ctrl-C and the clock are heeded
_CELL_FREEDOMS = (None, "volume", "axes", "full")
_TOO_HOT = 1  # of Halt in kernels/cpu/dynamics.h


class Course(NamedTuple):
    """A stage from the step after ``taken``, and what counts as unphysical in it."""

    stage: Stage
    taken: int
    rng: np.random.Generator
    temperature_limit: float
    collapse_fraction: float


class Motion(Protocol):
    """Changes the Atoms that it was given."""

    step: int
    forces: np.ndarray
    longest_advance: int

    def advance(self, steps: int) -> health.Problem | None:
        """Stops early at the step that has a problem."""

    def energy_and_virial(self) -> tuple[float, np.ndarray]: ...


class AseMotion:
    """With the calculator of the Atoms, whatever it is."""

    longest_advance = 1

    def __init__(self, atoms: Atoms, course: Course) -> None:
        from pygnep.simulation.integrators import integrator

        self._atoms, self._course = atoms, course
        self._dynamics = integrator(atoms, course.stage, course.taken, course.rng)
        self.step, self.forces = course.taken, atoms.get_forces()

    def advance(self, steps: int) -> health.Problem | None:
        for _ in range(steps):
            self.step += 1
            try:
                # Calling step() ourselves spares the second look at the calculator that run() takes.
                self.forces = self._dynamics.step(self.forces)
            except InputError:
                # The calculator took the structure a step ago, so it is the dynamics that broke it.
                return _FELL_TOGETHER
            problem = _overheating(self._atoms, self._course)
            if not problem and self.step % _COLLAPSE_CHECK_STEPS == 0:
                problem = health.collapse(Frame.from_atoms(self._atoms), self._course.collapse_fraction)
            if problem:
                return problem
        return None

    def energy_and_virial(self) -> tuple[float, np.ndarray]:
        return energy_and_virial(self._atoms)


class CompiledMotion:
    """In the extension, which also looks at the temperature and at distances in every step."""

    def __init__(self, atoms: Atoms, course: Course, cell: CpuCell) -> None:
        stage, frame = course.stage, Frame.from_atoms(atoms)
        self._atoms, self._course, self._compiled = atoms, course, cell.compiled
        # A hair less, so that double precision agrees with every collapse that single precision sees.
        cell.set_atoms(frame, (1 - 1e-5) * course.collapse_fraction * covalent_radii[atoms.numbers])
        energies, self.forces, virials = cell.evaluate(frame)
        self._offset = cell.offsets.sum()
        self._totals = np.append(energies.sum() - self._offset, virials)
        self._inverse_masses = 1 / atoms.get_masses()
        self.step, self.longest_advance = course.taken, max(1, _ATOM_STEPS_AT_A_TIME // len(atoms))
        self._ensemble = kernels.cpu_module().Ensemble(
            stage.time_step * units.fs,
            math.exp(-1 / stage.thermostat_steps) if stage.has_thermostat else 1.0,
            _CELL_FREEDOMS.index(stage.cell or "volume") if stage.kind == "npt" else 0,
            1 / (3 * stage.modulus * units.GPa * stage.barostat_steps),
            stage.pressure * units.GPa,
            1.5 * len(atoms) * units.kB * course.temperature_limit,
        )
        # The extension writes to these arrays, so it must not be handed converted copies.
        for name in ("positions", "momenta"):
            atoms.arrays[name] = np.ascontiguousarray(atoms.arrays[name], float)
        atoms.cell.array = np.ascontiguousarray(atoms.cell.array, float)

    def advance(self, steps: int) -> health.Problem | None:
        atoms = self._atoms
        state = (atoms.positions, atoms.arrays["momenta"], self.forces, self._inverse_masses, atoms.cell.array)
        taken, halt = self._compiled.advance(self._ensemble, self._noise(steps), *state, self._totals)
        self.step += taken
        if not halt:
            return None
        if halt == _TOO_HOT and (problem := _overheating(atoms, self._course)):
            return problem
        return _collapse_if_searchable(Frame.from_atoms(atoms), self._course.collapse_fraction) or _FELL_TOGETHER

    def energy_and_virial(self) -> tuple[float, np.ndarray]:
        return float(self._totals[0] + self._offset), virial_matrix(self._totals[1:])

    def _noise(self, steps: int) -> np.ndarray:
        """A ``StepNoise`` for each step, drawn in the order in which ASE's integrators would."""
        stage, rng = self._course.stage, self._course.rng
        noise = np.zeros((steps, 12))
        if stage.has_thermostat:
            first, slope = stage.temperature_at(self.step), stage.temperature_at(1) - stage.temperature_at(0)
            noise[:, 0] = units.kB * (first + slope * np.arange(steps))
            normal, gamma, shape = rng.standard_normal, rng.standard_gamma, (3 * len(self.forces) - 1) / 2
            if stage.kind == "npt":
                noise[:, 11] = [(normal(out=row), gamma(shape))[1] for row in noise[:, 1:11]]
            else:
                noise[:, 10:] = [(normal(), gamma(shape)) for _ in range(steps)]
        return noise


def thermalise(atoms: Atoms, temperature: float, rng: np.random.Generator) -> None:
    """Maxwell-Boltzmann velocities at exactly that temperature, with the centre of mass at rest."""
    masses = atoms.get_masses()[:, None]
    momenta = rng.standard_normal((len(atoms), 3)) * np.sqrt(masses)
    if len(atoms) > 1:
        momenta -= masses * momenta.sum(axis=0) / masses.sum()
    atoms.set_momenta(momenta * np.sqrt(3 * len(atoms) * units.kB * temperature / (momenta**2 / masses).sum()))


def energy_and_virial(atoms: Atoms) -> tuple[float, np.ndarray]:
    return atoms.get_potential_energy(), -atoms.get_stress(voigt=False) * atoms.get_volume()


def _overheating(atoms: Atoms, course: Course) -> health.Problem | None:
    twice_kinetic = (atoms.arrays["momenta"] ** 2).sum(axis=1) @ (1 / atoms.get_masses())
    return health.overheating(float(twice_kinetic) / (3 * len(atoms) * units.kB), course.temperature_limit)


def _collapse_if_searchable(frame: Frame, fraction: float) -> health.Problem | None:
    """A cell that one step has thrown to absurd sizes is beyond any search."""
    sane = max(np.abs(frame.positions).max(), np.abs(frame.cell).max()) < 1e6
    return health.collapse(frame, fraction) if sane else None
