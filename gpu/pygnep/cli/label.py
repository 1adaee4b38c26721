"""``pygnep label``."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pygnep.errors import InputError, LabelError
from pygnep.formats.text import read_text

if TYPE_CHECKING:
    from pygnep.frames import Frame
    from pygnep.simulation.batch import Batch
    from pygnep.simulation.labelling import Dynamics

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("label")
@click.argument("frames", type=_FILE)
@click.option("-o", "--output", type=_FILE, required=True, help="The extended XYZ file to write.")
@click.option("--calculator", default="emt", show_default=True, help="An ASE name, module:Class, or a nep.txt.")
@click.option("--parameters", type=_FILE, help="A JSON file with the calculator's keyword arguments.")
@click.option("--md", type=_FILE, help="A JSON file with NVT settings: write a trajectory that starts at the frame.")
@click.option("--keep-going", is_flag=True, help="Leave out the frames that fail, instead of stopping.")
@click.option("--max-seconds", type=click.FloatRange(min=0), help="Start no frame or MD step after this time.")
@click.option("--result", type=_FILE, help="Also write the outcome as JSON, on failure too.")
@click.option("--earlier", type=_FILE, hidden=True, help="A journal to take labels from, in place of its own.")
def command(
    frames: Path,
    output: Path,
    calculator: str,
    parameters: Path | None,
    md: Path | None,
    keep_going: bool,
    max_seconds: float | None,
    result: Path | None,
    earlier: Path | None,
) -> None:
    """Label FRAMES with energies, forces and virials from an ASE calculator.

    Until the output is written, finished labels are kept beside it, and the same command goes on from them.
    """
    from pygnep.formats.extxyz.files import write_extxyz
    from pygnep.formats.readers import read_frames
    from pygnep.simulation.batch import Batch, journal_of, read_journal
    from pygnep.simulation.folder import reporting
    from pygnep.simulation.labelling import Dynamics
    from pygnep.simulation.sources import checked_again

    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    failed: list[dict[str, Any]] = []
    with reporting(result) as outcome:
        outcome["failed"] = failed
        if not output.parent.is_dir():
            raise InputError(f"{output}: its folder does not exist. Create it first.")
        structures, arguments = read_frames(frames), _read_mapping(parameters) if parameters else {}
        if md is None:
            batch = Batch(structures, calculator, arguments, journal_of(output), deadline)
            with closing(batch.label(read_journal(earlier or batch.journal))) as failures:
                _follow(batch, failures, failed if keep_going else None)
            done = [batch.done[index] for index in sorted(batch.done)]
            write_extxyz(output, done)
            outcome |= {"environment": batch.environment, "reused": batch.reused}
            outcome["sources"] = checked_again(batch.sources)
            batch.journal.unlink()
        elif len(structures) == 1:
            dynamics = Dynamics.parse(_read_mapping(md), str(md))
            done, outcome["environment"] = _trajectory(structures[0], calculator, arguments, dynamics, deadline)
            write_extxyz(output, done)
        else:
            raise InputError(f"{frames} holds {len(structures)} frames, and dynamics starts from one. Keep only that.")
    click.echo(f"Wrote {len(done)} frames to {output}" + (f"; left out {len(failed)}." if failed else "."))


def _follow(batch: Batch, failures: Iterator[int], failed: list[dict[str, Any]] | None) -> None:
    """Failures are appended to ``failed``; without that list the first one is raised."""
    problems = []
    for index in failures:
        error = batch.failed[index]
        problems.append(type(error)(f"{batch.frames[index].origin}: {error}"))
        if failed is None:
            kept = f" The {len(batch.done)} finished labels are in {batch.journal}, and are not computed again."
            raise type(error)(f"{problems[0]}. --keep-going leaves such frames out.{kept if batch.done else ''}")
        failed.append({"index": index, "reason": str(error)})
        click.echo(f"Left out {problems[-1]}", err=True)
    if not batch.done:
        raise type(problems[0])(f"No frame was labelled. {problems[0]}")


def _trajectory(
    start: Frame, name: str, parameters: dict[str, Any], dynamics: Dynamics, deadline: float
) -> tuple[list[Frame], dict[str, Any]]:
    """With the calculator's environment."""
    from pygnep.simulation.isolation import CrashError, in_own_process
    from pygnep.simulation.labelling import environment_of, load_calculator, run_dynamics

    def work() -> Iterator[tuple[list[Frame], dict[str, Any]]]:
        calculator = load_calculator(name, parameters)
        yield run_dynamics(start, calculator, dynamics, deadline), environment_of(calculator)

    try:
        (outcome,) = in_own_process(work)
    except CrashError as crash:
        raise LabelError(f"The calculator '{name}' {crash} in the dynamics.") from None
    return outcome


def _read_mapping(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}. Write it as JSON.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path} must hold one JSON object, such as {{"name": 1.5}}.')
    return content
