"""Which remote folders are removed. A whole campaign is cleaned in ``operations/test_sealed.py``."""

import subprocess

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState

from aiida_gnep.workflows.cleaning import removal_script, spent_jobs

LABELLER = "aiida.workflows:gnep.label.base"


@pytest.fixture
def scratch(tmp_path):
    return tmp_path / "a'; b $(c) *"


@pytest.fixture
def make(local_computer, scratch):
    """Makes a process that has ended with the given exit status, or is in the given state."""

    def make(outcome, caller=None, is_job=False, process_type=None):
        node = orm.CalcJobNode(computer=local_computer) if is_job else orm.WorkChainNode(process_type=process_type)
        node.set_process_state(ProcessState.FINISHED if isinstance(outcome, int) else outcome)
        node.set_exit_status(outcome if isinstance(outcome, int) else None)
        if caller:
            node.base.links.add_incoming(caller, LinkType.CALL_CALC if is_job else LinkType.CALL_WORK, "call")
        if is_job:
            (folder := scratch / node.uuid[:2] / node.uuid[2:4] / node.uuid[4:]).mkdir(parents=True)
            (folder / "output").touch()
            node.set_remote_workdir(str(folder))
        return node.store()

    return make


def test_only_what_succeeded_and_was_accepted_is_removed(make, scratch):
    root = make("waiting")
    retried = make(0, root, process_type=LABELLER)
    spent = [make(0, root, True), make(0, retried, True), make(0, make("killed", root), True)]
    kept = [
        make(300, retried, True),
        make("killed", root, True),
        make("waiting", root, True),
        # Its caller may restart from its folder.
        make(0, make("waiting", root), True),
        # Like aiida-vasp's work chain, below a labeller that refused the output.
        make(0, make(0, make(410, root, process_type=LABELLER)), True),
        cached := make(0, root, True),
    ]
    folders = {job.get_remote_workdir() for job in kept}
    cached.set_remote_workdir(kept[0].get_remote_workdir())
    assert {job.pk for job in spent_jobs(root)} == {job.pk for job in spent}
    subprocess.run(["bash", "-c", removal_script(spent)], check=True)
    assert {str(path.parent) for path in scratch.rglob("output")} == folders


def test_nothing_is_left_of_a_job_that_was_uploaded_twice(make, scratch):
    job = make(0, make(0), True)
    (scratch / "lost+found" / job.uuid).mkdir(parents=True)
    subprocess.run(["bash", "-c", removal_script([job])], check=True)
    assert list(scratch.iterdir()) == []
