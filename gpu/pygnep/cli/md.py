"""Defines the command ``pygnep md``."""

import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pygnep.cli.options import threads_option

if TYPE_CHECKING:
    from pygnep.model import Model
    from pygnep.production.plan import Plan

_LOG_LINES, _LONGEST_SILENCE = 10, 300
_POSITIVE = click.FloatRange(min=0, max=1e12, min_open=True)


class _Ramp(click.ParamType):
    name = "K[:K]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[float, float]:
        try:
            ends = [float(word) for word in value.split(":")]
        except ValueError:
            ends = []
        if len(ends) not in (1, 2) or not all(0 < end <= 1e6 for end in ends):
            self.fail(f"{value!r} is neither a temperature above 0 K, such as 300, nor a ramp, such as 1500:300.")
        return ends[0], ends[-1]


@click.command("md")
@click.argument("potential", type=click.Path(path_type=Path))
@click.argument("structure", type=click.Path(path_type=Path))
@click.option(
    "--temperature", "temperatures", type=_Ramp(), multiple=True, required=True, help="In K. 1500:300 is a ramp."
)
@click.option("--time", "times", type=_POSITIVE, multiple=True, required=True, metavar="PS", help="The length in ps.")
@click.option("--pressure", "pressures", type=float, multiple=True, metavar="GPA", help="In GPa, for NPT.")
@click.option(
    "--ensemble",
    "ensembles",
    type=click.Choice(["nve", "nvt", "npt"], case_sensitive=False),
    multiple=True,
    help="By default npt with a pressure, and else nvt.",
)
@click.option(
    "--cell",
    type=click.Choice(["volume", "axes", "full"], case_sensitive=False),
    help="What NPT may change. By default the volume of a cubic cell, and else the full cell.",
)
@click.option("--atoms", type=click.IntRange(1, 10**8), default=1, metavar="N", help="Repeat to at least N atoms.")
@click.option("--time-step", type=_POSITIVE, metavar="FS", help="By default 2 fs, or 1 or 0.5 with light elements.")
@click.option("--frame-interval", type=_POSITIVE, metavar="FS", help="The time between frames. By default 200 steps.")
@click.option("--seed", type=click.IntRange(0, 10**8), default=1, metavar="N", help="The seed. By default it is 1.")
@click.option("-o", "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="The run's folder.")
@threads_option
@click.option("--resume", is_flag=True, help="Go on from the folder's checkpoint.")
@click.option("--max-seconds", type=click.FloatRange(min=0), help="Save and stop after this long.")
@click.option(
    "--inputs-for",
    type=click.Choice(["gpumd", "lammps"], case_sensitive=False),
    help="Write that program's input files, and run nothing.",
)
@click.option("--gpumd-version", default="5", metavar="VERSION", help="The GPUMD to write for. By default it is 5.")
def command(
    potential: Path,
    structure: Path,
    out: Path,
    threads: int | None,
    resume: bool,
    max_seconds: float | None,
    inputs_for: str | None,
    gpumd_version: str,
    **options: Any,
) -> None:
    """Run MD of STRUCTURE with POTENTIAL, a nep.txt, and say when it leaves the training data.

    It writes trajectory.xyz, thermo.csv, final.xyz and result.json. Repeat --temperature and --time for several stages,
    and --pressure and --ensemble too if those change. This melts and quenches:

    \b
      pygnep md nep.txt crystal.cif --atoms 1000 --pressure 0 --out glass \\
        --temperature 2000 --time 20 --temperature 2000:300 --time 200
    """
    from pygnep.formats.nep_txt import read_nep
    from pygnep.formats.readers import read_frames
    from pygnep.frames import formula_of
    from pygnep.production.md import Session, run_md
    from pygnep.production.plan import Request, describe, plan_md
    from pygnep.structures.cells import one_structure

    model = read_nep(potential)
    plan = plan_md(Request(**options), one_structure(read_frames(structure)), model)
    stages = plan.run.stages
    click.echo(
        f"{formula_of(plan.start.symbols, reduced=True)}, {len(plan.start)} atoms, steps of {stages[0].time_step:g} fs"
    )
    for number, stage in enumerate(stages, 1):
        click.echo(f"  {number}. {describe(stage)}")
    if inputs_for:
        _write_inputs(plan, model, out, inputs_for, gpumd_version)
        return
    with ExitStack() as stack:
        seconds = math.inf if max_seconds is None else max_seconds
        progress = _bar(plan.steps, stack) if sys.stdout.isatty() else _Log(plan.steps)
        report = run_md(plan, potential, model, Session(out, _tell, progress, threads, resume, seconds))
    click.echo(f"Finished {report['time']:g} ps. The trajectory and thermo.csv are in {out}.")


def _write_inputs(plan: "Plan", model: "Model", out: Path, engine: str, gpumd_version: str) -> None:
    from pygnep.formats.text import write_text
    from pygnep.production.other_engines import gpumd_inputs, lammps_inputs
    from pygnep.simulation.gpumd.inputs import Version
    from pygnep.training.folder import OutputFolder

    if engine == "gpumd":
        files, start, frames = gpumd_inputs(plan, model, Version.parse(gpumd_version)), "gpumd", "dump.xyz"
    else:
        files, start, frames = (
            lammps_inputs(plan, model),
            "pygnep lammps-plugin && lmp -in lammps.in",
            "trajectory.dump",
        )
    out.mkdir(parents=True, exist_ok=True)
    folder = OutputFolder(out, click.echo)
    for name, text in files.items():
        write_text(folder.path(name), text)
    click.echo(f"Wrote {', '.join(files)} to {out}. In that folder, run: {start}")
    click.echo(f"That checks nothing against the training data. `pygnep predict` on its {frames} does.")


def _tell(text: str) -> None:
    # The bar replaces sys.stdout, to keep lines above itself.
    click.echo(text, file=sys.stdout)


def _state(columns: dict[str, float]) -> str:
    return "{time_ps:g} ps: {temperature_K:.0f} K, {pressure_GPa:.2f} GPa, {density_g_cm3:.3f} g/cm3".format(**columns)


def _bar(steps: int, stack: ExitStack) -> Callable[[dict[str, float]], None]:
    from rich import progress

    parts = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn(), "{task.description}")
    bar = stack.enter_context(progress.Progress(*parts, refresh_per_second=4))

    def show(columns: dict[str, float]) -> None:
        if not bar.task_ids:
            bar.add_task("", total=steps, completed=int(columns["step"]))
        bar.update(bar.task_ids[0], completed=columns["step"], description=_state(columns))

    return show


class _Log:
    """This prints a line for each tenth of the run, and at least every few minutes."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._last: tuple[float, float] | None = None

    def __call__(self, columns: dict[str, float]) -> None:
        step, now = columns["step"], time.monotonic()
        before, then = self._last = self._last or (step, now)
        if _LOG_LINES * step // self._steps > _LOG_LINES * before // self._steps or now - then > _LONGEST_SILENCE:
            left = timedelta(seconds=round((now - then) / (step - before) * (self._steps - step)))
            click.echo(f"{_state(columns)}; {left} to go")
            self._last = step, now
