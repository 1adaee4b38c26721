"""Whole campaigns with the added check. ``test_check.py`` runs these in a process whose table has its row."""

import numpy as np
import pytest
from aiida import orm
from ase.build import bulk

from aiida_gnep import run_locally, write_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.workflows.campaign import CampaignWorkChain
from aiida_gnep.workflows.tree import called_by_label
from tests.builders import emt_frames
from tests.pygnep.simulation.support import gpumd_command

# The first job of the validation runs out of time once its first task is done.
HURRIED = """
if [ "$1" = check ] && grep -q '"prepare": false' checks.json && [ ! -e results.npz ]; then
  exec {0}/python -c 'from pygnep.cli import main; from pygnep.validation.running import Runner
def run(runner, *task, run=Runner.run):
    results, runner.deadline = run(runner, *task), 0
    return results
Runner.run = run; main()' "$@"
fi
exec {0}/pygnep "$@"
"""


@pytest.mark.parametrize("engine", ["built-in", "GPUMD 5.0"])
def test_it_runs_through_a_wall_time_to_a_verdict(engine, pygnep_code, script_code, emt_potential, tmp_path):
    (bulk("Cu", a=3.7, cubic=True) * 2).write(tmp_path / "cu.xyz")
    validation = {"swelling": {"structure": "cu.xyz", "temperature": 600}, "stability": False, "dimers": False}
    code = script_code(HURRIED.format(pygnep_code.filepath_executable.parent))
    if engine != "built-in":
        code, gpumd = pygnep_code, script_code(f"export STAND_IN_KILL_AFTER=1050\nexec {gpumd_command('5.0', False)}")
        gpumd.base.extras.set("gpumd_version", "5.0")
        validation["gpumd"] = gpumd.uuid
    training = {"seeds": 1, "initial_model": str(emt_potential), "epoch": 1, "start_lr": 1e-6, "refit": False}
    overrides = {"reference": {"calculator": "emt"}, "training": training, "validation": validation}
    data = DatasetData.from_frames(emt_frames(12, seed=3))
    node = run_locally(CampaignWorkChain.get_builder_from_protocol(code, data, None, "fast", overrides, tmp_path))
    assert node.is_finished_ok, node.exception or node.exit_message

    steps = called_by_label(node)
    jobs = [each for each in steps["validation"].called_descendants if isinstance(each, orm.CalcJobNode)]
    assert [job.exit_status for job in jobs].count(430) == 1
    result = node.outputs.validation.swelling.cu
    assert result["steps"] == list(range(100, 1201, 100))
    # EMT's copper has a = 3.59 A, and each run starts where the one before it ended.
    assert result["cold"] == pytest.approx(3.59**3 / 4, rel=0.03) and result["hot"] > 1.01 * result["cold"]
    assert result["held"] == pytest.approx(result["hot"], rel=1e-5)

    (start,) = steps["reference_swelling_cu"].inputs.structure.get_frames()
    assert steps["reference_step_swelling_cu"].outputs.dataset.num_frames == 3
    assert start.volume / 32 == pytest.approx(result["cold"], rel=1e-3)
    assert len(result["reference"]) == 6 and np.ptp(result["reference"]) > 0.02

    summary = write_results(node, tmp_path / "results")["validation"]
    (finding,) = (each for each in summary["checks"] if each["kind"] == "swelling")
    assert (finding["case"], finding["tolerance"], finding["status"]) == ("cu", 3, "passed")
    assert summary["engine"] == engine and "hot volume is off by" in (tmp_path / "results/report.html").read_text()
