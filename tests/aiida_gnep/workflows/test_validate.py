"""Validation under AiiDA, on the built-in engine."""

import json
import re
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node

from aiida_gnep.calculations.simulate import SimulateCalculation, load_results
from aiida_gnep.cli.progress import _status_in
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.report.page import section
from aiida_gnep.report.summary import validation_summary
from aiida_gnep.workflows.check import RdfWorkChain
from aiida_gnep.workflows.drafts import Drafts
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.validate import ValidateWorkChain
from aiida_gnep.workflows.validate_inputs import ValidationBlock, read_cases
from pygnep import NEPCalculator, train
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import format_nep
from pygnep.frames import Frame
from pygnep.simulation.builtin import run_job
from pygnep.simulation.job import Stage
from pygnep.validation.rdf import RdfSettings, plan_rdf
from tests.builders import emt_frames, random_frame
from tests.pygnep.simulation.support import alloy, emt_eos, one_run, perturbed

LIQUID = {"temperature": 1800, "atoms": 32, "melt_time": 1, "time": 3, "frames": 100, "time_step": 5}
BLOCK = {
    "eos": [{"reference": "eos.xyz", "name": "<script>"}],
    "rdf": [{"structure": "cuau.xyz", "reference": "liquid.xyz", **LIQUID}],
    "stability": {"atoms": 100, "time": 0.2},
    # For a potential trained in seconds, and a few picoseconds of 32 atoms.
    "tolerances": {
        "v0": 2,
        "b0": 20,
        "delta": 15,
        "peak_position": 0.2,
        "peak_height": 40,
        "coordination": 30,
        "curve_distance": 30,
    },
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, emt_potential):
    """The EOS is EMT's. The liquid is the potential's own, from another seed."""
    folder = tmp_path_factory.mktemp("validation")
    write_extxyz(folder / "cuau.xyz", [alloy((1, 1, 1))])
    write_extxyz(folder / "eos.xyz", emt_eos(alloy((1, 1, 1))))
    job, frames = plan_rdf(alloy(lattice=4.05), [], RdfSettings(**LIQUID, seed=7), 1)
    write_extxyz(folder / "liquid.xyz", next(run_job(job, frames, [NEPCalculator(emt_potential)]))[1].structures())
    return folder


@pytest.fixture(scope="module")
def potential(local_computer, emt_potential):
    return PotentialData.from_file(emt_potential).store()


def banner_of(node):
    return section("verdict", result=validation_summary(node), next_step="")


@pytest.fixture(scope="module")
def validated(pygnep_code, potential, folder):
    member = PotentialData.from_text(format_nep(perturbed(potential.get_model(), 1)))
    builder = ValidateWorkChain.get_builder_from_protocol(
        pygnep_code, potential, [potential, member], "fast", BLOCK, folder
    )
    return run_get_node(builder).node


def test_a_good_potential_passes_in_one_job(validated):
    assert validated.is_finished_ok
    verdict = validated.outputs.verdict
    assert (verdict["verdict"], verdict["reasons"]) == ("passed", [])
    assert {check["kind"] for check in verdict["checks"]} == {"eos", "rdf", "stability", "dimer"}
    (job,) = (node for node in validated.called_descendants if isinstance(node, orm.CalcJobNode))
    assert job.process_label == "ChecksCalculation" and len(validated.called_descendants) == 3
    assert " ps of " in _status_in(Path(job.get_remote_workdir()))
    assert job.get_option("threads") == validated.inputs.max_concurrent.value == 2


def test_the_summary_has_curves_and_the_spread_of_the_committee(validated):
    summary = json.loads(json.dumps(validation_summary(validated), allow_nan=False))
    eos, rdf = summary["eos"]["script"], summary["rdf"]["cuau_1800K"]
    assert len(eos["committee"]) == 1 and eos["spread"]["b0"] > 0 and rdf["deviation"]["median"] > 0
    assert [pair["name"] for pair in rdf["pairs"]] == ["total", "Cu-Cu", "Cu-Au", "Au-Au"] and not rdf["notices"]
    assert (
        rdf["mean_temperature"] == pytest.approx(1800, rel=0.2) and summary["stability"]["dynamics"][0]["atoms"] == 108
    )
    assert "Validation passed" in banner_of(validated)
    # A figure is cut into its panels, and only the first of them is described.
    assert len(re.findall('alt="[^"]', section("validation", result=validation_summary(validated)))) == 4


def test_the_verdict_can_be_queried_and_descends_from_the_files(validated, potential):
    query = orm.QueryBuilder().append(PotentialData, tag="potential", project="uuid")
    query.append(orm.CalcFunctionNode, with_incoming="potential", tag="judge")
    query.append(orm.Dict, with_incoming="judge", filters={"attributes.verdict": "passed"})
    assert potential.uuid in query.all(flat=True)
    files = orm.QueryBuilder().append(orm.Dict, filters={"id": validated.outputs.verdict.pk}, tag="verdict")
    files.append(orm.SinglefileData, with_descendants="verdict", project="attributes.filename")
    assert {"eos.xyz", "liquid.xyz", "cuau.xyz"} <= set(files.all(flat=True))


def test_an_undertrained_potential_fails_and_the_report_says_why(pygnep_code, folder, tmp_path):
    write_extxyz(tmp_path / "train.xyz", emt_frames(6, seed=1, rattle=0.05))
    (tmp_path / "gnep.in").write_text("type 2 Cu Au\ncutoff 5 4\nneuron 8\nepoch 1\noptimizer adam\n")
    train(tmp_path, device="cpu", threads=1)
    potential = PotentialData.from_file(tmp_path / "nep.txt")
    # The liquid has so long a time step that it blows up, whatever the potential.
    block = {"eos": BLOCK["eos"], "rdf": [BLOCK["rdf"][0] | {"time_step": 500}], "stability": False, "dimers": False}
    builder = ValidateWorkChain.get_builder_from_protocol(pygnep_code, potential, (), "fast", block, folder)
    builder.one_job = orm.Bool(False)
    node = run_get_node(builder).node
    assert node.is_finished_ok and node.outputs.verdict["verdict"] == "failed"
    banner = banner_of(node)
    assert "Validation failed" in banner and "EOS script: " in banner and "RDF cuau_1800K: " in banner
    assert "ps in" in banner and "There is no curve" in section("validation", result=validation_summary(node))
    jobs = [child for child in node.called_descendants if isinstance(child, orm.CalcJobNode)]
    assert sorted(job.outputs.summary["runs"][0]["status"] for job in jobs) in (
        ["collapsed", "finished"],
        ["finished", "runaway"],
    )


def test_a_job_that_cannot_run_is_no_verdict_on_the_potential(script_code, potential):
    code = script_code("echo '<b>no pygnep here</b>'")
    node = run_get_node(ValidateWorkChain.get_builder_from_protocol(code, potential)).node
    assert node.exit_status == 401 and node.outputs.verdict["verdict"] == "incomplete"
    assert "&lt;b&gt;no pygnep here" in banner_of(node)
    assert "<b>" not in section("validation", result=validation_summary(node))


@pytest.fixture(scope="module")
def hurried_code(script_code, pygnep_code):
    limit = 'case "$*" in *--resume*) ;; *) set -- "$@" --max-seconds 8;; esac'
    # A clock that ticks once each time that it is read, so that the test does not depend on the machine's speed.
    program = "import itertools, time; from pygnep.cli import main; time.monotonic = itertools.count().__next__; main()"
    return script_code(f"{limit}\nexec {pygnep_code.filepath_executable.parent}/python -c '{program}' \"$@\"")


def test_the_checks_go_on_after_the_wall_time_and_one_that_cannot_run_stops_no_other(hurried_code, potential, folder):
    eos = [{"structure": "cuau.xyz", "name": "d3", "d3": {"functional": "none"}}, "cuau.xyz"]
    block = {"eos": eos, "stability": {"atoms": 32, "time": 0.1}, "dimers": False}
    builder = ValidateWorkChain.get_builder_from_protocol(hurried_code, potential, (), "fast", block, folder)
    node = run_get_node(builder).node
    jobs = sorted(
        (each for each in node.called_descendants if isinstance(each, orm.CalcJobNode)), key=lambda job: job.pk
    )
    assert [job.exit_status for job in jobs] == [430, 0]
    assert node.exit_status == 401 and "EOS d3 could not be run: d3" in node.exit_message
    assert (
        len(node.outputs.eos.cuau["model"]["energies"]) == 11 and node.outputs.stability["dynamics"][0]["time"] == 0.1
    )


@pytest.mark.parametrize(
    ("death", "reason", "jobs"),
    [
        ("bytes(2**60)", "ran out of memory", 1),
        ("os.kill(os.getpid(), 9)", "was killed", 1),
        ("time.sleep(0.3), os.kill(os.getppid(), 9), os.abort()", "wrote no result.json", 3),
    ],
)
def test_a_crash_in_the_stability_run_loses_no_other_check(
    script_code, pygnep_code, potential, folder, death, reason, jobs
):
    program = (
        "import os, time; from pygnep.cli import main; from pygnep.validation import stability; "
        f"stability.supercell = lambda *_: ({death}); main()"
    )
    code = script_code(f"exec {pygnep_code.filepath_executable.parent}/python -c '{program}' \"$@\"")
    builder = ValidateWorkChain.get_builder_from_protocol(code, potential, (), "fast", {"eos": ["cuau.xyz"]}, folder)
    node = run_get_node(builder).node
    assert node.exit_status == 401 and "Stability" in node.exit_message and reason in node.exit_message
    assert len(node.outputs.eos.cuau["model"]["energies"]) == 11
    assert sum(isinstance(each, orm.CalcJobNode) for each in node.called_descendants) == jobs


def test_a_run_is_continued_after_the_wall_time(hurried_code, potential):
    job = one_run(Stage(kind="nvt", steps=20, temperature=500, dump_every=2))
    structures = DatasetData.from_frames([alloy()])
    node = run_get_node(
        SimulateBaseWorkChain,
        code=hurried_code,
        potential=potential,
        structures=structures,
        job=orm.Dict(job.as_dict()),
    ).node
    assert sorted(child.exit_status for child in node.called if isinstance(child, orm.CalcJobNode)) == [0, 430]
    assert node.outputs.summary["environment"]["device"] == "cpu"
    assert load_results(node.outputs.results)["run"].frames["step"].tolist() == list(range(2, 21, 2))


def test_bad_jobs_are_refused_before_submission(pygnep_code, potential, write_job):
    inputs = {"code": pygnep_code, "potential": potential, "structures": DatasetData.from_frames([alloy()])}
    expert = orm.Dict(one_run(Stage(kind="point", extra_lines=["fix 0"])).as_dict())
    with pytest.raises(ValueError, match="extra_lines are GPUMD commands"):
        write_job(SimulateCalculation, **inputs, job=expert)
    node = run_get_node(SimulateBaseWorkChain, **inputs, job=expert).node
    assert node.exit_status == 200 and not node.called


def test_the_paper_protocol(pygnep_code, potential):
    structure = orm.StructureData(ase=random_frame(("Cu", "Au"), 1, atoms=5).to_atoms())
    builder = RdfWorkChain.get_builder_from_protocol(pygnep_code, potential, structure, protocol="paper")
    job, (start,) = plan_rdf(Frame.from_atoms(structure.get_ase()), [], RdfSettings(**builder.settings.get_dict()), 1)
    melt, *held = job.runs[0].stages
    assert (len(start), melt.temperature, {stage.temperature for stage in held}) == (180, 2000, {1100})
    assert sum(stage.steps * stage.time_step for stage in held) == 20_000
    assert [stage for stage, _ in job.runs[0].schedule("dump")] == [2] * 1000


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"eos": [{"structure": "absent.cif"}]}, "absent.cif"),
        ({"eos": [{"structure": "liquid.xyz"}]}, "one structure is needed"),
        ({"eos": [{"reference": "liquid.xyz"}]}, "liquid.xyz, frame 1.*no energy"),
        ({"eos": [{"points": 7}]}, "give a structure"),
        ({"eos": "cuau.xyz"}, "has Au, but the potential is for Cu"),
        ({"rdf": [{"structure": "cuau.xyz"}]}, "temperature"),
        ({"rdf": [{"structure": "cuau.xyz", "temperature": 900, "time": 1, "frames": 500}]}, "Raise time"),
        ({"elastic": [{"reference": {"c11": 170}}]}, "Give a structure"),
        ({"elastic": [{"structure": "cuau.xyz", "reference": [1, 2]}]}, "or values such as"),
        ({"phonons": "cuau.xyz"}, "has Au, but the potential is for Cu"),
        ({"tolerances": {"delt": 1}}, "Did you mean 'delta'"),
    ],
)
def test_a_bad_block_is_refused_at_once(folder, block, message):
    with pytest.raises(InputError, match=message):
        read_cases(ValidationBlock.parse(block, "campaign"), Drafts(folder), None, ["Cu"])


def test_cases_get_distinct_names(folder):
    block = ValidationBlock(
        eos=["cuau.xyz", "cuau.xyz", {"structure": "cuau.xyz", "name": "1 a'; $(c)"}], stability=False
    )
    cases = read_cases(block, Drafts(folder), None, ["Cu", "Au"])
    assert list(cases["eos"]) == ["cuau", "cuau_2", "case_1_a_c"] and block.stability is None


def test_a_reference_may_be_several_files(tmp_path, aiida_profile):
    for name, lattice in (("a.xyz", 4.0), ("b.xyz", 4.1)):
        write_extxyz(tmp_path / name, [alloy(lattice=lattice)] * 2)
    block, drafts = ValidationBlock(rdf={"reference": ["a.xyz", "b.xyz"], "temperature": 900}), Drafts(tmp_path)
    (stored,) = drafts.stored(read_cases(block, drafts, None, ["Cu", "Au"]))["rdf"].values()
    files = stored["reference"].creator.inputs
    assert (files.file_0000.filename, files.file_0001.filename) == ("a.xyz", "b.xyz")
    volumes = [frame.volume for frame in stored["reference"].get_frames()]
    assert volumes == pytest.approx([alloy(lattice=lattice).volume for lattice in (4.0, 4.0, 4.1, 4.1)])
    write_extxyz(tmp_path / "c.xyz", [random_frame(("Sb", "Te"), 1, atoms=5)])
    for other, message in (("./a.xyz", "listed twice"), ("c.xyz", "c.xyz, frame 1.*one composition")):
        block = ValidationBlock(rdf={"reference": ["a.xyz", other], "temperature": 900})
        with pytest.raises(InputError, match=message):
            read_cases(block, drafts, None, ["Cu", "Au"])
