import io

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager

import pygnep
from aiida_gnep import run_locally
from aiida_gnep.calculations.train import TrainCalculation
from aiida_gnep.workflows.train_base import TrainBaseWorkChain
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.training.gnep_in import format_gnep_in

CODES = TrainBaseWorkChain.exit_codes


@pytest.fixture
def chain(pygnep_code, dataset):
    parameters = {"batch": 4, "start_lr": 0.016}
    process = instantiate_process(
        get_manager().get_runner(), TrainBaseWorkChain, code=pygnep_code, train_set=dataset, parameters=parameters
    )
    process.setup()
    process.ctx.children = []
    return process


def after_failure(chain, label, epochs=None, rate=None):
    """What the WorkChain decides when its next job ends like this. With ``epochs``, the job left a checkpoint."""
    job = orm.CalcJobNode(process_type="aiida.calculations:gnep.train")
    for name in ("parameters", "train_set"):
        job.base.links.add_incoming(chain.ctx.inputs[name].store(), LinkType.INPUT_CALC, name)
    job.set_process_state(ProcessState.FINISHED)
    job.set_exit_status(TrainCalculation.exit_codes[label].status)
    job.set_exit_message("The cause.")
    job.store()
    outputs = {"retrieved": orm.FolderData()}
    if epochs is not None:
        outputs["retrieved"].put_object_from_bytes(b"row\n" * epochs, "loss.out")
        outputs["checkpoint"] = orm.SinglefileData(io.BytesIO(b"state"))
    if rate is not None:
        outputs["result"] = orm.Dict({"settings": {"start_lr": rate}})
    for name, node in outputs.items():
        node.base.links.add_incoming(job, LinkType.CREATE, name)
        node.store()
    chain.ctx.children.append(job)
    chain.ctx.iteration += 1
    return chain.inspect_process()


def test_lack_of_memory_halves_the_batch_until_it_is_one(chain):
    for batch in (2, 1):
        assert after_failure(chain, "ERROR_OUT_OF_MEMORY").status == 0
        assert chain.ctx.inputs["parameters"].get_dict() == {"batch": batch, "start_lr": 0.016}
    assert after_failure(chain, "ERROR_OUT_OF_MEMORY").status == CODES.ERROR_OUT_OF_MEMORY.status


def test_divergence_lowers_the_rate_twice_and_drops_the_checkpoint(chain):
    after_failure(chain, "ERROR_OUT_OF_WALLTIME", epochs=5)
    for rate in (0.004, 0.001):
        assert after_failure(chain, "ERROR_DIVERGED").status == 0
        assert (chain.ctx.inputs["parameters"]["start_lr"], chain.ctx.inputs["parameters"]["batch"]) == (rate, 4)
        assert "checkpoint" not in chain.ctx.inputs
    assert after_failure(chain, "ERROR_DIVERGED").status == CODES.ERROR_DIVERGED.status


def test_a_wall_time_that_allows_no_progress_ends_the_run(chain):
    assert after_failure(chain, "ERROR_OUT_OF_WALLTIME", epochs=5).status == 0
    assert after_failure(chain, "ERROR_OUT_OF_WALLTIME", epochs=5) == CODES.ERROR_WALLTIME_TOO_SHORT


def test_a_fit_that_started_again_inside_a_job_has_made_progress(chain):
    assert after_failure(chain, "ERROR_OUT_OF_WALLTIME", epochs=50, rate=0.02).status == 0
    assert after_failure(chain, "ERROR_OUT_OF_WALLTIME", epochs=5, rate=0.002).status == 0
    assert after_failure(chain, "ERROR_OUT_OF_WALLTIME", epochs=5, rate=0.002) == CODES.ERROR_WALLTIME_TOO_SHORT


def test_a_fit_that_learns_little_gives_no_potential(pygnep_code, dataset, tiny):
    builder, parameters = TrainBaseWorkChain.get_builder(), orm.Dict(tiny | {"epoch": 12, "start_lr": 1e-6})
    builder._update(code=pygnep_code, train_set=dataset, parameters=parameters, device=orm.Str("cpu"))
    node = run_locally(builder)
    assert (node.exit_status, len(node.called)) == (CODES.ERROR_UNRECOVERABLE.status, 1)
    assert "has learnt little" in node.exit_message
    assert "potential" not in node.outputs


def test_a_killed_job_is_resumed_twice(chain):
    for _ in range(2):
        assert after_failure(chain, "ERROR_OUTPUT_MISSING", epochs=1).status == 0
        assert chain.ctx.inputs["checkpoint"].uuid == chain.ctx.children[-1].outputs.checkpoint.uuid
    assert after_failure(chain, "ERROR_OUTPUT_MISSING").status == CODES.ERROR_UNRECOVERABLE.status


@pytest.mark.parametrize("label", ["ERROR_DEVICE", "ERROR_BAD_INPUT"])
def test_what_would_only_fail_again_is_passed_on_at_once(chain, label):
    assert after_failure(chain, label) == CODES.ERROR_UNRECOVERABLE.format(message="The cause.")


def test_a_run_cut_by_the_wall_time_ends_with_the_same_potential(
    script_code, pygnep_code, dataset, frames, tiny, tmp_path
):
    # The first job has no time at all, so it stops after one epoch however fast the machine is.
    code = script_code(
        f'[ -f checkpoint.npz ] || set -- "$@" --max-seconds 0\nexec {pygnep_code.get_executable()} "$@"'
    )
    builder = TrainBaseWorkChain.get_builder()
    builder._update(code=code, train_set=dataset, parameters=orm.Dict(tiny), seed=orm.Int(5), device=orm.Str("cpu"))
    node = run_locally(builder)

    assert node.is_finished_ok
    assert sorted(job.exit_status for job in node.called) == [0, 430]
    assert "checkpoint" in node.outputs.potential.creator.inputs
    assert node.outputs.loss.get_array("epoch").tolist() == [1, 2, 3]
    write_extxyz(tmp_path / "train.xyz", frames)
    (tmp_path / "gnep.in").write_text(format_gnep_in({**tiny, "seed": 5}))
    pygnep.train(tmp_path, device="cpu", threads=1)
    assert node.outputs.potential.get_text() == (tmp_path / "nep.txt").read_text()
