"""The melting point, against MD at fixed temperatures on either side of it, and by scaling."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.units import kB
from scipy.signal import lfilter

from pygnep import NEPCalculator
from pygnep.cli.thermal_tables import thermal_lines
from pygnep.frames import Frame
from pygnep.simulation.job import Stage
from pygnep.validation.melting import MeltingResult, _shift
from pygnep.validation.thermal import coexistence
from pygnep.validation.thermal.coexistence import noise_of_mean
from pygnep.validation.thermal.dynamics import Lattice, block_of, in_cell, last_stage, mean_and_error
from tests.pygnep.simulation.support import one_run, simulate
from tests.pygnep.validation.crystals import (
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

SMALL = {"atoms": 430, "time": 100, "precision": 2.5, "time_step": 10}


@pytest.fixture(scope="module")
def study(emt_potential):
    """The report and the runs, with single points of a method whose energies are all 1.1 times as large.

    The first guess is far too hot. Short segments let the run end early, and go on if its noise is unlucky.
    """
    calculator, runs = NEPCalculator(emt_potential), {}
    engine = remembering(on_builtin(calculator))

    def recording(job, frames):
        runs.update(results := engine(job, frames))
        return results

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coexistence, "FIRST_GUESS", 0.95)
        patch.setattr(coexistence, "_SEGMENT_TIME", 8.0)
        reference = predicted(reference_cells("melting", copper(), recording, **SMALL), calculator, 1.1)
        return report_of("melting", None, recording, reference, **SMALL), runs


@pytest.mark.slow
def test_the_cell_freezes_below_the_melting_point_and_melts_above(emt_potential, study):
    report, runs = study
    start = [run for name, run in runs.items() if name.startswith("coexistence")][-1].structures()[-1]
    solid = last_stage(runs["solid at the melting point"])
    solid_energy, molten = solid.thermo["potential_energy"].mean() / len(solid.numbers), []
    for ratio in (0.88, 1.12):
        couplings = {"thermostat_steps": 10, "barostat_steps": 50, "time_step": 10}
        stage = Stage(kind="npt", cell="axes", temperature=ratio * report["temperature"], steps=3000, **couplings)
        energies = simulate(one_run(stage), start, NEPCalculator(emt_potential)).thermo["potential_energy"]
        # A hot metal's potential energy rises by about two of Boltzmann's constants for each atom.
        warming = 2 * kB * (ratio - 1) * report["temperature"]
        molten.append((energies[-5:].mean() / len(start) - solid_energy - warming) / report["latent_heat"])
    assert -0.3 < molten[0] < 0.35 and 0.65 < molten[1] < 1.3
    assert report["error"] < 0.03 * report["temperature"] and report["volumes"][1] > report["volumes"][0]


@pytest.mark.slow
def test_single_points_give_the_melting_point_that_scaling_demands(study):
    report, _ = study
    assert report["reference"]["temperature"] / report["temperature"] - 1 == pytest.approx(0.1, rel=0.01)
    assert verdict_of("melting", report)["verdict"] == "failed"
    assert "<img" in section_of("melting", report) and "Latent heat" in "".join(thermal_lines({"melting": report}))


@pytest.mark.slow
def test_a_bad_guess_is_noticed_and_mended(study):
    report, _ = study
    first, *_, last = report["trials"]
    assert "melted" in first["outcome"] and last["outcome"] == "coexisted"
    assert all(0.2 < course["solid"][0] < 0.8 for course in report["courses"])


def test_the_correction_has_its_second_order_and_is_not_misled_by_the_latent_heat_of_small_cells():
    """The other method is 1.1 times the potential, and about 0.01 eV/atom higher in the liquid."""
    rng, is_liquid, cell = np.random.default_rng(0), np.arange(12) >= 6, block_of(copper(), 108)
    result = MeltingResult(temperature=1300, latent_heat=0.13, volumes=[12.5, 13.2])

    def frames(energies):
        return [replace(cell, energy=len(cell) * energy) for energy in energies]

    found = []
    for _ in range(500):
        own = rng.normal(-3.3 + 0.16 * is_liquid, 0.015)
        other = 1.1 * own + is_liquid * rng.normal(0.01, 0.002, 12)
        found.append(_shift(result, frames(own), frames(other), is_liquid))
    shifts, errors = np.transpose(found)
    heat = kB * 1300 / len(cell)
    free_energy = -heat * np.log(np.mean(np.exp(-rng.normal(0.01, 0.002, 100_000) / heat)))
    assert shifts.mean() == pytest.approx(130 + free_energy / 0.13 * 1300, abs=4)
    assert errors.mean() == pytest.approx(shifts.std(), rel=0.3)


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
