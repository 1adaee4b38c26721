"""``pygnep train``."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from pygnep.cli.options import device_option, threads_option
from pygnep.training.gnep_in import format_gnep_in
from pygnep.training.job import Job, Listener
from pygnep.training.search.record import SEARCH_FILE
from pygnep.training.trainer import Trainer
from pygnep.wording import table

_LOG_LINES = 10


class _Display(Listener):
    """This shows a bar on a terminal, and a few plain lines in a log."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._introduced = False
        self._step = ""
        self._bar: Any = None

    def notice(self, text: str) -> None:
        click.echo(f"Note: {text}")

    def stage(self, text: str) -> None:
        step = text.partition(";")[0]
        if step != self._step:
            self._step = step
            click.echo(f"{step[0].upper()}{step[1:]}.")

    def progress(self, trainer: Trainer) -> None:
        epoch, total = trainer.epoch, trainer.settings.epoch
        if not self._introduced:
            self._introduce(trainer)
            return
        if not epoch:
            return
        row = trainer.record.history[-1]
        test = f", test {1e3 * row[6]:.1f}" if "test" in trainer.sets else ""
        text = f"force RMSE {1e3 * row[3]:.1f}{test} meV/A"
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=epoch, description=text)
        elif epoch % max(total // _LOG_LINES, 1) == 0:
            click.echo(f"epoch {epoch}/{total}: {text}")

    def _introduce(self, trainer: Trainer) -> None:
        self._introduced = True
        settings, environment, train = trainer.settings, trainer.engine.environment, trainer.sets["train"]
        click.echo(f"Device: {environment['device']}, since {environment['reason']}.")
        click.echo(
            f"Fitting {trainer.architecture.parameter_count} parameters to {len(train.frames)} frames "
            f"({train.sizes.sum()} atoms of {' '.join(trainer.architecture.elements)}): {settings.optimizer}, "
            f"batch {settings.batch}, {settings.epoch} epochs, seed {settings.seed}."
        )
        if sys.stdout.isatty():
            from rich import progress

            columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
            self._bar = self._stack.enter_context(
                progress.Progress(*columns, "{task.description}", refresh_per_second=4)
            )
            self._bar.add_task("", total=settings.epoch, completed=trainer.epoch)


def _error_table(errors: dict[str, dict[str, float | None]]) -> str:
    rows = [["RMSE", "energy meV/atom", "force meV/A", "virial meV/atom"]]
    for name, values in errors.items():
        rmses = (values[f"{key}_rmse"] for key in ("energy", "force", "virial"))
        rows.append([name, *("-" if rmse is None else f"{1e3 * rmse:.2f}" for rmse in rmses)])
    return "\n".join(table(rows, align=("left", "right", "right", "right")))


@click.command("train")
@click.argument("directory", type=click.Path(path_type=Path), default=".")
@device_option
@threads_option
@click.option("--resume", is_flag=True, help="Go on from checkpoint.npz.")
@click.option("--max-seconds", type=click.FloatRange(min=0), help="Save a checkpoint and stop before this time is up.")
@click.option("--quiet", is_flag=True, help="Print errors only.")
def command(
    directory: Path, device: str, threads: int | None, resume: bool, max_seconds: float | None, quiet: bool
) -> None:
    """Fit a potential to DIRECTORY/train.xyz.

    Reads gnep.in (else nep.in), train.xyz, and validation.xyz and test.xyz if they exist. Writes nep.txt, loss.out,
    result.json and tables of the predictions there. Files that already have those names move to previous_1/, and so on.
    """
    with ExitStack() as stack:
        result = Job(directory, Listener() if quiet else _Display(stack)).run(device, threads, resume, max_seconds)
    if not quiet:
        if chosen := result.get("search", {}).get("keywords"):
            click.echo(f"Chosen: {'; '.join(format_gnep_in(chosen).splitlines())}. See {SEARCH_FILE}.")
        click.echo(_error_table(result["errors"]))
        if "refit" in result and "validation" in result["errors"]:
            click.echo("The validation errors are those of the fit before, which had not seen those frames.")
        written = directory / "nep.txt" if "epochs" in result else f"the predictions to {directory}"
        click.echo(f"Wrote {written} in {result['seconds']:.1f} s.")
