"""What CP2K would abort on, or run wrongly, is refused before any job."""

import re

import pytest
from aiida import orm
from ase.build import bulk
from ase.data import chemical_symbols

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling.cp2k.data import data_folder
from aiida_gnep.labelling.cp2k.elements import potential_name
from aiida_gnep.workflows.label import LabelWorkChain
from pygnep.errors import InputError
from pygnep.frames import Frame
from tests.aiida_gnep.labelling.support import cp2k_inputs, engine, molecule, nickel_oxide

PLUS_U = {"kinds": {"Ni": {"dft_plus_u": {"l": 2, "u_minus_j": "[eV] 6.2"}}}}


def build(code, frame, **overrides):
    return LabelWorkChain.get_builder_from_protocol(code, DatasetData.from_frames([frame]), "cp2k", None, overrides)


def dft(**keywords):
    return {"parameters": {"force_eval": {"dft": keywords}}}


RPBE = dft(xc={"xc_functional": {"_": None, "gga_x_rpbe": {}, "gga_c_pbe": {}}})


@pytest.mark.parametrize(
    ("overrides", "potential", "file"),
    [
        ({}, "GTH-PBE", "GTH_POTENTIALS"),
        ({"functional": "LDA", "dispersion": "none"}, "GTH-PADE", "GTH_POTENTIALS"),
        ({"functional": "scan"}, "GTH-SCAN-q10", "POTENTIAL_UZH"),
        ({"functional": "PBE0", **dft(xc={"hf": {"fraction": 0.25}})}, "GTH-PBE0-q10", "POTENTIAL_UZH"),
    ],
)
def test_the_pseudopotential_is_that_of_the_functional_for_every_element(cp2k_code, overrides, potential, file):
    force_eval = cp2k_inputs(cp2k_code, molecule("Mg"), **overrides)["parameters"]["FORCE_EVAL"]
    assert (force_eval["SUBSYS"]["KIND"][0]["POTENTIAL"], force_eval["DFT"]["POTENTIAL_FILE_NAME"]) == (potential, file)
    engine("cp2k", **overrides).check_code(cp2k_code, chemical_symbols[1:87])


def test_each_pseudopotential_has_the_valence_of_the_default_basis(cp2k_code):
    text = "".join((data_folder(cp2k_code) / name).read_text() for name in ("BASIS_MOLOPT", "BASIS_MOLOPT_UCL"))
    found = dict(re.findall(r"^ *(\w+) +DZVP-MOLOPT-SR-GTH +DZVP-MOLOPT-SR-GTH-(q\d+)", text, re.MULTILINE))
    assert {name: potential_name("GTH-SCAN", name).rpartition("-")[2] for name in chemical_symbols[1:87]} == found


def test_the_job_is_told_where_the_data_beside_its_cp2k_is(local_computer, tmp_path, monkeypatch):
    monkeypatch.delenv("CP2K_DATA_DIR", raising=False)
    (data := tmp_path / "share/cp2k/data").mkdir(parents=True)
    (data / "GTH_POTENTIALS").touch()
    code = orm.InstalledCode(computer=local_computer, filepath_executable=str(tmp_path / "bin/cp2k.ssmp")).store()
    options = cp2k_inputs(code, molecule("Si"))["metadata"]["options"]
    assert options["environment_variables"] == {"OMP_NUM_THREADS": "1", "CP2K_DATA_DIR": str(data)}


def test_the_defaults_cover_every_element_up_to_radon(cp2k_code, pygnep_code):
    assert data_folder(cp2k_code) is not None
    engine("cp2k").check_code(cp2k_code, chemical_symbols[1:87])
    files = cp2k_inputs(pygnep_code, molecule("LaO"))["parameters"]["FORCE_EVAL"]["DFT"]["BASIS_SET_FILE_NAME"]
    assert files == ["BASIS_MOLOPT", "BASIS_MOLOPT_UCL"]


@pytest.mark.parametrize(
    ("formula", "overrides", "message"),
    [
        ("U", {}, "BASIS_MOLOPT has no basis set DZVP-MOLOPT-SR-GTH for U.*from DZVP-MOLOPT-GTH-Q14"),
        ("Si", {"basis": "szv-gth"}, r"no basis set SZV-GTH for Si.*basis_set_file_name: \w*BASIS"),
        ("Si", {"pseudopotential": "GTH-SCAN-q4"}, "no pseudopotential.*potential_file_name: POTENTIAL_UZH"),
        ("SiO", {"kinds": {"O": {"potential": "GTH-PBE-q8"}}}, "GTH-PBE-Q8 for O"),
        ("Si", {"functional": "r2SCAN"}, "unknown functional 'R2SCAN'"),
        ("Si", {"functional": "PBE0"}, "without its exact exchange"),
        ("Si", {"functional": "LDA"}, "no D3 parameters for LDA"),
        ("Si", {"functional": "RPBE", **dft(xc={"xc_functional": {"gga_x_rpbe": {}}})}, "Add _: null"),
        ("Si", {"functional": "PBEsol"}, "no pseudopotentials that were made for PBESOL.*pseudopotential: GTH-PBE"),
        ("Si", {"functional": "RPBE", **RPBE}, "no pseudopotentials that were made for your XC_FUNCTIONAL"),
        ("Si", {"pseudopotential": "GTH-PBE", **RPBE}, "would get PBE's parameters for D3"),
    ],
)
def test_what_cp2k_lacks_is_refused_with_the_cure(cp2k_code, formula, overrides, message):
    with pytest.raises(InputError, match=message):
        build(cp2k_code, molecule(formula, 2), **overrides)


@pytest.mark.parametrize(
    "overrides",
    [
        {"pseudopotential": "GTH-SCAN-q4", "functional": "SCAN", **dft(potential_file_name="POTENTIAL_UZH")},
        {"basis": "MINE", **dft(basis_set_file_name="made_by_the_job_script")},
        {"kinds": {"Si": {"basis_set": ["ORB DZVP-MOLOPT-GTH", "AUX_FIT cFIT3"]}}},
        {"functional": "RPBE", "pseudopotential": "GTH-PBE", **RPBE},
    ],
)
def test_what_cp2k_may_have_is_let_through(cp2k_code, overrides):
    assert build(cp2k_code, molecule("Si"), **overrides).settings["engine"] == "cp2k"


def test_of_a_remote_cp2k_only_what_every_one_lacks_is_refused(aiida_profile):

    cluster = orm.Computer("cluster", "cluster.invalid", transport_type="core.ssh", scheduler_type="core.slurm")
    code = orm.InstalledCode(computer=cluster, filepath_executable="/usr/bin/cp2k.psmp")
    engine("cp2k", basis="A-NEWER-BASIS").check_code(code, ["Si"])
    with pytest.raises(InputError, match="for Th"):
        engine("cp2k").check_code(code, ["Ce", "Th"])


def test_plus_u_takes_k_points_only_from_2026_2_on(cp2k_code):
    for version in (None, 2026.1):
        with pytest.raises(InputError, match="cannot combine DFT_PLUS_U with k-points"):
            build(cp2k_code, nickel_oxide(), **PLUS_U, version=version)
    build(cp2k_code, nickel_oxide(), **PLUS_U, version=2026.2)
    build(cp2k_code, nickel_oxide(), **PLUS_U, kpoints_spacing=None)
    assert engine("cp2k", version="2026.2").level == engine("cp2k").level


@pytest.mark.parametrize(
    ("element", "repeat", "protocol", "overrides", "gamma_above", "notices"),
    [
        ("Al", 3, "balanced", {}, None, 0),
        ("Al", 2, "balanced", {}, 12, 0),
        ("Si", 3, "balanced", {}, 12, 0),
        ("Al", 3, "paper", {}, 12, 1),
        ("Al", 3, "balanced", {"gamma_above": 10}, 10, 1),
    ],
)
def test_a_metal_keeps_its_k_mesh_unless_asked(element, repeat, protocol, overrides, gamma_above, notices):
    frame = Frame.from_atoms(bulk(element, cubic=True).repeat(repeat))
    cp2k = engine("cp2k", protocol, [frame], **overrides)
    assert (cp2k.level["gamma_above"], len(cp2k.notices([frame]))) == (gamma_above, notices)
    assert (cp2k.mesh(frame) == [1, 1, 1]) == (repeat == 3 and gamma_above is not None)


@pytest.mark.parametrize(
    ("overrides", "noticed"),
    [
        ({"functional": "SCAN"}, False),
        ({"functional": "SCAN", "pseudopotential": "GTH-PBE"}, True),
        ({"kinds": {"Si": {"potential": "GTH-BLYP-q4"}}}, True),
        ({"functional": "SCAN", "pseudopotential": "GTH-MGGA-q4"}, False),
        ({"functional": "LDA", "pseudopotential": "GTH-PADE"}, False),
    ],
)
def test_a_pseudopotential_of_another_functional_gets_a_notice(overrides, noticed):
    notices = engine("cp2k", **overrides).notices([Frame.from_atoms(bulk("Si"))])
    assert ["made for another" in notice for notice in notices] == [True] * noticed
