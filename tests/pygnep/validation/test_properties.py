"""The figures of the crystal checks, against calorine, phonopy, ASE and GPUMD's stand-in."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100, fcc111
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.optimize import BFGS
from calorine.calculators import CPUNEP
from calorine.tools import get_elastic_stiffness_tensor, get_force_constants, relax_structure
from click.testing import CliRunner

from aiida_gnep.report.page import check_section
from pygnep import NEPCalculator
from pygnep.cli import main
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.simulation.gpumd.checks import check_for_gpumd
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import GpumdJob
from pygnep.validation.crystal.bands import points_of
from pygnep.validation.crystal.relaxation import starting_crystal
from pygnep.validation.crystal.symmetry import Symmetry, supercell_matrix
from pygnep.validation.elastic import fewest_strains, stiffness
from pygnep.validation.table import CASE_CHECKS
from tests.builders import label_with, random_frame
from tests.pygnep.simulation.support import perturbed, run_stand_in, write_inputs
from tests.pygnep.validation.crystals import (
    copper,
    cubic,
    emt_reference,
    hexagonal,
    on_builtin,
    orthorhombic,
    planned_cells,
    report_of,
    verdict_of,
)

ON_EMT = on_builtin(EMT())


@pytest.fixture(scope="module")
def on_nep(emt_potential):
    return on_builtin(NEPCalculator(emt_potential, device="cpu", threads=1, precision="float64"))


@pytest.mark.parametrize("crystal", [cubic(), hexagonal(), orthorhombic()], ids=["cubic", "hexagonal", "orthorhombic"])
def test_tensors_and_phonons_are_those_of_calorine_with_phonopy(emt_potential, on_nep, crystal):
    atoms = crystal.to_atoms()
    atoms.calc = CPUNEP(str(emt_potential))
    relax_structure(atoms, fmax=1e-5)
    elastic = report_of("elastic", crystal, on_nep)
    assert elastic["relaxed"]["volume_per_atom"] == pytest.approx(atoms.get_volume() / len(atoms), rel=1e-4)
    np.testing.assert_allclose(elastic["model"]["tensor"], get_elastic_stiffness_tensor(atoms, fmax=1e-5), atol=0.5)

    phonons = report_of("phonons", crystal, on_nep, size=7)
    matrix = supercell_matrix(replace(crystal, cell=np.array(phonons["cell"]), positions=atoms.positions), 7)
    phonopy = get_force_constants(atoms, atoms.calc, matrix.T, kwargs_phonopy={"primitive_matrix": np.eye(3)})
    expected = phonopy.run_qpoints(points_of(phonons["model"]["path"])).frequencies
    np.testing.assert_allclose(phonons["model"]["bands"], expected, atol=0.02)
    dos = phonons["model"]["dos"]
    assert np.trapezoid(dos["states"], dos["frequencies"]) == pytest.approx(3 * len(atoms), rel=0.01)


def test_as_few_strains_as_symmetry_allows():
    layered = Frame.from_atoms(Atoms("CuAu", scaled_positions=[[0] * 3, [0.5] * 3], cell=[2.8, 2.8, 3.6], pbc=True))
    crystals = cubic(), hexagonal(), layered, orthorhombic(), random_frame(("Cu", "Au"), 1, atoms=3)
    counts = [len(fewest_strains(Symmetry(crystal).cartesian)) for crystal in crystals]
    assert counts == [1, 2, 2, 3, 6]


def test_misplaced_ions_count_only_in_the_second_order():
    """With 30 % too little of the internal relaxation, 9 % of its effect is missed."""
    cells = emt_reference("elastic", hexagonal(), ON_EMT)
    crystal = starting_crystal(None, cells)
    clamped = CASE_CHECKS["elastic"].probes(crystal, [], CASE_CHECKS["elastic"].settings())

    def shear(share):
        frames = []
        for relaxed, fixed in zip(cells, clamped, strict=True):
            moves = (relaxed.positions - fixed.positions) @ np.linalg.inv(fixed.cell)
            positions = fixed.positions + share * (moves - np.rint(moves)) @ fixed.cell
            frames.append(label_with(EMT(), replace(fixed, positions=positions).to_atoms()))
        return stiffness(crystal, list(zip(frames[::2], frames[1::2], strict=True)))[0][5, 5]

    unrelaxed, partly, fully = shear(0), shear(0.7), shear(1)
    assert unrelaxed > 1.05 * fully and (partly - fully) / (unrelaxed - fully) == pytest.approx(0.09, abs=0.01)


class Squeezed(EMT):
    """Under a stress, which gives it another cell."""

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["stress"] = self.results["stress"] + [2e-3, 2e-3, 4e-3, 0, 0, 0]


def test_single_points_on_the_potentials_cell_give_the_references_own_lattice():
    own, engine = report_of("elastic", hexagonal(), ON_EMT)["relaxed"]["lengths"], on_builtin(Squeezed())
    cells = emt_reference("elastic", hexagonal(), engine)
    report = report_of("elastic", hexagonal(), engine, cells)
    assert report["relaxed"]["lengths"] != pytest.approx(own, rel=1e-3) and len(cells) == 4
    assert report["reference"]["lattice_constants"] == pytest.approx(own, rel=5e-5)


def relaxed_energy(atoms):
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(1e-3)
    return atoms.get_potential_energy()


def test_vacancy_and_surface_energies_are_those_of_ases_own_cells():
    vacancies = report_of("vacancies", copper(), ON_EMT, size=7)
    lattice = vacancies["relaxed"]["lengths"][0]
    perfect = bulk("Cu", a=lattice) * 3
    per_atom = relaxed_energy(perfect) / 27
    (site,) = vacancies["model"]["sites"]
    assert site["energy"] == pytest.approx(relaxed_energy(perfect[1:]) - 26 * per_atom, abs=1e-4)

    slabs = {slab["name"]: slab for slab in report_of("surfaces", copper(cubic=True), ON_EMT)["model"]["slabs"]}
    assert list(slabs) == ["(111)", "(100)", "(110)"]
    for name, build in (("(111)", fcc111), ("(100)", fcc100)):
        slab = build("Cu", (1, 1, slabs[name]["atoms"]), a=lattice, vacuum=8)
        expected = (relaxed_energy(slab) - len(slab) * per_atom) / 2 / np.linalg.norm(np.cross(*slab.cell[:2]))
        assert slabs[name]["energy"] == pytest.approx(expected, rel=1e-4)


class Shifted(EMT):
    """With another zero of energy for gold."""

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["energy"] = self.results["free_energy"] = (
            self.results["energy"] - 5 * (self.atoms.numbers == 79).sum()
        )


def test_in_a_compound_only_the_schottky_energy_is_free_of_the_zeros_of_energy():
    plain, shifted = (report_of("vacancies", cubic(), on_builtin(each), size=7)["model"] for each in (EMT(), Shifted()))
    assert [(site["name"], site["wyckoff"]) for site in plain["sites"]] in (
        [("Au", "1a"), ("Cu", "3c")],
        [("Au", "1b"), ("Cu", "3d")],
    )
    assert [site["energy"] for site in shifted["sites"]] == [None, None]
    assert shifted["schottky_energy"] == pytest.approx(plain["schottky_energy"])
    relaxed = report_of("vacancies", cubic(), ON_EMT, size=7, chemical_potentials={"Au": 0, "Cu": 0})
    perfect = cubic().to_atoms()
    perfect.set_cell(relaxed["relaxed"]["cell"], scale_atoms=True)
    gold, metal = (site["energy"] for site in relaxed["model"]["sites"])
    assert plain["schottky_energy"] == pytest.approx((gold + 3 * metal + EMT().get_potential_energy(perfect)) / 4)
    given = {"size": 7, "sites": "au", "chemical_potentials": {"au": -5, "cu": 0}}
    first = report_of("vacancies", cubic(), on_builtin(Shifted()), **given)["model"]
    second = report_of("vacancies", cubic(), ON_EMT, **given | {"chemical_potentials": {"Au": 0, "Cu": 0}})["model"]
    assert first["sites"][0]["energy"] == pytest.approx(second["sites"][0]["energy"]) and len(first["sites"]) == 1


def test_polar_slabs_are_left_out_unless_they_are_asked_for():
    salt = Frame.from_atoms(bulk("MgO", "rocksalt", a=4.2))

    def slabs(**settings):
        cells = planned_cells("surfaces", salt, **settings)
        return {cell.info["slab"]: cell.info["kind"] for cell in cells if "slab" in cell.info}

    assert slabs() == {"(100)": "symmetric", "(110)": "symmetric"}
    assert slabs(polar=True, faces=[1, 1, 1]) == {"(111)": "polar"}


def test_an_unstable_crystal_is_pointed_out_unless_that_is_expected():
    simple = Frame.from_atoms(bulk("Cu", "sc", a=2.4))
    for kind, settings, words in (("elastic", {}, "(Born)"), ("phonons", {"size": 7}, "is imaginary")):
        report = report_of(kind, simple, ON_EMT, **settings)
        verdict = verdict_of(kind, report)
        assert (
            verdict["verdict"] == "failed"
            and words in verdict["reasons"][0]
            and "stable: false" in verdict["reasons"][0]
        )
        assert verdict_of(kind, report | {"should_be_stable": False})["reasons"][0].endswith("there is no reference.")
        shared = report_of(kind, simple, ON_EMT, emt_reference(kind, simple, ON_EMT, **settings), **settings)
        verdict = verdict_of(kind, shared)
        assert verdict["verdict"] == "passed" and verdict["counts"]["not_applicable"] == 1


def test_a_crystal_that_does_not_survive_its_relaxation_fails():
    report = report_of("vacancies", copper(), on_builtin(LennardJones(sigma=1.7, rc=5, smooth=True)))
    (reason,) = verdict_of("vacancies", report)["reasons"]
    assert "the crystal is not stable" in reason and report["model"] is None


def test_a_distorted_cell_relaxes_to_the_figures_of_the_crystal():
    distorted = replace(copper(), cell=copper().cell + np.array([[0.05, 0.03, 0], [0.03, -0.04, 0.02], [0, 0.02, 0]]))
    for kind, settings, figure in (("elastic", {}, "bulk_modulus"), ("phonons", {"size": 5}, "highest")):
        ours, expected = (report_of(kind, each, ON_EMT, **settings) for each in (distorted, copper()))
        assert ours["space_group"] == "Fm-3m" and ours["model"][figure] == pytest.approx(
            expected["model"][figure], 1e-3
        )


def test_a_sheet_is_judged_along_itself():
    sheet = fcc111("Cu", (1, 1, 1), a=3.5, vacuum=8, periodic=True)
    report = report_of("elastic", Frame.from_atoms(sheet), ON_EMT)
    assert report["model"]["lowest_eigenvalue"] > 1 and report["model"]["bulk_modulus"] is None
    assert abs(report["model"]["tensor"][2][2]) < 1e-6 and "vacuum" in report["notices"][0]


def test_moments_reach_every_single_point():
    atoms = bulk("Cr", a=2.88, cubic=True)
    atoms.set_initial_magnetic_moments([1, -1])
    for kind, settings in {"elastic": {}, "phonons": {"size": 5}, "vacancies": {"size": 5}, "surfaces": {}}.items():
        for cell in planned_cells(kind, Frame.from_atoms(atoms), **settings):
            assert set(cell.moments) == {1, -1} and abs(cell.moments.sum()) <= 1


@pytest.mark.parametrize(
    ("kind", "crystal", "settings", "figure", "tolerance"),
    [
        ("elastic", hexagonal(), {}, lambda figures: figures["tensor"], 0.3),
        ("phonons", copper(), {"size": 7}, lambda figures: figures["bands"], 0.01),
        ("vacancies", copper(), {"size": 7}, lambda figures: figures["sites"][0]["energy"], 1e-3),
        (
            "surfaces",
            copper(),
            {"faces": [1, 1, 0], "thickness": 6},
            lambda figures: figures["slabs"][0]["energy"],
            1e-4,
        ),
    ],
    ids=["elastic", "phonons", "vacancies", "surfaces"],
)
def test_gpumds_stand_in_gives_the_same_in_single_precision(
    emt_potential, on_nep, tmp_path_factory, kind, crystal, settings, figure, tolerance
):
    models = [read_nep(emt_potential)]

    def on_gpumd(job, frames):
        folder, plan = tmp_path_factory.mktemp("gpumd"), GpumdJob(job, frames, models, Version.parse("5.0"))
        check_for_gpumd(job, frames, models, plan.version)
        write_inputs(plan, folder)
        run_stand_in(folder, "5.0")
        return plan.read(folder)

    ours, theirs = (report_of(kind, crystal, engine, **settings)["model"] for engine in (on_nep, on_gpumd))
    np.testing.assert_allclose(figure(theirs), figure(ours), atol=tolerance)


def test_the_spread_is_that_of_the_members_own_figures(emt_potential):
    models = [read_nep(emt_potential), perturbed(read_nep(emt_potential), 1, 0.003)]
    members = [NEPCalculator(model, device="cpu", precision="float64") for model in models]
    together = report_of("elastic", copper(), on_builtin(*members), potentials=2)
    volumes = [report_of("elastic", copper(), on_builtin(member))["relaxed"]["volume_per_atom"] for member in members]
    assert together["relaxed"]["volume_spread"] == pytest.approx(np.std(volumes)) and np.std(volumes) > 1e-4
    assert 0 < together["spread"]["bulk_modulus"] < 0.1 * together["model"]["bulk_modulus"]


def test_the_command_gives_the_figures_of_the_checks(emt_potential, on_nep, tmp_path):
    write_extxyz(tmp_path / "gold.xyz", [Frame.from_atoms(bulk("Au", a=4.06, cubic=True))])
    write_extxyz(tmp_path / "silver.xyz", [Frame.from_atoms(bulk("Ag"))])

    def run(name, *options):
        return CliRunner().invoke(main, ["properties", str(emt_potential), str(tmp_path / name), *options])

    found = json.loads(run("gold.xyz", "--json").output)
    report = report_of("elastic", Frame.from_atoms(bulk("Au", a=4.06)), on_nep)
    assert found["volume_per_atom"] == pytest.approx(report["relaxed"]["volume_per_atom"], rel=1e-4)
    np.testing.assert_allclose(found["elastic"]["tensor"], report["model"]["tensor"], atol=0.05)
    assert found["phonons"]["gamma"] == pytest.approx([0, 0, 0], abs=1e-3)
    text = run("gold.xyz").output
    assert f"{found['elastic']['tensor'][0][0]:.1f}" in text and "(111)" in text and "Vacancies" in text
    refused = run("silver.xyz")
    assert refused.exit_code == 2 and "has Ag, but the potential is for Cu, Au" in refused.output


def test_a_compound_shows_and_stores_only_differences_of_its_vacancies():
    """D0_22 has two sites of copper."""
    atoms = cubic().to_atoms().repeat((1, 1, 2))
    atoms.symbols = "AuCu6Au"
    crystal, engine = Frame.from_atoms(atoms), on_builtin(Shifted(), Shifted())
    reference = [
        replace(frame, energy=frame.energy - 5 * frame.symbols.count("Au") + 0.3 * (frame.info.get("site") == "Au"))
        for frame in emt_reference("vacancies", crystal, engine, size=4)
    ]
    report = report_of("vacancies", crystal, engine, reference, potentials=2, size=4)
    assert {site["energy"] for side in ("model", "reference") for site in report[side]["sites"]} == {None}
    gold, *metal = report["model"]["sites"]
    assert [site["error"] for site in (gold, *metal)] == pytest.approx([-0.3, 0, 0], abs=1e-3)
    known = report_of("vacancies", crystal, ON_EMT, size=4, chemical_potentials={"Au": 0, "Cu": 0})["model"]["sites"]
    energies = np.array([site["energy"] for site in known[1:]])
    assert [site["above_cheapest"] for site in metal] == pytest.approx(energies - energies.min(), abs=1e-3)
    assert verdict_of("vacancies", report)["reasons"] == [
        "Vacancies x: the cost of a vacancy on Au is off by 0.30 eV (tolerance 0.15 eV)."
    ]
    page = check_section("vacancies", {"vacancies": {"x": report}, "tolerances": {}})
    assert "Au -0.300" in page and "Δ Cu2" in page and "<td>Au" not in page
