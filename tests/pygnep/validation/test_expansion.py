"""Thermal expansion, against phonopy's quasi-harmonic approximation, between the two methods, and by scaling."""

from dataclasses import replace

import numpy as np
import pytest
from ase.units import GPa
from calorine.calculators import CPUNEP
from calorine.tools import get_force_constants
from phonopy import PhonopyQHA

from pygnep import NEPCalculator
from pygnep.cli.thermal_tables import thermal_lines
from pygnep.formats.nep_txt import read_nep
from pygnep.structures.cells import scaled
from pygnep.validation import expansion
from pygnep.validation.thermal.quasi_harmonic import strain_modes
from tests.pygnep.simulation.support import perturbed
from tests.pygnep.validation.crystals import (
    copper,
    hexagonal,
    on_builtin,
    orthorhombic,
    predicted,
    reference_cells,
    remembering,
    report_of,
    section_of,
    verdict_of,
)

SMALL = {"size": 7, "atoms": 108, "time": 10, "time_step": 5, "reference_atoms": 32}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def calculator(emt_potential):
    return NEPCalculator(emt_potential)


def test_symmetry_leaves_one_strain_for_each_free_length():
    assert [len(strain_modes(crystal())) for crystal in (copper, hexagonal, orthorhombic)] == [1, 2, 3]


@pytest.mark.filterwarnings("ignore:PhonopyQHA is deprecated")
def test_the_quasi_harmonic_expansion_is_phonopys(emt_potential, calculator):
    member = NEPCalculator(perturbed(read_nep(emt_potential), 1, 0.003))
    settings = SMALL | {"temperatures": [100, 300], "method": "quasi-harmonic"}
    report = report_of("expansion", copper(), on_builtin(calculator, member), potentials=2, **settings)
    volumes, energies, tables = [], [], []
    for ratio in np.linspace(0.97, 1.05, 5):
        atoms = scaled(copper(), ratio).to_atoms()
        atoms.calc = CPUNEP(str(emt_potential))
        volumes.append(atoms.get_volume())
        energies.append(atoms.get_potential_energy())
        phonopy = get_force_constants(atoms, CPUNEP(str(emt_potential)), [3, 3, 3])
        phonopy.run_mesh([15, 15, 15])
        tables.append(phonopy.run_thermal_properties(t_max=340, t_step=10, cutoff_frequency=0.01))
    columns = {
        key: np.transpose([getattr(each, name) for each in tables])
        for key, name in (("free_energy", "free_energy"), ("cv", "heat_capacity"), ("entropy", "entropy"))
    }
    qha = PhonopyQHA(volumes, energies, tables[0].temperatures, **columns)
    assert [row[0] for row in report["linear"]] == pytest.approx(
        np.array(qha.thermal_expansion)[[10, 30]] / 3, rel=0.03
    )
    assert report["volumes"] == pytest.approx(np.array(qha.volume_temperature)[[10, 30]], rel=1e-3)
    assert 0 < report["spread"][1][0] < 0.3 * report["linear"][1][0]


def test_md_agrees_with_it_along_each_axis_where_both_hold(calculator, monkeypatch):
    """Runs at 100 and 400 K bring the noise down to a tenth of the bound."""
    monkeypatch.setattr(expansion, "_SIDE", 0.6)
    settings = SMALL | {"temperatures": 250, "time": 80, "time_step": 10, "size": 10}
    outside = replace(hexagonal(), positions=hexagonal().positions - 0.3)
    sampled, harmonic = (
        report_of("expansion", outside, on_builtin(calculator), **settings, method=method)
        for method in ("md", "quasi-harmonic")
    )
    # At 250 K, copper has 0.92 of the classical heat capacity.
    np.testing.assert_allclose(0.92 * np.array(sampled["linear"]), harmonic["linear"], atol=5e-6)
    assert np.min(sampled["error"]) > 5e-8 and np.max(sampled["error"]) < 2e-6
    np.testing.assert_allclose(sampled["lengths"], harmonic["lengths"], rtol=2e-3)


def test_each_temperature_gets_its_method_and_single_points_give_another_methods_expansion(calculator):
    """With all energies 1.3 times as large, a classical crystal expands 1.3 times less."""
    engine, settings = remembering(on_builtin(calculator)), SMALL | {"temperatures": [100, 700]}
    reference = predicted(reference_cells("expansion", copper(), engine, **settings), calculator, 1.3)
    report = report_of("expansion", copper(), engine, reference, **settings)
    assert report["methods"] == ["quasi-harmonic", "md"]
    own, theirs = report["linear"][1][0], report["reference"][1]
    assert theirs["linear"][0] == pytest.approx(own / 1.3, rel=0.01)
    assert theirs["density"] / report["densities"][1] - 1 == pytest.approx(3 * own * (700 - 700 / 1.3), rel=0.03)
    assert verdict_of("expansion", report)["verdict"] == "failed"
    pressed = [
        replace(frame, virial=frame.virial + 0.5 * GPa * frame.volume * np.eye(3))
        for frame in predicted(reference, calculator)
    ]
    report = report_of("expansion", copper(), engine, pressed, **settings)
    assert report["reference"][0]["linear"] == pytest.approx(report["linear"][0], rel=0.01)
    # EMT's copper has a bulk modulus of 134 GPa.
    assert report["densities"][0] / report["reference"][0]["density"] - 1 == pytest.approx(0.5 / 134, rel=0.2)
    assert "<img" in section_of("expansion", report) and "quasi-harmonic" in "".join(
        thermal_lines({"expansion": report})
    )


def test_a_liquid_has_a_density_and_a_crystal_that_melts_has_no_figure(calculator):
    engine, settings = on_builtin(calculator), SMALL | {"temperatures": 2000, "time": 5}
    liquid = report_of("expansion", copper(), engine, {"density": {2000: 8.9}}, **settings, liquid=True)
    assert 6 < liquid["densities"][0] < 8 and liquid["linear"][0][0] > 1e-5
    assert verdict_of("expansion", liquid)["verdict"] == "failed" and "<img" in section_of("expansion", liquid)
    crystal = report_of("expansion", copper(), engine, **settings, method="md")
    assert "the crystal melted" in crystal["problem"] and verdict_of("expansion", crystal)["verdict"] == "incomplete"
