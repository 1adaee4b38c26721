"""The ``pygnep`` command."""

import click

from pygnep.cli.group import LazyGroup

_COMMANDS = ("train", "predict", "inspect", "convert", "label", "simulate", "select", "selftest")


@click.group(cls=LazyGroup, modules={name: f"pygnep.cli.{name}" for name in _COMMANDS})
@click.version_option(package_name="aiida-gnep")
def main() -> None:
    """Train and run neuroevolution potentials (NEP)."""
