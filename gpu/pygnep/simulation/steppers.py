"""Two steppers take atoms through a stage of MD. They give the same trajectory until rounding parts them."""

import math
from typing import NamedTuple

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


class Segment(NamedTuple):
    """A segment is the rest of a stage after ``taken`` steps, with its random numbers and its physical limits."""

    stage: Stage
    taken: int
    rng: np.random.Generator
    temperature_limit: float
    collapse_fraction: float


class AseStepper:
    """Moves the Atoms that it is given with their own calculator, whatever that is."""

    longest_advance = 1

    def __init__(self, atoms: Atoms, segment: Segment) -> None:
        from pygnep.simulation.integrators import integrator

        self._atoms, self._segment = atoms, segment
        self._integrator = integrator(atoms, segment.stage, segment.taken, segment.rng)
        self.step, self.forces = segment.taken, atoms.get_forces()

    def advance(self, steps: int) -> health.Problem | None:
        """Takes the steps, or stops at the first that has a problem and returns it."""
        for _ in range(steps):
            self.step += 1
            try:
                # Calling step() ourselves spares the second look at the calculator that run() takes.
                self.forces = self._integrator.step(self.forces)
            except InputError:
                # The calculator took the structure a step ago, so it is the MD that broke it.
                return _FELL_TOGETHER
            problem = _overheating(self._atoms, self._segment)
            if not problem and self.step % _COLLAPSE_CHECK_STEPS == 0:
                problem = health.collapse(Frame.from_atoms(self._atoms), self._segment.collapse_fraction)
            if problem:
                return problem
        return None

    def energy_and_virial(self) -> tuple[float, np.ndarray]:
        return energy_and_virial(self._atoms)


class CompiledStepper:
    """Moves the Atoms in the compiled extension, which looks at the temperature and at distances in every step."""

    def __init__(self, atoms: Atoms, segment: Segment, cell: CpuCell) -> None:
        stage, frame = segment.stage, Frame.from_atoms(atoms)
        self._atoms, self._segment, self._compiled = atoms, segment, cell.compiled
        # A hair less, so that double precision agrees with every collapse that single precision sees.
        cell.set_atoms(frame, (1 - 1e-5) * segment.collapse_fraction * covalent_radii[atoms.numbers])
        energies, self.forces, virials = cell.evaluate(frame)
        self._offset = cell.offsets.sum()
        self._totals = np.append(energies.sum() - self._offset, virials)
        self._inverse_masses = 1 / atoms.get_masses()
        self.step, self.longest_advance = segment.taken, max(1, _ATOM_STEPS_AT_A_TIME // len(atoms))
        self._ensemble = kernels.cpu_module().Ensemble(
            stage.time_step * units.fs,
            math.exp(-1 / stage.thermostat_steps) if stage.has_thermostat else 1.0,
            _CELL_FREEDOMS.index(stage.cell or "volume") if stage.kind == "npt" else 0,
            1 / (3 * stage.modulus * units.GPa * stage.barostat_steps),
            stage.pressure * units.GPa,
            1.5 * len(atoms) * units.kB * segment.temperature_limit,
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
        if halt == _TOO_HOT and (problem := _overheating(atoms, self._segment)):
            return problem
        return _collapse_if_searchable(Frame.from_atoms(atoms), self._segment.collapse_fraction) or _FELL_TOGETHER

    def energy_and_virial(self) -> tuple[float, np.ndarray]:
        return float(self._totals[0] + self._offset), virial_matrix(self._totals[1:])

    def _noise(self, steps: int) -> np.ndarray:
        """Returns a ``StepNoise`` for each step, drawn in the order in which ASE's integrators would."""
        stage, rng = self._segment.stage, self._segment.rng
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


Stepper = AseStepper | CompiledStepper


def thermalise(atoms: Atoms, temperature: float, rng: np.random.Generator) -> None:
    """Draws Maxwell-Boltzmann velocities at exactly ``temperature`` (K), with the centre of mass at rest."""
    masses = atoms.get_masses()[:, None]
    momenta = rng.standard_normal((len(atoms), 3)) * np.sqrt(masses)
    if len(atoms) > 1:
        momenta -= masses * momenta.sum(axis=0) / masses.sum()
    atoms.set_momenta(momenta * np.sqrt(3 * len(atoms) * units.kB * temperature / (momenta**2 / masses).sum()))


def energy_and_virial(atoms: Atoms) -> tuple[float, np.ndarray]:
    return atoms.get_potential_energy(), -atoms.get_stress(voigt=False) * atoms.get_volume()


def _overheating(atoms: Atoms, segment: Segment) -> health.Problem | None:
    twice_kinetic = (atoms.arrays["momenta"] ** 2).sum(axis=1) @ (1 / atoms.get_masses())
    return health.overheating(float(twice_kinetic) / (3 * len(atoms) * units.kB), segment.temperature_limit)


def _collapse_if_searchable(frame: Frame, fraction: float) -> health.Problem | None:
    """Looks for collapsed atoms, unless one step has thrown the cell to a size that is beyond any search."""
    sane = max(np.abs(frame.positions).max(), np.abs(frame.cell).max()) < 1e6
    return health.collapse(frame, fraction) if sane else None
