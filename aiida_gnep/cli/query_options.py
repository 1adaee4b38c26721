"""What the commands that only read a profile share."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import click

from aiida_gnep.cli.wording import say
from pygnep.errors import InputError


def query_options(command: Callable[..., None]) -> Callable[..., None]:
    command = click.option("-p", "--profile", metavar="NAME", help="AiiDA profile. By default the default one.")(
        command
    )
    return click.option("--json", "as_json", is_flag=True, help="Print JSON.")(command)


def open_existing_profile(name: str | None) -> None:
    from aiida.common import MissingConfigurationError
    from aiida.manage.configuration import get_config

    try:
        known = get_config().profile_names
    except MissingConfigurationError:
        known = []
    if not known:
        raise InputError(
            "AiiDA has no profile, so there is nothing to look up. `aiida-gnep run` makes one. "
            "If your campaign ran with AIIDA_PATH set, set it again."
        )

    from aiida_gnep.profile import load_or_create_profile

    load_or_create_profile(name)


def print_answer(answer: dict[str, Any], as_json: bool, lines: Callable[[dict[str, Any]], Iterable[str]]) -> None:
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    for line in lines(answer):
        say(line)
