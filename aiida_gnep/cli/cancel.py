"""``aiida-gnep cancel``."""

import click

from aiida_gnep.cli.options import hide_engine_log, open_existing_profile, profile_option
from aiida_gnep.cli.wording import say
from pygnep.errors import GnepError


@click.command("cancel")
@click.argument("identifier", metavar="ID")
@profile_option
def command(identifier: str, profile: str | None) -> None:
    """End a campaign and cancel all its jobs.

    ID is its number, name or UUID. Its labels are kept, and `aiida-gnep run --continue ID` goes on from it.
    """
    from aiida_gnep.operations.campaigns import cancel
    from aiida_gnep.queries.identifiers import find_campaign
    from aiida_gnep.workflows.processes import active_processes

    open_existing_profile(profile)
    hide_engine_log()
    node = find_campaign(identifier)
    if not active_processes(node):
        say(f"Campaign {node.pk} has already ended.")
        return
    if failures := cancel(node):
        raise GnepError(f"Campaign {node.pk} has ended, but a computer did not answer. {' '.join(failures)}")
    say(f"Cancelled campaign {node.pk} and its jobs. To go on, add `--continue {node.pk}` to its `run` command.")
