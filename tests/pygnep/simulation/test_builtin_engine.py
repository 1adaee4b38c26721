import json
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from click.testing import CliRunner

from pygnep import NEPCalculator
from pygnep.cli import main
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import format_nep
from pygnep.frames import Frame
from pygnep.simulation import builtin
from pygnep.simulation.health import check_job
from pygnep.simulation.job import Job, Run, Stage
from pygnep.simulation.pair_distribution import block_rdfs
from pygnep.simulation.results import TABLES, read_results
from pygnep.structures.cells import scaled
from pygnep.validation.eos import fit_eos
from tests.builders import label_with, random_frame, random_model
from tests.pygnep.simulation.support import alloy, emt_eos, one_run, simulate


class Scripted(Calculator):
    """An ideal gas, unless ``forces`` gives the forces for each call."""

    implemented_properties = ("energy", "energies", "forces", "stress")

    def __init__(self, forces=lambda call, atoms: 0.0):
        super().__init__()
        self.forces, self.calls = forces, count()

    def check_state(self, atoms, tol=0):
        return [] if self.atoms is not None and np.array_equal(self.atoms.positions, atoms.positions) else ["positions"]

    def calculate(self, atoms=None, properties=None, system_changes=None):
        self.atoms = SimpleNamespace(positions=atoms.positions.copy())
        forces = np.zeros((len(atoms), 3)) + self.forces(next(self.calls), atoms)
        self.results = {"energy": 0.0, "energies": np.zeros(len(atoms)), "forces": forces, "stress": np.zeros(6)}


def gas(*stages):
    return Job(runs=[Run(name="run", stages=stages)], collapse_fraction=0)


def test_a_single_point_has_the_signs_and_units_of_a_label():
    frame = random_frame(("Cu", "Au"), seed=1)
    result, expected = simulate(one_run(Stage(kind="point")), frame, EMT()), label_with(EMT(), frame.to_atoms())
    assert result.points["energy"][0] == pytest.approx(expected.energy)
    assert result.points["atom_energies"].sum() == pytest.approx(expected.energy)
    np.testing.assert_allclose(result.points["forces"][0], expected.forces)
    squeezed, stretched = (label_with(EMT(), scaled(frame, ratio).to_atoms()).energy for ratio in (0.9999, 1.0001))
    pressure = (squeezed - stretched) / (0.0002 * frame.volume)
    assert np.trace(result.points["virial"][0]) / 3 / frame.volume == pytest.approx(pressure, rel=1e-4)
    assert result.thermo["pressure"][0, :3].mean() == pytest.approx(pressure / units.GPa, rel=1e-3)


def test_a_relaxed_cell_is_at_the_minimum_of_the_eos():
    frame = alloy((1, 1, 1))
    result = simulate(one_run(Stage(kind="relax", cell="volume")), frame, EMT())
    points = emt_eos(frame, np.linspace(0.94, 1.04, 7))
    fit = fit_eos(np.array([each.volume for each in points]), np.array([each.energy for each in points]))
    assert result.structures("points")[0].volume == pytest.approx(fit.v0, rel=1e-3) and not result.notices
    unfinished = simulate(one_run(Stage(kind="relax", cell="full", steps=2)), frame, EMT())
    assert "did not converge in 2 steps" in unfinished.notices[0]


def test_nve_conserves_energy(emt_potential):
    stage = Stage(kind="nve", steps=200, time_step=2, temperature=1000, thermo_every=10)
    thermo = simulate(one_run(stage), alloy(), NEPCalculator(emt_potential)).thermo
    assert np.ptp(thermo["kinetic_energy"] + thermo["potential_energy"]) < 0.005 * np.ptp(thermo["kinetic_energy"])


def test_nvt_is_canonical_and_follows_a_ramp():
    settings = {"kind": "nvt", "thermostat_steps": 2, "thermo_every": 5}
    stages = (
        Stage(steps=3000, temperature=800, **settings),
        Stage(steps=500, temperature=800, final_temperature=200, **settings),
    )
    thermo = simulate(gas(*stages), alloy(), Scripted()).thermo
    held, ramped = thermo["temperature"][:600], thermo["temperature"][600:]
    assert held.mean() == pytest.approx(800, rel=0.02)
    assert held.std() == pytest.approx(800 * np.sqrt(2 / 96), rel=0.1)
    assert (ramped / np.linspace(794, 200, 100)).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("cell", ["volume", "axes", "full"])
def test_npt_gives_the_volume_of_an_ideal_gas_and_its_fluctuations(cell):
    frame = alloy()
    pressure = 32 * units.kB * 500 / frame.volume / units.GPa
    stage = Stage(
        kind="npt",
        steps=2500 if cell == "volume" else 400,
        temperature=500,
        thermostat_steps=2,
        pressure=pressure,
        modulus=pressure,
        barostat_steps=8,
        cell=cell,
        thermo_every=2,
    )
    cells = simulate(gas(stage), scaled(frame, 1.5), Scripted()).thermo["cell"][20:]
    volumes = np.linalg.det(cells) / frame.volume
    if cell == "volume":
        assert volumes.mean() == pytest.approx(33 / 32, rel=0.04)
        assert volumes.std() == pytest.approx(np.sqrt(33) / 32, rel=0.15)
    else:
        assert volumes.mean() == pytest.approx(33 / 32, rel=0.12)
    assert (np.ptp(np.diag(cells[-1])) > 1e-6) == (cell != "volume")
    assert (abs(cells[-1, 0, 1]) > 1e-6) == (cell == "full")


def test_the_seed_decides_the_trajectory():
    stage = Stage(kind="nvt", steps=5, temperature=500, dump_every=5)
    first, again, other = (simulate(one_run(stage, seed=seed), alloy(), Scripted()).frames for seed in (1, 1, 2))
    assert np.array_equal(first["positions"], again["positions"])
    assert not np.allclose(first["positions"], other["positions"])


def test_deviation_and_rdf_are_recorded_on_the_way():
    outputs = {"dump_every": 2, "rdf_every": 2, "deviation_every": 2, "deviation_threshold": 0.25}
    pushed = Scripted(lambda call, atoms: np.outer(np.arange(32) == 7, [0.12, 0.16, 0]) * call)
    result = simulate(one_run(Stage(kind="nve", steps=10, temperature=300, **outputs)), alloy(), Scripted(), pushed)
    np.testing.assert_allclose(result.deviation["largest"], [0, 0.1, 0.2, 0.3, 0.4])
    assert result.uncertain["step"].tolist() == [8, 10] and result.uncertain["per_atom"][0].nonzero()[0].tolist() == [7]
    np.testing.assert_allclose(result.rdf["g"], block_rdfs(result.structures(), 6, 120, 1))


def attraction(call, atoms):
    forces = np.zeros((len(atoms), 3))
    forces[0] = atoms.positions[1] - atoms.positions[0]
    return forces * (call > 20)


@pytest.mark.parametrize(
    ("status", "forces"),
    [
        ("nan", lambda call, atoms: np.nan if call > 20 else 0.0),
        ("runaway", lambda call, atoms: 1e3 if call > 20 else 0.0),
        ("collapsed", attraction),
    ],
)
def test_an_unstable_run_keeps_its_sound_frames_and_the_next_run_goes_on(status, forces):
    stage = Stage(kind="nvt", steps=400, temperature=300, thermostat_steps=5, time_step=4, dump_every=3)
    runs = [Run(name="bad", stages=[stage]), Run(name="good", potential=1, stages=[Stage(kind="point")])]
    results = dict(builtin.run_job(Job(runs=runs), [alloy()], [Scripted(forces), Scripted()]))
    assert [result.status for result in results.values()] == [status, "finished"]
    kept = results["bad"].structures()
    assert len(kept) >= 6 and "ps in" in results["bad"].message
    assert min(frame.to_atoms().get_distance(0, 1, mic=True) for frame in kept) > 1.34


def test_a_continued_run_is_the_uninterrupted_one(emt_potential, monkeypatch):
    stage = Stage(kind="nve", steps=30, temperature=900, thermo_every=4, dump_every=7)
    job, calculator = one_run(Stage(kind="point"), stage, stage), NEPCalculator(emt_potential, precision="float64")
    whole, result, pieces = simulate(job, alloy(), calculator), None, 0
    while not result or result.status == "walltime":
        monkeypatch.setattr(builtin, "time", SimpleNamespace(monotonic=count().__next__))
        result, pieces = simulate(job, alloy(), calculator, earlier={"run": result}, deadline=5), pieces + 1
    assert pieces > 3
    for name in TABLES:
        for column, values in getattr(whole, name).items():
            np.testing.assert_allclose(getattr(result, name)[column], values, atol=1e-8)


def test_d3_adds_the_dispersion_energy():
    from dftd3.interface import DispersionModel, RationalDampingParam

    frame = alloy((1, 1, 1))
    job = Job(runs=[Run(name="run", stages=[Stage(kind="point")])], d3={"cutoff": 12, "coordination_cutoff": 6})
    model = DispersionModel(frame.numbers, frame.positions / units.Bohr, frame.cell / units.Bohr, frame.pbc)
    model.set_realspace_cutoff(12 / units.Bohr, 1.0, 6 / units.Bohr)
    expected = model.get_dispersion(RationalDampingParam(method="pbe"), grad=False)["energy"] * units.Hartree
    points = simulate(job, frame, Scripted()).points
    assert expected < -1 and points["energy"][0] == pytest.approx(expected) and np.trace(points["virial"][0]) < 0


NVT = {"kind": "nvt", "temperature": 300}


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"stages": [{**NVT, "temprature": 3}]}, "runs.0.stages.0.temprature'. Did you mean 'temperature'"),
        ({"stages": [{"kind": "nvt"}]}, "needs a temperature"),
        ({"stages": [{"kind": "nve"}]}, "initial velocities"),
        ({"stages": [{**NVT, "pressure": 1}]}, "only an npt stage"),
        ({"stages": [{**NVT, "steps": 5, "dump_every": 10}]}, "nothing would be recorded"),
        ({"stages": [{**NVT, "time_step": float("nan")}]}, "finite"),
        ({"stages": [{**NVT, "deviation_every": 10}]}, "needs a committee"),
        ({"stages": [NVT], "structure": 3}, "no structure 3"),
        ({"stages": [NVT], "structure": 1}, "apart at the start"),
        ({"stages": [{**NVT, "kind": "npt"}], "structure": 2}, "periodic in all three"),
    ],
)
def test_a_bad_job_is_refused(run, message):
    frames = [alloy(), scaled(alloy(), 0.1), replace(alloy(), pbc=np.array([True, True, False]))]
    with pytest.raises(InputError, match=message):
        check_job(Job.parse({"runs": [{"name": "a", **run}]}, "job.json"), frames, [["Cu", "Au"]])


def test_the_command_stops_resumes_and_reports_bad_input(tmp_path):
    def command(*options):
        outcome = CliRunner().invoke(main, ["simulate", str(tmp_path), *options])
        return outcome.exit_code, json.loads((tmp_path / "result.json").read_text())

    (tmp_path / "nep.txt").write_text(format_nep(random_model(("Cu", "Au"), seed=1)))
    write_extxyz(tmp_path / "structures.xyz", [alloy()])
    (tmp_path / "job.json").write_text('{"runs": [\n{"name": a}]}')
    status, report = command()
    assert status == 2 and "job.json, line 2" in report["message"]
    (tmp_path / "job.json").write_text(json.dumps({"runs": [{"name": "a", "stages": [{**NVT, "steps": 3}]}]}))
    assert command("--resume")[1]["status"] == "input"
    status, report = command("--max-seconds", "0")
    assert (status, report["status"]) == (6, "walltime")
    assert command("--resume")[0] == 0 and read_results(tmp_path / "results.npz")["a"].done == (0, 3)


def test_a_stage_without_a_time_step_gets_a_shorter_one_for_hydrogen():
    job = one_run(Stage(kind="nve", temperature=300), Stage(kind="nve", time_step=1))
    for frame, expected in ((Frame.from_atoms(Atoms("CH")), [0.5, 1]), (alloy(), [1, 1])):
        assert [stage.time_step for stage in job.for_structures([frame]).runs[0].stages] == expected


def test_the_finished_runs_of_a_job_that_runs_out_of_memory_are_saved(tmp_path, emt_potential, monkeypatch):
    runs = [
        Run(name="first", stages=[Stage(kind="point")]),
        Run(name="second", stages=[Stage(kind="nve", temperature=9)]),
    ]
    (tmp_path / "job.json").write_text(json.dumps(Job(runs=runs).as_dict()))
    (tmp_path / "nep.txt").write_text(emt_potential.read_text())
    write_extxyz(tmp_path / "structures.xyz", [alloy()])
    monkeypatch.setattr(builtin, "Segment", lambda *_: bytes(2**60))
    assert CliRunner().invoke(main, ["simulate", str(tmp_path), "--threads", "1"]).exit_code == 4
    assert list(read_results(tmp_path / "results.npz")) == ["first"]
