"""The ``aiida-gnep`` command."""

import warnings

import click

from pygnep.cli.group import LazyGroup

_COMMANDS = {
    "run": "aiida_gnep.cli.run",
    "status": "aiida_gnep.cli.status",
    "cancel": "aiida_gnep.cli.cancel",
    "import": "aiida_gnep.cli.import_",
    "list": "aiida_gnep.cli.list_",
    "show": "aiida_gnep.cli.show",
    "trace": "aiida_gnep.cli.trace",
    "diff": "aiida_gnep.cli.diff",
    "export": "aiida_gnep.cli.export",
    "doctor": "aiida_gnep.cli.doctor",
}


@click.group(cls=LazyGroup, modules=_COMMANDS)
@click.version_option(package_name="aiida-gnep")
def main() -> None:
    """From structures to a validated neuroevolution potential (NEP), with AiiDA provenance."""
    # `open_profile` says the same without a file name and line number.
    warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
