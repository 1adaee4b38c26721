"""Defines the command ``aiida-gnep run``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_gnep.cli.options import INTERRUPTED, hide_engine_log, open_profile, profile_option
from aiida_gnep.cli.plan import plan_lines
from aiida_gnep.cli.wording import print_history, print_outcome, say
from pygnep.errors import FullDiskError, GnepError, InputError

if TYPE_CHECKING:
    from aiida import orm
    from aiida.engine import ProcessBuilder


@click.command("run")
@click.argument("campaign_file", metavar="[CAMPAIGN.yaml]", required=False, type=click.Path(path_type=Path))
@click.option(
    "-o", "--out", metavar="DIR", type=click.Path(path_type=Path), help="For the results. Needed unless you submit."
)
@click.option("--submit", is_flag=True, help="Hand the campaign to the daemon, starting that if need be, and return.")
@click.option("--continue", "earlier_id", metavar="ID", help="Go on from a campaign that ended or was interrupted.")
@profile_option
def command(
    campaign_file: Path | None, out: Path | None, submit: bool, earlier_id: str | None, profile: str | None
) -> None:
    """Label, train and validate as a campaign file says.

    Writes nep.txt, summary.json and report.html to DIR. Ctrl-C cancels every job. After --submit, `aiida-gnep status`
    follows the campaign and writes these files. With --continue, the file needs only what changes, or can be left out.
    """
    if campaign_file is None and earlier_id is None:
        raise click.UsageError("Missing argument 'CAMPAIGN.yaml'.")
    if out is None and not submit:
        raise click.UsageError("Missing option '-o' / '--out'.")

    from aiida_gnep.campaign.builder import campaign_builder
    from aiida_gnep.campaign.file import read_campaign, unchanged_campaign
    from aiida_gnep.campaign.nodes import read_nodes
    from aiida_gnep.campaign.plan import plan_of
    from aiida_gnep.operations.daemon import require_broker
    from aiida_gnep.operations.running import with_less_overhead
    from aiida_gnep.queries.identifiers import find_campaign
    from aiida_gnep.report.results import check_folder

    # A mistake in the file of a new campaign makes no profile.
    campaign = read_campaign(campaign_file) if campaign_file and earlier_id is None else None
    open_profile(profile)
    hide_engine_log()
    click.get_current_context().with_resource(with_less_overhead())
    earlier = None if earlier_id is None else find_campaign(earlier_id)
    if earlier is not None:
        campaign = read_campaign(campaign_file, earlier) if campaign_file else unchanged_campaign(earlier)
    assert campaign is not None
    nodes = read_nodes(campaign, earlier)
    if out is not None:
        check_folder(out)
    if submit:
        require_broker()
    if earlier is not None:
        _end(earlier)
    builder = campaign_builder(campaign, nodes, earlier=earlier)
    plan = plan_of(campaign.settings, nodes)
    for line in plan_lines(plan) if plan["engine"] else ():
        say(line, err=True)
    if earlier_id is None:
        _name_outdated(builder["metadata"].get("label"))
    if submit:
        _submit(builder, out or Path("results"))
    elif out is not None:
        _run(builder, out, ["run", *filter(None, [campaign_file]), "--out", out], earlier_id, plan)


def _name_outdated(name: str | None) -> None:
    """A user who repeats the command after an upgrade may not know that its first campaign can go on."""
    from aiida_gnep.operations.campaigns import all_campaigns, state_of, successors_of

    for node in all_campaigns():
        if node.label == name and state_of(node) == "outdated" and not successors_of(node):
            say(
                f"Warning: an upgrade cut short campaign {node.pk}, which has the same name. This one starts anew. "
                f"To go on from that one instead, cancel this one and add `--continue {node.pk}`.",
                err=True,
            )


def _end(node: "orm.ProcessNode") -> None:
    """Ends a campaign that was interrupted, so that another can continue it."""
    from aiida_gnep.operations.campaigns import make_way

    def on_wait(jobs: int) -> None:
        say(f"Waiting for the reference jobs that campaign {node.pk} left running ({jobs}). Ctrl-C cancels them.", True)

    try:
        failures = make_way(node, on_wait)
    except KeyboardInterrupt as interruption:
        raise _interrupted(interruption) from None
    for failure in failures:
        say(f"Warning: {failure}", err=True)


def _submit(builder: "ProcessBuilder", out: Path) -> None:
    from aiida_gnep.operations import daemon
    from aiida_gnep.profile import command_line

    if not daemon.is_running():
        say(f"Starting the daemon. It runs until `{command_line('verdi', 'daemon', 'stop')}`.", err=True)
        daemon.start()
    elif reason := daemon.outdated_code():
        raise InputError(f"Nothing was submitted. The daemon is running, but {reason}")
    elif reason := daemon.stale_code():
        say(f"Warning: the daemon is running, but {reason}", err=True)
    node = daemon.submit(builder)
    say(f"Submitted campaign {node.pk} ({node.uuid})")
    say(f"To follow it and write its results: {command_line('aiida-gnep', 'status', node.pk, '--wait', '--out', out)}")
    say(f"To cancel it: {command_line('aiida-gnep', 'cancel', node.pk)}")


def _run(
    builder: "ProcessBuilder", out: Path, words: list[object], earlier_id: str | None, plan: dict[str, Any]
) -> None:
    """Runs the campaign here and writes its results. ``words`` are those of the command, without --continue."""
    from aiida_gnep.cli.progress import CampaignProgress
    from aiida_gnep.operations.running import run_locally
    from aiida_gnep.profile import command_line
    from aiida_gnep.report.results import write_results
    from aiida_gnep.workflows.tree import failure_reason, history_of

    progress = CampaignProgress(plan)
    # The number is noted early, since a node cannot be read once the database has failed.
    started: list[int | None] = []

    def watch(node: "orm.ProcessNode") -> None:
        started[:] = [node.pk]
        progress.watch(node)

    try:
        with progress:
            node = run_locally(builder, watch)
    except KeyboardInterrupt as interruption:
        if progress.campaign is not None:
            say(f"To go on from here, run the same command with --continue {progress.campaign.pk}", err=True)
        raise _interrupted(interruption) from None
    except FullDiskError as error:
        latest = started[0] if started else earlier_id
        again = command_line("aiida-gnep", *words, *(() if latest is None else ("--continue", latest)))
        raise FullDiskError(f"{error} Free some space, and go on with: {again}") from None
    click.echo()
    print_history(history_of(node))
    if "potential" in node.outputs:
        print_outcome(write_results(node, out), out)
    if not node.is_finished_ok:
        report = command_line("verdi", "process", "report", node.pk)
        raise GnepError(f"{failure_reason(node)} `{report}` has the details.")


def _interrupted(interruption: KeyboardInterrupt) -> click.exceptions.Exit:
    """The interruption carries a sentence for each computer on which jobs could not be cancelled."""
    say(f"Interrupted. {' '.join(interruption.args) or 'The jobs were cancelled.'}", err=True)
    return click.exceptions.Exit(INTERRUPTED)
