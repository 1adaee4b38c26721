"""Defines the command ``pygnep label``."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pygnep.errors import InputError, LabelError

if TYPE_CHECKING:
    from pygnep.frames import Frame
    from pygnep.simulation.batch import Batch
    from pygnep.simulation.job import Job

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("label")
@click.argument("frames", type=_FILE)
@click.option("-o", "--output", type=_FILE, required=True, help="The extended XYZ file to write.")
@click.option("--calculator", default="emt", show_default=True, help="An ASE name, module:Class, or a nep.txt.")
@click.option("--parameters", type=_FILE, help="A JSON file with the calculator's keyword arguments.")
@click.option("--md", type=_FILE, help="A JSON file that describes MD: write a trajectory that starts at the frame.")
@click.option("--keep-going", is_flag=True, help="Leave out the frames that fail, instead of stopping.")
@click.option("--max-seconds", type=click.FloatRange(min=0), help="Start no frame or MD step after this time.")
@click.option("--result", type=_FILE, help="Also write the outcome as JSON, on failure too.")
@click.option("--earlier", type=_FILE, hidden=True, help="A journal to take labels from, in place of its own.")
@click.option("--state", type=_FILE, hidden=True, help="A file in which unfinished MD is saved, and goes on from.")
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
    state: Path | None,
) -> None:
    """Label FRAMES with energies, forces and virials from an ASE calculator.

    Until the output is written, finished labels are kept beside it, and the same command goes on from them.
    """
    from pygnep.formats.extxyz.files import write_extxyz
    from pygnep.formats.readers import read_frames
    from pygnep.formats.text import read_json
    from pygnep.simulation.batch import Batch, journal_of, read_journal
    from pygnep.simulation.folder import reporting
    from pygnep.simulation.reference import parse_md, timed_job
    from pygnep.simulation.sources import checked_again

    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    failed: list[dict[str, Any]] = []
    with reporting(result) as outcome:
        outcome["failed"] = failed
        if not output.parent.is_dir():
            raise InputError(f"{output}: its folder does not exist. Create it first.")
        structures, arguments = read_frames(frames), read_json(parameters) if parameters else {}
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
            job = timed_job(*parse_md(read_json(md), str(md)), structures[0])
            done, outcome["environment"] = _trajectory(job, structures[0], calculator, arguments, state, deadline)
            write_extxyz(output, done)
        else:
            raise InputError(f"{frames} holds {len(structures)} frames, and MD starts from one. Keep only that.")
    click.echo(f"Wrote {len(done)} frames to {output}" + (f"; left out {len(failed)}." if failed else "."))


def _follow(batch: Batch, failures: Iterator[int], failed: list[dict[str, Any]] | None) -> None:
    """Appends each failure to ``failed`` or, without that list, raises the first one."""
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
    job: Job, start: Frame, name: str, parameters: dict[str, Any], state: Path | None, deadline: float
) -> tuple[list[Frame], dict[str, Any]]:
    """Returns the frames of the job's MD, and the calculator's environment."""
    from pygnep.simulation.ase_md import run_md, trajectory_of
    from pygnep.simulation.folder import save_results
    from pygnep.simulation.isolation import CrashError, in_own_process
    from pygnep.simulation.labelling import environment_of, load_calculator
    from pygnep.simulation.results import RunResult, read_results

    earlier = read_results(state, str(state))[job.runs[0].name] if state and state.exists() else None

    def work() -> Iterator[tuple[RunResult, dict[str, Any]]]:
        calculator = load_calculator(name, parameters)
        yield run_md(job, start, calculator, earlier, deadline), environment_of(calculator)

    try:
        ((result, environment),) = in_own_process(work)
    except CrashError as crash:
        raise LabelError(f"The calculator '{name}' {crash} in the MD.") from None
    if state and result.status == "walltime":
        save_results(state, {job.runs[0].name: result})
    return trajectory_of(result, job, start), environment
