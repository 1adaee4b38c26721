"""``aiida-gnep run``."""

import logging
from pathlib import Path
from typing import Any

import click

from aiida_gnep.cli.options import open_profile, profile_option
from pygnep.errors import GnepError

_INTERRUPTED = 130


@click.command("run")
@click.argument("campaign_file", metavar="CAMPAIGN.yaml", type=click.Path(path_type=Path))
@click.option("-o", "--out", required=True, metavar="DIR", type=click.Path(path_type=Path), help="For the results.")
@profile_option
def command(campaign_file: Path, out: Path, profile: str | None) -> None:
    """Label, train and validate as a campaign file says.

    Writes nep.txt, summary.json and report.html to DIR. Ctrl-C cancels every job.
    """
    from aiida_gnep.campaign_file import read_campaign
    from aiida_gnep.campaign_inputs import campaign_inputs, check_files, needs_profile_to_check
    from aiida_gnep.cli.progress import CampaignProgress
    from aiida_gnep.report.results import check_folder, write_results
    from aiida_gnep.running import run_locally
    from aiida_gnep.workflows.campaign import CampaignWorkChain
    from aiida_gnep.workflows.tree import failure_reason

    campaign = read_campaign(campaign_file)
    if needs_profile_to_check(campaign):
        open_profile(profile)
    data = check_files(campaign)
    check_folder(out)
    open_profile(profile)
    builder = CampaignWorkChain.get_builder()
    builder._update(campaign_inputs(campaign, data))
    _hide_engine_log()

    try:
        with CampaignProgress() as progress:
            node = run_locally(builder, progress.watch)
    except KeyboardInterrupt:
        click.echo("Interrupted. The jobs were cancelled.", err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    if "potential" in node.outputs:
        _print_outcome(write_results(node, out), out)
    if not node.is_finished_ok:
        raise GnepError(f"{failure_reason(node)} `verdi process report {node.pk}` has the details.")


def _hide_engine_log() -> None:
    """The engine's lines would tear the progress bars. They still reach the database, for ``verdi process report``."""
    for name in ("aiida", "plumpy", "aiida.engine"):
        for handler in logging.getLogger(name).handlers:
            if isinstance(handler, logging.StreamHandler):
                handler.setLevel(logging.ERROR)


def _print_outcome(summary: dict[str, Any], folder: Path) -> None:
    from aiida_gnep.report.results import REPORT_FILE, SUMMARY_FILE, milli

    split = list(summary["datasets"])[-1]
    errors = summary["errors"][split]
    figures = [
        f"{quantity} {milli(errors[f'{quantity}_rmse'])} m{unit}"
        for quantity, unit in summary["units"].items()
        if errors[f"{quantity}_rmse"] is not None
    ]
    click.echo(f"\nVerdict: {summary['verdict']}")
    for reason in summary["validation"]["reasons"][:5]:
        click.echo(f"  {reason}")
    click.echo(f"RMSE of seed {summary['potential']['seed']} on the {split} set: {', '.join(figures)}")
    for notice in summary["notices"]:
        click.echo(f"Note: {notice}")
    click.echo(f"Campaign {summary['uuid']}")
    click.echo(f"Wrote {folder / 'nep.txt'}, {folder / SUMMARY_FILE} and {folder / REPORT_FILE}")
