"""The options that say how to read data, shared by every command that takes files of any format."""

from collections.abc import Callable
from typing import Any

import click

_KEY_HELP = "The key that holds the {}, if it has none of the usual names."
# The first choice of each is its default.
_CONVENTIONS = {
    "--stress-unit": (
        ["eV/A3", "GPa", "kbar", "bar"],
        "The unit of the stress in extended XYZ and ASE files; eV/A3 by default.",
    ),
    "--stress-positive": (
        ["tension", "compression"],
        "Where that stress is positive: under tension (ASE, the default) or compression (VASP, CP2K).",
    ),
    "--virial-positive": (
        ["compression", "tension"],
        "Where the virial is positive: under compression (GPUMD, the default) or tension.",
    ),
    "--tensor-order": (["voigt", "vasp"], "Six components end in yz xz xy (voigt, the default) or in xy yz zx (vasp)."),
}
_OPTIONS = (
    *(
        click.option(f"--{label}-key", metavar="KEY", help=_KEY_HELP.format(label))
        for label in ("energy", "forces", "virial", "stress")
    ),
    *(
        click.option(flag, type=click.Choice(choices, case_sensitive=False), default=choices[0], help=text)
        for flag, (choices, text) in _CONVENTIONS.items()
    ),
    click.option(
        "--elements",
        metavar="LIST",
        help="The elements of the atom types in LAMMPS, MTP, DeePMD and train.in data: Si,O, 1=Si,2=O or OW=O,HW=H.",
    ),
    click.option(
        "--lammps-units",
        type=click.Choice(["metal", "real", "electron"], case_sensitive=False),
        help="The units of a LAMMPS file that does not state them.",
    ),
)

allow_mixed_levels = click.option(
    "--allow-mixed-levels", is_flag=True, help="Join DFT runs whose functional, cutoff, potentials or charge differ."
)


def read_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Passes the fields of ``ReadOptions`` as keyword arguments."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function
