"""Finds out which GPUMD an executable is, by giving it two atoms."""

import shlex
from pathlib import PurePosixPath

import numpy as np

from pygnep.frames import Frame
from pygnep.model import Architecture, Model
from pygnep.simulation.gpumd import outputs
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import ONE_GPU, RUNS_FOLDER, GpumdJob
from pygnep.simulation.job import Job, Run, Stage

PROBE_SECONDS = 60


def probe_script(executable: str) -> str:
    """Returns a shell script that runs a single point in the releases' syntax, in a temporary folder."""
    architecture = Architecture(("H",), (4.0,), (4.0,), n_max=(1, 1), basis_size=(1, 1), l_max=4, neurons=1)
    parameters, scaler = np.zeros(architecture.parameter_count), np.ones(architecture.descriptor_size)
    frame = Frame(np.ones(2, int), np.array([[1.0, 1, 1], [1, 1, 2]]), 8 * np.eye(3), np.ones(3, bool))
    job = Job(runs=(Run(name="probe", stages=(Stage(kind="point"),)),))
    model = Model(architecture, parameters, scaler, np.zeros(1), (10, 10))
    files = GpumdJob(job, [frame], [model], Version.parse("5.6")).input_files()
    steps = [
        'cd "$gnep_probe"',
        *(f"mkdir -p {folder}" for folder in sorted({str(PurePosixPath(name).parent) for name in files})),
        *(f"printf %s {shlex.quote(text)} > {name}" for name, text in files.items()),
        f"cd {RUNS_FOLDER}/*",
        f"$(command -v timeout >/dev/null && echo timeout {PROBE_SECONDS}) {shlex.quote(executable)} </dev/null 2>&1",
    ]
    return f'{ONE_GPU}\ngnep_probe=$(mktemp -d) && {{ ({" && ".join(steps)}); rm -r "$gnep_probe"; }}'


def probed_versions(log: str) -> list[Version]:
    """Returns the versions that the executable can be. With no GPU, 5.6 and ``dev`` print the same banner."""
    if (version := Version.from_banner(outputs.banner_version(log))) is None:
        return []
    development = Version.parse("dev")
    if outputs.has_newest_syntax(log) or version.at_least(*development.number):
        return [development]
    return [version, development] if version.at_least(5, 6) and outputs.FINISHED not in log else [version]
