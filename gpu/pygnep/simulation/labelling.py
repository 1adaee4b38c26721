"""Loads any ASE calculator, and labels a frame with it."""

from __future__ import annotations

import inspect
import re
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pygnep.errors import GnepError, InputError, LabelError, suggestion
from pygnep.frames import Frame

if TYPE_CHECKING:
    from collections.abc import Mapping

    from ase.calculators.calculator import BaseCalculator

CALCULATOR_NAME = re.compile(r"\w+|[\w.]+:\w+", re.ASCII)
"""One of ASE's names, or module:Class. Anything else is taken for the path of a nep.txt."""


def load_calculator(name: str, parameters: Mapping[str, Any]) -> BaseCalculator:
    """Returns a calculator from its ASE name, from module:Class, or from the path of a nep.txt."""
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
    """Returns the library versions and, for a potential, the device that it ran on."""
    from pygnep.calculator import NEPCalculator

    if isinstance(calculator, NEPCalculator):
        return calculator.environment
    return {"versions": {name: version(name) for name in ("aiida-gnep", "ase", "numpy")}}


def require_calculator_name(name: str) -> None:
    """Raises InputError unless this is one of ASE's names, or module:Class, which only the job's machine may have."""
    from ase.calculators.names import names

    if ":" not in name and name.lower() not in names:
        raise InputError(
            f"ASE has no calculator '{name}'.{suggestion(name.lower(), names)} "
            "Give one of its names, module:Class, or the path of a nep.txt."
        )


def _calculator_class(name: str) -> Any:
    from ase.calculators.calculator import BaseCalculator, get_calculator_class

    require_calculator_name(name)
    module, _, attribute = name.rpartition(":")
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
    """Returns a copy with the calculator's labels in place of any it had. Raises LabelError."""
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
