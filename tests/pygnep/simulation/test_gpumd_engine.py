"""Our GPUMD inputs, run by the stand-in or by the executable in AIIDA_GNEP_GPUMD, and failures made up by hand."""

import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from pygnep import NEPCalculator
from pygnep.errors import InputError
from pygnep.extrapolation import force_deviation
from pygnep.formats.nep_txt import read_nep
from pygnep.simulation.gpumd import outputs as gpumd_outputs
from pygnep.simulation.gpumd.checks import check_for_gpumd
from pygnep.simulation.gpumd.inputs import Version, format_model, format_run
from pygnep.simulation.gpumd.job import GpumdJob
from pygnep.simulation.job import Job, Run, Stage
from pygnep.simulation.pair_distribution import block_rdfs
from tests.builders import random_frame, random_model
from tests.pygnep.simulation import stand_in_gpumd
from tests.pygnep.simulation.support import (
    alloy,
    gpumd_command,
    gpumd_versions,
    one_run,
    perturbed,
    simulate,
    write_inputs,
)

NVT = {"kind": "nvt", "temperature": 600, "steps": 20, "thermo_every": 5}
OUTPUTS = {"dump_every": 10, "rdf_every": 10, "deviation_every": 10}
EVERYTHING = one_run(
    Stage(kind="point"),
    Stage(kind="relax"),
    Stage(**NVT, final_temperature=900),
    Stage(**NVT | {"kind": "npt"}, cell="axes"),
    Stage(kind="nve", steps=20, **OUTPUTS),
    rdf_cutoff=2.9,
    rdf_bins=29,
    record=["forces"],
)


@pytest.fixture(scope="module")
def models(emt_potential):
    model = read_nep(emt_potential)
    return [model, perturbed(model, 1)]


def execute(plan, folder, version=None, real=True, **environment):
    write_inputs(plan, folder)
    command = f"{gpumd_command(version or plan.version.name, real)} >stdout.txt 2>stderr.txt; echo $? >exit_status.txt"
    subprocess.run(
        command,
        shell=True,
        cwd=folder / "runs/0000",
        env={"CUDA_VISIBLE_DEVICES": "0", **os.environ, **environment},
        check=True,
    )
    return plan.read(folder)["run"]


@pytest.mark.parametrize("version", gpumd_versions("4.3", "4.8", "4.9", "5.0", "dev"))
def test_every_kind_of_stage_and_output_in_each_dialect(models, tmp_path, version):
    frame = replace(alloy(), positions=alloy().positions + np.random.default_rng(1).normal(0, 0.03, (32, 3)))
    result = execute(GpumdJob(EVERYTHING, [frame], models, Version.parse(version)), tmp_path)
    calculators = [NEPCalculator(model) for model in models]
    ours = simulate(EVERYTHING, frame, *calculators)
    assert (result.status, result.message, result.notices) == ("finished", "", ())
    old = not Version.parse(version).at_least(4, 4)
    for table in ("thermo", "points", "frames", "deviation", "uncertain", "rdf", "state"):
        theirs, built_in = getattr(result, table), getattr(ours, table)
        shapes = {key: column.shape for key, column in built_in.items() if not (old and key == "per_atom")}
        assert {key: column.shape for key, column in theirs.items()} == shapes
        assert all(np.array_equal(theirs[key], built_in[key]) for key in ("stage", "step", "time"))
    np.testing.assert_allclose(result.points["energy"], ours.points["energy"], atol=1e-3)
    np.testing.assert_allclose(result.points["virial"][0], ours.points["virial"][0], atol=1e-3)
    np.testing.assert_allclose(result.rdf["g"], block_rdfs(result.structures(), 2.9, 29, 1), atol=1e-4)
    if not old:
        forces = np.array([each.get_forces(result.structures()[-1].to_atoms()) for each in calculators])
        np.testing.assert_allclose(result.uncertain["per_atom"][-1], force_deviation(forces), atol=1e-4)


@pytest.mark.parametrize(
    ("written", "actual"), [("5", "dev"), ("dev", "5.6"), ("5.0", "4.3"), ("4.8", "5.0"), ("5.0", "4.8")]
)
def test_a_wrong_version_setting_is_named(models, tmp_path, written, actual):
    job = one_run(Stage(**NVT, **OUTPUTS), rdf_cutoff=2.9)
    result = execute(GpumdJob(job, [alloy()], models, Version.parse(written)), tmp_path, actual, real=False)
    assert (
        result.status == "version" and "gpumd_version" in result.message and f"Set it to '{actual}'" in result.message
    )


def test_a_killed_run_goes_on_from_restart_xyz(models, tmp_path):
    stages = Stage(kind="nve", temperature=600, steps=20, dump_every=10), Stage(kind="nve", steps=30, **OUTPUTS)
    plan = GpumdJob(one_run(*stages, rdf_cutoff=2.9), [alloy()], models, Version.parse("dev"))
    whole = execute(plan, tmp_path / "whole", real=False)
    first = execute(plan, tmp_path / "first", real=False, STAND_IN_KILL_AFTER="35")
    assert (first.status, first.done, first.frames["time"].tolist()) == ("walltime", (0, 20), [10, 20, 30])
    joined = execute(replace(plan, earlier={"run": first}), tmp_path / "rest", real=False)
    assert joined.status == "finished" and joined.uncertain["time"].tolist() == [30, 40, 50]
    np.testing.assert_allclose(joined.frames["positions"], whole.frames["positions"], atol=1e-5)


def test_a_ramp_goes_on_at_the_temperature_that_it_had_reached():
    job = one_run(Stage(kind="nvt", steps=4000, temperature=1000, final_temperature=200, dump_every=300))
    script = format_run(job, job.runs[0], alloy(), ["nep.txt"], ["Cu", "Au"], Version.parse(5), (0, 1200))
    assert "velocity" not in script and "nvt_bdp 760 200 100\n" in script and "dump_restart 1200\nrun 2800\n" in script


def test_d3_expert_lines_and_triclinic_npt_are_written_in_the_grammar():
    stages = [
        Stage(kind="npt", temperature=300, pressure=2, cell="axes"),
        Stage(kind="nvt", temperature=300, extra_lines=["ensemble nvt_lan 300 300 100"]),
    ]
    job, frame = Job(runs=[Run(name="a", stages=stages, seed=2)], d3={}), random_frame(("Cu",), 1)
    script = format_run(job, job.runs[0], frame, ["nep.txt"], ["Cu"], Version.parse("v4"))
    for keyword, *words in stand_in_gpumd.commands(script):
        stand_in_gpumd.check_grammar(keyword, words, (4, 9))
    assert "dftd3 pbe 12 6\n" in script and "seed 26\n" in script and "nvt_bdp" not in script
    assert "npt_scr 300 300 100 2 2 2 0 0 0 50 50 50 9999 9999 9999 1000\n" in script
    (written,) = gpumd_outputs.parse_frames(format_model(frame))
    fractions = written["positions"] @ np.linalg.inv(written["cell"])
    assert fractions.min() >= 0 and fractions.max() < 1


@pytest.fixture(scope="module")
def finished(models, tmp_path_factory):
    """Gives the result of a good run in a large box, after changes to the texts of its files."""
    folder = tmp_path_factory.mktemp("finished")
    plan = GpumdJob(one_run(Stage(**NVT, dump_every=5)), [alloy((4, 4, 4))], models, Version.parse("5.0"))
    execute(plan, folder, real=False)
    originals = {path.stem: (path, path.read_text()) for path in (folder / "runs/0000").iterdir()}
    originals["neighbor"] = (folder / "runs/0000/neighbor.out", "")

    def read(**changes):
        for stem, (path, text) in originals.items():
            change = changes.get(stem, text)
            path.write_text(change(text) if callable(change) else change)
        return plan.read(folder)["run"]

    return read


def cuda_error(code, text):
    """Synthetic: no log of a real one was to hand."""
    log = f"CUDA Error:\n    File: nep.cu\n    Line: 1\n    Error code: {code}\n    Error text: {text}\n"
    return {"stdout": "", "stderr": log, "exit_status": "1"}


def third_row_is_nan(text):
    rows = text.splitlines(keepends=True)
    return "".join([*rows[:2], "-nan " * 18 + "\n", *rows[3:]])


@pytest.mark.parametrize(
    ("changes", "status", "frames"),
    [
        ({}, "finished", 4),
        ({"thermo": third_row_is_nan}, "nan", 2),
        (cuda_error(700, "an illegal memory access was encountered"), "illegal_memory", 4),
        (cuda_error(2, "out of memory"), "memory", 4),
        (cuda_error(100, "no CUDA-capable device is detected"), "device", 4),
        (
            {"neighbor": "Neighbor info at step 12: radial(max=50,actual=51), angular(max=20,actual=8).\n"},
            "neighbors",
            2,
        ),
        (
            {"stdout": "", "exit_status": "", "dump": lambda text: text[:-20], "thermo": lambda text: text[:-20]},
            "walltime",
            3,
        ),
        ({"stdout": "", "exit_status": "139"}, "failed", 4),
    ],
)
def test_each_failure_has_its_status_and_keeps_the_frames_before_it(finished, changes, status, frames):
    result = finished(**changes)
    assert (result.status, len(result.structures())) == (status, frames)


def test_success_with_missing_output_is_not_believed(finished):
    with pytest.raises(ValueError, match="3 records where 4 are due"):
        finished(dump=lambda text: text[:-20])
    with pytest.raises(ValueError, match=r"check\.xyz of run 'run' has 0 records where 2 are due"):
        finished(check="")


MODEL = random_model(("Cu", "Au"), seed=1)
POINT = Stage(kind="point")
NO_ROOM_FOR_222 = {"many_body": ("1111",), "n_max": (3, 9), "l_max": 8}


@pytest.mark.parametrize(
    ("message", "stage", "frame", "committee", "version"),
    [
        ("at least two atoms", POINT, random_frame(("Cu",), 1, atoms=1), [MODEL], "5"),
        (r"thin \(3.9 Å\) and long \(53.9 Å\)", POINT, alloy((1, 1, 14)), [MODEL], "5"),
        ("which is 3.08 Å", Stage(**NVT, rdf_every=5), alloy(), [MODEL], "5"),
        ("isotropic NPT", Stage(**NVT | {"kind": "npt"}, cell="volume"), random_frame(("Cu",), 1), [MODEL], "5"),
        (
            "where GPUMD has room for 592 at most",
            POINT,
            replace(alloy((6, 6, 6), 1.0), pbc=np.zeros(3, bool)),
            [MODEL],
            "5",
        ),
        ("same order", Stage(**NVT, deviation_every=5), alloy(), [MODEL, random_model(("Au", "Cu"), 1)], "5"),
        ("need GPUMD 5.4", POINT, alloy(), [random_model(("Cu", "Au"), 1, many_body=("112",))], "5.0"),
        ("1111 without 222", POINT, alloy(), [random_model(("Cu", "Au"), 1, **NO_ROOM_FOR_222)], "5.2"),
        ("would clash", Stage(**NVT, extra_lines=["dump_xyz 1 check.xyz"]), alloy(), [MODEL], "5"),
        ("would clash", Stage(**NVT, extra_lines=["run 5"]), alloy(), [MODEL], "5"),
        ("one command a line", Stage(**NVT, extra_lines=["fix 0\nrun 5"]), alloy(), [MODEL], "5"),
        ("gpumd_version is '3.9.5'", POINT, alloy(), [MODEL], "3.9.5"),
    ],
)
def test_what_gpumd_would_refuse_or_get_wrong_is_caught_first(message, stage, frame, committee, version):
    with pytest.raises(InputError, match=message):
        check_for_gpumd(one_run(stage), [frame], committee, Version.parse(version))


@pytest.mark.parametrize(
    ("message", "d3", "line"),
    [
        ("no functional 'pbesoll'.*pbesol", {"functional": "pbesoll"}, ""),
        ("no functional 'r2-scan'", {"functional": "r2-scan"}, ""),
        ("no functional 'cam-b3lyp'", None, "dftd3 cam-b3lyp 12 6"),
        ("two cutoffs", None, "dftd3 pbe"),
        (r"D3 cutoff of 12 Å.*thin \(19.2 Å\) and long \(127.* over 30 Å.*above 12.71 Å", {}, ""),
    ],
)
def test_d3_is_checked_for_its_functional_and_its_own_rule_for_cells(message, d3, line):
    frame, stages = alloy((5, 5, 33)), [Stage(kind="point", extra_lines=[line])]
    with pytest.raises(InputError, match=message):
        check_for_gpumd(Job(runs=[Run(name="a", stages=stages)], d3=d3), [frame], [MODEL], Version.parse("dev"))


def test_a_functional_is_written_as_gpumd_spells_it():
    job, frame = Job(runs=one_run(POINT).runs, d3={"functional": "CAM-B3LYP", "cutoff": 12.71}), alloy((5, 5, 33))
    check_for_gpumd(job, [frame], [MODEL], Version.parse("dev"))
    assert "dftd3 camb3lyp 12.71 6\n" in format_run(job, job.runs[0], frame, ["nep.txt"], ["Cu"], Version.parse("dev"))
