"""What the checks at a temperature share: settings on the command line, GPUMD, and cells to train on."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from pygnep import NEPCalculator
from pygnep.cli import main
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.simulation.gpumd.checks import check_for_gpumd
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import GpumdJob
from pygnep.validation.check import Aim, Case
from pygnep.validation.melting import MeltingSettings, _search
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.thermal import dynamics
from tests.pygnep.simulation.support import run_stand_in, write_inputs
from tests.pygnep.validation.crystals import carried_out, copper, hexagonal, on_builtin, report_of, verdict_of

QUICK = {"time_step": 8, "reference_atoms": 32}
SETTINGS = {
    "conductivity": {"supercell": 2},
    "expansion": QUICK | {"temperatures": [300, 600]},
    "melting": QUICK,
    "diffusion": {"temperatures": 1800, "liquid": True, "time_step": 8},
}


@pytest.fixture
def properties(emt_potential, tmp_path):
    write_extxyz(tmp_path / "copper.xyz", [copper()])
    return lambda *options: CliRunner().invoke(
        main, ["properties", str(emt_potential), str(tmp_path / "copper.xyz"), *options]
    )


def test_a_setting_goes_to_every_check_that_has_it_or_to_the_one_named(properties):
    ran = properties("--only=phonons", "--only=vacancies", "--set=vacancies.size=7", "--set", "size = 5", "--json")
    found = json.loads(ran.stdout)
    assert (found["phonons"]["atoms"], found["vacancies"]["atoms"]) == (8, 27)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set=mesh=5"], "'mesh' is no setting of elastic or phonons"),
        (["--only=diffusion", "--set=temperature=900"], "temperatures"),
        (["--only=melting", "--only=diffusion"], "needs `temperatures`"),
        (["--only=melting", "--set=pressure"], "write KEY=VALUE"),
        (["--only=melting", "--set=pressure=[1"], "not YAML"),
        (["--only=expansion", "--set=temperatures=[-3]"], "for expansion: temperatures"),
        (["--only=conductivity", "--set=mesh=[3, 4, 5]", "--set=size=5"], "breaks the crystal's symmetry"),
    ],
)
def test_a_mistaken_setting_is_named(properties, options, words):
    ran = properties(*options)
    assert ran.exit_code == 2 and words in ran.output


@pytest.mark.slow
@pytest.mark.parametrize("kind", SETTINGS)
def test_the_cells_to_train_on_are_small_and_as_many_as_planned(emt_potential, kind):
    check, aim = CASE_CHECKS[kind], Aim(32, 1)
    case = Case(copper(), [], check.settings(**SETTINGS[kind]))
    _, cells = carried_out(check.training_tasks(case, aim), on_builtin(NEPCalculator(emt_potential)))
    planned = check.planned_training(case, aim)
    assert len(planned) / 2 <= len(cells) <= len(planned) and {len(cell) for cell in cells} == {len(planned[0])}
    assert all(cell.energy is None for cell in cells) and len({cell.positions.tobytes() for cell in cells}) == len(
        cells
    )


def test_a_run_that_blows_up_fails_the_check_and_leaves_frames_to_train_on(emt_potential):
    def blowing_up(job, frames):
        results = on_builtin(NEPCalculator(emt_potential))(job, frames)
        return {name: replace(run, status="runaway", message="too hot.") for name, run in results.items()}

    report = report_of("melting", copper(), blowing_up, atoms=200, time_step=10)
    assert "blew up: too hot" in report["problem"] and verdict_of("melting", report)["verdict"] == "failed"
    check = CASE_CHECKS["melting"]
    _, cells = carried_out(check.training_tasks(Case(copper(), [], check.settings(**QUICK)), Aim(32, 1)), blowing_up)
    assert [float(cell.info["time_fs"]) for cell in cells] == pytest.approx([2880, 1920, 960])


@pytest.mark.parametrize("kind", SETTINGS)
def test_gpumd_takes_the_planned_jobs(emt_potential, kind):
    check = CASE_CHECKS[kind]
    for task in check.planned_tasks(Case(hexagonal(), [], check.settings(**SETTINGS[kind]))):
        check_for_gpumd(task.job, task.structures, [read_nep(emt_potential)], Version.parse("5.0"))


def test_gpumd_runs_both_phases_without_a_thermostat(emt_potential, tmp_path):
    settings = MeltingSettings(atoms=200, time_step=4)
    search = _search(Case(hexagonal(), [], settings))
    task = dynamics.task({"run": (search.block, [search._adiabatic(0.2, 600, search.block)])}, settings)
    plan = GpumdJob(task.job, task.structures, [read_nep(emt_potential)], Version.parse("5.0"))
    write_inputs(plan, tmp_path)
    run_stand_in(tmp_path, "5.0")
    run = plan.read(tmp_path)["run"]
    # Half of the heat goes into potential energy, and nothing replaces it.
    assert run.status == "finished" and np.mean(run.thermo["temperature"][10:]) < 400
