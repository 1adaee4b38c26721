"""Labels and reference dynamics from any ASE calculator."""

from __future__ import annotations

import inspect
import math
import re
import time
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, model_validator

from pygnep.errors import DivergedError, GnepError, InputError, LabelError, OutOfTimeError, suggestion
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import COLLAPSE_FRACTION, default_time_step

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from ase.calculators.calculator import BaseCalculator

CALCULATOR_NAME = re.compile(r"\w+|[\w.]+:\w+", re.ASCII)
"""One of ASE's names, or module:Class. Anything else is taken for the path of a nep.txt."""


class Schedule(Settings):
    """The course of an NVT run with the CSVR thermostat, in femtoseconds. ``steps`` includes ``equilibration``.

    Without a ``timestep``, the counts are in steps of ``max_timestep``, which light atoms take in several parts.
    """

    steps: int = Field(4000, ge=1, le=10**8)
    """The number of steps, including those of ``equilibration``."""
    equilibration: int = Field(1000, ge=0)
    """The number of first steps that are dropped."""
    interval: int = Field(10, ge=1)
    """The number of steps between frames."""
    timestep: float | None = Field(None, gt=0, le=20)
    """A time step in fs that is taken as it is, in place of ``max_timestep``."""
    max_timestep: float = Field(2.0, gt=0, le=20)
    """The length of a step, in fs. With light elements, each step is taken in several parts."""
    thermostat_time: float = Field(100.0, gt=0)
    """The coupling time of the thermostat, in fs."""

    @model_validator(mode="after")
    def _keeps_a_frame(self) -> Schedule:
        if not self.kept_steps:
            raise ValueError(
                f"{self.steps} steps leave no frame after an equilibration of {self.equilibration} "
                f"at an interval of {self.interval}; raise steps or lower equilibration"
            )
        return self

    @property
    def kept_steps(self) -> range:
        return range((self.equilibration // self.interval + 1) * self.interval, self.steps + 1, self.interval)

    def for_structure(self, start: Frame) -> Self:
        """In the steps that are really taken. The run lasts as long, and has its frames at the same times."""
        if self.timestep:
            return self
        parts = math.ceil(self.max_timestep / default_time_step(start))
        counts = {name: parts * getattr(self, name) for name in ("steps", "equilibration", "interval")}
        return self.model_copy(update={**counts, "timestep": self.max_timestep / parts})


class Dynamics(Schedule):
    temperature: float = Field(gt=0, le=1e5)
    seed: int = Field(1, ge=0, lt=2**31)


def load_calculator(name: str, parameters: Mapping[str, Any]) -> BaseCalculator:
    """A calculator from its ASE name, from module:Class, or from the path of a nep.txt."""
    factory: Any
    if CALCULATOR_NAME.fullmatch(name) and not Path(name).is_file():
        factory, arguments = _calculator_class(name), []
        _refuse_misspelt(name, factory, parameters)
    else:
        from pygnep.calculator import NEPCalculator

        factory, arguments = NEPCalculator, [name]
        parameters = {"precision": "float64", **parameters}
    try:
        return factory(*arguments, **parameters)
    except GnepError:
        raise
    except Exception as error:
        raise InputError(f"The calculator '{name}' cannot be set up: {error}. Check its parameters.") from None


def environment_of(calculator: BaseCalculator) -> dict[str, Any]:
    """The library versions and, for a potential, the device that it ran on."""
    from pygnep.calculator import NEPCalculator

    if isinstance(calculator, NEPCalculator):
        return calculator.environment
    return {"versions": {name: version(name) for name in ("aiida-gnep", "ase", "numpy")}}


def _calculator_class(name: str) -> Any:
    from ase.calculators.calculator import BaseCalculator, get_calculator_class
    from ase.calculators.names import names

    module, _, attribute = name.rpartition(":")
    if not module and name.lower() not in names:
        raise InputError(
            f"ASE has no calculator '{name}'.{suggestion(name.lower(), names)} "
            "Give one of its names, module:Class, or the path of a nep.txt."
        )
    try:
        found = getattr(import_module(module), attribute) if module else get_calculator_class(name.lower())
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"The calculator '{name}' cannot be loaded: {error}. Install it beside pygnep.") from None
    if module and not (isinstance(found, type) and issubclass(found, BaseCalculator)):
        raise InputError(f"'{name}' is not an ASE calculator class. Name a subclass of ASE's BaseCalculator.")
    return found


def _refuse_misspelt(name: str, factory: Any, parameters: Mapping[str, Any]) -> None:
    # ASE calculators accept any keyword in silence, and not all of them list theirs, so only near misses are refused.
    known = {*getattr(factory, "default_parameters", ()), *inspect.signature(factory).parameters}
    for key in parameters.keys() - known:
        if hint := suggestion(key, known):
            raise InputError(f"The calculator '{name}' has no parameter '{key}'.{hint}")


def label_frame(frame: Frame, calculator: BaseCalculator) -> Frame:
    """A copy with the calculator's labels in place of any it had. Raises LabelError."""
    from ase.calculators.calculator import PropertyNotImplementedError

    atoms = frame.to_atoms()
    atoms.calc = calculator
    virial = None
    try:
        # Derivatives first: most calculators then have the energy without a second run.
        if frame.pbc.all():
            try:
                virial = -frame.volume * atoms.get_stress(voigt=False)
            except PropertyNotImplementedError:
                virial = None
        forces = atoms.get_forces()
        try:
            energy = atoms.get_potential_energy(force_consistent=True)
        except PropertyNotImplementedError:
            energy = atoms.get_potential_energy()
    except MemoryError:
        raise
    except Exception as error:
        # A calculator that failed half way may answer the next frame from stale state.
        calculator.atoms, calculator.results = None, {}
        raise LabelError(f"{type(error).__name__}: {error}") from None
    return require_finite(replace(frame, energy=float(energy), forces=forces, virial=virial))


def require_finite(frame: Frame) -> Frame:
    for name in ("energy", "forces", "virial"):
        value = getattr(frame, name)
        if value is not None and not np.isfinite(value).all():
            raise LabelError(f"NaN or infinity in the {name}")
    return frame


def run_dynamics(
    start: Frame, calculator: BaseCalculator, dynamics: Dynamics, deadline: float = math.inf
) -> list[Frame]:
    """The frames kept after equilibration, without labels. ``deadline`` is on the clock of ``time.monotonic``."""
    from ase import units
    from ase.md.bussi import Bussi

    if len(start) < 2:
        raise InputError(f"{start.origin or 'The structure'} has one atom. Dynamics needs a supercell.")
    label_frame(start, calculator)
    taken = dynamics.for_structure(start)
    assert taken.timestep is not None
    rng = np.random.default_rng(dynamics.seed)
    atoms = start.to_atoms()
    atoms.calc = calculator
    masses = atoms.get_masses()[:, None]
    momenta = rng.normal(size=(len(atoms), 3)) * np.sqrt(masses * units.kB * dynamics.temperature)
    atoms.set_momenta(momenta - masses * momenta.sum(axis=0) / masses.sum())
    integrator = Bussi(
        atoms, taken.timestep * units.fs, dynamics.temperature, dynamics.thermostat_time * units.fs, rng=rng
    )
    frames = []
    for step in range(1, taken.steps + 1):
        if time.monotonic() > deadline:
            raise OutOfTimeError(f"The time limit came at step {step} of {taken.steps}. Allow more time.")
        try:
            integrator.step()
        except (MemoryError, GnepError):
            raise
        except Exception as error:
            raise LabelError(f"The calculator failed in step {step}. {type(error).__name__}: {error}") from None
        if not np.abs(atoms.get_velocities()).max() * integrator.dt < 1.0:
            raise _blown_up("an atom moved over 1 A", step)
        require_cool(atoms.get_temperature(), step, dynamics)
        if step in taken.kept_steps:
            frames.append(trajectory_frame(start, atoms.get_positions(), step, dynamics))
    require_apart(start, frames)
    return frames


def require_cool(temperature: float, step: int, dynamics: Dynamics) -> None:
    """Raises DivergedError where the potential's own dynamics would count as unstable too."""
    from pygnep.simulation import health

    if problem := health.overheating(temperature, health.limit_above(dynamics.temperature)):
        raise _blown_up(problem[1], step)


def require_apart(start: Frame, frames: Sequence[Frame]) -> None:
    """Raises DivergedError if atoms that were apart at the start have collapsed."""
    from pygnep.simulation.health import collapse

    if start.volume and not collapse(start, COLLAPSE_FRACTION):
        for frame in frames:
            if problem := collapse(frame, COLLAPSE_FRACTION):
                raise _blown_up(problem[1], int(frame.info["step"]))


def _blown_up(what: str, step: int) -> DivergedError:
    return DivergedError(f"The dynamics blew up: {what} in step {step}. Shorten the timestep or relax the structure.")


def trajectory_frame(start: Frame, positions: np.ndarray, step: int, dynamics: Dynamics) -> Frame:
    """``step`` counts the steps that were really taken, and the frame's ``step`` those of the settings."""
    parts = dynamics.for_structure(start).steps // dynamics.steps
    info = {"step": str(step // parts), "temperature": f"{dynamics.temperature:g}"}
    return Frame(start.numbers, positions, start.cell, start.pbc, info=info, moments=start.moments)
