"""Stops GPUMD if a cell explodes under a barostat, since its search grid grows until memory runs out."""

import math

import numpy as np

from pygnep.frames import Frame
from pygnep.simulation import health
from pygnep.simulation.gpumd.inputs import CHECK_FILE, evaluated_before
from pygnep.simulation.job import Run
from pygnep.simulation.results import RunResult

SCRIPT_FILE, VERDICT_FILE = "watchdog.sh", "watchdog.txt"
_MOST_GROWTH = 20
_POLL_SECONDS = 1
_LEAST_PATIENCE = 120.0
_SECONDS_A_STEP, _SECONDS_AN_ATOM_STEP = 0.02, 1e-3
"""Slower than GPUMD compiled for one CPU core."""

# It counts its own sleeps and not the clock, so that a job that the scheduler suspends is not taken to have stalled.
_SCRIPT = r"""# Stops GPUMD if the cell explodes. Start it in the background, from the shell that then runs GPUMD.
descendants() {{
    for child in $(grep -ls "^PPid:[[:space:]]*$1\$" /proc/[0-9]*/status | cut -d/ -f3); do
        [ "$child" = $$ ] || {{ echo "$child"; (descendants "$child"); }}
    done
}}
quiet=0 before=
while sleep {poll} && kill -0 $PPID && [ ! -e {status_file} ]; do
    now=$(wc -c thermo.out {check_file})
    [ "$now" = "$before" ] && quiet=$((quiet + 1)) || quiet=0
    before=$now verdict=
    if [ $quiet -gt {least} ]; then
        case $(grep -c Lattice {check_file}) in
{cases}
        esac
    fi
    tail -n 2 thermo.out | LC_ALL=C awk '!/^#/ && NF == 18 {{
        if (tolower($0) ~ /nan|inf/ || $1 + 0 > {temperature:.12g}) bad = 1
        for (i = 10; i <= 18; i++) if ($i * $i > {length:.12g} ^ 2) bad = 1
    }} END {{ exit !bad }}' && verdict=exploded
    [ -z "$verdict" ] || {{ echo $verdict > {verdict_file}; kill -KILL $(descendants $PPID); break; }}
done
"""


def has_barostat(run: Run) -> bool:
    return any(stage.kind == "npt" for stage in run.stages)


def stage_after(evaluations: int, run: Run, done: tuple[int, int]) -> int | None:
    """Returns the NPT stage that GPUMD is in when it has written so many evaluations, if it is in one."""
    stages = evaluated_before(run, done)
    # Without the evaluation that follows a stage, there is no telling that it has ended.
    index = stages[evaluations - 1] if 0 < evaluations < len(stages) else None
    return index if index is not None and run.stages[index].kind == "npt" else None


def format_watchdog(run: Run, frame: Frame, done: tuple[int, int], status_file: str) -> str:
    cases = []
    for evaluations in range(1, len(evaluated_before(run, done))):
        if (index := stage_after(evaluations, run, done)) is not None:
            steps = run.stages[index].interval("thermo") or run.stages[index].steps
            seconds = _LEAST_PATIENCE + steps * (_SECONDS_A_STEP + _SECONDS_AN_ATOM_STEP * len(frame))
            cases.append(
                f"{'':12}{evaluations}) [ $quiet -gt {math.ceil(seconds / _POLL_SECONDS)} ] && verdict=stalled;;"
            )
    return _SCRIPT.format(
        poll=_POLL_SECONDS,
        least=int(_LEAST_PATIENCE / _POLL_SECONDS),
        cases="\n".join(cases),
        temperature=health.temperature_limit(run),
        length=_length_limit(frame),
        status_file=status_file,
        check_file=CHECK_FILE,
        verdict_file=VERDICT_FILE,
    )


def without_exploded_cell(result: RunResult, run: Run, frame: Frame) -> RunResult:
    for name in ("thermo", "frames", "uncertain", "state"):
        if rows := getattr(result, name):
            lengths = np.abs(rows["cell"]).max(axis=(1, 2))
            for row in np.flatnonzero(lengths > _length_limit(frame))[:1]:
                problem = "exploded", f"the cell grew to {lengths[row]:.3g} Å"
                result = health.stopped(result, run, int(rows["stage"][row]), int(rows["step"][row]), problem)
    return result


def _length_limit(frame: Frame) -> float:
    return _MOST_GROWTH * float(np.abs(frame.cell).max())
