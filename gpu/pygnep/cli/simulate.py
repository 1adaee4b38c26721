"""Defines the command ``pygnep simulate``."""

import math
from pathlib import Path

import click

from pygnep.cli.options import device_option, folder_argument, threads_option


@click.command("simulate")
@folder_argument
@device_option
@threads_option
@click.option("--resume", is_flag=True, help="Go on from the results.npz in DIR.")
@click.option("--max-seconds", type=click.FloatRange(min=0), help="Save and stop after this long.")
def command(folder: Path, device: str, threads: int | None, resume: bool, max_seconds: float | None) -> None:
    """Run single points, relaxations and molecular dynamics.

    DIR holds job.json, structures.xyz, nep.txt and, for a committee, nep_1.txt, nep_2.txt and so on.
    The results go to results.npz and result.json there.
    """
    from pygnep.simulation.folder import RESULTS_FILE, simulate_folder

    report = simulate_folder(folder, device, threads, resume, math.inf if max_seconds is None else max_seconds)
    click.echo("Device: {device}, since {reason}.".format(**report["environment"]))
    for run in report["runs"]:
        for notice in run["notices"]:
            click.echo(f"Run '{run['name']}': {notice}", err=True)
    click.echo(f"Finished. The results are in {folder / RESULTS_FILE}.")
