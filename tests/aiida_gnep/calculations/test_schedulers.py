"""The job scripts for each of AiiDA's schedulers. No scheduler reads them here."""

import os
import subprocess
import uuid

import pytest
from aiida import orm
from aiida.plugins.entry_point import get_entry_point_names

from aiida_gnep.calculations.base import check_options
from aiida_gnep.calculations.once import DONE_FILE
from aiida_gnep.calculations.train import TrainCalculation
from aiida_gnep.labelling.engine import mpi_options
from pygnep.errors import InputError
from tests.aiida_gnep.labelling.support import engine
from tests.aiida_gnep.labelling.test_cp2k_runs import SKEWED
from tests.aiida_gnep.operations.support import wait_for

# As in the manual, on a computer with 32 cores a machine.
COMPUTE = {"threads": 8, "queue_name": "gpu", "max_wallclock_seconds": 3600}
REFERENCE = {"resources": {"num_machines": 2, "num_mpiprocs_per_machine": 16}}
SMP = {"parallel_env": "smp"}
EIGHT_THREADS = {
    "direct": ["export OMP_NUM_THREADS=8"],
    "slurm": ["#SBATCH --nodes=1", "#SBATCH --ntasks-per-node=1", "#SBATCH --cpus-per-task=8", "#SBATCH --gres=gpu:1"],
    "lsf": ["#BSUB -n 8", '#BSUB -R "span[hosts=1]"', '#BSUB -gpu "num=1"', "#BSUB -q gpu", "#BSUB -W 01:00"],
    "sge": ["#$ -pe smp 8", "#$ -q gpu", "#$ -l h_rt=01:00:00"],
    "pbspro": ["#PBS -l select=1:mpiprocs=1:ncpus=8", "#PBS -q gpu"],
    "torque": ["#PBS -l nodes=1:ppn=8,walltime=01:00:00", "#PBS -q gpu"],
}
THIRTY_TWO_RANKS = {
    "direct": [],
    "slurm": ["#SBATCH --nodes=2", "#SBATCH --ntasks-per-node=16"],
    "lsf": ["#BSUB -n 32", '#BSUB -R "span[ptile=16]"'],
    "sge": ["#$ -pe smp 32"],
    "pbspro": ["#PBS -l select=2:mpiprocs=16"],
    "torque": ["#PBS -l nodes=2:ppn=16"],
}


@pytest.fixture(scope="module")
def codes(local_computer):
    made = {}
    for name in EIGHT_THREADS:
        computer = orm.Computer(uuid.uuid4().hex, "localhost", "", "core.local", f"core.{name}", "/scratch").store()
        computer.set_default_mpiprocs_per_machine(32)
        computer.set_mpirun_command(["mpirun", "-np", "{tot_num_mpiprocs}"])
        made[name] = orm.InstalledCode(computer=computer, filepath_executable="/bin/program").store()
    return made


@pytest.fixture
def training_script(write_job, codes, dataset):
    def write(scheduler, options):
        check_options(options, codes[scheduler].computer)
        path, _ = write_job(TrainCalculation, code=codes[scheduler], train_set=dataset, metadata={"options": options})
        return (path / "_aiidasubmit.sh").read_text()

    return write


def test_these_are_all_of_aiida_s_schedulers():
    names = {name for name in get_entry_point_names("aiida.schedulers") if name.startswith("core.")}
    assert names == {f"core.{name}" for name in EIGHT_THREADS}


@pytest.mark.parametrize("scheduler", EIGHT_THREADS)
def test_threads_get_a_core_each_on_one_machine(training_script, scheduler):
    own = {"resources": SMP} if scheduler == "sge" else {"request_gpu": scheduler in ("direct", "slurm", "lsf")}
    script = training_script(scheduler, {**COMPUTE, **own, "custom_scheduler_commands": "#SITE --mine"})
    assert {*EIGHT_THREADS[scheduler], "#SITE --mine"} <= set(script.splitlines())
    assert "'--threads' '8' '--max-seconds' '3240'" in script
    assert "mpirun" not in script


@pytest.mark.parametrize(
    ("scheduler", "options", "line"),
    [
        ("lsf", {"threads": 8, "resources": {"tot_num_mpiprocs": 1}}, "#BSUB -n 8"),
        ("lsf", {"resources": {"num_machines": 1, "num_cores_per_mpiproc": 8}}, "#BSUB -n 8"),
        ("sge", {"threads": 8, "resources": {**SMP, "tot_num_mpiprocs": 1}}, "#$ -pe smp 8"),
        ("slurm", {"threads": 8, "resources": {"num_machines": 1}}, "#SBATCH --ntasks-per-node=1"),
    ],
)
def test_resources_of_the_user_s_own_leave_room_for_the_threads(training_script, scheduler, options, line):
    script = training_script(scheduler, options)
    assert line in script.splitlines()
    assert "'--threads' '8'" in script


@pytest.mark.parametrize("scheduler", THIRTY_TWO_RANKS)
def test_dft_gets_its_ranks(write_job, codes, scheduler):
    cp2k = engine("cp2k")
    options = {"resources": {**REFERENCE["resources"], **(SMP if scheduler == "sge" else {})}}
    inputs = cp2k.job_inputs(codes[scheduler], cp2k.structure_node([SKEWED]), None, options)
    path, _ = write_job(cp2k.process_class, **{**inputs, "parameters": orm.Dict(inputs["parameters"])})
    script = (path / "_aiidasubmit.sh").read_text()
    assert set(THIRTY_TWO_RANKS[scheduler]) <= set(script.splitlines())
    assert "'mpirun' '-np' '32' '/bin/program'" in script


@pytest.mark.parametrize(
    ("scheduler", "options", "cure"),
    [
        ("sge", {"request_gpu": True, "resources": SMP}, "custom_scheduler_commands"),
        ("pbspro", {"request_gpu": True}, "custom_scheduler_commands"),
        ("sge", {}, "parallel_env: smp"),
        ("sge", {"resources": {"parallel_env": "smp\ntouch a"}}, "several lines"),
        ("lsf", {"resources": {"tot_num_mpiproc": 2}}, "Did you mean 'tot_num_mpiprocs'"),
        ("lsf", {"resources": {"use_num_machines": True}}, "does not suit core.lsf"),
        ("slurm", {"resources": {"num_machines": "one"}}, "whole number"),
        ("direct", {"max_walltime_seconds": 5}, "Did you mean 'max_wallclock_seconds'"),
    ],
)
def test_options_that_a_scheduler_cannot_honour_are_refused(codes, scheduler, options, cure):
    with pytest.raises(InputError, match=cure):
        check_options(options, codes[scheduler].computer)


def test_dft_threads_that_would_get_no_slots_are_refused(codes):
    with pytest.raises(InputError, match="none for threads"):
        mpi_options(codes["lsf"], {"resources": {"tot_num_mpiprocs": 4, "num_cores_per_mpiproc": 8}})


@pytest.mark.parametrize("name", ["ase", "cp2k"])
def test_a_script_that_is_submitted_twice_computes_once(write_job, script_code, name, tmp_path):
    code = script_code(f"echo $$ >> {tmp_path}/runs; until [ -e {tmp_path}/go ]; do sleep 0.1; done; echo out; exit 3")
    labeller = engine(name)
    inputs = labeller.job_inputs(code, labeller.structure_node([SKEWED]), None, {})
    if name == "cp2k":
        inputs["parameters"] = orm.Dict(inputs["parameters"])
    path, _ = write_job(labeller.process_class, **inputs)

    def submit():
        return subprocess.Popen(["bash", "_aiidasubmit.sh"], cwd=path, start_new_session=True)

    # A run that dies does not count, and holds no other up.
    with submit() as killed:
        wait_for((tmp_path / "runs").exists)
        os.killpg(killed.pid, 9)
    with submit() as first, submit() as second:
        wait_for(lambda: len((tmp_path / "runs").read_text().split()) > 1)
        assert (first.poll(), second.poll(), (path / DONE_FILE).exists()) == (None, None, False)
        (tmp_path / "go").touch()
    assert sorted((first.returncode, second.returncode, submit().wait())) == [0, 0, 3]
    assert len((tmp_path / "runs").read_text().split()) == 2
    assert (path / ("aiida.out" if name == "cp2k" else "pygnep.out")).read_text() == "out\n"
