"""``pygnep predict``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from pygnep.backends.choice import PRECISIONS, create_engine
from pygnep.backends.predict import Evaluator
from pygnep.cli.options import device_option, threads_option
from pygnep.errors import InputError
from pygnep.extrapolation import NoRangeError, TrainingRange, read_range
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.formats.readers import read_frames
from pygnep.frames import Frame
from pygnep.training.folder import OutputFolder
from pygnep.wording import listed

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("predict")
@click.argument("potential", type=click.Path(path_type=Path))
@click.argument("frames", type=click.Path(path_type=Path))
@click.option("-o", "--output", required=True, type=_FILE, help="Extended XYZ.")
@click.option("--doubtful", type=_FILE, help="Write small cells of what lies outside the training data to this file.")
@device_option
@threads_option
@click.option("--precision", type=click.Choice(PRECISIONS), default="float32", help="By default float32, as in GPUMD.")
def command(
    potential: Path, frames: Path, output: Path, doubtful: Path | None, device: str, threads: int | None, precision: str
) -> None:
    """Label FRAMES with the energies, forces and virials of POTENTIAL, a nep.txt."""
    for target in filter(None, (output, doubtful)):
        if target.exists() and any(path.exists() and target.samefile(path) for path in (potential, frames)):
            raise InputError(f"{target} is one of the inputs, and would be lost. Write to another file.")
    if doubtful and doubtful.resolve() == output.resolve():
        raise InputError("--output and --doubtful name the same file. Give each its own.")
    model = read_nep(potential)
    engine = create_engine(model.architecture, device, threads, precision)
    try:
        known, remarks = read_range(potential, model, threads), []
    except NoRangeError as error:
        if doubtful:
            raise
        known, remarks = None, [str(error)]
    labelled = [
        replace(frame, info={key: value for key, value in frame.info.items() if key != "doubtful_atoms"})
        for frame in Evaluator(model, engine).label(read_frames(frames))
    ]
    if known:
        remarks = _check(known, labelled, doubtful)
    _write(output, labelled)
    click.echo(f"Device: {engine.environment['device']}, since {engine.environment['reason']}.")
    click.echo("\n".join([*remarks, f"Wrote {len(labelled)} frames to {output}."]))


def _check(known: TrainingRange, frames: Sequence[Frame], cells_file: Path | None) -> list[str]:
    """Notes the doubtful atoms in each frame's ``info``, writes the cells to label, and returns what to tell."""
    from pygnep.simulation.doubts import Doubts, advice

    doubts, cells, numbers = Doubts(), [], []
    for number, frame in enumerate(frames, 1):
        found = known.assess(frame)
        if doubts.add(frame, found, f"frame {number}") and cells_file:
            cells.append(doubts.cut(frame, found, f"frame {number}", {}))
        if len(found.doubtful):
            numbers.append(number)
            frame.info["doubtful_atoms"] = " ".join(map(str, sorted(found.doubtful)))
    remarks = [doubts.text()]
    if numbers:
        remarks.append(f"The key doubtful_atoms marks the frames {listed(numbers, 10)}.")
    if cells_file and cells:
        _write(cells_file, cells)
        remarks.append(advice(cells_file))
    elif cells_file:
        OutputFolder(cells_file.parent, click.echo).clear(cells_file.name)
    return remarks


def _write(path: Path, frames: Sequence[Frame]) -> None:
    write_extxyz(OutputFolder(path.parent, click.echo).path(path.name), frames)
