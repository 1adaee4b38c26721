import pytest

from aiida_gnep.data.dataset import DatasetData
from tests.builders import emt_frames


@pytest.fixture(scope="session")
def frames():
    return emt_frames(12, seed=3, repeat=(1, 1, 1))


@pytest.fixture(scope="session")
def tiny():
    """Keywords for a fit that takes no time."""
    return {"cutoff": [4.5, 3.5], "n_max": [2, 1], "basis_size": [4, 3], "l_max": 2, "neuron": 4, "epoch": 3}


@pytest.fixture(scope="session")
def dataset(aiida_profile, frames):
    return DatasetData.from_frames(frames).store()
