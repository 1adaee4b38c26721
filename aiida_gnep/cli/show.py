"""``aiida-gnep show``."""

import click

from aiida_gnep.cli.query_options import open_existing_profile, print_answer, query_options


@click.command("show")
@click.argument("identifier", metavar="ID")
@query_options
def command(identifier: str, as_json: bool, profile: str | None) -> None:
    """Describe a potential, campaign, dataset or DFT calculation.

    A campaign comes with its learning curve and cost; a dataset or a calculation, with the potentials that it went
    into. ID is a PK, the start of a UUID, a name, or the path of a nep.txt.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import description_lines
    from aiida_gnep.queries import describe

    print_answer(describe(identifier), as_json, description_lines)
