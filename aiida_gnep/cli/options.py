"""What the commands share."""

import logging

import click

from pygnep.errors import InputError
from pygnep.wording import one_line

INTERRUPTED = 130

profile_option = click.option("-p", "--profile", metavar="NAME", help="AiiDA profile. By default the default one.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def open_profile(name: str | None) -> None:
    from aiida_gnep.profile import config_folder, load_or_create_profile

    profile, created = load_or_create_profile(name)
    if created:
        click.echo(f"Made the AiiDA profile '{profile.name}' in {config_folder()}", err=True)


def hide_engine_log() -> None:
    """Keeps AiiDA's log from tearing the progress bars. It still reaches ``verdi process report``."""
    from aiida.manage import get_manager

    # Opening the storage sets the handlers up anew, so it comes first.
    get_manager().get_profile_storage()
    for name in ("aiida", "plumpy", "aiida.engine"):
        for handler in logging.getLogger(name).handlers:
            if isinstance(handler, logging.StreamHandler):
                handler.setLevel(logging.ERROR)
                handler.addFilter(_shorten_retries)


def _shorten_retries(record: logging.LogRecord) -> bool:
    """Prints one line in place of the two tracebacks that AiiDA logs for each failed try to reach a computer."""
    if record.exc_info and str(record.msg).startswith("iteration %d of %s excepted"):
        click.echo(f"Warning: a try to use a job's computer failed: {one_line(record.exc_info[1])}", err=True)
        return False
    return record.name != "aiida.engine.transports"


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
