"""Steps that are repeated because their worker died. VASP's case is with its engine's tests."""

from importlib.metadata import distribution

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState
from aiida.engine.persistence import get_object_loader
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from plumpy import LoadSaveContext

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.operations.foreground import stop_stepping
from aiida_gnep.workflows.label import LabelWorkChain
from aiida_gnep.workflows.resumable import ResumableWorkChain
from tests.aiida_gnep.labelling.support import strained
from tests.aiida_gnep.labelling.test_cp2k_runs import ROUGH, SKEWED, STRAIN
from tests.aiida_gnep.operations.support import Gate, check_that_repeated_steps_start_nothing
from tests.builders import emt_frames


class Parent(ResumableWorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.rest)

    def rest(self):
        pass


def test_every_work_chain_is_resumable():
    entry_points = distribution("aiida-gnep").entry_points.select(group="aiida.workflows")
    assert [each.name for each in entry_points if not issubclass(each.load(), ResumableWorkChain)] == []
    assert len(entry_points) > 5


@pytest.mark.parametrize("engine", ["ase", "cp2k"])
def test_a_repeated_step_goes_on_with_the_job_that_it_had_started(engine, tmp_path, script_code, request):
    if engine == "ase":
        gate, frames, overrides = Gate(tmp_path / "gate"), emt_frames(1, seed=61, repeat=(1, 1, 1)), None
    else:
        gate = Gate(tmp_path / "gate", request.getfixturevalue("cp2k_code").filepath_executable)
        frames, overrides = [strained(SKEWED, 9 * STRAIN)], ROUGH
    request.addfinalizer(gate.close_down)
    builder = LabelWorkChain.get_builder_from_protocol(
        script_code(gate.script), DatasetData.from_frames(frames), engine, "fast", overrides
    )
    check_that_repeated_steps_start_nothing(builder, gate)


def test_only_unnoted_children_that_are_under_way_are_claimed(local_computer):
    runner = get_manager().get_runner()
    parent = instantiate_process(runner, Parent)

    def child(label, state, kind=orm.WorkChainNode, link=LinkType.CALL_WORK):
        node = kind(process_type=Parent.build_process_type())
        node.set_process_state(state)
        node.base.links.add_incoming(parent.node, link, label)
        return node.store()

    running, lost = child("running", ProcessState.WAITING), child("lost", ProcessState.CREATED)
    function = child("function", ProcessState.RUNNING, orm.CalcFunctionNode, LinkType.CALL_CALC)

    def reloaded():
        context = LoadSaveContext(runner=runner, loader=get_object_loader())
        return runner.persister.load_checkpoint(parent.pid).unbundle(context)

    def submitted(process, label):
        return process.submit(Parent, metadata={"call_link_label": label})

    process = reloaded()
    assert (function.is_killed, function.is_sealed) == (True, True)
    assert submitted(process, "running").pk == running.pk
    assert submitted(process, "lost").pk > function.pk
    assert lost.is_killed
    runner.persister.save_checkpoint(process)
    assert submitted(reloaded(), "running").pk != running.pk
    stop_stepping()
