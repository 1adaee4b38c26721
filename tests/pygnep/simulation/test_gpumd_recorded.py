"""Runs of GPUMD's own source, replayed through the parser and set beside the inputs that we write."""

import io
import shutil
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from aiida import orm
from ase import units

from aiida_gnep.calculations.simulate import load_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from pygnep import NEPCalculator
from pygnep.backends.predict import virial_matrix
from pygnep.errors import InputError
from pygnep.extrapolation import force_deviation
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.simulation.gpumd import outputs as gpumd_outputs
from pygnep.simulation.gpumd.checks import check_for_gpumd
from pygnep.simulation.gpumd.comparison import Comparison, Kernels, Record
from pygnep.simulation.gpumd.inputs import Version, format_model, format_run
from pygnep.simulation.gpumd.job import GpumdJob
from pygnep.simulation.health import check_job
from pygnep.simulation.job import Stage
from pygnep.simulation.pair_distribution import block_rdfs, frame_rdf
from tests.pygnep.simulation import stand_in_gpumd
from tests.pygnep.simulation.support import one_run, simulate

PBTE = "gpumd/pbte_prediction/nep.txt"
COMMITTEE = [PBTE, "gpumd-runs/inputs/nep_perturbed1.txt", "gpumd-runs/inputs/nep_perturbed2.txt"]
POINT = one_run(Stage(kind="point"))
SUCCESS = "Finished running GPUMD.\n"


def md(kind, steps, time_step, temperature, **settings):
    return Stage(kind=kind, steps=steps, time_step=time_step, temperature=temperature, **settings)


MELT = one_run(
    md("nvt", 1000, 4, 1500, thermostat_steps=20, dump_every=500),
    md("nvt", 400, 4, 1200, thermostat_steps=20, dump_every=50, rdf_every=50),
    rdf_cutoff=7.5,
    rdf_bins=150,
)
ACTIVE = {"thermo_every": 20, "dump_every": 20, "deviation_every": 20, "deviation_threshold": 0.05}
NPT = {"thermostat_steps": 50, "modulus": 40, "barostat_steps": 200, "thermo_every": 10, "dump_every": 100}
# The job that each recorded run stands for, its potentials, and the exit status that it must get.
CASES = {
    "active": (one_run(md("nvt", 200, 2, 1200, thermostat_steps=50, **ACTIVE), record=["forces"]), COMMITTEE, 0),
    "active_none": (
        one_run(md("nve", 30, 2, 300, thermo_every=0, deviation_every=10, deviation_threshold=10)),
        COMMITTEE,
        0,
    ),
    "blowup": (one_run(md("nve", 100, 200, 1000, thermo_every=5, dump_every=50), record=["forces"]), [PBTE], 422),
    "dump_exyz": (POINT, [PBTE], 0),
    "fail_dump_syntax": (POINT, [PBTE], 201),
    "fail_element": (POINT, [PBTE], 200),
    "fail_keyword": (
        one_run(
            md("nve", 10, 1, 300, thermo_every=5), md("nve", 10, 1, None, thermo_every=0, extra_lines=["dump_termo 5"])
        ),
        [PBTE],
        200,
    ),
    "fail_no_potential": (POINT, [PBTE], 200),
    "fail_rdf_cutoff": (one_run(md("nve", 10, 1, 300, thermo_every=0, rdf_every=5), rdf_bins=100), [PBTE], 200),
    "melt_collapse": (MELT, [PBTE], 423),
    "melt_rdf": (MELT, ["gpumd-runs/inputs/nep_zbl.txt"], 0),
    "minimize_fire": (one_run(Stage(kind="relax", force_tolerance=1e-4)), [PBTE], 0),
    "minimize_fire_cell": (one_run(Stage(kind="relax", force_tolerance=1e-4, cell="volume")), [PBTE], 0),
    "nep5_single_point": (POINT, ["gpumd-runs/gnep/nep.txt"], 0),
    "npt_scr": (one_run(md("npt", 500, 2, 600, **NPT), record=["forces", "velocities"]), [PBTE], 0),
    "single_point": (POINT, [PBTE], 0),
}
ONLY_IN = {"dump_exyz": "v5.0", "melt_collapse": "dev"}
RUNS = [f"{version}/{case}" for version in ("dev", "v5.0") for case in CASES if ONLY_IN.get(case, version) == version]
ACCEPTED = [run for run in RUNS if "/fail_" not in run and "dump_exyz" not in run]
BOTH = pytest.mark.parametrize("version", ["dev", "v5.0"])


def read_frame(path):
    return Frame.from_atoms(ase.io.read(path))


@pytest.fixture(scope="module")
def replay(shared_data, parse_job):
    """Gives the result of the run and the parser's exit code."""
    done = {}

    def parse(run):
        version, case = run.split("/")
        job, potentials, _ = CASES[case]
        folder = shared_data / "gpumd-runs" / run
        files = {path.name: path.read_text() for path in folder.iterdir()}
        # We have one trajectory file for all stages, where these runs have one for each.
        if "melt.xyz" in files:
            files["dump.xyz"] = files.pop("melt.xyz") + files["dump.xyz"]
        if case == "fail_dump_syntax":
            version = {"dev": "5.0", "v5.0": "dev"}[version]
        first, *others = (PotentialData.from_file(shared_data / path) for path in potentials)
        inputs = {
            "job": orm.Dict(job.as_dict()),
            "structures": DatasetData.from_frames([read_frame(folder / "model.xyz")]),
            "potential": first,
            **{f"committee__m{index}": member for index, member in enumerate(others)},
        }
        retrieved = {"gpumd_version.txt": version} | {f"runs/0000/{name}": text for name, text in files.items()}
        outputs, exit_code = parse_job("gnep.gpumd", retrieved, inputs=inputs)
        assert "results" in outputs, exit_code
        return load_results(outputs["results"])["run"], exit_code

    return lambda run: done[run] if run in done else done.setdefault(run, parse(run))


def test_no_recorded_run_is_left_out(shared_data):
    folders = {f"{path.parts[-3]}/{path.parts[-2]}" for path in shared_data.glob("gpumd-runs/*/*/run.in")}
    assert folders == set(RUNS)


@pytest.mark.parametrize("run", RUNS)
def test_exit_code(replay, run):
    assert replay(run)[1].status == CASES[run.split("/")[1]][2], replay(run)[1]


def blocks(text):
    """For each ``run``: the state that it starts from, and its outputs. Spelling, order and file names do not count."""
    state, outputs, found = {"time_step": [1.0], "potentials": 0}, {}, []
    for keyword, *words in stand_in_gpumd.commands(text):
        values = [float(word) if word[-1].isdigit() else word for word in words if not word.endswith((".xyz", ".txt"))]
        if keyword == "potential":
            state["potentials"] += 1
        elif keyword == "run":
            found.append((dict(state, steps=values), outputs))
            state, outputs = {key: state[key] for key in ("time_step", "potentials")}, {}
        elif keyword in ("velocity", "time_step", "ensemble", "minimize"):
            state[keyword] = values
        else:
            # The flags of `active` only choose columns.
            outputs[keyword] = [values[0], len(values), values[-1]] if keyword == "active" else values
    return found


@pytest.mark.parametrize("run", ACCEPTED)
def test_our_input_is_equivalent_to_the_accepted_one(shared_data, run):
    version, case = run.split("/")
    job, potentials, _ = CASES[case]
    folder = shared_data / "gpumd-runs" / run
    frame = read_frame(folder / "model.xyz")
    script = format_run(job, job.runs[0], frame, potentials, ["Te", "Pb"], Version.parse(version))
    # Each of our evaluations is the accepted single point, less its thermo.out.
    point = blocks((folder.parent / "single_point/run.in").read_text())[0]
    paragraphs = script.split("\n\n")
    for state, outputs in (blocks(text)[0] for text in paragraphs if "check.xyz" in text):
        assert all(state[key] == point[0][key] for key in ("time_step", "ensemble", "steps"))
        assert outputs == {"dump_xyz": point[1]["dump_xyz"]}
    ours = blocks("\n".join(text for text in paragraphs if "check.xyz" not in text))
    for (state, outputs), (their_state, their_outputs) in zip(
        ours, blocks((folder / "run.in").read_text()), strict=True
    ):
        assert state == their_state
        # We always save a restart file, and dump more columns than some of these runs did.
        assert set(outputs) - set(their_outputs) <= {"dump_restart"}
        for keyword, values in their_outputs.items():
            assert (outputs[keyword][: len(values)] if keyword == "dump_xyz" else outputs[keyword]) == values

    written = ase.io.read(io.StringIO(format_model(frame)), format="extxyz")
    shifts = (written.positions - frame.positions) @ np.linalg.inv(frame.cell)
    assert np.allclose(shifts, shifts.round(), atol=1e-10) and np.allclose(written.cell, frame.cell)
    assert written.get_chemical_symbols() == frame.symbols and written.pbc.all()


@pytest.mark.parametrize("run", RUNS)
def test_the_stand_in_has_the_grammar_of_the_real_program(shared_data, run):
    version = stand_in_gpumd.version_number(run.split("/")[0].removeprefix("v"))
    folder = shared_data / "gpumd-runs" / run
    try:
        for keyword, *words in stand_in_gpumd.commands((folder / "run.in").read_text()):
            stand_in_gpumd.check_grammar(keyword, words, version)
        refusal = None
    except stand_in_gpumd.Refused as error:
        refusal = str(error)
    assert bool(refusal) == run.endswith(("fail_dump_syntax", "fail_keyword"))
    assert not refusal or refusal[:25] in (folder / "stderr.txt").read_text()


@pytest.mark.parametrize("run", [run for run in RUNS if run.endswith(("single_point", "dump_exyz"))])
def test_single_points_agree_between_the_engines(replay, shared_data, run):
    theirs = replay(run)[0]
    frame = read_frame(shared_data / "gpumd-runs" / run / "model.xyz")
    ours = simulate(POINT, frame, NEPCalculator(shared_data / CASES[run.split("/")[1]][1][0]))
    for column, tolerance in {"energy": 2e-5 * len(frame), "forces": 1e-4, "virial": 2e-5 * len(frame)}.items():
        np.testing.assert_allclose(theirs.points[column], ours.points[column], atol=tolerance, rtol=0)
    np.testing.assert_allclose(theirs.thermo["pressure"], ours.thermo["pressure"], atol=5e-4)
    if "nep5" not in run:
        np.testing.assert_allclose(theirs.points["atom_energies"], ours.points["atom_energies"], atol=2e-5)


@BOTH
def test_relaxations_reach_the_logged_energy(replay, version):
    fixed, free = replay(f"{version}/minimize_fire")[0], replay(f"{version}/minimize_fire_cell")[0]
    assert fixed.points["energy"][0] == pytest.approx(-245.33665, abs=1e-4)
    assert free.points["energy"][0] == pytest.approx(-250.33056, abs=1e-4)
    assert free.points["cell"][0, 0, 0] > 13.2 and not fixed.notices and not free.notices


@pytest.mark.parametrize(("case", "start"), [("minimize_fire", "model.xyz"), ("minimize_fire_cell", "dump.xyz")])
def test_the_built_in_engine_has_the_same_minimum(replay, shared_data, case, start):
    """With a free cell this crystal falls apart into one of many minima, so that case starts in GPUMD's."""
    frame = read_frame(shared_data / "gpumd-runs/dev" / case / start)
    ours = simulate(CASES[case][0], frame, NEPCalculator(shared_data / PBTE, precision="float64"))
    theirs = replay(f"dev/{case}")[0]
    assert ours.points["energy"][0] == pytest.approx(theirs.points["energy"][0], abs=1e-3)
    np.testing.assert_allclose(ours.points["cell"], theirs.points["cell"], atol=2e-3)


@BOTH
def test_npt_tables_are_consistent_in_units_and_signs(replay, version):
    result = replay(f"{version}/npt_scr")[0]
    assert result.thermo["step"].tolist() == list(range(10, 501, 10))
    assert result.frames["time"].tolist() == [200, 400, 600, 800, 1000] and result.done == (0, 500)
    np.testing.assert_allclose(result.state["velocities"][0], result.frames["velocities"][-1], atol=1e-7)
    atoms = result.structures()[-1].to_atoms()
    atoms.set_velocities(result.frames["velocities"][-1] / units.fs)
    # GPUMD measures before the thermostat and the barostat act, and dumps after.
    assert atoms.get_temperature() == pytest.approx(result.thermo["temperature"][-1], rel=0.05)
    pressure = (np.trace(result.frames["virial"][-1]) + 2 * atoms.get_kinetic_energy()) / 3 / atoms.get_volume()
    assert pressure / units.GPa == pytest.approx(result.thermo["pressure"][-1, :3].mean(), abs=0.02)


@BOTH
def test_dumped_predictions_never_become_labels(replay, version):
    result = replay(f"{version}/active")[0]
    frames = result.structures() + result.structures("uncertain")
    assert len(frames) > 10 and "stress" not in result.frames
    assert all(frame.energy is None and frame.forces is None and frame.virial is None for frame in frames)


@BOTH
def test_our_rdf_of_the_frames_is_that_of_rdf_out(replay, shared_data, version):
    result = replay(f"{version}/melt_rdf")[0]
    assert result.frames["stage"].tolist() == [0] * 2 + [1] * 8 and result.rdf["samples"].tolist() == [8]
    ours = block_rdfs(result.structures()[2:], 7.5, 150, 1)[0]
    np.testing.assert_allclose(ours, result.rdf["g"][0], atol=1e-5)
    # As written: total, Te-Te, Te-Pb, Pb-Pb, and with GPUMD's approximate volume of a shell.
    written = np.loadtxt(shared_data / "gpumd-runs" / version / "melt_rdf/rdf.out")
    np.testing.assert_allclose(ours, written[:, 1:].T, atol=2e-4)


@BOTH
def test_our_deviation_is_that_of_active_out(replay, shared_data, version):
    result = replay(f"{version}/active")[0]
    members = [NEPCalculator(shared_data / path) for path in COMMITTEE]
    ours = np.array(
        [
            force_deviation(np.array([each.get_forces(frame.to_atoms()) for each in members]))
            for frame in result.structures()
        ]
    )
    written = np.loadtxt(shared_data / "gpumd-runs" / version / "active/active.out")
    np.testing.assert_array_equal(written, np.column_stack([result.deviation["time"], result.deviation["largest"]]))
    np.testing.assert_allclose(ours.max(axis=1), written[:, 1], atol=1e-5)
    above = written[:, 1] > 0.05
    assert above.any() and result.uncertain["time"].tolist() == written[above, 0].tolist()
    np.testing.assert_allclose(ours[above], result.uncertain["per_atom"], atol=1e-5)

    quiet = replay(f"{version}/active_none")[0]
    assert len(quiet.deviation["largest"]) == 3 and quiet.structures("uncertain") == []


def test_failures_say_why_and_keep_what_came_before(replay):
    assert "106470 K at step 5" in replay("dev/blowup")[1].message and not replay("dev/blowup")[0].frames
    collapsed, exit_code = replay("dev/melt_collapse")
    assert "apart" in exit_code.message and len(collapsed.thermo["step"]) >= 9 and not collapsed.state
    assert replay("v5.0/fail_keyword")[0].thermo["step"].tolist() == [5, 10]
    assert "dump_termo" in replay("v5.0/fail_keyword")[1].message
    assert "cannot open nep.txt" in replay("dev/fail_no_potential")[1].message
    for version, cure in (("dev", "'dev'"), ("v5.0", "'5.0'")):
        message = replay(f"{version}/fail_dump_syntax")[1].message
        assert "gpumd_version" in message and f"Set it to {cure}" in message


def check(shared_data, run):
    version, case = run.split("/")
    job, potentials, _ = CASES[case]
    models = [read_nep(shared_data / path) for path in potentials]
    frames = [read_frame(shared_data / "gpumd-runs" / run / "model.xyz")]
    check_job(job, frames, [model.architecture.elements for model in models])
    check_for_gpumd(job, frames, models, Version.parse(version))


def test_the_checks_before_submission_agree_with_gpumd(shared_data):
    for run in ACCEPTED:
        check(shared_data, run)
    with pytest.raises(InputError, match="has Ge, but the potential knows only Te, Pb"):
        check(shared_data, "dev/fail_element")
    with pytest.raises(InputError, match=r"5\.25 Å"):
        check(shared_data, "dev/fail_rdf_cutoff")


def read_gpu_run(shared_data, tmp_path, name, job, frame, potential):
    """These runs were kept without their logs, so the last line of one is supplied."""
    folder = tmp_path / "runs/0000"
    folder.mkdir(parents=True)
    for path in (shared_data / "gpumd" / name).iterdir():
        (folder / path.name).symlink_to(path)
    (folder / "stdout.txt").write_text(SUCCESS)
    return GpumdJob(job, [frame], [read_nep(shared_data / potential)], Version.parse("dev")).read(tmp_path)["run"]


def test_single_point_from_a_gpu(shared_data, tmp_path):
    frame = read_frame(shared_data / "gpumd/pbte_static/model.xyz")
    job = one_run(Stage(kind="point", thermo_every=0))
    theirs = read_gpu_run(shared_data, tmp_path, "pbte_static", job, frame, PBTE)
    ours = simulate(job, frame, NEPCalculator(shared_data / PBTE))
    assert theirs.status == "finished" and theirs.points["energy"][0] == -930.86304712295532
    np.testing.assert_allclose(theirs.points["forces"], ours.points["forces"], atol=1e-4)
    np.testing.assert_allclose(theirs.points["virial"], ours.points["virial"], atol=2e-5 * len(frame))


@pytest.mark.parametrize("version", ["dev", "v5.0"])
@pytest.mark.parametrize("case", ["single_point", "nep5_single_point", "active", "npt_scr"])
def test_recorded_forces_with_an_error_of_a_thousandth_are_caught(shared_data, tmp_path, version, case):
    """As recorded they pass: see ``test_exit_code``. These folders are also what a job of the first release leaves."""
    folder = shutil.copytree(
        shared_data / "gpumd-runs" / version / case, tmp_path / "runs/0000", copy_function=shutil.copyfile
    )
    folder.chmod(0o700)
    frames = ase.io.read(folder / "dump.xyz", ":")
    lines = (folder / "dump.xyz").read_text().splitlines()
    column = 7 if case == "npt_scr" else 4
    for start in range(0, len(lines), len(frames[0]) + 2):
        words = lines[start + 5].split()
        lines[start + 5] = " ".join([*words[:column], str(float(words[column]) + 1e-3), *words[column + 1 :]])
    (folder / "dump.xyz").write_text("\n".join([*lines, ""]))
    job, potentials, _ = CASES[case]
    models = [read_nep(shared_data / path) for path in potentials]
    result = GpumdJob(job, [read_frame(folder / "model.xyz")], models, Version.parse(version)).read(tmp_path)["run"]
    assert result.status == "mismatch" and f"GPUMD {version.lstrip('v')} disagrees" in result.message


def test_zbl_from_a_gpu_is_within_the_tolerance(shared_data):
    """Forces of up to 117 eV/Å, printed to six digits."""
    folder = shared_data / "gpumd/crconi_zbl"
    kernels, stored, start = Kernels(read_nep(folder / "nep_CrCoNi.txt")), np.load(folder / "CrCoNi.gpumd.npz"), 0
    for index, atoms in enumerate(ase.io.read(folder / "CrCoNi.xyz", ":")):
        forces, start = stored["F"][start : start + len(atoms)], start + len(atoms)
        energy, virial = (
            len(atoms) * stored["E_per_atom"][index],
            len(atoms) * virial_matrix(stored["V_per_atom"][index]),
        )
        frame = replace(Frame.from_atoms(atoms), energy=energy, forces=forces, virial=virial)
        assert Comparison(kernels, Record(0, 1, frame)).disagreement() is None
        assert (
            "a force is off" in Comparison(kernels, Record(0, 1, replace(frame, forces=1.001 * forces))).disagreement()
        )


def test_dynamics_from_a_gpu(shared_data, tmp_path):
    frame = read_frame(shared_data / "gpumd/pbte_static/model.xyz")
    job = one_run(md("nvt", 1000, 1, 300, thermo_every=10))
    result = read_gpu_run(shared_data, tmp_path, "pbte_dynamic", job, frame, PBTE)
    assert result.status == "finished" and result.thermo["temperature"][0] == 329.01675025
    np.testing.assert_allclose(
        result.thermo["kinetic_energy"], 375 * units.kB * result.thermo["temperature"], rtol=1e-5
    )
    np.testing.assert_allclose(result.thermo["cell"][-1], frame.cell, atol=1e-5)


def test_liquid_silicon_from_a_gpu(shared_data, tmp_path):
    frame = read_frame(shared_data / "gpumd/si_liquid/restart.xyz")
    stages = md("npt", 1000, 2, 2500, thermo_every=0), md("nve", 1000, 2, None, thermo_every=0, rdf_every=100)
    job = one_run(*stages, rdf_cutoff=5, rdf_bins=100)
    result = read_gpu_run(shared_data, tmp_path, "si_liquid", job, frame, "gpumd/si_models/Si_2022_NEP4_3body.txt")
    assert result.status == "finished" and result.rdf["samples"].tolist() == [10]
    assert np.abs(frame_rdf(result.structures("state")[0], 5, 100) - result.rdf["g"][0]).max() < 0.1


def test_other_layouts_from_a_gpu(shared_data):
    def text(name):
        return (shared_data / "gpumd" / name).read_text()

    old = gpumd_outputs.parse_thermo(text("thermo_formats/thermo_12col.out"))
    assert len(old) == 20 and old[0]["temperature"] == 1562.9848524
    np.testing.assert_array_equal(old[0]["cell"], 54.391468158 * np.eye(3))
    new = gpumd_outputs.parse_thermo(text("thermo_formats/thermo_18col_header.out"))
    assert len(new) == 10
    assert new[0]["kinetic_energy"] == pytest.approx(1.5 * 40400 * units.kB * new[0]["temperature"], rel=0.05)
    (frame,) = gpumd_outputs.parse_frames(text("thermo_formats/dump_exyz_frame.xyz"))
    assert frame["energy"] == -202.08345883 and frame["positions"].shape == (1536, 3) and "stress" not in frame
    log = text("logs/gpumd_v5.0_success.log")
    assert gpumd_outputs.diagnose(log) is None and gpumd_outputs.banner_version(log) == "5.0"
