"""Real CP2K through aiida-cp2k, on the smallest cells and grids that prove each point."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory
from ase.build import bulk

from aiida_gnep.workflows.label_md import ReferenceMdWorkChain
from aiida_gnep.workflows.tree import called_by_label
from pygnep.frames import Frame
from pygnep.inspection.magnetism import MAGNETIC_RESULTS
from tests.aiida_gnep.labelling.support import cp2k_inputs, jobs_of, label, molecule, strained

TINY = {
    "basis": "SZV-GTH",
    "cutoff": 60,
    "rel_cutoff": 20,
    "refine": [],
    "parameters": {"force_eval": {"dft": {"basis_set_file_name": "GTH_BASIS_SETS"}}},
}
ROUGH = {**TINY, "kpoints_spacing": None, "dispersion": "none", "eps_default": 1e-7}
# Left-handed, in no standard orientation, with the elements interleaved and one atom outside the cell.
# CP2K adds a grid point, and its energy takes a step, when a vector passes 5.15 A: the strains stay clear of that.
SKEWED = Frame(
    numbers=np.array([16, 14, 16]),
    positions=np.array([[2.0, 0.9, 0.6], [0.1, 0.2, 0.1], [-0.9, 1.8, -0.9]]),
    cell=np.array([[0.5, 5.0, 0.4], [5.2, -0.3, 0.6], [0.7, 0.2, 5.0]]),
    pbc=np.ones(3, dtype=bool),
)
# No two components are alike, so any exchange of atoms, axes or tensor components changes the derivative.
DISPLACEMENT = 2e-3 * np.array([[0.9, -0.3, 0.5], [-0.2, 0.7, -1.0], [0.4, 0.1, -0.6]])
STRAIN = 1e-3 * np.array([[0.3, 1.0, -0.7], [1.0, -0.5, 0.2], [-0.7, 0.2, 0.8]])


@pytest.fixture(scope="module")
def differences(cp2k_code):
    frames = [SKEWED]
    frames += [replace(SKEWED, positions=SKEWED.positions + sign * DISPLACEMENT) for sign in (1, -1)]
    frames += [strained(SKEWED, sign * STRAIN) for sign in (1, -1)]
    overrides = {**TINY, "eps_scf": 1e-8, "eps_default": 1e-12, "kpoints_spacing": 0.15}
    node = label(cp2k_code, frames, "cp2k", overrides=overrides, max_failed_fraction=0.0)
    assert node.is_finished_ok, node.exit_message
    return node


def test_forces_are_the_derivative_of_the_energy(differences):
    centre, forward, backward, _, _ = differences.outputs.dataset.get_frames()
    assert np.sum(centre.forces * DISPLACEMENT) == pytest.approx(-(forward.energy - backward.energy) / 2, rel=1e-3)


def test_the_virial_is_the_derivative_of_the_energy(differences):
    centre, _, _, forward, backward = differences.outputs.dataset.get_frames()
    assert np.sum(centre.virial * STRAIN) == pytest.approx(-(forward.energy - backward.energy) / 2, rel=1e-3)


def test_the_frame_comes_back_as_given_with_its_calculation(differences):
    frame = differences.outputs.dataset.get_frames()[0]
    job = orm.load_node(frame.info["calculation"])
    assert frame.symbols == ["S", "Si", "S"]
    np.testing.assert_array_equal(frame.positions, SKEWED.positions)
    np.testing.assert_array_equal(frame.cell, SKEWED.cell)
    assert job.inputs.kpoints.get_kpoints_mesh()[0] == [2, 2, 2]
    assert frame.energy == pytest.approx(job.outputs.output_parameters["energy"] * 27.211386, rel=1e-7)


def test_an_unconverged_scf_is_retried_with_safer_settings(cp2k_code):
    node = label(cp2k_code, [SKEWED], "cp2k", overrides={**ROUGH, "max_scf": 10})
    *failed, accepted = jobs_of(node)
    assert failed
    assert all("NOT converged" in job.outputs.retrieved.get_object_content("aiida.out") for job in failed)
    assert "SCF run converged" in accepted.outputs.retrieved.get_object_content("aiida.out")
    assert node.outputs.dataset.get_frames()[0].info["calculation"] == accepted.uuid


def test_an_scf_that_never_converges_is_left_out(cp2k_code):
    overrides = {**ROUGH, "max_scf": 1, "eps_scf": 1e-9}
    node = label(cp2k_code, [SKEWED], "cp2k", overrides=overrides)
    assert [job.exit_status in (0, 450) for job in jobs_of(node)] == [True] * 3
    assert "dataset" not in node.outputs
    assert "did not converge" in node.outputs.summary["failed"][0]["reason"]


def test_dynamics_goes_on_after_an_interruption(cp2k_code, script_code, tmp_path):
    # The first job runs two of the four steps and loses its footer, as if the scheduler had killed it.
    cp2k = f'{cp2k_code.filepath_executable} "$@"'
    interrupted = f"sed -i 's/STEPS 4/STEPS 2/' aiida.inp; {cp2k} | grep -v 'PROGRAM STOPPED IN'"
    code = script_code(f"if mkdir {tmp_path}/started 2>/dev/null; then {interrupted}; else {cp2k}; fi")
    md = {"steps": 4, "equilibration": 0, "interval": 1, "timestep": 0.5, "thermostat_time": 1e9}
    builder = ReferenceMdWorkChain.get_builder_from_protocol(
        code, orm.StructureData(ase=SKEWED.to_atoms()), 300, "cp2k", "fast", {**ROUGH, "md": md}
    )
    node = run_get_node(builder).node
    first, second = jobs_of(node)
    frames = node.outputs.trajectory.get_frames()
    assert [frame.info["step"] for frame in frames] == ["1", "2", "3", "4"]
    assert [frames[0].info["calculation"], frames[-1].info["calculation"]] == [first.uuid, second.uuid]
    assert second.outputs.output_trajectory.get_stepids()[-1] == 4
    # A restart that lost positions or velocities, or a wrong atom order, would break the smooth path.
    path = np.array([SKEWED.positions, *(frame.positions for frame in frames)])
    accelerations = np.diff(path, 2, axis=0)
    assert np.abs(np.diff(accelerations, axis=0)).max() < 0.2 * np.abs(accelerations).max() < 0.01


def test_dynamics_on_unconverged_forces_is_not_accepted(cp2k_code):
    overrides = {**ROUGH, "max_scf": 1, "md": {"steps": 1, "equilibration": 0, "interval": 1}}
    structure = orm.StructureData(ase=SKEWED.to_atoms())
    builder = ReferenceMdWorkChain.get_builder_from_protocol(cp2k_code, structure, 300, "cp2k", "fast", overrides)
    builder.max_iterations = 1
    node = run_get_node(builder).node
    assert node.exit_status == ReferenceMdWorkChain.exit_codes.ERROR_SCF_NOT_CONVERGED.status
    assert "trajectory" not in node.outputs


@pytest.mark.parametrize("timestep", [None, 10])
def test_hydrogen_takes_short_steps_and_a_run_that_blows_up_is_no_reference(cp2k_code, timestep):
    md = {"steps": 1, "equilibration": 0, "interval": 1, "timestep": timestep}
    overrides = {"cutoff": 150, "dispersion": "none", "kpoints_spacing": None, "md": md}
    structure = orm.StructureData(ase=molecule("H2", 0.8, box=4).to_atoms())
    builder = ReferenceMdWorkChain.get_builder_from_protocol(cp2k_code, structure, 300, "cp2k", "fast", overrides)
    node = run_get_node(builder).node
    if timestep:
        assert "blew up: the temperature ran away" in node.exit_message
        assert "trajectory" not in node.outputs
    else:
        assert node.is_finished_ok, node.exit_message
        taken = jobs_of(node)[0].inputs.parameters["MOTION"]["MD"]
        assert (taken["TIMESTEP"], taken["STEPS"], node.outputs.trajectory.num_frames) == (0.5, 4, 1)


@pytest.mark.parametrize("method", ["auto", "gpw"])
def test_forces_on_magnesium_add_up_to_zero_unless_the_user_insists_on_gpw(cp2k_code, method):
    atoms = bulk("MgO", "rocksalt", 4.25)
    atoms.rattle(0.05, seed=1)
    overrides = {"kpoints_spacing": None, "eps_default": 1e-7, "eps_scf": 1e-4, "dispersion": "none", "refine": []}
    node = label(cp2k_code, [Frame.from_atoms(atoms)], "cp2k", "balanced", {**overrides, "method": method})
    net = np.abs(node.outputs.dataset.get_frames()[0].forces.sum(axis=0)).max()
    notices = ["raise the cutoff" in notice for notice in node.outputs.summary["notices"]]
    assert (net < 0.025 * 2**0.5, notices) == ((True, []) if method == "auto" else (False, [True]))


def test_a_grid_left_to_refine_is_settled_before_the_first_label(cp2k_code):
    overrides = {**ROUGH, "cutoff": 30, "eps_scf": 1e-4, "refine": ["cutoff", "rel_cutoff"]}
    node = label(cp2k_code, [molecule("P2", 1.9, box=10.2)], "cp2k", overrides=overrides)
    report = called_by_label(node)["precision"].outputs.precision
    assert node.outputs.dataset.level_of_theory["cutoff"] == report["refined"]["cutoff"] > 30
    assert report["by_setting"]["cutoff"]["force"] < 0.025


def test_a_dimer_is_a_triplet_at_the_level_of_a_crystal_without_spin(cp2k_code):
    overrides = {"cutoff": 100, "dispersion": "none", "eps_default": 1e-8, "kpoints_spacing": None, "refine": []}
    node = label(cp2k_code, [molecule("Si2", 2.3, box=8)], "cp2k", overrides=overrides)
    assert (len(jobs_of(node)), node.outputs.summary["notices"]) == (1, [])
    assert "spin" not in node.outputs.dataset.level_of_theory
    assert float(node.outputs.dataset.get_frames()[0].info["magnetization"]) == pytest.approx(2, abs=0.1)


def test_oxygen_is_a_triplet_and_stretched_hydrogen_an_antiferromagnet(cp2k_code):
    frames = [molecule("O2", 1.23, box=5), molecule("H2", 2.8, box=5.6, moments=[1, -1])]
    overrides = {"cutoff": 100, "dispersion": "none", "eps_default": 1e-7, "eps_scf": 1e-3, "kpoints_spacing": None}
    overrides |= {"method": "gpw", "refine": []}
    dataset = label(cp2k_code, frames, "cp2k", overrides=overrides).outputs.dataset
    assert dataset.level_of_theory["spin"] is True
    moments = [[float(each.info[key]) for key in MAGNETIC_RESULTS] for each in dataset.get_frames()]
    np.testing.assert_allclose(moments, [[2, 2], [0, 2]], atol=0.25)


@pytest.mark.parametrize(("functional", "printed"), [("scan", "SCAN"), ("PBEsol", "PBEsol")])
def test_functionals_without_a_shortcut_run(cp2k_code, write_job, functional, printed):
    overrides = {**TINY, "kpoints_spacing": None, "eps_default": 1e-7, "max_scf": 1, "functional": functional}
    overrides |= {"pseudopotential": "GTH-PBE"} if functional == "PBEsol" else {}
    folder, _ = write_job(CalculationFactory("cp2k"), **cp2k_inputs(cp2k_code, molecule("Si2", 2.3, 5), **overrides))
    (folder / "aiida.inp").write_text((folder / "aiida.inp").read_text().replace("LEVEL LOW", "LEVEL MEDIUM"))
    command = [cp2k_code.filepath_executable, "-i", "aiida.inp"]
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False).stdout
    assert re.search(rf"FUNCTIONAL\|.*{printed}", output, re.IGNORECASE)
    assert "Dispersion energy" in output


@pytest.mark.parametrize(
    ("prepend_text", "attempts", "reason"),
    [
        ("echo 'no such module' >&2; exit 1", 2, "CP2K did not start. Check the code's executable and prepend_text."),
        ("echo ' CP2K| version' > aiida.out; printf 'a\\nCANCELLED AT 1 DUE TO TIME LIMIT' >&2; exit", 1, "wall time"),
    ],
)
def test_a_job_that_never_starts_is_retried_and_one_out_of_time_is_not(script_code, prepend_text, attempts, reason):
    options = {"prepend_text": prepend_text}
    node = label(script_code("exit 1"), [SKEWED], "cp2k", overrides={"refine": []}, reuse=False, options=options)
    assert [job.is_failed for job in jobs_of(node)] == [True] * attempts
    assert reason in node.exit_message
