"""The ``aiida-gnep`` command."""

import gc
import warnings

import click

from aiida_gnep import __version__
from pygnep.cli.group import LazyGroup

_QUERIES = dict.fromkeys(("list", "show", "trace", "diff", "export"), "queries")
_MODULES = {name: name for name in ("plan", "run", "status", "cancel")} | {"import": "import_", **_QUERIES}
_MODULES["doctor"] = "doctor"


@click.group(cls=LazyGroup, package=__name__, modules=_MODULES)
@click.version_option(__version__)
def main() -> None:
    """From structures to a validated neuroevolution potential (NEP), with AiiDA provenance."""
    # At Python's own threshold, collections take a fifth of the time that AiiDA needs to load.
    gc.set_threshold(50_000)
    # `open_profile` says the same without a file name and line number.
    warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
    # Merely importing the SSH library gives ten lines of these, whatever keys the user has.
    warnings.filterwarnings("ignore", "DSA is deprecated")
