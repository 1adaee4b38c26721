"""The WorkChains through the GPUMD CalcJob, with the stand-in or the executable in AIIDA_GNEP_GPUMD."""

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import WorkflowFactory

from aiida_gnep.calculations.gpumd import GpumdCalculation
from aiida_gnep.calculations.simulate import load_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.report.page import section
from aiida_gnep.report.summary import validation_summary
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.validate import ValidateWorkChain
from pygnep import NEPCalculator
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.simulation.job import Stage
from tests.pygnep.simulation.support import alloy, emt_eos, gpumd_command, gpumd_versions, one_run
from tests.pygnep.validation.crystals import copper, on_builtin, report_of


@pytest.fixture(scope="module")
def potential(local_computer, emt_potential):
    return PotentialData.from_file(emt_potential).store()


@pytest.fixture(scope="module")
def gpumd_code(script_code):
    def make(setting, actual=None, real=True, before=""):
        code = script_code(f"{before}\nexec {gpumd_command(actual or setting, real)}")
        code.base.extras.set("gpumd_version", setting)
        return code

    return make


def job_inputs(potential, *stages):
    return {
        "potential": potential,
        "structures": DatasetData.from_frames([alloy()]),
        "job": orm.Dict(one_run(*stages).as_dict()),
    }


@pytest.mark.parametrize("version", gpumd_versions("5.0", "dev"))
def test_eos_and_rdf_need_only_a_gpumd_code(pygnep_code, gpumd_code, potential, emt_potential, tmp_path, version):
    reference = emt_eos(alloy((1, 1, 1)))
    write_extxyz(tmp_path / "eos.xyz", reference)
    write_extxyz(tmp_path / "cuau.xyz", [alloy()])
    times = {"melt_time": 0.05, "time": 0.25, "frames": 10, "time_step": 5}
    block = {
        "gpumd": gpumd_code(version).full_label,
        "eos": [{"reference": "eos.xyz"}],
        "rdf": [{"structure": "cuau.xyz", "temperature": 600, "melt_temperature": 800, "atoms": 32, **times}],
        "stability": {"atoms": 64, "time": 0.02},
    }
    builder = ValidateWorkChain.get_builder_from_protocol(pygnep_code, potential, overrides=block, folder=tmp_path)
    node = run_get_node(builder).node
    assert node.is_finished_ok, node.exit_message
    jobs = [child for child in node.called_descendants if isinstance(child, orm.CalcJobNode)]
    assert sorted(job.process_label for job in jobs) == ["AnalyseCalculation"] * 2 + ["GpumdCalculation"] * 3
    assert all(job.is_finished_ok for job in jobs)

    summary, calculator = validation_summary(node), NEPCalculator(emt_potential)
    expected = [calculator.get_potential_energy(frame.to_atoms()) / 4 for frame in reference]
    np.testing.assert_allclose(summary["eos"]["eos"]["model"]["energies"], expected, atol=2e-5)
    total = summary["rdf"]["cuau_600K"]["pairs"][0]["model"]
    assert total["coordination"]["value"] == pytest.approx(12, abs=0.5)
    assert total["peak_position"]["value"] == pytest.approx(3.85 / np.sqrt(2), abs=0.15)
    (reason,) = summary["reasons"]
    assert reason.startswith("RDF cuau_600K: the structure never melted") and len(summary["stability"]["dimers"]) == 3
    assert f"Engine: GPUMD {version}" in section("validation", result=validation_summary(node))


@pytest.mark.parametrize(("version", "relaxation"), [("5.0", "GpumdCalculation"), ("4.8", "SimulateCalculation")])
def test_a_crystal_is_relaxed_by_gpumd_unless_its_minimiser_is_faulty(
    gpumd_code, potential, emt_potential, version, relaxation
):
    crystal, values = DatasetData.from_frames([copper()]), orm.Dict({"c11": 172})
    builder = WorkflowFactory("gnep.elastic").get_builder_from_protocol(gpumd_code(version), potential, crystal, values)
    node = run_get_node(builder).node
    jobs = sorted((job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)), key=lambda job: job.pk)
    assert [job.process_label for job in jobs[1::2]] == [relaxation, "GpumdCalculation"]
    assert [job.process_label for job in jobs[::2]] == ["AnalyseCalculation"] * 3
    expected = report_of("elastic", copper(), on_builtin(NEPCalculator(emt_potential, precision="float64")))
    np.testing.assert_allclose(node.outputs.result["model"]["tensor"], expected["model"]["tensor"], atol=0.2)
    assert node.outputs.result["reference"]["constants"] == {"c11": 172}


@pytest.mark.parametrize(("setting", "jobs"), [("4.4", 0), ("5", 1)])
def test_gpumd_is_named_as_the_cause_where_it_cannot_relax_a_cell(gpumd_code, potential, setting, jobs):
    inputs = job_inputs(potential, Stage(kind="relax", cell="full", steps=2))
    node = run_get_node(SimulateBaseWorkChain, code=gpumd_code(setting, "4.9", real=False), **inputs).node
    assert "cannot relax a cell" in node.exit_message and "Use GPUMD 5.0" in node.exit_message
    assert len(node.called) == jobs and "results" not in node.outputs


def test_a_long_run_goes_on_from_restart_xyz(gpumd_code, potential):
    code = gpumd_code("4.3", real=False, before="export STAND_IN_KILL_AFTER=1050")
    stage = Stage(kind="nvt", steps=1200, temperature=500, dump_every=25)
    node = run_get_node(SimulateBaseWorkChain, code=code, **job_inputs(potential, stage)).node
    first, second = sorted((each for each in node.called if isinstance(each, orm.CalcJobNode)), key=lambda job: job.pk)
    assert (first.exit_status, second.exit_status, node.exit_status) == (430, 0, 0)
    assert "\nrun 200\n" in second.base.repository.get_object_content("runs/0000/run.in")
    assert load_results(node.outputs.results)["run"].frames["step"].tolist() == list(range(25, 1201, 25))


def test_a_version_mismatch_names_the_setting_and_one_gpu_is_left_visible(gpumd_code, potential):
    """The stand-in would complain of the GPUs before it came to the syntax."""
    code = gpumd_code("5", "dev", real=False)
    code.computer.set_prepend_text("export CUDA_VISIBLE_DEVICES=2,3")
    try:
        node = run_get_node(SimulateBaseWorkChain, code=code, **job_inputs(potential, Stage(kind="point"))).node
    finally:
        code.computer.set_prepend_text("")
    assert [job.exit_status for job in node.called] == [201]
    assert "gpumd_version" in node.exit_message and "Set it to 'dev'" in node.exit_message


def test_slightly_wrong_forces_end_the_work_chain_with_the_version_in_the_banner(gpumd_code, potential):
    code = gpumd_code("5", "5.0", real=False, before="export STAND_IN_FORCE_FACTOR=1.002")
    stage = Stage(kind="npt", steps=20, temperature=900, dump_every=10)
    node = run_get_node(SimulateBaseWorkChain, code=code, **job_inputs(potential, stage)).node
    (job,) = node.called
    assert (job.exit_status, node.exit_status, job.outputs.summary["engine"]) == (320, 403, "GPUMD 5.0")
    assert "GPUMD 5.0 disagrees with our own kernels at step 10" in node.exit_message
    assert "results" not in node.outputs and not load_results(job.outputs.results)["run"].frames


@pytest.mark.parametrize(
    "options",
    [
        {"custom_scheduler_commands": "#SBATCH --gres=gpu:a100:2"},
        {"custom_scheduler_commands": "#SBATCH --gpus-per-node=4"},
        {"custom_scheduler_commands": "#PBS -l select=1:ngpus=2"},
        {"environment_variables": {"CUDA_VISIBLE_DEVICES": "0,1"}},
        {"prepend_text": 'export CUDA_VISIBLE_DEVICES="0,1"'},
    ],
)
def test_several_gpus_are_refused_before_submission(gpumd_code, potential, write_job, options):
    inputs = {"code": gpumd_code("5"), **job_inputs(potential, Stage(kind="point"))}
    with pytest.raises(ValueError, match="more than one GPU"):
        write_job(GpumdCalculation, **inputs, metadata={"options": options})
    GpumdCalculation.check_inputs(inputs, {"custom_scheduler_commands": "#SBATCH --gres=gpu:a100:1 -p gpu4"})


def test_another_code_is_not_taken_for_gpumd(pygnep_code, potential):
    with pytest.raises(InputError, match="is not GPUMD"):
        ValidateWorkChain.get_builder_from_protocol(pygnep_code, potential, overrides={"gpumd": pygnep_code.uuid})
