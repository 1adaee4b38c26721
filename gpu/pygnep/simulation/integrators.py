"""Sets up ASE's integrators to follow the same equations as GPUMD's nve, nvt_bdp and npt_scr."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet

from pygnep.simulation.job import Stage


class Thermostatted(Bussi):
    """Samples the canonical ensemble by velocity rescaling (CSVR), with a target that may be ramped."""

    def __init__(self, atoms: Atoms, stage: Stage, taken: int, rng: np.random.Generator) -> None:
        time_step = stage.time_step * units.fs
        super().__init__(atoms, time_step, stage.temperature_at(taken), stage.thermostat_steps * time_step, rng=rng)
        self.stage = stage
        self.taken = taken

    def step(self, forces: Any = None) -> np.ndarray:
        self.temp = units.kB * self.stage.temperature_at(self.taken)
        self.target_kinetic_energy = 0.5 * self.ndof * self.temp
        self.taken += 1
        return super().step(forces)


class Barostatted(Thermostatted):
    """Adds stochastic cell rescaling (Bernetti and Bussi, 2020), which ASE lacks."""

    def step(self, forces: Any = None) -> np.ndarray:
        atoms, stage = self.atoms, self.stage
        rate = 1 / (3 * stage.modulus * units.GPa * stage.barostat_steps)
        excess = -atoms.get_stress(voigt=False, include_ideal_gas=True) - stage.pressure * units.GPa * np.eye(3)
        strain = rate * excess + np.sqrt(2 * self.temp * rate / atoms.get_volume()) * self.rng.standard_normal((3, 3))
        if stage.cell == "full":
            strain = (strain + strain.T) / 2
        elif stage.cell == "axes":
            strain = np.diag(np.diag(strain))
        else:
            strain = np.trace(strain) / 3 * np.eye(3)
        # The second-order term keeps the noise from biasing the volume.
        deformation = np.eye(3) + strain + strain @ strain / 2
        atoms.set_cell(atoms.cell.array @ deformation)
        atoms.positions = atoms.positions @ deformation
        atoms.set_momenta(atoms.get_momenta() @ np.linalg.inv(deformation))
        # The forces from before so small a strain serve, and save a second evaluation.
        return super().step(forces)


def integrator(atoms: Atoms, stage: Stage, taken: int, rng: np.random.Generator) -> VelocityVerlet:
    if stage.kind == "nve":
        return VelocityVerlet(atoms, stage.time_step * units.fs)
    return (Barostatted if stage.kind == "npt" else Thermostatted)(atoms, stage, taken, rng)
