import os
from pathlib import Path

import pytest

pytest_plugins = ["aiida.tools.pytest_fixtures", "tests.aiida_support"]

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """Third-party reference data, which is read in place and never copied into the repository."""
    if not SHARED_DATA.is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI needs the reference data in ../shared/data")
        pytest.skip("the reference data in ../shared/data is absent")
    return SHARED_DATA
