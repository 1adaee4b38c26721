"""Unwrapped positions, from both MD engines."""

import numpy as np
import pytest

from pygnep import NEPCalculator
from pygnep.formats.nep_txt import read_nep
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import GpumdJob
from pygnep.simulation.job import Stage
from pygnep.simulation.results import RunResult
from tests.pygnep.simulation.support import alloy, one_run, run_stand_in, simulate, write_inputs


@pytest.mark.parametrize("engine", ["built-in", "GPUMD"])
def test_paths_are_continuous_images_of_the_positions(emt_potential, tmp_path, engine):
    job = one_run(Stage(kind="npt", temperature=900, steps=60, dump_every=5), record=["unwrapped"])
    if engine == "GPUMD":
        plan = GpumdJob(job, [alloy()], [read_nep(emt_potential)], Version.parse("5.0"))
        write_inputs(plan, tmp_path)
        run_stand_in(tmp_path, "5.0")
        frames = plan.read(tmp_path)["run"].frames
    else:
        frames = simulate(job, alloy(), NEPCalculator(emt_potential)).frames
    images = (frames["unwrapped"] - frames["positions"]) @ np.linalg.inv(frames["cell"])
    assert np.abs(np.diff(frames["positions"], axis=0)).max() > 7
    assert np.abs(np.diff(frames["unwrapped"], axis=0)).max() < 0.5
    assert images == pytest.approx(np.rint(images), abs=1e-6)


def test_a_continued_run_goes_on_along_the_same_paths():
    def result(steps, places):
        when = {"stage": np.zeros(len(steps), int), "step": np.array(steps)}
        columns = {"unwrapped": np.multiply.outer(places, np.ones((1, 3))), "cell": np.array([10 * np.eye(3)] * 2)}
        state = {name: column[-1:] for name, column in when.items()}
        return RunResult(np.array([29]), np.ones(3, bool), frames=when | columns, state=state)

    joined = result([1, 2], [21.0, 29.0]).continued_by(result([3, 4], [11.0, 19.0]))
    assert joined.frames["unwrapped"][:, 0, 0].tolist() == [21, 29, 31, 39]
