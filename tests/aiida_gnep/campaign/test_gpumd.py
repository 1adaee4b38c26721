"""What GPUMD could not run is refused with the campaign file, before the first job."""

import pytest
from ase.build import bulk

from aiida_gnep.campaign.builder import builder_from_overrides
from pygnep.errors import InputError
from pygnep.formats.nep_txt import format_nep
from tests.builders import random_model

LOOP = {"structures": ["hcp.xyz"], "temperatures": [600], "atoms": 16}
LIQUID = {"structure": "hcp.xyz", "temperature": 1500}


@pytest.fixture
def build(script_code, pygnep_code, tmp_path):
    bulk("Cu", "hcp", a=2.55).write(tmp_path / "hcp.xyz")
    (bulk("Cu", cubic=True) * (1, 1, 24)).write(tmp_path / "needle.xyz")
    (tmp_path / "start.txt").write_text(format_nep(random_model(("Cu",), 1, many_body=("123",))))
    gpumd = script_code("exit 1")
    gpumd.base.extras.set("gpumd_version", "5.0")

    def make(block, settings, **training):
        blocks = {
            "reference": {"structures": "hcp.xyz"},
            "training": training,
            block: {"gpumd": gpumd.uuid, **settings},
        }
        return builder_from_overrides(blocks, tmp_path, None, pygnep_code)

    return make


def test_pressures_on_a_hexagonal_cell_are_accepted(build):
    assert build("active_learning", LOOP | {"pressures": [0, 5]}).active_learning.settings["pressures"] == [0, 5]


@pytest.mark.parametrize(
    ("block", "settings", "training", "message"),
    [
        ("active_learning", LOOP | {"structures": ["needle.xyz"]}, {}, "5.0 cannot run the exploration.*thin"),
        ("active_learning", LOOP, {"l_max": [4, 2, 1, 1]}, "the exploration.*need GPUMD 5.4"),
        ("active_learning", LOOP | {"options": {"prepend_text": "CUDA_VISIBLE_DEVICES=0,1"}}, {}, "more than one GPU"),
        ("validation", {"eos": ["needle.xyz"]}, {}, "eos of 'needle'.*thin"),
        ("validation", {"rdf": [LIQUID | {"d3": {"functional": "pbee"}}]}, {}, "rdf of.*no functional 'pbee'"),
        ("validation", {"eos": ["hcp.xyz"], "stability": {"atoms": 1500}}, {"cutoff": [5, 4]}, "stability.*room for"),
        ("validation", {}, {"initial_model": "start.txt"}, "the dimers.*need GPUMD 5.4"),
    ],
)
def test_every_job_is_planned_and_checked_first(build, monkeypatch, block, settings, training, message):
    # A cell that overfills the real lists is slow to search.
    monkeypatch.setattr("pygnep.simulation.gpumd.checks.most_stated", lambda *_: 30)
    with pytest.raises(InputError, match=message):
        build(block, settings, **training)
