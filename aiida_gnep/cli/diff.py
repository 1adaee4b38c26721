"""``aiida-gnep diff``."""

import click

from aiida_gnep.cli.query_options import open_existing_profile, print_answer, query_options


@click.command("diff")
@click.argument("first")
@click.argument("second")
@query_options
def command(first: str, second: str, as_json: bool, profile: str | None) -> None:
    """Say what differs between two potentials: settings, data and errors.

    Each is a potential or a campaign, by PK, UUID or name, or the path of a nep.txt.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import comparison_lines
    from aiida_gnep.queries import compare_potentials

    print_answer(compare_potentials(first, second), as_json, comparison_lines)
