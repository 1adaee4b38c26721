"""``pygnep predict``."""

from pathlib import Path

import click

from pygnep.backends.choice import PRECISIONS, create_engine
from pygnep.backends.predict import Evaluator
from pygnep.cli.options import device_option, threads_option
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.formats.readers import read_frames
from pygnep.training.folder import OutputFolder


@click.command("predict")
@click.argument("potential", type=click.Path(path_type=Path))
@click.argument("frames", type=click.Path(path_type=Path))
@click.option("-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path), help="Extended XYZ.")
@device_option
@threads_option
@click.option("--precision", type=click.Choice(PRECISIONS), default="float32", help="By default float32, as in GPUMD.")
def command(potential: Path, frames: Path, output: Path, device: str, threads: int | None, precision: str) -> None:
    """Label FRAMES with the energies, forces and virials of POTENTIAL, a nep.txt."""
    if output.exists() and any(path.exists() and output.samefile(path) for path in (potential, frames)):
        raise InputError(f"{output} is one of the inputs, and would be lost. Write to another file.")
    model = read_nep(potential)
    engine = create_engine(model.architecture, device, threads, precision)
    labelled = Evaluator(model, engine).label(read_frames(frames))
    write_extxyz(OutputFolder(output.parent, click.echo).path(output.name), labelled)
    click.echo(f"Device: {engine.environment['device']}, since {engine.environment['reason']}.")
    click.echo(f"Wrote {len(labelled)} frames to {output}.")
