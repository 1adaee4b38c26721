"""``aiida-gnep trace``."""

from pathlib import Path

import click

from aiida_gnep.cli.query_options import open_existing_profile, print_answer, query_options


@click.command("trace")
@click.argument("potential", metavar="nep.txt", type=click.Path(path_type=Path))
@query_options
def command(potential: Path, as_json: bool, profile: str | None) -> None:
    """Find the seed, settings, data, round and DFT calculations of a nep.txt.

    A copy with other line ends or spacing is found too. The exit status is 1 if the profile does not have it.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import description_lines
    from aiida_gnep.queries import trace

    print_answer(trace(potential), as_json, description_lines)
