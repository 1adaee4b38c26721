"""The WorkChains take AiiDA's own types, and give their results in them."""

import json

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read

from aiida_gnep import run_locally, write_results
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries import describe
from pygnep import NEPCalculator
from tests.builders import NO_DEFAULT_CHECKS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def copper(aiida_profile):
    return orm.StructureData(ase=bulk("Cu", a=3.65, cubic=True))


@pytest.fixture(scope="module")
def judged(pygnep_code, emt_potential, copper):
    checks = {**NO_DEFAULT_CHECKS, "phonons": {"structure": copper, "size": 7}, "stability": False, "dimers": False}
    overrides = {"potential": emt_potential, "validation": checks | {"tolerances": {"bands": 1e-4}}}
    builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(structure=copper, overrides=overrides)
    node = run_locally(builder)
    assert node.is_finished_ok, node.exception or node.exit_message
    return node


def test_a_given_potential_is_judged_against_a_computed_reference_and_gets_a_report(judged, tmp_path):
    summary = write_results(judged, tmp_path)
    assert not [node for node in judged.called_descendants if "Committee" in node.process_label]
    assert summary["validation"]["phonons"]["Cu"]["reference"]["source"].endswith("single points")
    assert (summary["verdict"], summary["potential"]["elements"]) == ("failed", ["Cu"])
    assert f"--continue {judged.uuid[:8]}" in summary["next_step"]
    assert json.loads((tmp_path / "summary.json").read_text())["errors"] is None
    assert "the bands differ by" in (tmp_path / "report.html").read_text().lower()
    assert describe(judged)["potential"]["verdict"] == "failed"
    (validation,) = (node for node in judged.called if node.process_label == "ValidateWorkChain")
    assert write_results(validation, tmp_path / "alone")["validation"]["reasons"] == summary["validation"]["reasons"]


def test_the_relaxed_crystal_and_its_phonons_are_core_nodes(judged, emt_potential):
    outputs = judged.outputs.validation
    atoms = outputs.relaxed_structure.phonons["Cu"].get_ase()
    atoms.calc = NEPCalculator(emt_potential, precision="float64")
    assert len(atoms) == 1 and np.abs(atoms.get_stress()).max() < 1e-4
    bands = outputs.bands.phonons["Cu"]
    at = {name: bands.get_bands()[index] for index, name in bands.labels}
    assert bands.units == "THz" and np.abs(at["GAMMA"]).max() < 0.01
    # At X, an fcc crystal has two equal transverse modes below the longitudinal one.
    assert at["X"][0] == pytest.approx(at["X"][1], abs=1e-3) and at["X"][1] + 1 < at["X"][2]
    point = bands.get_kpoints(cartesian=True)[next(index for index, name in bands.labels if name == "X")]
    assert np.linalg.norm(point) == pytest.approx(2 * np.pi / (4 * atoms.get_volume()) ** (1 / 3), rel=0.03)


def test_md_of_a_structure_gives_a_trajectory_that_can_be_labelled(pygnep_code, emt_potential, copper, tmp_path):
    overrides = {"equilibration": 0.02, "time": 0.06, "frames": 3}
    builder = WorkflowFactory("gnep.simulate.base").get_builder_from_protocol(
        pygnep_code.full_label, PotentialData.from_file(emt_potential), copper, 600, overrides=overrides
    )
    builder.structures = copper
    job = builder.job.get_dict()
    job["runs"].append({"name": "to rest", "stages": [{"kind": "relax", "cell": "volume"}]})
    builder.job = orm.Dict(job)
    outputs = run_locally(builder).outputs
    trajectory = outputs.trajectories["md_1"]
    np.testing.assert_allclose(trajectory.get_times(), [0.04, 0.06, 0.08])
    assert outputs.relaxed_structures["to_rest"].get_cell_volume() < copper.get_cell_volume()
    last = trajectory.get_step_structure(2).get_ase()
    predicted = NEPCalculator(emt_potential).get_potential_energy(last)
    assert trajectory.get_array("predicted_energies")[2] == pytest.approx(predicted, abs=1e-4)

    builder = WorkflowFactory("gnep.label").get_builder_from_protocol(pygnep_code, copper)
    builder.structures = trajectory
    run_locally(builder).outputs.dataset.export(str(tmp_path / "labelled.xyz"))
    assert read(tmp_path / "labelled.xyz").get_potential_energy() == pytest.approx(EMT().get_potential_energy(last))
