"""The pytest plugin behind `make test-quick`.

It leaves out the tests that are marked `slow` or `gpu`, and those that read the reference data. Any other test is
skipped at the moment that it runs an AiiDA job or WorkChain, or starts another Python.
"""

import os
import subprocess
import sys
from multiprocessing.context import SpawnProcess

import pytest


def pytest_collection_modifyitems(config, items):
    def is_quick(item):
        marks = {mark.name for mark in item.iter_markers()}
        return not marks & {"slow", "gpu"} and "shared_data" not in item.fixturenames

    config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
    items[:] = filter(is_quick, items)


@pytest.fixture(scope="session", autouse=True)
def skip_on_launch():
    from aiida.engine import Runner

    def skip(*_, **__):
        pytest.skip("runs a job or another Python")

    def start_unless_python(process, args, *more, start=subprocess.Popen.__init__, **options):
        program = args if isinstance(args, str | os.PathLike) else args[0]
        return skip() if str(program).startswith(f"{sys.prefix}/") else start(process, args, *more, **options)

    with pytest.MonkeyPatch.context() as patch:
        for launcher in ("schedule", "run", "run_get_node"):
            patch.setattr(Runner, launcher, skip)
        patch.setattr(SpawnProcess, "start", skip)
        patch.setattr(subprocess.Popen, "__init__", start_unless_python)
        yield
