"""A failed check leads to exploration of its kind, and to labels from it."""

import numpy as np
from ase.calculators.emt import EMT

from pygnep.active.exploration import gather, plan_runs, starting_cells
from pygnep.active.settings import LoopSettings
from pygnep.simulation.builtin import run_job
from pygnep.simulation.job import Job
from pygnep.structures.cells import FOR_CHECK
from pygnep.validation.check import Case
from pygnep.validation.crystal.symmetry import vacuum_axes
from pygnep.validation.feedback import cells_to_explore
from pygnep.validation.table import CASE_CHECKS
from tests.pygnep.validation.crystals import cubic

CASES = {kind: {"a_b": Case(cubic(), [], CASE_CHECKS[kind].settings())} for kind in CASE_CHECKS if kind != "rdf"}


def finding(kind, status, subject="", **case):
    return {"kind": kind, "subject": subject, "quantity": "figure", "status": status, "text": "", **case}


def cells_after(*failed):
    findings = [finding(kind, "failed" if kind in failed else "passed", case="a_b") for kind in 2 * list(CASES)]
    return cells_to_explore({"checks": [*findings, finding("dimer", "failed")]}, CASES, 32)


def test_each_kind_of_failure_gets_cells_of_its_kind():
    volumes = [cell.volume / len(cell) for cell in cells_after("eos")]
    assert np.allclose(volumes, np.array([0.9, 1.1]) * cubic().volume / 4)
    assert [cell.to_atoms().get_chemical_formula() for cell in cells_after("vacancies")] == ["Au7Cu24", "Au8Cu23"]
    assert [vacuum_axes(cell).sum() for cell in cells_after("surfaces")] == [1, 1, 1]
    squeezed, stretched = sorted(cell.volume / len(cell) for cell in cells_after("elastic"))
    assert squeezed < 0.98 * cubic().volume / 4 < 0.98**2 * stretched
    assert [len(cell) for cell in cells_after("phonons")] == [48]


def test_a_case_that_is_no_longer_asked_for_is_not_explored():
    # A verdict before version 3 names a case only in its subject.
    verdict = {"checks": [finding("eos", "failed", f"EOS {name}") for name in ("gone", "a_b")]}
    assert {cell.info[FOR_CHECK] for cell in cells_to_explore(verdict, CASES, 32)} == {"eos a_b"}
    assert cells_to_explore(verdict, {}, 32) == []


def test_they_run_cool_in_a_fixed_cell_and_their_frames_are_marked_for_labels():
    settings = LoopSettings(temperatures=[900, 300], pressures=[0], atoms=4, time=0.008, frames=4)
    cells = starting_cells([cubic()], settings) + cells_after("vacancies")
    runs = plan_runs(cells, settings, 1)
    conditions = [(run.structure, run.stages[0].kind, run.stages[0].temperature) for run in runs]
    assert conditions == [(0, "npt", 900), (0, "npt", 300), (1, "nvt", 300), (2, "nvt", 300)]
    assert runs[-1].name.endswith("for vacancies a_b") and cells[-1].info == {FOR_CHECK: "vacancies a_b"}
    pool = gather(dict(run_job(Job(runs=runs), cells, [EMT()])), cells, settings, 1)
    assert pool.for_checks == [11, 15, 10, 14] and np.all([len(pool.frames[n]) == 31 for n in pool.for_checks])
