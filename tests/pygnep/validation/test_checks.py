from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.eos import EquationOfState, birchmurnaghan

from pygnep import NEPCalculator
from pygnep.errors import InputError
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.simulation import pair_distribution as rdf
from pygnep.simulation.builtin import run_job
from pygnep.structures.cells import density, scaled, supercell
from pygnep.validation import eos, stability
from pygnep.validation import rdf as liquid
from pygnep.validation.check import Case
from pygnep.validation.liquid.motion import has_melted
from pygnep.validation.table import Tolerances
from pygnep.validation.verdict import verdict_on
from tests.builders import random_frame
from tests.pygnep.simulation.support import alloy, emt_eos
from tests.pygnep.validation.crystals import on_builtin, report_of
from tests.pygnep.validation.test_rdf_verdict import RDF_CONDITIONS


def statuses(verdict):
    return {(check["subject"], check["quantity"]): check["status"] for check in verdict["checks"]}


def eos_report(structure, reference, calculator, **settings):
    return report_of("eos", structure, on_builtin(calculator), reference, **settings)


def test_the_fit_is_that_of_ase():
    volumes = np.linspace(17, 23, 9)
    energies = birchmurnaghan(volumes, -1300.0, 90 * units.GPa, 4.3, 20.4) + 1e-4 * np.sin(5 * volumes)
    theirs = EquationOfState(volumes, energies + 1300, eos="birchmurnaghan")
    theirs.fit()
    e0, b0, b0_prime, v0 = theirs.eos_parameters
    fit = eos.fit_eos(volumes, energies)
    expected = [v0, e0 - 1300, b0 / units.GPa, b0_prime]
    assert [getattr(fit, key) for key in ("v0", "e0", "b0", "b0_prime")] == pytest.approx(expected, rel=1e-5)
    assert not fit.extrapolated and eos.fit_eos(volumes[:4], energies[:4]).extrapolated
    assert eos.fit_eos(volumes, volumes**-2 + volumes ** (-2 / 3)) is None


def test_an_eos_is_computed_on_the_geometries_of_the_reference_and_per_atom():
    """One-atom cells and a supercell, out of order and sheared, which scaling the structure would not reproduce."""
    copper = Frame.from_atoms(bulk("Cu", a=3.6))
    sheared = replace(copper, cell=copper.cell @ [[1, 0.08, 0], [0, 1, 0], [0, 0, 1]])
    reference = emt_eos(sheared, (1.08, 0.92, 1.04, 0.96)) + emt_eos(supercell(sheared, 4), (1.0,))
    report = eos_report(copper, reference, EMT())
    assert report["largest_error"] < 1e-10 and report["delta"] < 1e-8
    assert verdict_on({"eos": {"cu": report}}, Tolerances(), {})["verdict"] == "passed"

    shifted = [replace(frame, energy=frame.energy - 7 * len(frame)) for frame in reference]
    report = eos_report(None, shifted, EMT())
    assert report["largest_error"] == pytest.approx(7) and report["largest_aligned_error"] < 1e-10


def test_delta_is_the_rms_difference_of_the_curves_and_tolerances_decide():
    reference = emt_eos(alloy((1, 1, 1)))
    report = eos_report(None, [replace(scaled(frame, 1.03), energy=frame.energy) for frame in reference], EMT())
    fits = report["model"]["fit"], report["reference"]["fit"]
    volumes = np.linspace(0.94, 1.06, 2001) * (fits[0]["v0"] + fits[1]["v0"]) / 2
    ours, theirs = (birchmurnaghan(volumes, 0, fit["b0"] * units.GPa, fit["b0_prime"], fit["v0"]) for fit in fits)
    assert report["delta"] == pytest.approx(np.sqrt(np.mean((ours - theirs) ** 2)), rel=2e-3)

    verdict = verdict_on({"eos": {"a": report}}, Tolerances(), {})
    assert list(statuses(verdict).values()) == ["failed", "passed", "failed"]
    assert verdict["checks"][0]["value"] == pytest.approx(-2.9, abs=0.1) and "V0 is" in verdict["reasons"][0]
    assert verdict_on({"eos": {"a": report}}, Tolerances(v0=4, delta=30), {})["verdict"] == "passed"


def test_what_has_no_reference_is_never_passed():
    report = eos_report(alloy((1, 1, 1)), [], EMT(), points=5)
    verdict = verdict_on({"eos": {"a": report}}, Tolerances(), {})
    assert report["model"]["fit"]["b0"] > 100
    assert verdict["verdict"] == "incomplete" and verdict["reasons"] == ["EOS a: there is no reference."]
    assert verdict_on({}, Tolerances(), {})["verdict"] == "incomplete"
    one_sided = eos_report(None, emt_eos(alloy((1, 1, 1)), np.linspace(0.8, 0.9, 5)), EMT())
    assert verdict_on({"eos": {"a": one_sided}}, Tolerances(), {})["verdict"] == "incomplete"


def test_an_unusable_reference_is_refused():
    reference, settings = emt_eos(alloy((1, 1, 1))), eos.EosSettings()
    for structure, frames, message in [
        (None, [], "a structure or a reference"),
        (None, reference[:4] * 2, "5 different volumes"),
        (None, [*reference, alloy()], "no energy"),
        (Frame.from_atoms(bulk("Cu")), reference, "is CuAu, but the first is Cu"),
        (replace(alloy(), pbc=np.zeros(3, bool)), [], "not periodic"),
    ]:
        with pytest.raises(InputError, match=message):
            eos.Eos().require(Case(structure, frames, settings))


def test_the_rdf_does_not_change_with_the_supercell():
    frame = random_frame(("Sb", "Te", "Ge"), seed=3, atoms=7)
    np.testing.assert_allclose(rdf.frame_rdf(frame, 9, 90), rdf.frame_rdf(supercell(frame, 80), 9, 90), atol=1e-10)


def test_the_rdf_of_an_ideal_gas_is_one():
    rng, cell = np.random.default_rng(1), np.array([[12, 0, 0], [3, 11, 0], [1, -2, 13.0]])
    numbers = np.repeat([52, 51], [600, 400])
    frames = [Frame(numbers, rng.random((1000, 3)) @ cell, cell, np.ones(3, bool)) for _ in range(20)]
    blocks = rdf.block_rdfs(frames, 5, 10, 10)
    errors = rdf.standard_error(blocks)
    assert rdf.pair_names(numbers) == ["total", "Sb-Sb", "Sb-Te", "Te-Te"]
    # A like pair lacks one partner in N.
    deviations = blocks.mean(axis=0) - (1 - np.array([1 / 1000, 1 / 400, 0, 1 / 600]))[:, None]
    pairs = np.array([1000**2 / 2, 400**2 / 2, 400 * 600, 600**2 / 2])
    counted = 20 * np.outer(pairs, rdf.shell_volumes(5, 10)) / frames[0].volume
    assert (np.abs(deviations) < 4 / np.sqrt(counted)).all()
    assert np.median(errors * np.sqrt(counted)) == pytest.approx(1, abs=0.2)


def warm_crystal(seed, count=20, lattice=5.64, noise=0.1):
    """Three Cl to each Na, so that the two directions of a pair have different coordination numbers."""
    sites = [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]
    frame = Frame.from_atoms(Atoms("NaCl3", scaled_positions=sites, cell=[lattice] * 3, pbc=True) * 3)
    rng = np.random.default_rng(seed)
    return [replace(frame, positions=frame.positions + rng.normal(0, noise, (108, 3))) for _ in range(count)]


def rdf_verdict(frames, reference):
    report = liquid.compare_trajectories(frames, reference, liquid.RdfSettings(temperature=300))
    report = report.as_dict() | RDF_CONDITIONS
    return report, verdict_on({"rdf": {"a": report}}, Tolerances(), {})


def test_the_figures_of_a_known_structure():
    report, verdict = rdf_verdict(warm_crystal(1), warm_crystal(2))
    pairs = {pair["name"]: pair["model"] for pair in report["pairs"]}
    for name, distance, neighbours in [("Na-Cl", 2.82, 6), ("Cl-Cl", 3.988, 8), ("Na-Na", 5.64, 6)]:
        assert pairs[name]["peak_position"]["value"] == pytest.approx(distance, abs=0.02)
        assert pairs[name]["coordination"]["value"] == pytest.approx(neighbours, abs=0.01)
    assert verdict["verdict"] == "passed"


def test_error_bars_match_the_scatter_between_independent_runs():
    settings = liquid.RdfSettings(temperature=300, cutoff=4)
    peaks = [
        liquid.compare_trajectories(warm_crystal(seed, 10), [], settings).pairs[2].model.as_dict() for seed in range(25)
    ]
    for key in ("peak_position", "peak_height"):
        scatter = np.std([peak[key]["value"] for peak in peaks], ddof=1)
        assert np.sqrt(np.mean([peak[key]["error"] ** 2 for peak in peaks])) == pytest.approx(scatter, rel=0.35)


def test_a_shifted_or_broadened_peak_fails_and_noise_is_not_judged():
    reference = warm_crystal(1)
    shifted = statuses(rdf_verdict(warm_crystal(2, lattice=5.9), reference)[1])
    assert shifted["RDF a, Na-Cl", "peak_position"] == shifted["RDF a, Na-Cl", "curve_distance"] == "failed"
    broadened = statuses(rdf_verdict(warm_crystal(2, noise=0.16), reference)[1])
    assert [broadened["RDF a, Na-Cl", key] for key in ("peak_position", "peak_height")] == ["passed", "failed"]

    report = rdf_verdict(warm_crystal(2), reference)[0]
    report["pairs"][0]["reference"]["peak_position"]["error"] = 0.2
    verdict = verdict_on({"rdf": {"a": report}}, Tolerances(), {})
    assert verdict["verdict"] == "incomplete" and "too noisy" in verdict["reasons"][1]


def test_the_model_runs_at_the_density_of_the_reference():
    reference = [scaled(alloy(), 1.0), scaled(alloy(), 1.1), scaled(alloy(), 1.3)]
    settings = liquid.RdfSettings(temperature=1500, atoms=100, reference_skip=1)
    job, (start,) = liquid.plan_rdf(alloy((1, 1, 1)), reference, settings, 1)
    assert len(start) == 108 and start.volume / 108 == pytest.approx(1.2 * alloy().volume / 32)
    assert [stage.temperature for stage in job.runs[0].stages] == [2250, 1500, 1500]
    assert density([Frame.from_atoms(bulk("Cu", a=3.615))]) == pytest.approx(8.93, abs=0.01)
    with pytest.raises(InputError, match="different densities"):
        liquid.plan_rdf(None, reference, liquid.RdfSettings(temperature=1500, density=5), 1)


@pytest.mark.parametrize(("melt_temperature", "melted"), [(400, False), (5000, True)])
def test_a_sample_that_did_not_melt_cannot_pass_even_against_itself(emt_potential, melt_temperature, melted):
    times = {"melt_time": 1, "time": 0.4, "frames": 20}
    settings = liquid.RdfSettings(temperature=300, melt_temperature=melt_temperature, atoms=32, **times)
    job, frames = liquid.plan_rdf(alloy(), [], settings, 1)
    results = dict(run_job(job, frames, [NEPCalculator(emt_potential)]))
    report = liquid.Rdf().analyse(Case(alloy(), results["rdf"].structures(), settings), results).as_dict()
    verdict = verdict_on({"rdf": {"x": report}}, Tolerances(), {})
    assert report["melted"] is melted
    assert any("never melted" in reason for reason in verdict["reasons"]) is not melted
    if not melted:
        assert verdict["verdict"] == "incomplete"
        assert report["pairs"][0]["model"]["coordination"]["value"] == pytest.approx(12, abs=0.2)


def test_sliding_layers_and_one_flowing_element_are_no_melt():
    rng = np.random.default_rng(0)
    graphite = Frame.from_atoms(
        Atoms("C2", [(0, 0, 0), (1.42, 0, 0)], cell=[2.46, 2.46, 3.35, 90, 90, 60], pbc=True) * 4
    )
    slid = graphite.positions + rng.normal(0, 3, (4, 3))[np.rint(graphite.positions[:, 2] / 3.35).astype(int)] * [
        1,
        1,
        0,
    ]
    assert not has_melted(graphite, replace(graphite, positions=slid))
    oxide = Frame.from_atoms(bulk("OLi2", "fluorite", a=4.6) * 3)
    moves = rng.normal(0, 2, (len(oxide), 3))
    assert not has_melted(oxide, replace(oxide, positions=oxide.positions + moves * (oxide.numbers == 3)[:, None]))
    assert has_melted(oxide, replace(oxide, positions=oxide.positions + moves))


def test_a_reference_that_blew_up_is_refused():
    crashed = replace(alloy(), positions=np.vstack([alloy().positions[:-1], [0.3, 0, 0]]), origin="md.xyz, frame 50")
    with pytest.raises(InputError, match=r"md\.xyz, frame 50: atoms Cu 1 and Cu 32 are only 0\.30 Å apart"):
        liquid.Rdf().require(Case(None, [*[alloy()] * 49, crashed], liquid.RdfSettings(temperature=900)))


def dimer_report(path):
    model = read_nep(path)
    box = stability.dimer_box(model.architecture.elements, max(model.architecture.cutoff_radial))
    job, frames = stability.plan_stability([], stability.StabilitySettings(), box, 1)
    return stability.analyse_stability(job, frames, dict(run_job(job, frames, [NEPCalculator(model)]))).as_dict()


def test_the_dimers_in_one_box_have_the_energies_of_lone_dimers(emt_potential):
    dimers, calculator = dimer_report(emt_potential)["dimers"], NEPCalculator(emt_potential, precision="float64")
    assert [dimer["name"] for dimer in dimers] == ["Cu-Cu", "Cu-Au", "Au-Au"]
    for dimer in dimers:
        pairs = [Atoms(dimer["name"].split("-"), [[0, 0, 0], [r, 0, 0]]) for r in [*dimer["distances"], 20]]
        energies = np.array([calculator.get_potential_energy(pair) for pair in pairs])
        np.testing.assert_allclose(dimer["energies"], energies[:-1] - energies[-1], rtol=1e-3, atol=1e-3)


def test_a_wall_behind_a_hole_does_not_count():
    distances = np.arange(1.0, 8)
    assert stability.repulsive_wall(distances, np.array([900, -9, -0.5, -1, 0, 0, 0]), 4) == (0.5, 3)
    assert stability.repulsive_wall(distances, np.array([900, 20, -9, -1, 0, 0, 0.0]), 4) == (909, None)


def test_the_wall_is_measured_from_the_well_to_the_top():
    distances = np.arange(1.0, 8)
    assert stability.repulsive_wall(distances, np.array([-9, 2, 1, -1, 0, 5, 0.0]), 4) == (3, 2)
    assert stability.repulsive_wall(distances, np.array([9, 2, 1, -1, 0, 0, 0.0]), 4) == (10, None)
    assert stability.repulsive_wall(distances, np.arange(-6.0, 1), 4) == (0, 4)


def test_the_dimer_scan_foresees_the_collapse_that_gpumd_recorded(shared_data):
    """Like atoms collapsed in a melt with the first model, and did not with the second, which only adds ZBL."""
    bare, guarded = (
        verdict_on({"stability": dimer_report(shared_data / path)}, Tolerances(), {})
        for path in ("gpumd/pbte_prediction/nep.txt", "gpumd-runs/inputs/nep_zbl.txt")
    )
    assert [reason.split(":")[0] for reason in bare["reasons"]] == ["Dimer Te-Te", "Dimer Pb-Pb"]
    assert guarded["counts"]["passed"] == 3
