"""Fixtures for tests that run AiiDA processes. Most are session-scoped, so module-scoped fixtures can use them."""

import io
import os
import uuid

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.common.folders import Folder
from aiida.engine import ProcessState
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from aiida.plugins import ParserFactory

from aiida_gnep import profile
from aiida_gnep.calculations import codes
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.operations.running import with_less_overhead
from pygnep.errors import InputError


@pytest.fixture(scope="session")
def local_computer(aiida_profile):
    """The product's own localhost. A test profile would otherwise poll in a busy loop, starving the jobs."""
    profile.use_local_runner()
    with with_less_overhead():
        yield codes.local_computer()


@pytest.fixture(scope="session")
def pygnep_code(local_computer):
    return codes.local_code()


@pytest.fixture(scope="session")
def cp2k_code(local_computer):
    try:
        return codes.local_dft_code("cp2k")
    except InputError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("CP2K is not installed (on Debian: apt install cp2k)")


@pytest.fixture(scope="session")
def script_code(local_computer, tmp_path_factory):
    """Makes a code that runs the given bash script, to stand in for an executable or to wrap one."""

    def make(script):
        path = tmp_path_factory.mktemp("code") / "run"
        path.write_text(f"#!/bin/bash\n{script}\n")
        path.chmod(0o755)
        return orm.InstalledCode(computer=local_computer, filepath_executable=str(path), label=uuid.uuid4().hex).store()

    return make


@pytest.fixture(scope="session")
def write_job(local_computer, tmp_path_factory):
    """Writes a CalcJob's input files and _aiidasubmit.sh without running it; returns the folder and the CalcInfo."""

    def write(process_class, **inputs):
        path = tmp_path_factory.mktemp("job")
        process = instantiate_process(get_manager().get_runner(), process_class, **inputs)
        return path, process.presubmit(Folder(path))

    return write


@pytest.fixture(scope="session")
def ended(local_computer):
    """Makes the node of a WorkChain that has a builder's inputs and never ran. ``more`` are inputs by link label."""

    def links(inputs, prefix=""):
        for name, value in inputs.items():
            if isinstance(value, orm.Node):
                yield prefix + name, value
            elif name != "metadata":
                yield from links(value, f"{prefix}{name}__")

    def make(builder, state=ProcessState.KILLED, **more):
        node = orm.WorkChainNode(process_type=builder.process_class.build_process_type())
        node.label = builder.metadata.get("label", "")
        for label, source in (dict(links(builder._inputs(prune=True))) | more).items():
            node.base.links.add_incoming(source.store(), LinkType.INPUT_WORK, label)
        node.set_process_state(state)
        node.set_exit_status(0 if state == ProcessState.FINISHED else None)
        return node.store()

    return make


@pytest.fixture(scope="session")
def parse_job(local_computer, tmp_path_factory):
    """Runs a parser on given files, as name to text or bytes; returns its outputs and its exit code."""

    def parse(entry_point, retrieved, temporary=None, inputs=None, scheduler_exit_status=None):
        node = orm.CalcJobNode(computer=local_computer, process_type=f"aiida.calculations:{entry_point}")
        node.set_option("scheduler_stderr", "_scheduler-stderr.txt")
        node.set_process_state(ProcessState.RUNNING)
        node.set_exit_status(scheduler_exit_status)
        for label, source in (inputs or {}).items():
            node.base.links.add_incoming(source.store(), LinkType.INPUT_CALC, label)
        node.store()

        def as_bytes(content):
            return content.encode() if isinstance(content, str) else content

        folder = orm.FolderData()
        for name, content in retrieved.items():
            folder.put_object_from_filelike(io.BytesIO(as_bytes(content)), name)
        folder.base.links.add_incoming(node, LinkType.CREATE, "retrieved")
        folder.store()
        scratch = tmp_path_factory.mktemp("temporary")
        for name, content in (temporary or {}).items():
            (scratch / name).write_bytes(as_bytes(content))

        parser = ParserFactory(entry_point)(node)
        exit_code = parser.parse(retrieved_temporary_folder=str(scratch))
        return parser.outputs, exit_code

    return parse


@pytest.fixture(scope="module", autouse=True)
def own_labels():
    """Hides a file's labels from later files. Which files share a worker, and so a profile, differs from run to run."""
    yield
    if get_manager().profile_storage_loaded:
        with get_manager().get_profile_storage().transaction():
            for (dataset,) in (
                orm.QueryBuilder().append(DatasetData, filters={"attributes": {"has_key": "label_level"}}).all()
            ):
                dataset.backend_entity.delete_attribute("label_level")
