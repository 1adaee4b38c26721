"""The melting point, against MD at fixed temperatures on either side of it, and by scaling."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from scipy.signal import lfilter

from pygnep import NEPCalculator
from pygnep.cli.thermal_tables import thermal_lines
from pygnep.frames import Frame
from pygnep.simulation.job import Stage
from pygnep.validation.check import Case
from pygnep.validation.melting import MeltingSettings, _search
from pygnep.validation.thermal.coexistence import noise_of_mean
from pygnep.validation.thermal.dynamics import Lattice, block_of, in_cell, mean_and_error
from tests.pygnep.simulation.support import one_run, simulate
from tests.pygnep.validation.crystals import (
    carried_out,
    copper,
    hexagonal,
    on_builtin,
    predicted,
    reference_cells,
    remembering,
    report_of,
    section_of,
    verdict_of,
)

SMALL = {"atoms": 430, "time": 30, "time_step": 8}


@pytest.fixture(scope="module")
def study(emt_potential):
    """The report, with single points of a method whose energies are all 1.1 times as large, and the runs."""
    calculator, runs = NEPCalculator(emt_potential), {}
    engine = remembering(on_builtin(calculator))

    def recording(job, frames):
        runs.update(results := engine(job, frames))
        return results

    reference = predicted(reference_cells("melting", copper(), recording, **SMALL), calculator, 1.1)
    return report_of("melting", None, recording, reference, **SMALL), runs


@pytest.mark.slow
def test_the_cell_freezes_below_the_melting_point_and_melts_above(emt_potential, study):
    report, runs = study
    start = runs[f"both phases {len(report['trials'])}"]
    for ratio in (0.88, 1.12):
        stage = Stage(
            kind="npt",
            cell="axes",
            temperature=ratio * report["temperature"],
            steps=1500,
            time_step=8,
            barostat_steps=200,
        )
        energies = simulate(one_run(stage), start.structures()[-1], NEPCalculator(emt_potential)).thermo[
            "potential_energy"
        ]
        change = (energies[-5:].mean() - energies[3:8].mean()) / len(start.numbers)
        assert 0.15 < np.sign(ratio - 1) * change / report["latent_heat"] < 0.8
    assert report["error"] < 0.03 * report["temperature"] and report["volumes"][1] > report["volumes"][0]


@pytest.mark.slow
def test_single_points_give_the_melting_point_that_scaling_demands(study):
    report, _ = study
    assert report["reference"]["temperature"] / report["temperature"] - 1 == pytest.approx(0.1, rel=1 / 3)
    assert verdict_of("melting", report)["verdict"] == "failed"
    assert "<img" in section_of("melting", report) and "Latent heat" in "".join(thermal_lines({"melting": report}))


@pytest.mark.slow
def test_a_bad_guess_is_noticed_and_mended(emt_potential, study):
    report, runs = study
    search = _search(Case(copper(), [], MeltingSettings(**SMALL)))
    carried_out(search.heat(), lambda job, _: {run.name: runs[run.name] for run in job.runs})
    carried_out(search.balance(1.2 * report["temperature"]), on_builtin(NEPCalculator(emt_potential)))
    assert "melted" in search.trials[0].outcome and search.trials[-1].outcome == "coexisted"
    assert search.trials[-1].end == pytest.approx(report["temperature"], rel=0.08)


def test_a_crystal_is_told_from_a_liquid_and_from_other_structures():
    rng = np.random.default_rng(0)

    def warm(frame):
        return replace(frame, positions=frame.positions + rng.normal(0, 0.15, frame.positions.shape))

    for crystal in (copper(), hexagonal(), Frame.from_atoms(bulk("NaCl", "rocksalt", a=5.6))):
        block = block_of(crystal, 300)
        lattice, fractions = Lattice(crystal, block, warm(block)), warm(block).positions @ np.linalg.inv(block.cell)
        assert lattice.is_kept and lattice.order(block.numbers, fractions) == pytest.approx(1, abs=0.1)
        assert lattice.order(block.numbers, rng.uniform(size=fractions.shape)) < 0.15
    block = block_of(copper(), 300)
    assert not Lattice(copper(), block, warm(in_cell(block, block.cell * [1.12, 1.12, 0.8]))).is_kept  # bcc
    block = block_of(hexagonal(), 300)
    shuffled = block.positions + np.outer(np.arange(len(block)) % 2, [0, 2.54 / np.sqrt(12), 0])  # Burgers' path
    assert not Lattice(hexagonal(), block, warm(replace(block, positions=shuffled))).is_kept


def test_the_error_of_a_mean_allows_for_memory():
    series = lfilter([1], [1, -0.95], np.random.default_rng(1).normal(size=(200, 1500)))[:, 200:]
    means, errors = np.transpose([mean_and_error(each) for each in series])
    assert errors.mean() == pytest.approx(means.std(), rel=0.15)


def test_the_error_of_a_wandering_temperature_is_right_even_for_a_short_run():
    """In steps of 0.1 ps, the temperature of 1500 atoms wanders by 20 K with a memory of 25 ps."""
    decay = np.exp(-0.1 / 25)
    kicks = np.random.default_rng(2).normal(0, 20 * np.sqrt(1 - decay**2), (300, 2, 2000))
    runs = 1450 + lfilter([1], [1, -decay], kicks)[..., 1200:]
    assert np.mean([noise_of_mean(each, 80, 1500) for each in runs]) == pytest.approx(
        runs.mean(axis=(1, 2)).std(), rel=0.15
    )
