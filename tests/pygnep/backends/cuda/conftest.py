import gc
import os
from importlib.util import find_spec

import pytest

from pygnep.backends.cuda import discovery
from tests.pygnep.backends.cuda import stand_in


@pytest.fixture(scope="session")
def build_folder(tmp_path_factory):
    """Where kernels are compiled for the emulator, once for all workers."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "emulated_kernels"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture(scope="session")
def stand_in_machine(build_folder):
    """None where there is a real driver, since a process can have only one."""
    if not find_spec("cupy") and not os.environ.get("CI"):
        pytest.skip("needs the extra cuda12")
    return None if discovery.has_driver() else stand_in.install(build_folder)


@pytest.fixture(scope="session")
def cupy(stand_in_machine):
    import cupy

    return cupy


@pytest.fixture
def emulator(stand_in_machine, cupy, monkeypatch, tmp_path):
    """The machine, with one card for the length of a test."""
    if stand_in_machine is None:
        pytest.skip("the stand-in cannot be loaded beside this machine's driver")
    monkeypatch.setenv("PYGNEP_LOCK_DIR", str(tmp_path))
    stand_in_machine.reset()
    gc.freeze()  # CuPy collects garbage whenever memory runs out, which is slow in a process as large as this
    yield stand_in_machine
    cards = len(stand_in_machine.capabilities)
    stand_in_machine.reset(cards)
    gc.collect()
    gc.unfreeze()
    for card in reversed(range(cards)):
        cupy.cuda.runtime.setDevice(card)
        cupy.get_default_memory_pool().free_all_blocks()
    cupy.clear_memo()
    stand_in_machine.reset(cards=0)


@pytest.fixture(params=[pytest.param("gpu", marks=pytest.mark.gpu)])
def any_gpu(request, stand_in_machine):
    """The machine's own GPU if it has a driver, and otherwise the emulator."""
    if stand_in_machine is not None:
        request.getfixturevalue("emulator")
        return
    try:
        discovery.import_cupy()
    except discovery.UnusableGpu as problem:
        pytest.skip(f"needs a GPU: {problem}")
