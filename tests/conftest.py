import os
import sys
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

# Importing AiiDA creates its configuration folder, which must not be the user's own.
_AIIDA_HOME = tempfile.TemporaryDirectory()
os.environ["AIIDA_PATH"] = _AIIDA_HOME.name

# vesin imports CuPy if it can, and the GPU tests must put their stand-in for the driver in place before that.
sys.modules["cupy"] = None
import_module("vesin")
del sys.modules["cupy"]

# benchmarks/card.py runs the GPU's tests on machines without AiiDA.
pytest_plugins = ["aiida.tools.pytest_fixtures", "tests.aiida_support"] if find_spec("aiida") else []

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """Third-party reference data, which is read in place and never copied into the repository."""
    if not SHARED_DATA.is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI needs the reference data in ../shared/data")
        pytest.skip("the reference data in ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def emt_potential(tmp_path_factory):
    """The path of a small Cu-Au potential, fitted to ASE's EMT and stable in liquid MD."""
    from pygnep import train
    from pygnep.formats.extxyz.files import write_extxyz
    from tests.builders import emt_frames

    folder = tmp_path_factory.mktemp("emt_potential")
    write_extxyz(folder / "train.xyz", emt_frames(120, seed=1, rattle=0.4))
    (folder / "gnep.in").write_text(
        "type 2 Cu Au\ncutoff 5 4\nn_max 4 3\nl_max 3\nneuron 16\nzbl 2\nbatch 4\nepoch 60\n"
    )
    train(folder, device="cpu", threads=1)
    return folder / "nep.txt"


@pytest.fixture
def caplog(caplog):
    """Every test shares pytest's one handler, on which a command run by an earlier test leaves a level or a filter."""
    caplog.handler.setLevel(0)
    caplog.handler.filters.clear()
    return caplog
