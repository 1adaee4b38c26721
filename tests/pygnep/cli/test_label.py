"""``pygnep label`` and the functions behind it."""

import json
import sys
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from click.testing import CliRunner

from pygnep.cli import main
from pygnep.errors import DivergedError, LabelError
from pygnep.frames import Frame
from pygnep.simulation.ase_md import run_md, trajectory_of
from pygnep.simulation.job import default_time_step
from pygnep.simulation.labelling import label_frame
from pygnep.simulation.reference import MdSettings, nvt_job, parse_md, timed_job
from tests.builders import FRAGILE_CALCULATOR


class Springs(Calculator):
    """Atoms tied to the origin, with a smeared energy that differs from the force-consistent one."""

    implemented_properties = ("energy", "free_energy", "forces")

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms)
        energy = 0.5 * np.sum(atoms.positions**2)
        self.results = {"energy": energy + 1, "free_energy": energy, "forces": -atoms.positions}


@pytest.fixture
def label(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(images, *arguments, **files):
        ase.io.write("in.xyz", images)
        for name, text in files.items():
            (tmp_path / f"{name}.json").write_text(text)
        return CliRunner().invoke(main, ["label", "in.xyz", "-o", "out.xyz", "--result", "result.json", *arguments])

    return run


def test_ase_reads_the_labels_of_a_named_calculator_with_parameters(label):
    dimer = Atoms("Ar2", [(0, 0, 0), (0, 0, 2 ** (1 / 6) * 3)])
    settings = '{"sigma": 3, "epsilon": 0.5, "rc": 300}'
    assert label(dimer, "--calculator", "LJ", "--parameters", "lj.json", lj=settings).exit_code == 0
    assert ase.io.read("out.xyz").get_potential_energy() == pytest.approx(-0.5)


def test_the_virial_is_the_strain_derivative_of_the_energy():
    atoms = bulk("Cu", a=3.5).repeat((2, 1, 1))
    atoms.rattle(0.1)
    frame, strain = Frame.from_atoms(atoms), 1e-5 * np.array([[0.3, 1.0, -0.7], [1.0, -0.5, 0.2], [-0.7, 0.2, 0.8]])
    forward, backward = (
        label_frame(replace(frame, positions=frame.positions @ step, cell=frame.cell @ step), EMT()).energy
        for step in (np.eye(3) + strain, np.eye(3) - strain)
    )
    assert np.sum(label_frame(frame, EMT()).virial * strain) == pytest.approx((backward - forward) / 2, rel=1e-6)


def test_the_energy_is_force_consistent_and_old_labels_go():
    frame = replace(Frame.from_atoms(Atoms("H", [(2, 0, 0)], cell=[5, 5, 5], pbc=True)), virial=np.eye(3))
    labelled = label_frame(frame, Springs())
    assert (labelled.energy, labelled.virial) == (2, None)


def test_a_label_that_is_not_a_number_is_refused():
    with pytest.raises(LabelError, match="NaN"):
        label_frame(Frame.from_atoms(Atoms("H", [(np.nan, 0, 0)])), Springs())


def test_a_failing_frame_stops_the_command_unless_it_may_keep_going(label, tmp_path):
    images = [bulk("Cu"), bulk("Si"), bulk("Au")]
    stopped = label(images)
    assert stopped.exit_code == 1
    assert "frame 2" in stopped.output
    assert not (tmp_path / "out.xyz").exists()

    assert label(images, "--keep-going").exit_code == 0
    assert [str(atoms.symbols) for atoms in ase.io.read("out.xyz", ":")] == ["Cu", "Au"]
    assert [failure["index"] for failure in json.loads((tmp_path / "result.json").read_text())["failed"]] == [1]


@pytest.mark.parametrize(
    ("arguments", "text", "status", "message"),
    [
        (["--calculator", "emtt"], "", "input", "Did you mean 'emt'"),
        (["--calculator", "builtins:dict"], "", "input", "not an ASE calculator"),
        (["--calculator", "absent_module:Class"], "", "input", "cannot be loaded"),
        (["--calculator", "nep.txt"], "", "input", "nep.txt"),
        (["--calculator", "lj", "--parameters", "a.json"], '{"sigam": 1}', "input", "Did you mean 'sigma'"),
        (["--parameters", "a.json"], "{\nsigma: 1}", "input", "a.json, line 2"),
        (["--md", "a.json"], '{"temprature": 300}', "input", "Did you mean 'temperature'"),
        (["--md", "a.json"], '{"temperature": 300, "steps": 5}', "input", "leave no frame"),
        (["--md", "a.json", "--max-seconds", "0"], '{"temperature": 300}', "walltime", "time limit"),
        (["--keep-going", "--max-seconds", "0"], "", "walltime", "time limit"),
    ],
)
def test_failures_name_their_cause(label, tmp_path, arguments, text, status, message):
    result = label(bulk("Cu", cubic=True), *arguments, a=text)
    assert message in result.output
    assert json.loads((tmp_path / "result.json").read_text())["status"] == status


def trajectory(start, calculator, **md):
    job = timed_job(*parse_md(md, "md"), start)
    return trajectory_of(run_md(job, start, calculator), job, start)


def test_md_samples_the_canonical_ensemble():
    start = Frame.from_atoms(Atoms("H200", np.random.default_rng(0).normal(0, 0.1, (200, 3))))
    frames = trajectory(start, Springs(), temperature=500, steps=700, equilibration=200, interval=5, thermostat_time=20)
    # Equipartition: with a spring constant of 1 eV/A^2, the mean square of a coordinate is kT.
    assert np.mean([frame.positions**2 for frame in frames]) == pytest.approx(units.kB * 500, rel=0.05)
    assert [frames[0].info["time_fs"], frames[-1].info["time_fs"], len(frames)] == ["410", "1400", 100]


def test_md_follows_its_seed():
    def last(seed):
        start = Frame.from_atoms(Atoms("H2", [(0, 0, 0), (1, 0, 0)]))
        return trajectory(start, Springs(), temperature=500, steps=3, equilibration=0, interval=3, seed=seed)[
            -1
        ].positions

    assert np.array_equal(last(1), last(1))
    assert not np.allclose(last(1), last(0))


def test_runaway_md_is_an_error():
    with pytest.raises(DivergedError, match="Shorten the timestep"):
        trajectory(Frame.from_atoms(Atoms("H2", [(0, 0, 0), (90, 0, 0)])), Springs(), temperature=1)


@pytest.mark.parametrize(("symbols", "timestep"), [("CH", 0.5), ("CO", 1.0), ("SbTe", 2.0)])
def test_light_atoms_get_shorter_steps_for_the_same_time(symbols, timestep):
    start = Frame.from_atoms(Atoms(symbols, [(0, 0, 0), (1.5, 0, 0)]))
    (run,) = timed_job(nvt_job(300), MdSettings(), start).runs
    assert {stage.time_step for stage in run.stages} == {timestep} == {default_time_step(start)}
    assert [run.time_at(*when) for when in run.schedule("dump")] == list(range(2020, 8001, 20))
    (run,) = timed_job(nvt_job(300), MdSettings(timestep=3), start).runs
    assert [(stage.steps, stage.time_step) for stage in run.stages] == [(1000, 3), (3000, 3)]


def test_a_stiff_bond_of_hydrogen_has_its_thermal_width():
    """At the stiffness of O-H, Verlet's steps of 2 fs would make the variance 1.9 times as large."""

    class Stiff(Springs):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results = {name: 48 * value for name, value in self.results.items()}

    start = Frame.from_atoms(Atoms("H300", np.random.default_rng(0).normal(0, 0.03, (300, 3))))
    frames = trajectory(start, Stiff(), temperature=500, steps=300, equilibration=100, thermostat_time=20)
    assert np.mean([frame.positions**2 for frame in frames]) == pytest.approx(units.kB * 500 / 48, rel=0.1)


def test_md_in_which_atoms_collapse_gives_no_trajectory():
    start = Frame.from_atoms(Atoms("Au2", [(-1, 0, 0), (1, 0, 0)], cell=[9, 9, 9], pbc=True))
    with pytest.raises(DivergedError, match="blew up: atoms Au 1 and Au 2 are only"):
        trajectory(start, Springs(), temperature=1000, steps=100, equilibration=0)


@pytest.fixture
def fragile(label, tmp_path, monkeypatch):
    """Labels five frames with a calculator of its own files. Returns the result and the volumes that it computed."""
    (tmp_path / "fragile.py").write_text(FRAGILE_CALCULATOR)
    for name in ("scale.txt", "offset.txt"):
        (tmp_path / name).write_text("1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(death, *arguments):
        (tmp_path / "ledger").write_text("")
        monkeypatch.setenv("DEATH", death)
        images = [bulk("Cu", a=3.5 + index / 10).repeat((1, 1, 3 if index == 3 else 2)) for index in range(5)]
        options = ["--calculator", "fragile:Fragile", "--parameters", "p.json", *arguments]
        return label(images, *options, p='{"model": "scale.txt"}'), (tmp_path / "ledger").read_text().split()

    return run


@pytest.mark.parametrize(
    ("death", "reason"),
    [
        ("os.abort()", "Aborted"),
        ("os.kill(os.getpid(), 11)", "Segmentation fault"),
        ("os.kill(os.getpid(), 9)", "SIGKILL"),
        ("sys.exit(0)", "exit status 0"),
        ("bytes(2**60)", "out of memory"),
    ],
)
def test_a_crash_costs_only_its_frame(fragile, tmp_path, death, reason):
    result, computed = fragile(death, "--keep-going")
    assert result.exit_code == 0
    assert len(computed) == len(set(computed)) == 4
    (failure,) = json.loads((tmp_path / "result.json").read_text())["failed"]
    assert failure["index"] == 3
    assert reason in failure["reason"]
    for atoms in ase.io.read("out.xyz", ":"):
        assert atoms.get_potential_energy() == pytest.approx(EMT().get_potential_energy(atoms.copy()) + 1)
    assert not list(tmp_path.glob("*unfinished*"))


def test_a_command_that_stopped_goes_on_from_its_finished_labels(fragile, tmp_path):
    stopped, _ = fragile("os.abort()")
    assert "frame 4" in stopped.output
    assert "3 finished labels are in out.xyz.unfinished.xyz" in stopped.output
    assert len(ase.io.read("out.xyz.unfinished.xyz", ":")) == 3
    with (tmp_path / "out.xyz.unfinished.xyz").open("a") as journal:
        journal.write('2\nLattice="1.5 0')

    result, computed = fragile("")
    assert result.exit_code == 0
    assert len(computed) == 3, "two new frames, and one to see that the calculator is the same"
    assert len(ase.io.read("out.xyz", ":")) == 5


@pytest.mark.parametrize("changed", ["scale.txt", "offset.txt", "fragile.py", "SHIFT"])
def test_finished_labels_are_not_taken_over_by_another_calculator(fragile, tmp_path, monkeypatch, changed):
    """A parameter names the first file, and the calculator opens the second itself. Its environment is not watched."""
    fragile("os.abort()")
    if changed == "SHIFT":
        monkeypatch.setenv("SHIFT", "0.01")
    else:
        with (tmp_path / changed).open("a") as file:
            file.write("\n")
    assert len(set(fragile("")[1])) == 5
    assert json.loads((tmp_path / "result.json").read_text())["reused"] == []
