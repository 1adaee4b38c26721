"""Reference MD of a Job: its ensembles, ramps and wall times, with EMT and with real CP2K."""

import json

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.bussi import Bussi

from aiida_gnep.labelling.engine import engine_inputs
from aiida_gnep.labelling.references import md_identity, md_inputs, reference_md
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.workflows.label_md import ReferenceMdWorkChain
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation.ase_md import run_md, trajectory_of
from pygnep.simulation.job import Job, Run, Stage
from pygnep.simulation.reference import MdSettings, nvt_job, timed_job
from tests.aiida_gnep.labelling.support import cp2k_inputs, jobs_of
from tests.aiida_gnep.labelling.test_cp2k_runs import ROUGH, SKEWED

COPPER = Frame.from_atoms(bulk("Cu", a=3.59, cubic=True))
NVT = {"kind": "nvt", "temperature": 300, "steps": 4, "dump_every": 2}


def job_of(*stages, **run):
    return Job(runs=(Run(name="reference", stages=tuple(Stage(**stage) for stage in stages), **run),))


def inputs_for(code, engine, frame, job, overrides=None):
    labelling = engine_inputs(code, engine, "fast", overrides, None, None)
    return md_inputs(labelling, orm.StructureData(ase=frame.to_atoms()), job)


def test_nvt_is_that_of_ase_with_velocities_from_the_canonical_ensemble():
    atoms, rng = COPPER.to_atoms(), np.random.default_rng(5)
    atoms.calc, masses = EMT(), atoms.get_masses()[:, None]
    momenta = rng.normal(size=(4, 3)) * np.sqrt(masses * units.kB * 900)
    atoms.set_momenta(momenta - momenta.mean(axis=0))
    Bussi(atoms, 2 * units.fs, 900, 100 * units.fs, rng=rng).run(40)
    job = timed_job(nvt_job(900, 5), MdSettings(steps=44, equilibration=15), COPPER)
    frames = trajectory_of(run_md(job, COPPER, EMT()), job, COPPER)
    assert [frame.info["time_fs"] for frame in frames] == ["40", "60", "80"]
    np.testing.assert_allclose(frames[-1].positions, atoms.positions, atol=1e-12)


@pytest.mark.parametrize(
    ("engine", "job", "message"),
    [
        ("ase", job_of({"kind": "relax"}, NVT), "nve, nvt or npt"),
        ("ase", job_of(NVT | {"dump_every": 0}), "no frame"),
        ("ase", job_of(NVT | {"rdf_every": 1}), "positions and cells only"),
        ("ase", job_of(NVT).model_copy(update={"d3": {"functional": "pbe"}}), "no d3"),
        ("cp2k", job_of(NVT | {"kind": "npt", "cell": "axes"}), "axes alone"),
        ("vasp", job_of(NVT), "give a trajectory"),
    ],
)
def test_what_an_engine_cannot_run_is_refused_first(engine, job, message):
    with pytest.raises(InputError, match=message):
        reference_md(resolve_settings(engine).model_dump(), COPPER, job)


def test_a_temperature_is_the_same_md_as_its_job(pygnep_code):
    by_job = inputs_for(pygnep_code, "ase", COPPER, nvt_job(300, 2))
    by_ports = {name: by_job[name] for name in by_job if name != "job"} | {"seed": orm.Int(2)}
    assert md_identity(by_job) == md_identity(by_ports | {"temperature": orm.Float(300)})
    assert md_identity(by_job) != md_identity(by_ports | {"temperature": orm.Float(400)})


def test_npt_with_a_calculator_goes_on_after_a_wall_time(pygnep_code, script_code, tmp_path):
    # The first job's clock passes its limit at the 30th force call.
    (tmp_path / "clocked.py").write_text(
        "import os, time\nfrom ase.calculators.emt import EMT\n\n"
        "class Clocked(EMT):\n    calls = 0\n    def calculate(self, *arguments, **keywords):\n"
        "        self.calls += 1\n        if self.calls == 30 and not os.path.exists('md_state.npz'):\n"
        "            time.monotonic = lambda: 1e99\n        super().calculate(*arguments, **keywords)\n"
    )
    code = script_code(f'PYTHONPATH={tmp_path} {pygnep_code.filepath_executable} "$@" --max-seconds 1e9')
    npt = {"kind": "npt", "temperature": 10, "pressure": 10, "modulus": 170, "barostat_steps": 10, "steps": 80}
    job = job_of(NVT | {"temperature": 50, "final_temperature": 10, "dump_every": 0}, npt | {"dump_every": 10})
    node = run_get_node(
        ReferenceMdWorkChain, inputs_for(code, "ase", COPPER, job, {"calculator": "clocked:Clocked"})
    ).node
    first, second = jobs_of(node)
    assert (first.exit_status, second.inputs.previous.pk) == (430, first.outputs.state.pk)
    assert json.loads(second.base.repository.get_object_content("md.json"))["runs"][0]["stages"][1]["time_step"] == 1
    frames = node.outputs.trajectory.get_frames()
    assert [frame.info["time_fs"] for frame in frames] == [str(time) for time in range(14, 85, 10)]
    last = frames[-1].to_atoms()
    assert -EMT().get_stress(last)[:3].mean() / units.GPa == pytest.approx(10, abs=1)


def test_cp2k_takes_a_ramp_as_a_staircase(pygnep_code):
    job = job_of(NVT | {"kind": "npt", "pressure": 2, "temperature": 100, "final_temperature": 1100, "steps": 200})
    inputs = cp2k_inputs(pygnep_code, COPPER)
    reference_md(resolve_settings("cp2k").model_dump(), COPPER, job).prepare(inputs, None)
    section = inputs["parameters"]["MOTION"]["MD"]
    assert (section["STEPS"], section["TEMPERATURE"]) == (20, 150)
    assert (section["ENSEMBLE"], section["BAROSTAT"]["PRESSURE"]) == ("NPT_I", 20000)


def test_cp2k_goes_from_nvt_to_npt_and_on_after_an_interruption(cp2k_code, script_code):
    # The first NPT job runs two of its three steps and loses its footer, as if the scheduler had killed it.
    cp2k = f'{cp2k_code.filepath_executable} "$@"'
    interrupted = f"sed -i 's/STEPS 3/STEPS 2/' aiida.inp; {cp2k} | grep -v 'PROGRAM STOPPED IN'"
    code = script_code(f"if grep -q 'STEPS 3' aiida.inp; then {interrupted}; else {cp2k}; fi")
    nvt = {"kind": "nvt", "temperature": 300, "steps": 1, "dump_every": 1, "time_step": 0.5}
    npt = nvt | {"kind": "npt", "steps": 3, "pressure": 300, "barostat_steps": 1000, "cell": "full"}
    node = run_get_node(ReferenceMdWorkChain, inputs_for(code, "cp2k", SKEWED, job_of(nvt, npt), ROUGH)).node
    assert node.is_finished_ok, node.exit_message
    frames, jobs = node.outputs.trajectory.get_frames(), jobs_of(node)
    assert [frame.info["calculation"] for frame in frames] == [jobs[index].uuid for index in (0, 1, 1, 2)]
    assert [frame.info["time_fs"] for frame in frames] == ["0.5", "1", "1.5", "2"]
    # A constant excess of pressure accelerates the strain evenly, unless the restart loses the barostat's speed.
    before, across = np.diff(np.log([frame.volume for frame in frames]), 2)
    assert before < 0 and across == pytest.approx(before, rel=0.05)
    # The last frame is CP2K's own, but for its orientation and the order of its atoms.
    own, last = jobs[-1].outputs.output_structure.get_ase(), frames[-1].to_atoms()[[0, 2, 1]]
    np.testing.assert_allclose(last.get_all_distances(mic=True), own.get_all_distances(mic=True), atol=1e-6)
    np.testing.assert_allclose(last.cell.lengths(), own.cell.lengths(), atol=1e-6)
    deformation = np.linalg.solve(SKEWED.cell, frames[-1].cell)
    assert 1e-8 < np.abs(deformation - deformation[0, 0] * np.eye(3)).max() < 1e-2
