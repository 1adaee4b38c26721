"""A check is one module and one row of the table."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from aiida.plugins import WorkflowFactory

from aiida_gnep.report.page import templates
from pygnep.simulation.job import Stage
from pygnep.validation.table import CASE_CHECKS, CHECKS
from pygnep.validation.tasks import Simulate, carry_out
from tests.pygnep.simulation.support import alloy, one_run

ADDED = Path(__file__).with_name("added_check")


def test_every_check_has_a_section_and_an_entry_point():
    assert {f"sections/{kind}.html.j2" for kind in CHECKS} <= set(templates().list_templates())
    assert [WorkflowFactory(f"gnep.{kind}").kind for kind in CASE_CHECKS] == list(CASE_CHECKS)


def test_a_new_check_with_dependent_runs_and_an_npt_reference_needs_only_its_row():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", ADDED / "campaigns.py"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ADDED)}, capture_output=True, text=True)
    assert "2 passed" in done.stdout and not done.returncode, done.stdout + done.stderr


def test_a_run_whose_name_is_taken_is_not_mistaken_for_a_finished_one():
    tasks = (Simulate(one_run(Stage(kind="point")), [alloy()]) for _ in range(2))
    with pytest.raises(ValueError, match="Two tasks of one check have a run called 'run'"):
        carry_out(tasks, lambda task: {"run": None})
