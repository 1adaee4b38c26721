"""LabelWorkChain with the ASE engine, run for real."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from ase.calculators.emt import EMT

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import find_labels, frame_key
from aiida_gnep.labelling.engine import engine_inputs
from aiida_gnep.workflows.campaign_references import planned_reference
from aiida_gnep.workflows.check import require_case
from aiida_gnep.workflows.label import LabelWorkChain
from aiida_gnep.workflows.label_md import ReferenceMdWorkChain
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import format_extxyz
from tests.aiida_gnep.labelling.support import alloy, jobs_of, label
from tests.builders import FRAGILE_CALCULATOR


@pytest.fixture(scope="module")
def frames():
    first = replace(alloy(101), energy=5.0, forces=np.ones((4, 3)), weight=2.0, info={"config_type": "old"})
    coincident = replace(first, positions=np.zeros((4, 3)))
    cluster = replace(alloy(103), cell=np.zeros((3, 3)), pbc=np.zeros(3, dtype=bool))
    return [first, coincident, alloy(102), cluster, alloy(102)]


@pytest.fixture(scope="module")
def run(pygnep_code, frames):
    return label(pygnep_code, frames)


def test_labels_are_those_of_emt(run, frames):
    assert run.is_finished_ok
    for frame, given in zip(run.outputs.dataset.get_frames(), [frames[0], *frames[2:]], strict=True):
        atoms = given.to_atoms()
        atoms.calc = EMT()
        np.testing.assert_array_equal(frame.positions, given.positions)
        assert frame.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-10)
        np.testing.assert_allclose(frame.forces, atoms.get_forces(), atol=1e-10)
        if given.pbc.all():
            np.testing.assert_allclose(frame.virial, -atoms.get_volume() * atoms.get_stress(voigt=False), atol=1e-10)
        else:
            assert frame.virial is None


def test_frames_know_their_calculation_and_keep_their_metadata(run):
    (job,) = jobs_of(run)
    dataset = run.outputs.dataset
    assert dataset.get_frames()[0].info == {"config_type": "old", "calculation": job.uuid}
    assert dataset.get_frames()[0].weight == 2
    assert dataset.level_of_theory == {"format_version": 1, "engine": "ase", "calculator": "emt", "parameters": {}}


def test_a_duplicate_is_computed_once_and_a_broken_frame_is_left_out(run):
    summary = run.outputs.summary.get_dict()
    (failure,) = summary.pop("failed")
    assert summary == {"format_version": 1, "structures": 5, "labelled": 4, "computed": 3, "reused": 1, "notices": []}
    assert failure["index"] == 1
    assert "coincide" in failure["reason"]


def test_only_new_structures_are_computed(pygnep_code, run):
    again = label(pygnep_code, [alloy(104), alloy(102)], protocol="paper")
    (job,) = jobs_of(again)
    assert job.inputs.structures.num_frames == 1
    assert [f.info["calculation"] for f in again.outputs.dataset.get_frames()] == [job.uuid, jobs_of(run)[0].uuid]


def test_nothing_runs_when_all_is_known(pygnep_code, run):
    again = label(pygnep_code, [alloy(102)])
    assert again.is_finished_ok
    assert not jobs_of(again)


def test_other_settings_or_a_moved_atom_find_nothing_to_reuse(run):
    level, known = run.outputs.dataset.level_of_theory, frame_key(alloy(102))
    assert known in find_labels([known], level)
    assert not find_labels([known], {**level, "parameters": {"asap_cutoff": True}})
    assert not find_labels([frame_key(replace(alloy(102), positions=alloy(102).positions + 1e-5))], level)


def test_a_teacher_labels_as_calorine_does(pygnep_code, emt_potential, run):
    from calorine.calculators import CPUNEP

    teacher = PotentialData.from_file(emt_potential)
    node = label(pygnep_code, [alloy(102)], potential=teacher)
    assert node.inputs.settings["calculator"] == jobs_of(node)[0].inputs.calculator.value == "nep"
    dataset = node.outputs.dataset
    (frame,) = dataset.get_frames()
    atoms = frame.to_atoms()
    atoms.calc = CPUNEP(str(emt_potential))
    assert frame.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-5)
    np.testing.assert_allclose(frame.forces, atoms.get_forces(), atol=1e-5)
    np.testing.assert_allclose(frame.virial, -frame.volume * atoms.get_stress(voigt=False), atol=1e-4)
    assert dataset.level_of_theory["potential"] == teacher.content_hash
    assert orm.load_node(frame.info["calculation"]).outputs.summary["environment"]["device"] in ("cpu", "cuda")


def test_jobs_keep_to_the_cap_and_stop_after_too_many_failures(script_code, tmp_path, run):
    log = tmp_path / "log"
    result = '{"format_version": 1, "status": "input", "message": "no licence"}'
    code = script_code(f"echo 1 >> {log}; sleep 2; echo -1 >> {log}; echo '{result}' > result.json")
    frames = [alloy(seed) for seed in range(101, 109)]
    node = label(code, frames, overrides={"batch_size": 1}, max_concurrent=2, max_failed_fraction=0.25, reuse=False)
    assert node.outputs.summary["reused"] == 0
    assert np.cumsum(np.loadtxt(log)).max() <= 2
    spans = sorted((child.ctime, child.mtime) for child in node.called if isinstance(child, orm.WorkChainNode))
    assert any(later[0] < earlier[1] for earlier, later in pairwise(spans))
    assert len(jobs_of(node)) in (3, 4)
    assert node.exit_status == LabelWorkChain.exit_codes.ERROR_TOO_MANY_FAILURES.status
    assert "no licence" in node.exit_message
    assert "not tried" in node.outputs.summary["failed"][-1]["reason"]


def test_a_killed_job_runs_again_and_one_bad_frame_spares_its_batch(pygnep_code, script_code, tmp_path):
    (tmp_path / "fussy.py").write_text(
        "from ase.calculators.emt import EMT\n"
        "class Fussy(EMT):\n"
        "    def calculate(self, atoms, *args):\n"
        "        assert len(atoms) == 4, 'too few atoms'\n"
        "        super().calculate(atoms, *args)\n"
    )
    code = script_code(
        f'mkdir {tmp_path}/started 2>/dev/null && exit 9; PYTHONPATH={tmp_path} {pygnep_code.filepath_executable} "$@"'
    )
    small = replace(alloy(1), numbers=alloy(1).numbers[:3], positions=alloy(1).positions[:3])
    node = label(
        code, [alloy(120), small, alloy(121)], overrides={"calculator": "fussy:Fussy"}, max_failed_fraction=0.4
    )
    assert node.is_finished_ok
    assert [job.is_finished_ok for job in jobs_of(node)] == [False, True]
    assert node.outputs.summary["failed"] == [{"index": 1, "reason": "AssertionError: too few atoms"}]
    np.testing.assert_array_equal(node.outputs.dataset.get_frames()[1].positions, alloy(121).positions)


@pytest.fixture
def fragile(pygnep_code, script_code, tmp_path):
    """Labels with a calculator of its own files, which runs ``death`` on three atoms."""
    (tmp_path / "fragile.py").write_text(FRAGILE_CALCULATOR)
    for name in ("scale.txt", "offset.txt"):
        (tmp_path / name).write_text("1")
    overrides = {"calculator": "fragile:Fragile", "parameters": {"model": str(tmp_path / "scale.txt")}}

    def run(frames, death="", **more):
        code = script_code(f'DEATH="{death}" PYTHONPATH={tmp_path} {pygnep_code.filepath_executable} "$@"')
        return label(code, frames, overrides=overrides | more, max_failed_fraction=0.4)

    return run


THREE_ATOMS = replace(alloy(1), numbers=alloy(1).numbers[:3], positions=alloy(1).positions[:3])


def test_a_job_that_is_killed_keeps_its_labels_and_the_next_goes_on(fragile, tmp_path):
    """The first time, the calculator takes its whole job with it. After that it only aborts."""
    kill = "os.system('sleep 0.3; kill -9 %d' % os.getppid())"
    once = f"os.path.exists('{tmp_path}/x') or (os.mkdir('{tmp_path}/x'), {kill})"
    node = fragile([alloy(140), alloy(141), alloy(142), THREE_ATOMS, alloy(143)], f"{once}; os.abort()")
    assert node.is_finished_ok
    assert [job.outputs.dataset.num_frames for job in jobs_of(node)] == [3, 4]
    assert node.outputs.summary["failed"] == [{"index": 3, "reason": "the calculator crashed (Aborted, signal 6)"}]
    assert len((tmp_path / "ledger").read_text().split()) == 5, "one label is repeated as a test"


def test_labels_are_reused_until_the_model_file_changes(fragile, tmp_path):
    frames = [alloy(150), alloy(151)]
    first = fragile(frames).outputs.dataset.get_frames()
    assert fragile(frames).outputs.summary["reused"] == 2
    (tmp_path / "scale.txt").write_text("2")
    node = fragile(frames)
    assert node.outputs.summary["computed"] == 2
    np.testing.assert_allclose([f.forces for f in node.outputs.dataset.get_frames()], [2 * f.forces for f in first])


def test_labels_from_before_and_after_a_change_of_the_model_are_not_joined(pygnep_code, script_code, fragile, tmp_path):
    model = tmp_path / "scale.txt"
    code = script_code(f'PYTHONPATH={tmp_path} {pygnep_code.filepath_executable} "$@"; echo 2 > {model}')
    overrides = {"calculator": "fragile:Fragile", "parameters": {"model": str(model)}, "batch_size": 1}
    node = label(code, [alloy(160), alloy(161)], overrides=overrides, max_concurrent=1)
    assert f"number 2: {model} has changed since job" in node.exit_message


def test_labels_for_another_geometry_are_refused(parse_job):
    other = replace(alloy(2), energy=1.0, forces=np.zeros((4, 3)))
    outputs, exit_code = parse_job(
        "gnep.ase",
        {"result.json": '{"format_version": 1, "status": "finished", "failed": []}'},
        {"labelled.xyz": format_extxyz([other])},
        {"structures": DatasetData.from_frames([alloy(1)]), "calculator": orm.Str("emt")},
    )
    assert "from its place in the input" in exit_code.message
    assert not outputs


def test_an_element_outside_emt_is_refused_before_anything_runs(pygnep_code):
    with pytest.raises(InputError, match="EMT has no Sb"):
        label(pygnep_code, [replace(alloy(1), numbers=np.array([51, 29, 29, 29]))])


def test_eos_points_span_the_minimum(pygnep_code):
    labelling = engine_inputs(pygnep_code, "ase", "fast", None, None, None)
    crystal = alloy(130)
    case = {
        "structure": orm.StructureData(ase=crystal.to_atoms()),
        "settings": orm.Dict({"points": 9, "volume_range": 0.12}),
    }
    structures = DatasetData.from_frames(planned_reference("eos", case).structures)
    node = run_get_node(LabelWorkChain, **labelling, structures=structures).node
    points = node.outputs.dataset.get_frames()
    np.testing.assert_allclose([point.volume / crystal.volume for point in points], np.linspace(0.88, 1.12, 9))
    assert 0 < np.argmin([point.energy for point in points]) < 8
    assert np.trace(points[0].virial) > 0 > np.trace(points[-1].virial)
    require_case("eos", {"reference": node.outputs.dataset})


def test_reference_dynamics_drops_the_equilibration(pygnep_code):
    builder = ReferenceMdWorkChain.get_builder_from_protocol(
        pygnep_code,
        orm.StructureData(ase=alloy(1).to_atoms()),
        900,
        overrides={"md": {"steps": 40, "equilibration": 15, "interval": 5}},
    )
    trajectory = run_get_node(builder).node.outputs.trajectory
    assert [frame.info["step"] for frame in trajectory.get_frames()] == ["20", "25", "30", "35", "40"]
    assert trajectory.level_of_theory["calculator"] == "emt"
    require_case("rdf", {"reference": trajectory, "settings": orm.Dict({"temperature": 900})})
