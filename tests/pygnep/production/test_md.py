"""``pygnep md``, as a user meets it."""

import fcntl
import json
import os
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc111
from ase.io import read, write
from calorine.calculators import CPUNEP

from pygnep.production import md, outputs

MD = "md nep.txt crystal.xyz --out run "
pytestmark = pytest.mark.slow


def thermo():
    return np.genfromtxt("run/thermo.csv", delimiter=",", names=True)


def result():
    return json.loads(Path("run/result.json").read_text())


def steps():
    return [atoms.info["step"] for atoms in read("run/trajectory.xyz", ":")]


def test_the_table_describes_the_trajectory(pygnep):
    printed = pygnep(MD + "--temperature 300 --time 2 --atoms 100")
    frames, table = read("run/trajectory.xyz", ":"), thermo()
    assert "NVT for 2 ps at 300 K" in printed and "to go" in printed
    assert [atoms.info["time_ps"] for atoms in frames] == pytest.approx(np.linspace(0, 2, 6))
    assert table["step"].tolist() == list(range(0, 1001, 50))
    last, row = frames[-1], table[-1]
    assert len(last) == result()["atoms"] == 108 and last.calc is None
    last.calc = CPUNEP("nep.txt")
    assert row["potential_energy_eV"] == pytest.approx(last.get_potential_energy(), abs=2e-3)
    ideal = len(last) * units.kB * row["temperature_K"] / last.get_volume()
    assert row["pressure_GPa"] == pytest.approx((ideal - last.get_stress()[:3].mean()) / units.GPa, abs=2e-3)
    assert table["temperature_K"][8:].mean() == pytest.approx(300, rel=0.1)
    last.wrap()
    np.testing.assert_allclose(read("run/final.xyz").positions, last.positions, atol=1e-4)


def test_stages_follow_their_ramp_pressure_and_ensemble(pygnep):
    stages = "--temperature 500:100 --ensemble npt --time 4 --temperature 100 --ensemble nve --time 1"
    pygnep(f"{MD} --atoms 200 --pressure 3 {stages}")
    table = thermo()
    ramp, free = table[(table["stage"] == 1) & (table["time_ps"] > 1)], table[table["stage"] == 2]
    assert np.polyfit(ramp["time_ps"], ramp["temperature_K"], 1)[0] == pytest.approx(-100, rel=0.2)
    assert ramp["pressure_GPa"].mean() == pytest.approx(3, abs=0.15)
    assert np.ptp(free["total_energy_eV"]) < 0.02 * free["kinetic_energy_eV"].mean()
    assert np.ptp(free["volume_A3"]) == 0


def test_a_crystal_that_is_not_cubic_may_change_its_shape(pygnep):
    atoms = bulk("Cu", a=3.6, cubic=True)
    atoms.set_cell(atoms.cell * [1, 1, 1.02], scale_atoms=True)
    write("crystal.xyz", atoms)
    pygnep(MD + "--atoms 100 --temperature 20 --pressure 0 --time 3")
    late = thermo()[-10:]
    assert (late["c_A"] / late["a_A"]).mean() == pytest.approx(1, abs=0.004)


def test_a_slab_is_not_repeated_across_its_vacuum(pygnep):
    slab = fcc111("Cu", (1, 1, 3), vacuum=5, periodic=True)
    write("crystal.xyz", slab, write_info=False)
    pygnep(MD + "--atoms 400 --temperature 300 --time 0.01")
    final = read("run/final.xyz")
    assert len(final) >= 400 and final.pbc.all() and final.cell[2, 2] == pytest.approx(slab.cell[2, 2])


def test_positions_stay_unwrapped_through_stops(pygnep):
    command = MD + "--atoms 32 --temperature 600 --frame-interval 100 --resume --time "
    pygnep(command + "0.5 --max-seconds 0", status=6)
    assert result()["status"] == "walltime"
    pygnep(command + "0.5")
    assert "Going on from step 250" in pygnep(command + "1")
    positions = np.array([atoms.positions for atoms in read("run/trajectory.xyz", ":")])
    assert positions.min() < -0.05 and np.abs(np.diff(positions, axis=0)).max() < 1.5
    assert steps() == thermo()["step"].tolist() == list(range(0, 501, 50))


def test_an_interrupted_run_goes_on_from_its_checkpoint(pygnep, monkeypatch):
    command, append = MD + "--atoms 32 --temperature 300 --ensemble nve --time 2", outputs.append
    pygnep(command)
    whole = thermo()

    def append_until_600(path, text):
        append(path, text[: 40 if text.startswith("600,") else None])
        if text.startswith("600,"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(md, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
        patch.setattr(outputs, "append", append_until_600)
        assert "previous_1" in pygnep(command, status=1)
    assert "Going on from step 550" in pygnep(command + " --resume")
    assert steps() == list(range(0, 1001, 200)) and result()["extrapolation"]["frames"] == 6
    np.testing.assert_allclose(thermo()["kinetic_energy_eV"], whole["kinetic_energy_eV"], rtol=0.01)
    assert len(read("run/previous_1/trajectory.xyz", ":")) == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--temperature 400 --time 0.1", "was NVT for 0.1 ps at 300 K"),
        ("--temperature 300 --time 0.05", "was NVT for 0.1 ps"),
        ("--temperature 300 --time 0.1 --atoms 8", "another potential, structure, size or seed"),
        ("--temperature 300 --time 4", "Add --frame-interval 20"),
    ],
)
def test_another_run_is_not_resumed(pygnep, change, message):
    pygnep(MD + "--temperature 300 --time 0.1")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert message in pygnep(f"{MD} {change} --resume", status=2)
    assert before == {path: path.read_bytes() for path in Path("run").iterdir()}


@pytest.mark.parametrize(("name", "message"), [("checkpoint.npz", "no checkpoint of MD"), ("thermo.csv", "cut short")])
def test_damaged_files_are_not_resumed(pygnep, name, message):
    pygnep(MD + "--temperature 300 --time 0.1")
    os.truncate(f"run/{name}", 50)
    assert message in pygnep(MD + "--temperature 300 --time 0.1 --resume", status=2)


def test_two_runs_do_not_share_a_folder(pygnep):
    Path("run").mkdir()
    descriptor = os.open("run", os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert "Another run" in pygnep(MD + "--temperature 300 --time 0.1", status=2)
    os.close(descriptor)


def test_a_blow_up_keeps_what_came_before(pygnep):
    assert "blew up in step" in pygnep(MD + "--atoms 32 --temperature 900 --time 50 --time-step 60", status=5)
    assert result()["status"] == "diverged" and steps()[0] == 0
    assert len(read("run/doubtful.xyz")) == 32 and not Path("run/final.xyz").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--temperature 300,5 --time 1", "neither a temperature"),
        ("--temperature nan --time 1", "neither a temperature"),
        ("--temperature 300 --time nan", "--time is nan"),
        ("--temperature 300 --time 0.0001", "--time is 0.1 fs"),
        ("--temperature 300 --time 1 --pressure inf", "finite"),
        ("--temperature 1 --temperature 2 --temperature 3 --time 1 --time 2", "3 stages, but 2 of --time"),
        ("--temperature 300:600 --time 1 --ensemble nve", "needs a thermostat"),
        ("--temperature 300 --time 1 --ensemble nvt --pressure 1", "are for NPT"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(pygnep, options, message):
    assert message in pygnep(MD + options, status=2)
    assert not Path("run").exists()


@pytest.mark.parametrize(("atoms", "message"), [(bulk("Al"), "potential is for Cu"), (bulk("Cu"), "Give --atoms")])
def test_an_unsuitable_structure_is_refused(pygnep, atoms, message):
    write("crystal.xyz", atoms)
    assert message in pygnep(MD + "--temperature 300 --time 1", status=2)


def test_the_inputs_for_gpumd_hold_the_same_stages(pygnep):
    pygnep(MD + "--atoms 500 --pressure 2 --temperature 900 --temperature 900:300 --time 4 --inputs-for gpumd")
    lines = Path("run/run.in").read_text().splitlines()
    assert lines[0] == "potential nep.txt" and lines.count("run 2000") == 2
    assert "ensemble npt_scr 900 300 100 2 50 200" in lines
    assert lines.count("dump_xyz -1 0 200 dump.xyz force unwrapped_position") == 2
    atoms = read("run/model.xyz")
    energies = [CPUNEP(path).get_potential_energy(atoms) for path in ("run/nep.txt", "nep.txt")]
    assert len(atoms) == 500 and energies[0] == pytest.approx(energies[1])
