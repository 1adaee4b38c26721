"""The scripts and campaign files that users copied from a release run unchanged."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import Runner
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read, write
from click.testing import CliRunner

from aiida_gnep.cli import main
from pygnep.validation.table import CASE_CHECKS
from tests.released.support import COPIES, FIXTURES, HERE, RELEASES, losses, probe, recorded
from tests.released.tiny_data import crystal, labelled, lay_out, scaled

LATEST = FIXTURES / RELEASES[-1] / COPIES


def versions_of(name):
    """The latest release's script, and today's if that differs."""
    released, today = LATEST / "workflows" / name, HERE.parents[1] / "workflows" / name
    paths = {"released": released} | ({} if today.read_bytes() == released.read_bytes() else {"today": today})
    return pytest.mark.parametrize("script", paths.values(), ids=paths)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    lay_out(LATEST, tmp_path)
    monkeypatch.chdir(tmp_path)
    write("crystal.xyz", crystal())
    return tmp_path


@pytest.fixture
def verdi_run(folder, local_computer, monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        try:
            runpy.run_path(str(script), run_name="__main__")
        except SystemExit as end:
            assert end.code == 0
        return capsys.readouterr().out

    return run


@pytest.fixture
def shortened(monkeypatch):
    """Cuts a campaign short once it is built, since the sizes that are written in it take minutes."""
    schedule = Runner.schedule

    def run(runner, builder):
        builder.committee.parameters = orm.Dict(builder.committee.parameters.get_dict() | {"epoch": 30, "neuron": 4})
        builder.validation.settings = orm.Dict({"stability": False, "dimers": False})
        for kind in CASE_CHECKS:
            builder.validation.pop(kind, None)
        if builder.process_class.__name__ == "ActiveLearningWorkChain":
            short = {"atoms": 8, "time": 0.05, "frames": 5, "iterations": 1, "labels_per_iteration": 2}
            builder.active_learning.settings = orm.Dict(builder.active_learning.settings.get_dict() | short)
            builder.active_learning.max_concurrent = orm.Int(1)
        return schedule(runner, builder)

    monkeypatch.setattr(Runner, "schedule", run)


def results_in(name):
    assert {path.name for path in Path(name).iterdir()} >= {"nep.txt", "summary.json", "report.html"}
    return json.loads(Path(name, "summary.json").read_text())


@pytest.mark.parametrize("release", RELEASES)
def test_campaign_files_give_the_same_inputs(release, tmp_path):
    lay_out(FIXTURES / release / COPIES, tmp_path)
    old, new = recorded(release, "inputs"), probe("inputs", tmp_path)
    # A loop starts from smaller cells, and its batches follow the data. A continued one keeps its own.
    del old["examples/alloy/campaign.yaml"]["inputs"]["structures"]
    for campaign in old.values():
        if (loop := campaign["inputs"].get("active_learning")) and loop["settings"]["labels_per_iteration"] == 20:
            loop["settings"]["labels_per_iteration"] = None
    # The step of reference dynamics is at most what it was, and shorter for light atoms.
    for campaign in old.values():
        if md := campaign["inputs"].get("reference", {}).get("settings", {}).get("md"):
            md["max_timestep"] = md.pop("timestep")
    if release == "8499124":
        # This file sets no tolerance, and the default follows the forces.
        old["examples/sbte/dft/loop.yaml"]["inputs"]["active_learning"]["settings"]["force_tolerance"] = None
    assert losses(old, new) == []


def test_the_demo_campaign_runs(folder, local_computer, shortened):
    result = CliRunner().invoke(main, ["run", "examples/demo/campaign.yaml", "--out", "out"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    summary = results_in("out")
    assert summary["name"] == "Cu-Au demo (labelled with EMT)"
    assert sum(dataset["frames"] for dataset in summary["datasets"].values()) == 12


@versions_of("label.py")
def test_label(verdi_run, script):
    assert "Wrote 2 frames" in verdi_run(script, "examples/demo/test.xyz.gz", "labelled.xyz")
    for atoms in read("labelled.xyz", ":"):
        np.testing.assert_allclose(atoms.get_forces(), EMT().get_forces(atoms.copy()), atol=1e-6)


@versions_of("committee.py")
def test_committee(verdi_run, script):
    write("train.xyz", labelled([crystal(seed) for seed in range(10)]))
    assert verdi_run(script, "train.xyz").count("validation score") == 2
    (potential,) = Path().glob("nep_*.txt")
    assert potential.read_text().startswith("nep")


@versions_of("eos.py")
def test_eos(verdi_run, script, emt_potential):
    write("eos.xyz", labelled(scaled(crystal())))
    model, reference = verdi_run(script, emt_potential, "crystal.xyz", "eos.xyz").splitlines()
    assert float(model.split()[2]) == pytest.approx(float(reference.split()[2]), rel=0.03)


@versions_of("rdf.py")
def test_rdf(verdi_run, script, emt_potential):
    verdi_run(script, emt_potential, 1500, "crystal.xyz")
    (table,) = Path().glob("rdf_*.txt")
    radii, curve = np.loadtxt(table).T[:2]
    assert 2.3 < radii[curve.argmax()] < 2.9


@versions_of("validate.py")
def test_validate(verdi_run, script, emt_potential):
    write("eos.xyz", labelled(scaled(crystal())))
    *checks, verdict = verdi_run(script, emt_potential, "eos.xyz").splitlines()
    assert len(checks) >= 3
    assert verdict == f"Verdict: {'failed' if any(line.startswith('failed') for line in checks) else 'passed'}"


@versions_of("campaign.py")
def test_campaign(verdi_run, shortened, script):
    printed = verdi_run(script, "out")
    assert f"verdict {results_in('out')['verdict']}." in printed


@versions_of("active_learning.py")
def test_active_learning(verdi_run, shortened, script):
    write("aluminium.xyz", bulk("Al", a=3.99))
    printed = verdi_run(script, "aluminium.xyz", "out")
    history = results_in("out")["active_learning"]
    assert history["stop"]["message"] in printed
    assert history["rounds"][1]["labelling"]["labelled"] > 0
