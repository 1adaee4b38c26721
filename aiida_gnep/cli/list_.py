"""``aiida-gnep list``."""

from typing import Any

import click

from aiida_gnep.cli.query_options import open_existing_profile, print_answer, query_options


@click.command("list")
@click.option("--elements", metavar="SYMBOLS", multiple=True, help="With at least these elements, as in Sb,Te.")
@click.option("--system", metavar="SYMBOLS", help="With exactly these elements, as in Sb-Te.")
@click.option(
    "--verdict",
    type=click.Choice(["passed", "failed", "incomplete", "none"], case_sensitive=False),
    help="By the latest validation.",
)
@click.option("--max-energy-rmse", type=float, metavar="X", help="In eV/atom.")
@click.option("--max-force-rmse", type=float, metavar="X", help="In eV/A.")
@click.option("--max-virial-rmse", type=float, metavar="X", help="In eV/atom.")
@click.option("--name", metavar="TEXT", help="A part of the campaign's name.")
@click.option("--final", is_flag=True, help="Leave out earlier rounds and members that were not chosen.")
@click.option("--best", is_flag=True, help="Only the best for each chemical system, and why it is.")
@query_options
def command(best: bool, as_json: bool, profile: str | None, **conditions: Any) -> None:
    """List potentials by elements, errors and verdict, oldest first.

    Errors are those on the test set or, where there is none, on the validation set, or else on the train set.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import list_lines
    from aiida_gnep.queries import find_potentials
    from aiida_gnep.queries.answers import answer
    from aiida_gnep.queries.ranking import best_of_each_system

    found = find_potentials(**conditions)
    print_answer(answer("list", {"potentials": best_of_each_system(found) if best else found}), as_json, list_lines)
