"""``aiida-gnep export``."""

import logging
from pathlib import Path

import click

from aiida_gnep.cli.query_options import open_existing_profile, print_answer, query_options


@click.command("export")
@click.argument("identifier", metavar="ID")
@click.option(
    "-o", "--out", metavar="DIR", type=click.Path(path_type=Path), help="By default named after the potential."
)
@query_options
def command(identifier: str, out: Path | None, as_json: bool, profile: str | None) -> None:
    """Write a potential with its model card and an AiiDA archive.

    ID is a potential or a campaign, by PK, UUID or name, or the path of a nep.txt.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import export_lines
    from aiida_gnep.queries import export_potential

    # AiiDA would print its tables of archive parameters.
    logging.getLogger("aiida.export").setLevel(logging.WARNING)
    print_answer(export_potential(identifier, out), as_json, export_lines)
