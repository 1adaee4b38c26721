"""The ``pygnep`` command."""

import click

from pygnep import __version__
from pygnep.cli.group import LazyGroup

_COMMANDS = ("train", "predict", "inspect", "convert", "label", "md", "simulate", "properties", "selftest")
_MODULES = {name: name for name in _COMMANDS} | dict.fromkeys(("committee", "select", "check"), "jobs")
_MODULES["lammps-plugin"] = "lammps_plugin"


@click.group(cls=LazyGroup, package=__name__, modules=_MODULES)
@click.version_option(__version__)
def main() -> None:
    """Train and run neuroevolution potentials (NEP)."""
