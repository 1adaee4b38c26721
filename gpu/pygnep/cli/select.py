"""``pygnep select``."""

from pathlib import Path

import click

from pygnep.cli.options import device_option, threads_option


@click.command("select", hidden=True)
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path))
@device_option
@threads_option
def command(folder: Path, device: str, threads: int | None) -> None:
    """Pick the frames of one round of active learning. Only the job gnep.select runs this."""
    from pygnep.active.folder import select_in_folder

    click.echo("Picked {selected} of {frames} frames.".format(**select_in_folder(folder, device, threads)["selection"]))
