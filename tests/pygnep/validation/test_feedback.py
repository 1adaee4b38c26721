"""Each check has cells that teach what it tests, and a verdict says which cases need more of them."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from pygnep.frames import Frame
from pygnep.structures.cells import scaled, vacuum_axes
from pygnep.validation.check import Aim, Case
from pygnep.validation.feedback import failed_cases
from pygnep.validation.table import CASE_CHECKS
from tests.pygnep.validation.crystals import carried_out, copper, on_builtin

AIM = Aim(atoms=32, seed=1)
EMT_VOLUME = 3.59**3 / 4


def trained(kind, structure, **settings):
    check = CASE_CHECKS[kind]
    case = Case(structure, [], check.settings(**settings))
    _, cells = carried_out(check.training_tasks(case, AIM), on_builtin(EMT()))
    assert len(cells) == len(check.planned_training(case, AIM))
    return cells


def volumes(cells):
    return np.array([cell.volume / len(cell) for cell in cells])


def largest_force(cell):
    return np.abs(EMT().get_forces(cell.to_atoms())).max()


def test_the_cells_lie_around_the_potentials_own_lattice_even_if_the_given_one_is_far_off():
    wrong = scaled(copper(), 1.15)
    assert volumes(trained("eos", wrong))[[0, -1]] / EMT_VOLUME == pytest.approx([0.88, 1.12], abs=0.01)
    strained = volumes(trained("elastic", wrong))
    assert strained.mean() == pytest.approx(EMT_VOLUME, rel=2e-3) and np.ptp(strained) > 0.01 * EMT_VOLUME
    shaken = trained("phonons", wrong, size=6)
    assert volumes(shaken) == pytest.approx([EMT_VOLUME] * 2, rel=2e-3)
    assert all(0.1 < largest_force(cell) < 0.6 for cell in shaken) and len(set(map(largest_force, shaken))) == 2


@pytest.mark.parametrize(
    ("kind", "teaches"), [("elastic", "stiffness"), ("phonons", "force_constants"), ("vacancies", "defect_energy")]
)
def test_the_cells_and_the_reference_of_a_check_say_what_they_teach(kind, teaches):
    check, settings = CASE_CHECKS[kind], {} if kind == "elastic" else {"size": 5}
    _, task = carried_out(check.reference_tasks(Case(copper(), [], check.settings(**settings))), on_builtin(EMT()))
    assert {cell.info.get("teaches") for cell in (*task.structures, *trained(kind, copper(), **settings))} == {teaches}


def test_defects_are_near_the_potentials_minimum():
    (slab,) = trained("surfaces", copper(), faces=[1, 1, 0], thickness=5)
    assert vacuum_axes(slab).sum() == 1 and 0 < largest_force(slab) < 0.3


def test_a_schottky_defect_is_taught_in_other_cells_than_the_one_that_tests_it():
    check, salt = CASE_CHECKS["vacancies"], Frame.from_atoms(bulk("MgO", "rocksalt", 4.2))
    case = Case(salt, [], check.settings(schottky=True, size=8))

    def sites_and_gap(cell):
        # Every site is on a grid of 2.1 Å.
        grid = np.mgrid[-8:9, -8:9, -8:9].reshape(3, -1).T * 2.1
        shifts = (grid[:, None] - cell.positions) @ np.linalg.inv(cell.cell)
        empty = grid[np.abs(shifts - shifts.round()).max(axis=2).min(axis=1) > 1e-6]
        is_oxygen = (empty.sum(axis=1) / 2.1).round() % 2 == 1
        return len(cell) + 2, round(np.linalg.norm(empty[is_oxygen, None] - empty[~is_oxygen], axis=2).min(), 1)

    assert sites_and_gap(check.planned_reference(case).structures[1]) == (54, 6.3)
    assert [sites_and_gap(cell) for cell in check.planned_training(case, AIM)] == [(72, 6.3), (54, 3.6), (16, 2.1)]


@pytest.mark.parametrize(("given", "centre"), [(1.03, 1.03), (1.12, 1.0), (0.85, 1.0)])
def test_a_computed_equation_of_state_moves_only_if_the_minimum_is_far_from_its_centre(given, centre):
    check = CASE_CHECKS["eos"]
    case = Case(scaled(copper(), given * EMT_VOLUME / copper().volume), [], check.settings())
    _, task = carried_out(check.reference_tasks(case), on_builtin(EMT()))
    assert np.median(volumes(task.structures)) / EMT_VOLUME == pytest.approx(centre, abs=0.007)


def test_only_the_cases_that_are_still_asked_for_count_as_failed():
    def finding(kind, quantity, subject="", status="failed", **case):
        return {"kind": kind, "subject": subject, "quantity": quantity, "status": status, "text": "", **case}

    # A verdict before version 3 names a case only in its subject.
    checks = [finding("eos", quantity, f"EOS {name}") for name in ("gone", "a_b") for quantity in ("v0", "b0")]
    checks += [finding("dimer", "dimer_wall"), finding("elastic", "lattice", status="passed", case="a_b")]
    cases = {"eos": {"a_b": None}, "elastic": {"a_b": None}}
    assert failed_cases({"checks": checks}, cases) == {("eos", "a_b"): {"v0", "b0"}}
    assert failed_cases({"checks": checks}, {}) == {}
