"""``aiida-gnep status``."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_gnep.cli.options import INTERRUPTED, json_option, open_existing_profile, profile_option
from aiida_gnep.cli.wording import long_table, print_history, print_outcome, print_verdict, say
from pygnep.errors import GnepError
from pygnep.wording import table

if TYPE_CHECKING:
    from aiida import orm

_POLL_SECONDS = 2


@click.command("status")
@click.argument("identifier", metavar="[ID]", required=False)
@click.option("--wait", is_flag=True, help="Follow the campaign until it ends. Ctrl-C leaves it running.")
@click.option("-o", "--out", metavar="DIR", type=click.Path(path_type=Path), help="Write its results there.")
@json_option
@profile_option
def command(identifier: str | None, wait: bool, out: Path | None, as_json: bool, profile: str | None) -> None:
    """List the campaigns, or show the rounds, jobs and problems of one.

    ID is a campaign's number, name or UUID. With --wait or --out, the exit status is 1 unless the campaign finished.
    """
    if identifier is None and (wait or out):
        raise click.UsageError("--wait and --out need the ID of a campaign. `aiida-gnep status` lists them.")

    from aiida_gnep.operations.status import status_of
    from aiida_gnep.queries.identifiers import find_campaign

    open_existing_profile(profile)
    if identifier is None:
        _list_campaigns(as_json)
        return
    node = find_campaign(identifier)
    if wait:
        _follow(node, out)
    status = status_of(node)
    if as_json:
        click.echo(json.dumps(status, indent=2))
    else:
        _print_status(status)
        if status["verdict"] and out is None:
            print_verdict(status["verdict"], status["reasons"])
    if out is not None and node.is_terminated and "potential" in node.outputs:
        from aiida_gnep.report.results import write_results

        summary = write_results(node, out)
        if not as_json:
            print_outcome(summary, out)
    if (wait or out) and status["state"] != "finished":
        raise GnepError(_why_not_finished(status))


def _list_campaigns(as_json: bool) -> None:
    from aiida_gnep.operations.campaigns import all_campaigns
    from aiida_gnep.operations.status import FORMAT_VERSION, overview

    campaigns = [overview(node) for node in all_campaigns()]
    if as_json:
        click.echo(json.dumps({"format_version": FORMAT_VERSION, "campaigns": campaigns}, indent=2))
    elif campaigns:
        rows = [(each["id"], _minute(each["started"]), each["state"], each["name"]) for each in campaigns]
        click.echo("\n".join(table([("ID", "Started", "State", "Name"), *rows])))
    else:
        say("This profile has no campaign. `aiida-gnep run` starts one.")


def _follow(node: "orm.ProcessNode", out: Path | None) -> None:
    """Shows the campaign's progress until it ends. A stopped daemon is waited for, since it may only be restarting."""
    from aiida_gnep.cli.progress import CampaignProgress
    from aiida_gnep.operations.campaigns import state_of
    from aiida_gnep.profile import command_line
    from aiida_gnep.report.results import check_folder

    if out is not None:
        check_folder(out)
    if node.is_terminated:
        return
    try:
        with CampaignProgress() as progress:
            while state_of(node) in ("running", "waiting", "unknown"):
                progress.watch(node)
                time.sleep(_POLL_SECONDS)
            progress.watch(node)
    except KeyboardInterrupt:
        say(f"The campaign goes on. `{command_line('aiida-gnep', 'cancel', node.pk)}` ends it.", err=True)
        raise click.exceptions.Exit(INTERRUPTED) from None


def _print_status(status: dict[str, Any]) -> None:
    say(f"Campaign {status['id']}: {status['name']}")
    say(f"State: {status['state']}, started {_minute(status['started'])}")
    if status["message"]:
        say(f"Reason: {status['message']}")
    if status["continues"]:
        say(f"Continues {status['continues']}")
    print_history(status["history"])
    if status["steps"]:
        say(f"Now: {', '.join(status['steps']).replace('_', ' ')}")
    jobs = status["jobs"]
    counts = {**jobs, "active": len(jobs["active"])}
    say(f"Jobs: {', '.join(f'{count} {kind}' for kind, count in counts.items() if count) or 'none'}")
    if jobs["active"]:
        rows = [[job[key] for key in ("id", "computer", "job_id", "state", "step")] for job in jobs["active"]]
        click.echo("\n".join(long_table(("Process", "Computer", "Job id", "State", "Step"), rows)))
    for problem in status["problems"]:
        say(f"Problem: {problem}")


def _why_not_finished(status: dict[str, Any]) -> str:
    from aiida_gnep.profile import command_line

    pk, state = status["id"], status["state"]
    if state == "failed":
        return f"Campaign {pk} failed. `{command_line('verdi', 'process', 'report', pk)}` has the details."
    if state in ("cancelled", "abandoned", "outdated"):
        fate = "cut short by an upgrade" if state == "outdated" else state
        return f"Campaign {pk} was {fate}. To go on, add `--continue {pk}` to its `aiida-gnep run` command."
    return f"Campaign {pk} has not ended, so it has no results yet. Add --wait."


def _minute(moment: str) -> str:
    return moment[:16].replace("T", " ")
