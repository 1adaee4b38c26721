"""The checks that a crystal gets unasked, and the two that only they brought: Schottky defects and new MD frames."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.mixing import LinearCombinationCalculator
from ase.optimize import LBFGS
from ase.spacegroup import crystal

from pygnep.frames import Frame
from pygnep.validation.check import Case, PreparationError
from pygnep.validation.defaults import DEFAULT_KINDS, default_checks
from pygnep.validation.table import CASE_CHECKS, stability_samples
from pygnep.validation.verdict import errors_in_md
from tests.builders import random_frame
from tests.pygnep.validation.crystals import (
    carried_out,
    copper,
    emt_reference,
    on_builtin,
    planned_cells,
    report_of,
    verdict_of,
)

MD = {"temperatures": [900, 300], "atoms": 8, "time": 0.06}


def choices(structure, **options):
    return default_checks(structure, DEFAULT_KINDS, lambda kind, own: CASE_CHECKS[kind].settings(**own), **options)


def test_a_salt_gets_all_five_in_small_cells_and_a_schottky_pair():
    salt = Frame.from_atoms(bulk("MgO", "rocksalt", 4.21, cubic=True))
    chosen = choices(salt)
    assert list(chosen) == ["eos", "elastic", "phonons", "vacancies", "surfaces"]
    cells = {kind: planned_cells(kind, salt, **choice.settings) for kind, choice in chosen.items()}
    assert max(len(cell) for each in cells.values() for cell in each) <= 72
    assert [cell.to_atoms().get_chemical_formula() for cell in cells["vacancies"]] == ["Mg27O27", "Mg26O26"]


def test_what_is_left_out_has_a_reason():
    assert {each.why for each in choices(random_frame(["Cu"], 1, atoms=20)).values()} == {
        "the structure is no bulk crystal"
    }
    dry_ice = Frame.from_atoms(crystal("CO", [(0, 0, 0), (0.119, 0.119, 0.119)], spacegroup=205, cellpar=5.62))
    assert [kind for kind, each in choices(dry_ice).items() if each.settings is None] == ["vacancies", "surfaces"]
    cheap = choices(copper(), most_labels=9)
    assert sum(each.labels for each in cheap.values()) == 9 and "the budget" in cheap["phonons"].why


def test_a_schottky_defect_costs_what_ase_finds():
    atoms = bulk("AuCu", "cesiumchloride", 3.07)
    compound, engine, settings = Frame.from_atoms(atoms), on_builtin(EMT()), {"schottky": True, "size": 6}
    reference = emt_reference("vacancies", compound, engine, **settings)
    perfect, defect = reference[0].to_atoms(), reference[0].to_atoms()
    gold, other = np.flatnonzero(defect.numbers == 79)[0], np.flatnonzero(defect.numbers == 29)
    del defect[[gold, other[defect.get_distances(gold, other, mic=True).argmax()]]]
    defect.calc = EMT()
    LBFGS(defect, logfile=None).run(fmax=1e-3)
    expected = defect.get_potential_energy() - EMT().get_potential_energy(perfect) * len(defect) / len(perfect)
    # The reference's own cells decide, whatever the settings say.
    report = report_of("vacancies", compound, engine, reference, size=6)
    assert 2 * report["model"]["schottky_energy"] == pytest.approx(expected, abs=2e-3)
    assert verdict_of("vacancies", report)["verdict"] == "passed"
    reference[1] = replace(reference[1], energy=reference[1].energy + 0.2)
    (reason,) = verdict_of("vacancies", report_of("vacancies", compound, engine, reference))["reasons"]
    assert "Schottky defect in one cell" in reason and "off by 0.20 eV" in reason


def test_the_errors_on_new_frames_are_those_of_the_potential():
    stiff = LinearCombinationCalculator([EMT()], [1.1])
    reference = emt_reference("md_frames", copper(), on_builtin(stiff), **MD, pressures=[0])
    assert [frame.info["run"] for frame in reference] == ["900 K, 0 GPa"] * 2 + ["300 K, 0 GPa"] * 2
    report = report_of("md_frames", copper(), on_builtin(stiff), reference, **MD)
    forces = np.sqrt(np.mean(np.square([frame.forces for frame in reference])))
    verdict = verdict_of("md_frames", report)
    assert errors_in_md(verdict)["force_rmse"] == pytest.approx(0.1 * forces)
    hot, cold = (each["rmse"]["force"] for each in report["conditions"])
    assert hot > cold
    assert verdict["verdict"] == "incomplete", "errors alone say nothing about a property"
    assert verdict_of("md_frames", report, force_rmse=0.09 * forces)["verdict"] == "failed"


def test_md_that_blows_up_fails_the_case():
    with pytest.raises(PreparationError, match="at 900 K blew up"):
        check, collapsing = CASE_CHECKS["md_frames"], LinearCombinationCalculator([EMT()], [-30])
        carried_out(check.reference_tasks(Case(copper(), [], check.settings(**MD))), on_builtin(collapsing))


def test_stability_is_tested_at_the_highest_temperature_and_pressure():
    cases = {
        kind: {"a": Case(copper(), [], CASE_CHECKS[kind].settings(**own))}
        for kind, own in {"eos": {}, "md_frames": MD | {"pressures": [0, 20, 5]}}.items()
    }
    assert [(each.first, each.last, each.pressure) for each in stability_samples(cases)] == [(900, 900, 20)]
