"""The hidden commands, which only the plugin's jobs run."""

import math
from pathlib import Path

import click

from pygnep.cli.options import device_option, folder_argument, threads_option


@click.command(hidden=True)
@folder_argument
@device_option
@threads_option
@click.option("--max-seconds", type=click.FloatRange(min=0))
def committee(folder: Path, device: str, threads: int | None, max_seconds: float | None) -> None:
    """Choose the model, and train one potential for each seed."""
    from pygnep.training.committee import train_committee

    train_committee(folder, device, threads, max_seconds)


@click.command(hidden=True)
@folder_argument
@device_option
@threads_option
@click.option("--max-seconds", type=click.FloatRange(min=0), default=math.inf)
def select(folder: Path, device: str, threads: int | None, max_seconds: float) -> None:
    """Pick the frames of one round of active learning."""
    from pygnep.active.folder import select_in_folder

    selection = select_in_folder(folder, device, threads, max_seconds)["selection"]
    click.echo("Picked {selected} of {frames} frames.".format(**selection))


@click.command(hidden=True)
@folder_argument
@device_option
@threads_option
@click.option("--resume", is_flag=True)
@click.option("--hand-out", is_flag=True, help="Leave the runs to another MD engine.")
@click.option("--max-seconds", type=click.FloatRange(min=0), default=math.inf)
def check(folder: Path, device: str, threads: int | None, resume: bool, hand_out: bool, max_seconds: float) -> None:
    """Run and analyse the checks of a validation."""
    from pygnep.validation.folder import check_in_folder

    check_in_folder(folder, device, threads, resume, max_seconds, simulates=not hand_out)
