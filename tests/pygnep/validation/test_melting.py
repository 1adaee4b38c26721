"""The melting point, against MD at fixed temperatures on either side of it, and by scaling."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk
from ase.units import kB
from scipy.signal import lfilter

from pygnep import NEPCalculator
from pygnep.cli.thermal_tables import thermal_lines
from pygnep.frames import Frame
from pygnep.simulation.job import Stage
from pygnep.validation.check import Case
from pygnep.validation.melting import MeltingResult, MeltingSettings, _search, _shift
from pygnep.validation.thermal import coexistence
from pygnep.validation.thermal.coexistence import noise_of_mean
from pygnep.validation.thermal.dynamics import Lattice, block_of, in_cell, last_stage, mean_and_error
from pygnep.validation.thermal.dynamics import stage as stage_of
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

    def misjudged(search, temperature, phases_near=coexistence.Search.phases_near):
        phases = yield from phases_near(search, temperature)
        return phases if search.trials else phases._replace(temperature=1.2 * temperature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coexistence.Search, "phases_near", misjudged)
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
    assert -0.3 < molten[0] < 0.35 and 0.65 < molten[1] < 1.5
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
    assert last["end"] == pytest.approx(report["temperature"], rel=0.15)


def test_a_metal_gets_more_crystal_than_melt_and_heat_when_a_phase_grows_thin():
    search = _search(Case(copper(), [], MeltingSettings()))
    run = SimpleNamespace(thermo={"temperature": np.full(10, 1300.0)})
    phases = coexistence.Phases(search.block, search.block, 1300)
    search._entropy = 1.2
    heats = [1.5 * (search._evening_temperature(run, [0.5, share]) - 1300) for share in (0.3, 0.45, 0.7)]
    assert np.array(heats) / (1.2 * 1300) == pytest.approx([-0.133, 0, 0.133], abs=1e-3)
    assert len(search.joined(phases)) == 5 * len(search.block)
    search._entropy = 3.3
    assert search._evening_temperature(run, [0.7]) == 1300 and len(search.joined(phases)) == 4 * len(search.block)


def test_heavy_atoms_get_longer_time_steps():
    cells = [Frame.from_atoms(bulk(symbol)) for symbol in ("C", "Si", "Cu", "W")]
    assert [stage_of("nvt", 1, 300, cell, MeltingSettings()).time_step for cell in cells] == [1, 2, 3, 5]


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
