"""``aiida-gnep list``, ``show``, ``trace``, ``diff`` and ``export``."""

import json
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from aiida_gnep.cli.options import json_option, open_existing_profile, profile_option
from pygnep.wording import as_text


def _printing(query: Callable[..., dict[str, Any]]) -> Callable[..., None]:
    """Makes a command of a function that returns an answer: it opens the profile first, and prints text or JSON."""

    @json_option
    @profile_option
    @wraps(query)
    def command(as_json: bool, profile: str | None, **arguments: Any) -> None:
        open_existing_profile(profile)

        from aiida_gnep.cli.query_text import lines_of

        answer = query(**arguments)
        if as_json:
            click.echo(json.dumps(answer, indent=2))
        else:
            click.echo("\n".join(map(as_text, lines_of(answer))))

    return command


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
@click.option("--structure", metavar="ID", help="Descended from this StructureData, by PK, UUID or label.")
@click.option("--group", metavar="LABEL", help="In this group, or from a structure or campaign in it.")
@click.option("--final", is_flag=True, help="Leave out earlier rounds and members that were not chosen.")
@click.option("--best", is_flag=True, help="Only the best for each chemical system, and why it is.")
@_printing
def list_(best: bool, **conditions: Any) -> dict[str, Any]:
    """List potentials by elements, errors and verdict, oldest first.

    Errors are those on the test set or, where there is none, on the validation set, or else on the train set.
    """
    from aiida_gnep.queries import find_potentials
    from aiida_gnep.queries.answers import answer
    from aiida_gnep.queries.ranking import best_of_each_system

    found = find_potentials(**conditions)
    return answer("list", {"potentials": best_of_each_system(found) if best else found})


@click.command("show")
@click.argument("identifier", metavar="ID")
@_printing
def show(identifier: str) -> dict[str, Any]:
    """Describe a potential, campaign, dataset or DFT calculation.

    A campaign comes with its learning curve and cost; a dataset or a calculation, with the potentials that it went
    into. ID is a PK, the start of a UUID, a name, or the path of a nep.txt.
    """
    from aiida_gnep.queries import describe

    return describe(identifier)


@click.command("trace")
@click.argument("potential", metavar="nep.txt", type=click.Path(path_type=Path))
@_printing
def trace(potential: Path) -> dict[str, Any]:
    """Find the seed, settings, data, round and DFT calculations of a nep.txt.

    A copy with other line ends or spacing is found too. The exit status is 1 if the profile does not have it.
    """
    from aiida_gnep import queries

    return queries.trace(potential)


@click.command("diff")
@click.argument("first")
@click.argument("second")
@_printing
def diff(first: str, second: str) -> dict[str, Any]:
    """Say what differs between two potentials: settings, data and errors.

    Each is a potential or a campaign, by PK, UUID or name, or the path of a nep.txt.
    """
    from aiida_gnep.queries import compare_potentials

    return compare_potentials(first, second)


@click.command("export")
@click.argument("identifier", metavar="ID")
@click.option(
    "-o", "--out", metavar="DIR", type=click.Path(path_type=Path), help="By default named after the potential."
)
@_printing
def export(identifier: str, out: Path | None) -> dict[str, Any]:
    """Write a potential with its model card and an AiiDA archive.

    ID is a potential or a campaign, by PK, UUID or name, or the path of a nep.txt. Environment variables, job scripts
    and other people's potentials are left out.
    """
    from aiida_gnep.queries import export_potential

    return export_potential(identifier, out)
