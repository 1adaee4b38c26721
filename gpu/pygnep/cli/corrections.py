"""The options of ``pygnep convert`` that mend labels, whatever format they were read from."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from pygnep.inspection.corrections import Correction

_OPTIONS = (
    click.option("--scale-energy", metavar="FACTOR", help="Multiply the energies, as by 27.2114 or 1*atoms."),
    click.option("--scale-forces", metavar="FACTOR", help="Multiply the forces, as by -1 or 51.4221."),
    click.option("--scale-virial", metavar="FACTOR", help="Multiply the virials and stresses, as by -1*volume."),
    click.option("--shift-energy", metavar="SHIFT", help="Add this many eV for each atom: 0.3, or Cu=0.3,Au=-0.1."),
    click.option("--reorder-shear", is_flag=True, help="Mend nine components that were made of six in VASP's order."),
    click.option("--periodic", is_flag=True, help="Make those frames periodic that fill their cell or have a stress."),
)


def correction_options(function: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        function = option(function)
    return function


def take_correction(options: dict[str, Any]) -> "Correction":
    """Removes these options from those that a command was given."""
    from pygnep.inspection.corrections import Correction, Factor, parse_shifts

    factors = [options.pop(f"scale_{label}") for label in ("energy", "forces", "virial")]
    energy, forces, virial = (Factor() if text is None else Factor.parse(text) for text in factors)
    shifts = options.pop("shift_energy")
    switches = options.pop("periodic"), options.pop("reorder_shear")
    return Correction(energy, forces, virial, {} if shifts is None else parse_shifts(shifts), *switches)
