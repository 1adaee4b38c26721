"""The thermal conductivity, against phono3py with calorine's forces and by scaling."""

import json

import numpy as np
import pytest
from ase import Atoms
from calorine.calculators import CPUNEP
from click.testing import CliRunner
from phono3py import Phono3py, load
from phono3py.file_IO import write_FORCES_FC3
from phonopy.structure.atoms import PhonopyAtoms

from pygnep import NEPCalculator
from pygnep.cli import main
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.validation.check import Case
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.thermal import three_phonons
from pygnep.validation.thermal.phono3py_files import supercell_of
from tests.pygnep.simulation.support import perturbed
from tests.pygnep.validation.crystals import (
    copper,
    hexagonal,
    on_builtin,
    predicted,
    reference_cells,
    report_of,
    section_of,
    verdict_of,
)

CHECK = CASE_CHECKS["conductivity"]
SMALL = {"supercell": 2, "mesh": 5, "relax": False, "temperatures": 300}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def calculator(emt_potential):
    return NEPCalculator(emt_potential, precision="float64")


def by_phono3py(potential, crystal, mesh, **options):
    cell = PhonopyAtoms(numbers=crystal.numbers, cell=crystal.cell, positions=crystal.positions)
    phono3py, calculator = Phono3py(cell, [2, 2, 2], **options), CPUNEP(str(potential))
    phono3py.generate_displacements()
    phono3py.forces = [
        calculator.get_forces(Atoms(each.numbers, each.positions, cell=each.cell, pbc=True))
        for each in phono3py.supercells_with_displacements
    ]
    phono3py.produce_fc3()
    phono3py.symmetrize_fc3()
    phono3py.symmetrize_fc2()
    phono3py.mesh_numbers = mesh
    phono3py.init_phph_interaction(average_degenerate_weights=True)
    phono3py.run_thermal_conductivity(temperatures=[300])
    return phono3py, phono3py.thermal_conductivity.kappa[0, 0, :3]


@pytest.fixture(scope="module")
def of_copper(emt_potential):
    return by_phono3py(emt_potential, copper(cubic=True), [5, 5, 5], primitive_matrix="F")


def test_the_command_gives_what_phono3py_does_for_a_hexagonal_crystal(emt_potential, tmp_path):
    write_extxyz(tmp_path / "hcp.xyz", [hexagonal()])
    settings = ["supercell=[2, 2, 2]", "conductivity.mesh=[5, 5, 3]", "relax=no", "temperatures=300"]
    words = ["properties", str(emt_potential), str(tmp_path / "hcp.xyz"), "--only", "conductivity"]
    words += [f"--set={each}" for each in settings]
    ran = CliRunner().invoke(main, [*words, "--json"])
    (kappa,) = json.loads(ran.stdout)["conductivity"]["kappa"]
    expected = by_phono3py(emt_potential, hexagonal(), [5, 5, 3], primitive_matrix="P")[1]
    np.testing.assert_allclose(kappa, np.diag(expected), rtol=0.01, atol=1e-4)
    assert "mesh of 5 x 5 x 3" in ran.stderr and expected[2] != pytest.approx(expected[0], rel=0.03)
    text = CliRunner().invoke(main, words).stdout
    assert f"{kappa[2][2]:.4g}" in text and "has not converged" in text and "Left out: electrons" in text


def test_a_cubic_crystal_with_a_committee_and_a_stated_value(emt_potential, calculator, of_copper):
    member, expected = NEPCalculator(perturbed(read_nep(emt_potential), 1, 0.003)), of_copper[1]
    stated = {"conductivity": {300: 3 * expected[0]}}
    report = report_of("conductivity", copper(), on_builtin(calculator, member), stated, potentials=2, **SMALL)
    np.testing.assert_allclose(report["kappa"][0], np.diag(expected), rtol=0.01, atol=1e-4)
    assert 0 < report["spread"][0][0][0] < 0.3 * expected[0]
    assert verdict_of("conductivity", report)["verdict"] == "failed"
    assert "<img" in section_of("conductivity", report)


def test_random_displacements_agree_with_pairs(calculator, of_copper, monkeypatch):
    monkeypatch.setattr(three_phonons, "_MOST_PAIRS", 0)
    report = report_of("conductivity", copper(), on_builtin(calculator), **SMALL)
    assert report["cells"] < 10 and report["kappa"][0][0][0] == pytest.approx(of_copper[1][0], rel=0.03)


def test_single_points_of_a_stiffer_method_give_the_conductivity_that_scaling_demands(calculator):
    """With all energies 1.2 times as large, a classical crystal conducts 1.2^(3/2) times as well."""
    engine, settings = on_builtin(calculator), SMALL | {"temperatures": 3000}
    cells = reference_cells("conductivity", copper(), engine, **settings)
    report = report_of("conductivity", None, engine, predicted(cells, calculator, 1.2), **settings)
    assert len(cells) < 6 and report["reference"][0][0] / report["kappa"][0][0][0] == pytest.approx(1.2**1.5, rel=0.01)
    assert verdict_of("conductivity", report)["verdict"] == "failed"


def test_phono3pys_files_are_a_reference(calculator, of_copper, tmp_path):
    phono3py, expected = of_copper
    phono3py.save(tmp_path / "params.yaml", settings={"force_constants": False})
    phono3py.save(tmp_path / "disp.yaml", settings={"force_sets": False, "force_constants": False})
    write_FORCES_FC3(phono3py.dataset, filename=tmp_path / "FORCES_FC3")
    values = json.loads(json.dumps(CHECK.read_values([tmp_path / "params.yaml"])))
    apart = CHECK.read_values([tmp_path / "disp.yaml", tmp_path / "FORCES_FC3"])
    np.testing.assert_allclose(apart["forces"], values["forces"], atol=1e-8)
    report = report_of("conductivity", None, on_builtin(calculator), values, mesh=5, temperatures=300)
    assert report["reference"][0] == pytest.approx(expected, rel=1e-3)
    assert verdict_of("conductivity", report, conductivity=0.5)["counts"]["passed"] == 1
    with pytest.raises(InputError, match="has no forces"):
        CHECK.read_values([tmp_path / "disp.yaml"])
    (tmp_path / "FORCES_FC3").write_text((tmp_path / "FORCES_FC3").read_text()[:5000])
    with pytest.raises(InputError, match="not as phono3py writes it"):
        CHECK.read_values([tmp_path / "disp.yaml", tmp_path / "FORCES_FC3"])


def test_silicons_files_are_read_as_phono3py_reads_them(shared_data):
    paths = [shared_data / "thermal" / "si-conductivity" / name for name in ("phono3py_disp.yaml", "FORCES_FC3")]
    values, theirs = CHECK.read_values(paths), load(paths[0], forces_fc3_filename=paths[1], produce_fc=False)
    supercell = supercell_of(values)
    positions = [cell.positions for cell in supercell.cells(values["dataset"])[1:]]
    np.testing.assert_allclose(positions, [cell.positions for cell in theirs.supercells_with_displacements], atol=1e-9)
    np.testing.assert_allclose(values["forces"], theirs.forces)
    assert supercell.meshes(35)[-1] == (11, 11, 11)


def test_an_unstable_crystal_has_no_conductivity(calculator):
    simple_cubic = copper().from_atoms(Atoms("Cu", cell=[2.4] * 3, pbc=True))
    settings = SMALL | {"supercell": 3}
    report = report_of("conductivity", simple_cubic, on_builtin(calculator), **settings)
    assert "imaginary" in report["problem"] and verdict_of("conductivity", report)["verdict"] == "failed"
    assert "There is no result" in section_of("conductivity", report)


@pytest.mark.parametrize(
    ("reference", "settings", "words"),
    [
        ({"c11": 100}, {}, "states no conductivity"),
        ({"conductivity": {300: [1, 2]}}, {}, "three axes"),
        ([], {"size": 30}, "Lower `size`"),
    ],
)
def test_mistakes_are_refused_before_any_run(reference, settings, words):
    with pytest.raises(InputError, match=words):
        CHECK.require(Case(copper(), reference, CHECK.settings(**settings)))
