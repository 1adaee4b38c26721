"""What a crystal's check is compared with: single points, stated values and phonopy's files."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from phonopy import Phonopy
from phonopy.file_IO import write_FORCE_CONSTANTS, write_FORCE_SETS
from phonopy.physical_units import get_calculator_physical_units
from phonopy.structure.atoms import PhonopyAtoms

from aiida_gnep.data.reuse import frame_key
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.readers import read_frames
from pygnep.frames import Frame
from pygnep.validation.check import Case
from pygnep.validation.crystal.values import read_values
from pygnep.validation.table import CASE_CHECKS
from tests.pygnep.validation.crystals import (
    copper,
    cubic,
    emt_reference,
    hexagonal,
    on_builtin,
    orthorhombic,
    reference_cells,
    report_of,
    verdict_of,
)

pytestmark = pytest.mark.slow

ON_EMT = on_builtin(EMT())
SMALL = {"elastic": {}, "phonons": {"size": 5}, "vacancies": {"size": 5}, "surfaces": {"thickness": 6}}
EMT_LATTICE = 3.58984


class Stiffer(EMT):
    """Every energy is 30 % larger, so it has the same geometries."""

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results = {key: 1.3 * value for key, value in self.results.items()}


@pytest.mark.parametrize(
    ("kind", "points", "error"),
    [("elastic", 2, 30), ("phonons", 2, None), ("vacancies", 2, None), ("surfaces", 6, 30)],
)
def test_the_reference_passes_its_own_single_points_and_a_stiffer_potential_fails(kind, points, error, tmp_path):
    write_extxyz(tmp_path / "points.xyz", emt_reference(kind, copper(), ON_EMT, **SMALL[kind]))
    reference = read_frames(tmp_path / "points.xyz")
    same = verdict_of(kind, report_of(kind, None, ON_EMT, reference, **SMALL[kind]))
    assert len(reference) == points and same["verdict"] == "passed"
    assert all(abs(check["value"] or 0) < 0.01 for check in same["checks"])
    stiffer = verdict_of(kind, report_of(kind, copper(), on_builtin(Stiffer()), reference, **SMALL[kind]))
    failed = [check["value"] for check in stiffer["checks"] if check["status"] == "failed"]
    assert failed and (error is None or failed == pytest.approx([error] * len(failed), abs=0.1))


@pytest.mark.parametrize("kind", ["elastic", "phonons", "vacancies", "surfaces"])
def test_a_missing_label_is_never_a_pass(kind):
    crystal, settings = (cubic(), {"size": 3}) if kind == "phonons" else (copper(), SMALL[kind])
    reference = emt_reference(kind, crystal, ON_EMT, **settings)
    assert verdict_of(kind, report_of(kind, crystal, ON_EMT, reference[:-1], **settings))["verdict"] == "incomplete"


def test_forces_that_break_the_symmetry_at_rest_do_not_shift_the_reference():
    """CP2K leaves 0.01 eV/A in silicon with an even k-mesh, which would raise its highest mode by 4 %."""
    cells = emt_reference("phonons", hexagonal(), ON_EMT, size=3)
    stray = np.random.default_rng(1).normal(0, 0.01, cells[0].positions.shape)
    reference = [replace(cell, forces=cell.forces + stray) for cell in cells]
    assert report_of("phonons", None, ON_EMT, reference)["errors"]["largest"] < 1e-3


def test_stated_values_are_judged_in_their_units():
    elastic, surfaces = (report_of(kind, copper(), ON_EMT)["model"] for kind in ("elastic", "surfaces"))
    values = {"a0": 1.01 * EMT_LATTICE, "C44": elastic["tensor"][3][3] / 1.05, "c11": elastic["tensor"][0][0]}
    values |= {"surface_energy_001": surfaces["slabs"][1]["energy"] / 1.2, "vacancy_energy": 9}
    verdict = verdict_of("elastic", report_of("elastic", copper(), ON_EMT, values))
    found = {check["quantity"]: (check["status"], check["value"]) for check in verdict["checks"]}
    assert found["lattice"] == ("failed", pytest.approx(-0.99, abs=0.01))
    assert found["stiffness"] == ("passed", pytest.approx(5)) and "C44" in verdict["checks"][-1]["text"]
    (reason,) = verdict_of("surfaces", report_of("surfaces", copper(), ON_EMT, values))["reasons"]
    assert "(001) costs 1.13" in reason and "J/m², off by 20.00 %" in reason


def emt_phonopy(calculator=None):
    units, atoms = get_calculator_physical_units(calculator), bulk("Cu", a=EMT_LATTICE, cubic=True)
    cell = PhonopyAtoms(
        atoms.get_chemical_symbols(),
        cell=atoms.cell / units.distance_to_A,
        scaled_positions=atoms.get_scaled_positions(),
    )
    phonopy = Phonopy(cell, [2, 2, 2], "F", calculator=calculator)
    phonopy.generate_displacements(0.01 / units.distance_to_A)
    (moved,) = phonopy.supercells_with_displacements
    atoms = Atoms(
        moved.symbols, scaled_positions=moved.scaled_positions, cell=moved.cell * units.distance_to_A, pbc=True
    )
    return phonopy, [EMT().get_forces(atoms) / (units.force_to_eVperA or 1)]


def test_phonopys_files_are_read_in_the_units_of_their_code(tmp_path):
    phonopy, forces = emt_phonopy("qe")
    phonopy.save(tmp_path / "phonopy_disp.yaml")
    phonopy.forces = forces
    phonopy.save(tmp_path / "phonopy_params.yaml", compression=True)
    write_FORCE_SETS(phonopy.dataset, tmp_path / "FORCE_SETS")
    phonopy.produce_force_constants()
    write_FORCE_CONSTANTS(phonopy.force_constants, tmp_path / "FORCE_CONSTANTS")
    phonopy.auto_band_structure(npoints=5, write_yaml=True, filename=tmp_path / "band.yaml")
    for names in (
        ["phonopy_params.yaml.xz"],
        ["phonopy_disp.yaml", "FORCE_SETS"],
        ["phonopy_disp.yaml", "FORCE_CONSTANTS"],
        ["band.yaml"],
    ):
        values = json.loads(json.dumps(read_values([tmp_path / name for name in names])))
        settings = {"supercell": [2, 2, 2]} if names == ["band.yaml"] else {}
        report = report_of("phonons", None, ON_EMT, values, **settings)
        assert report["errors"]["largest"] < 0.005 and report["reference"]["highest"] > 7, names
        assert report["model"]["atoms"] == 32 and report["reference"]["path"][0]["labels"] == ["Γ", "X"]
    for name in ("FORCE_SETS", "FORCE_CONSTANTS"):
        paths = [tmp_path / "phonopy_disp.yaml", tmp_path / name]
        clean = read_values(paths)
        paths[1].write_text(paths[1].read_text(), encoding="utf-16", newline="\r\n")
        assert read_values(paths) == clean
    with pytest.raises(InputError, match=r"neither forces nor force constants.*FORCE_SETS"):
        read_values([tmp_path / "phonopy_disp.yaml"])
    text = (tmp_path / "band.yaml").read_text()
    (tmp_path / "band.yaml").write_text(text[: text.rindex("- q-position")])
    with pytest.raises(InputError, match=r"band\.yaml: not as phonopy writes it"):
        read_values([tmp_path / "band.yaml"])


@pytest.mark.parametrize("structure", [copper(), copper(cubic=True)], ids=["primitive", "conventional"])
def test_stated_bands_refer_to_the_usual_primitive_cell(structure):
    phonopy, phonopy.forces = emt_phonopy()
    phonopy.produce_force_constants()
    corners = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0.5, 0.5]]
    rows = [phonopy.run_qpoints(np.linspace(*corners[n : n + 2], 4)).frequencies.tolist() for n in range(2)]
    values = {"band_corners": corners, "band_frequencies": rows}
    report = report_of("phonons", structure, ON_EMT, values, supercell=[2, 2, 2])
    assert report["errors"]["largest"] < 0.005
    assert [segment["labels"] for segment in report["reference"]["path"]] == [["Γ", "X"], ["X", "L"]]


TURNED = Frame.from_atoms(Atoms("Cu", cell=[2.54, 2.54, 2.54, 60, 60, 60], pbc=True))


@pytest.mark.parametrize(
    ("kind", "structure", "values", "settings", "message"),
    [
        ("elastic", None, {"c11": 170}, {}, "Give a structure"),
        ("elastic", copper(), {"c_11": 170}, {}, "Did you mean 'c11'"),
        ("elastic", copper(), {"vacancy_energy": 1}, {}, "no elastic values"),
        ("elastic", TURNED, {"c11": 170}, {}, "Give the conventional cell"),
        ("elastic", orthorhombic(), {"c11": 170}, {}, "Give the conventional cell"),
        ("elastic", hexagonal(), {"a0": 2.5}, {}, "lattice_constants"),
        ("elastic", copper(), [copper()], {}, "not a labelled single point"),
        ("phonons", cubic(), {"gamma_frequencies": [0, 0, 0, 5]}, {}, "Give all 12"),
        ("phonons", copper(), {"band_corners": [[0, 0, 0], [0.5, 0, 0]]}, {}, "one segment for each"),
        ("phonons", copper(), [], {"supercell": [40, 40, 40]}, "Lower `size`"),
        ("vacancies", cubic(), {"vacancy_energy": 1}, {}, "vacancy_energy_Au, vacancy_energy_Cu"),
        ("vacancies", cubic(), {"vacancy_energy_cu": 1}, {}, "chemical_potentials"),
        ("vacancies", cubic(), [], {"sites": "Ag"}, "Choose from Au, Cu"),
        ("vacancies", cubic(), [], {"chemical_potentials": {"Cu": 0}}, "each of Au, Cu"),
        ("surfaces", copper(), {"surface_energy_111": 1.3}, {}, "Divide J/m² by 16.02"),
        ("surfaces", copper(), {"surface_energy_0001": 0.1}, {}, "three Miller indices"),
        ("surfaces", Frame.from_atoms(bulk("MgO", "rocksalt", a=4.2)), [], {"faces": [1, 1, 1]}, "polar: true"),
    ],
)
def test_a_bad_case_is_refused_with_its_cure(kind, structure, values, settings, message):
    with pytest.raises(InputError, match=message):
        CASE_CHECKS[kind].require(Case(structure, values, CASE_CHECKS[kind].settings(**settings)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c11: 170\n  c12: 3", "line 2: neither JSON nor YAML"),
        ("- 170", "no values"),
        ("c11: 170,5", "c11"),
        ("a: &a [1, 1]\nb: [*a, *a]", "aliases"),
        ("unit_cell: !!python/object/apply:builtins.dict []", "not as phonopy writes it"),
    ],
)
def test_a_bad_file_of_values_is_named(tmp_path, text, message):
    (tmp_path / "values.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"values\.yaml.*{message}"):
        read_values([tmp_path / "values.yaml"])


@pytest.mark.parametrize(("stable", "verdict"), [(True, "incomplete"), (False, "passed")])
def test_a_crystal_that_loses_its_symmetry_does_not_pass_unless_that_is_expected(stable, verdict):
    def shearing(job, frames):
        """As if the relaxation of the cell had ended in a distortion."""
        results = ON_EMT(job, frames)
        if relaxed := results.get("potential 0, crystal"):
            for column in ("cell", "positions"):
                relaxed.points[column] = relaxed.points[column] * [1.08, 1 / 1.08, 1]
        return results

    report = report_of("vacancies", copper(), shearing, {"vacancy_energy": 1}, size=5, stable=stable)
    assert verdict_of("vacancies", report, vacancy_energy=1)["verdict"] == verdict


@pytest.mark.parametrize("crystal", [copper(), cubic(), hexagonal()], ids=["fcc", "compound", "hcp"])
def test_phonons_and_vacancies_share_one_label_of_the_perfect_supercell(crystal):
    phonons, vacancies = (
        {cell.info["probe"]: frame_key(cell) for cell in reference_cells(kind, crystal, ON_EMT, size=5)}
        for kind in ("phonons", "vacancies")
    )
    assert phonons["supercell at rest"] == vacancies["perfect supercell"]
