import pytest
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from ase.io import write

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.protocols import merge
from tests.builders import NO_DEFAULT_CHECKS, emt_frames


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


@pytest.fixture(scope="module")
def emt_set(aiida_profile):
    """At the level of theory of `small_loop`."""
    level = {"format_version": 1, "engine": "ase", "calculator": "emt", "parameters": {}}
    return DatasetData.from_frames(emt_frames(20, seed=8), level)


SMALL = {
    "reference": {"calculator": "emt"},
    "training": {
        "cutoff": [4.5, 3.5],
        "n_max": [2, 2],
        "l_max": 2,
        "neuron": 6,
        "basis_size": [8, 8],
        "zbl": 2,
        "epoch": 15,
    },
    "validation": {"stability": False, "dimers": False, **NO_DEFAULT_CHECKS},
    "compute": {"max_concurrent": 2},
    "active_learning": {
        "structures": "alloy.cif",
        "temperatures": 900,
        "atoms": 8,
        "time": 0.3,
        "frames": 15,
        "iterations": 1,
        "labels_per_iteration": 6,
        "force_tolerance": 1e-3,
    },
}


@pytest.fixture(scope="session")
def loop_folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("loop")
    alloy = bulk("Cu", a=3.75, cubic=True)
    alloy.symbols[0] = "Au"
    write(path / "alloy.cif", alloy)
    write(path / "silicon.cif", bulk("Si"))
    return path


@pytest.fixture(scope="session")
def small_loop(pygnep_code, loop_folder):
    """Makes the builder of a small loop, with changes to its campaign file."""

    def make(changes=None, **arguments):
        return WorkflowFactory("gnep.campaign").get_builder_from_protocol(
            pygnep_code, protocol="fast", overrides=merge(SMALL, changes or {}), folder=loop_folder, **arguments
        )

    return make
