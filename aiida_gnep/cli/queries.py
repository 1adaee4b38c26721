"""``aiida-gnep list``, ``show``, ``trace``, ``diff`` and ``export``."""

import json
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from aiida_gnep.cli.options import json_option, open_existing_profile, profile_option
from aiida_gnep.cli.wording import say


@click.command("list")
@click.option("--elements", metavar="SYMBOLS", multiple=True, help="With at least these elements, as in Sb,Te.")
@click.option("--system", metavar="SYMBOLS", help="With exactly these elements, as in Sb-Te.")
@click.option(
    "--verdict",
    type=click.Choice(["passed", "failed", "incomplete", "none"], case_sensitive=False),
    help="With this verdict.",
)
@click.option("--max-energy-rmse", type=float, metavar="X", help="In eV/atom.")
@click.option("--max-force-rmse", type=float, metavar="X", help="In eV/A.")
@click.option("--max-virial-rmse", type=float, metavar="X", help="In eV/atom.")
@click.option("--name", metavar="TEXT", help="A part of the campaign's name.")
@click.option("--final", is_flag=True, help="Leave out earlier rounds and members that were not chosen.")
@click.option("--best", is_flag=True, help="Only the best for each chemical system, and why it is.")
@json_option
@profile_option
def list_(best: bool, as_json: bool, profile: str | None, **conditions: Any) -> None:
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


@click.command("show")
@click.argument("identifier", metavar="ID")
@json_option
@profile_option
def show(identifier: str, as_json: bool, profile: str | None) -> None:
    """Describe a potential, campaign, dataset or DFT calculation.

    A campaign comes with its learning curve and cost; a dataset or a calculation, with the potentials that it went
    into. ID is a PK, the start of a UUID, a name, or the path of a nep.txt.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import description_lines
    from aiida_gnep.queries import describe

    print_answer(describe(identifier), as_json, description_lines)


@click.command("trace")
@click.argument("potential", metavar="nep.txt", type=click.Path(path_type=Path))
@json_option
@profile_option
def trace(potential: Path, as_json: bool, profile: str | None) -> None:
    """Find the seed, settings, data, round and DFT calculations of a nep.txt.

    A copy with other line ends or spacing is found too. The exit status is 1 if the profile does not have it.
    """
    open_existing_profile(profile)

    from aiida_gnep import queries
    from aiida_gnep.cli.query_text import description_lines

    print_answer(queries.trace(potential), as_json, description_lines)


@click.command("diff")
@click.argument("first")
@click.argument("second")
@json_option
@profile_option
def diff(first: str, second: str, as_json: bool, profile: str | None) -> None:
    """Say what differs between two potentials: settings, data and errors.

    Each is a potential or a campaign, by PK, UUID or name, or the path of a nep.txt.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import comparison_lines
    from aiida_gnep.queries import compare_potentials

    print_answer(compare_potentials(first, second), as_json, comparison_lines)


@click.command("export")
@click.argument("identifier", metavar="ID")
@click.option(
    "-o", "--out", metavar="DIR", type=click.Path(path_type=Path), help="By default named after the potential."
)
@json_option
@profile_option
def export(identifier: str, out: Path | None, as_json: bool, profile: str | None) -> None:
    """Write a potential with its model card and an AiiDA archive.

    ID is a potential or a campaign, by PK, UUID or name, or the path of a nep.txt. Environment variables, job scripts
    and other people's potentials are left out.
    """
    open_existing_profile(profile)

    from aiida_gnep.cli.query_text import export_lines
    from aiida_gnep.queries import export_potential

    # AiiDA would print its tables of archive parameters.
    logging.getLogger("aiida.export").setLevel(logging.WARNING)
    print_answer(export_potential(identifier, out), as_json, export_lines)


def print_answer(answer: dict[str, Any], as_json: bool, lines: Callable[[dict[str, Any]], Iterable[str]]) -> None:
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    for line in lines(answer):
        say(line)
