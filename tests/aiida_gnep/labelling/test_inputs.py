"""What the engines make of structures and settings. Nothing here runs a job."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT

from aiida_gnep.calculations.placement import for_dft, in_order_of
from aiida_gnep.labelling.engine import get_engine, mpi_options
from aiida_gnep.labelling.kpoints import kpoint_mesh
from aiida_gnep.labelling.plan import plan_tasks
from aiida_gnep.labelling.references import reference_md
from aiida_gnep.labelling.settings import resolve_settings
from pygnep.errors import InputError, LabelError
from pygnep.frames import Frame
from pygnep.simulation.labelling import label_frame
from pygnep.simulation.reference import nvt_job
from pygnep.structures.starting import scaled_cells
from pygnep.validation.check import Case
from pygnep.validation.table import CASE_CHECKS
from tests.aiida_gnep.labelling.support import alloy, cp2k_inputs, engine


@pytest.mark.parametrize("triangular", [True, False])
@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 0, 1), (0, 0, 0)])
def test_labels_of_the_placed_structure_restore_to_those_of_the_original(pbc, triangular):
    rng = np.random.default_rng(1)
    frame = alloy(1)
    mirror = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    mirror *= -np.linalg.det(mirror)
    deformation = (np.eye(3) + rng.normal(0, 0.04, (3, 3))) @ mirror
    pbc = np.array(pbc, dtype=bool)
    frame = replace(frame, positions=frame.positions @ deformation + 7, cell=frame.cell @ deformation, pbc=pbc)

    placement = for_dft(frame, triangular=triangular)
    placed = placement.placed
    assert placed.symbols == ["Au", "Au", "Cu", "Cu"]
    assert np.linalg.det(placed.cell) > 0
    assert np.abs(placed.positions @ np.linalg.inv(placed.cell) - 0.5).max() <= 0.5
    assert not (triangular and np.triu(placed.cell, 1).any())

    restored = placement.restore(replace(label_frame(placed, EMT()), info={"calculation": "x"}))
    direct = label_frame(frame, EMT())
    assert restored.energy == pytest.approx(direct.energy, abs=1e-10)
    np.testing.assert_allclose(restored.forces, direct.forces, atol=1e-10)
    if pbc.all():
        np.testing.assert_allclose(restored.virial, direct.virial, atol=1e-10)
    else:
        assert restored.virial is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"numbers": np.array([29, 29, 29, 79])}, "is for Cu3Au, but the input was Cu2Au2"),
        ({"numbers": np.array([29, 79, 29, 79])}, "from its place"),
        ({"cell": 3.86 * np.eye(3)}, "cell in the output differs"),
    ],
)
def test_output_for_another_structure_is_refused(change, message):
    with pytest.raises(LabelError, match=message):
        in_order_of(alloy(1), replace(alloy(1), forces=np.zeros((4, 3)), **change))


def test_meshes_follow_the_reciprocal_lattice_and_skip_vacuum():
    # Primitive fcc: |b| / 2 pi is sqrt(3) / a, which is 0.48 / A.
    assert kpoint_mesh(Frame.from_atoms(bulk("Cu", a=3.61)), 0.05) == [10, 10, 10]
    assert kpoint_mesh(Frame.from_atoms(fcc111("Cu", (1, 1, 2), vacuum=4.5, periodic=True)), 0.05) == [10, 10, 1]


def test_an_equation_of_state_gets_one_mesh():
    frames = scaled_cells(Frame.from_atoms(bulk("Cu")), [0.8, 1.3])
    own, common = ([t.mesh[0] for t in plan_tasks(engine("cp2k"), frames, flag)[0].values()] for flag in (False, True))
    assert (own, common) == ([11, 9], [11, 11])


def test_the_paper_protocol_has_the_papers_cp2k_settings(pygnep_code):
    large = Frame.from_atoms(bulk("Si", cubic=True).repeat(3))
    inputs = cp2k_inputs(pygnep_code, large, "paper")
    reference_md(resolve_settings("cp2k", "paper").model_dump(), large, nvt_job(900, 7)).prepare(inputs, None)
    force_eval, md = inputs["parameters"]["FORCE_EVAL"], inputs["parameters"]["MOTION"]["MD"]
    assert force_eval["DFT"]["MGRID"]["CUTOFF"] == 350
    assert force_eval["SUBSYS"]["KIND"] == [{"_": "Si", "BASIS_SET": "DZVP-MOLOPT-SR-GTH", "POTENTIAL": "GTH-PBE"}]
    assert (md["ENSEMBLE"], md["THERMOSTAT"]["TYPE"], md["TIMESTEP"], md["TEMPERATURE"]) == ("NVT", "CSVR", 1, 900)
    assert (inputs["parameters"]["GLOBAL"]["SEED"], inputs["parameters"]["GLOBAL"]["WALLTIME"]) == (7, 900)
    assert "kpoints" not in inputs
    assert cp2k_inputs(pygnep_code, alloy(1), "paper")["kpoints"].get_kpoints_mesh()[0] == [7, 7, 7]


def test_raw_cp2k_input_is_merged_in_any_letter_case(pygnep_code):
    parameters = {"force_eval": {"dft": {"uks": True, "scf": {"smear": None, "print": {"restart": {"_": True}}}}}}
    inputs = cp2k_inputs(pygnep_code, alloy(1), parameters=parameters, kinds={"cu": {"magnetization": 1}})
    dft = inputs["parameters"]["FORCE_EVAL"]["DFT"]
    assert dft["UKS"] is True
    assert "SMEAR" not in dft["SCF"]
    assert dft["SCF"]["PRINT"] == {"RESTART": {"_": "ON"}}
    assert [kind.get("MAGNETIZATION") for kind in inputs["parameters"]["FORCE_EVAL"]["SUBSYS"]["KIND"]] == [0.6, 1]


@pytest.mark.parametrize(
    ("name", "overrides", "same"),
    [
        ("cp2k", {"max_scf": 7, "md": {"steps": 9999}, "functional": "pbe"}, True),
        ("cp2k", {"parameters": {"force_eval": {"dft": {"scf": {"mixing": {"alpha": 0.1}}}}}}, True),
        ("cp2k", {"parameters": {"force_eval": {"dft": {"uks": True}}}}, False),
        ("cp2k", {"electronic_temperature": 300}, False),
        ("vasp", {"incar": {"NCORE": 8, "NELM": 300}}, True),
        ("vasp", {"incar": {"ENCUT": 700}}, False),
        ("vasp", {"incar": {"IVDW": None}}, False),
        ("vasp", {"potential_mapping": {"Ge": "Ge"}}, False),
        ("ase", {"batch_size": 3, "device": "cpu", "calculator": "EMT"}, True),
    ],
)
def test_the_level_of_theory_has_only_what_changes_a_label(name, overrides, same):
    assert (engine(name, **overrides).level == engine(name).level) == same


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("cp2", {}, "Did you mean 'cp2k'"),
        ("cp2k", {"cutof": 1}, "Did you mean 'cutoff'"),
        ("cp2k", {"cutoff": -1}, "cutoff: the value should be greater than 0"),
        ("cp2k", {"kinds": {"Xx": {}}}, "'Xx' is not an element"),
        ("cp2k", {"parameters": {"global": {"run_type": "GEO_OPT"}}}, "GLOBAL/RUN_TYPE is set by the engine"),
        ("cp2k", {"parameters": {"global": {"print_level": "LOW\nRUN_TYPE MD"}}}, "cannot span lines"),
        ("cp2k", {"md": {"steps": 10}}, "leave no frame"),
        ("vasp", {"incar": {"NSW": 50}}, "NSW is not free"),
        ("ase", {"calculator": "a'; b $(c)"}, "give one of ASE's names"),
    ],
)
def test_bad_settings_are_named(name, overrides, message):
    with pytest.raises(InputError, match=message):
        resolve_settings(name, None, overrides)


def test_several_ranks_run_under_mpi_with_their_threads(pygnep_code):
    assert mpi_options(pygnep_code, {})["withmpi"] is False
    options = mpi_options(pygnep_code, {"resources": {"num_mpiprocs_per_machine": 8, "num_cores_per_mpiproc": 4}})
    assert options["withmpi"] is True
    assert options["environment_variables"] == {"OMP_NUM_THREADS": "4"}
    assert options["resources"]["num_machines"] == 1


def test_a_slab_and_its_bulk_share_their_k_points_along_the_face():
    check, engine = (
        CASE_CHECKS["surfaces"],
        get_engine(resolve_settings("cp2k").model_dump() | {"spin": False, "gamma_above": None}),
    )
    cells = check.planned_reference(Case(Frame.from_atoms(bulk("Cu")), [], check.settings())).structures
    shared, own = ([task.mesh for task in plan_tasks(engine, cells, common)[0].values()] for common in (True, False))
    for (block, slab), face in zip(zip(shared[::2], shared[1::2], strict=True), own[::2], strict=True):
        assert block[:2] == slab[:2] and slab[2] == 1 and block == face
    assert shared != own
