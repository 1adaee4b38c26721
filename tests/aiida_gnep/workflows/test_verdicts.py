"""A campaign has one verdict, which covers all that it knows and reads the same everywhere."""

import json
from dataclasses import replace

import pytest
from aiida import orm
from click.testing import CliRunner

from aiida_gnep import run_locally, write_results
from aiida_gnep.cli import main
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.queries import describe, find_potentials
from aiida_gnep.queries.model_card import model_card
from aiida_gnep.workflows.evidence import campaign_findings
from tests.aiida_gnep.queries.support import Fabricator, stored
from tests.aiida_gnep.workflows.test_campaign import Page
from tests.builders import emt_frames

PLAIN = {"active_learning": None, "training": {"seeds": 1, "refit": False, "zbl": None, "epoch": 14}}


@pytest.fixture(scope="module")
def melted(small_loop, emt_set):
    """Its melt is far too hot for the time step, and its test frames have other forces than the rest."""
    rdf = {"structure": "alloy.cif", "name": "hot", "temperature": 900, "atoms": 32, "time": 0.2, "frames": 10}
    changes = {"validation": {"rdf": [rdf | {"melt_temperature": 90_000, "melt_time": 1, "time_step": 10}]}}
    test_set = DatasetData.from_frames([replace(frame, forces=2 * frame.forces) for frame in emt_frames(2, seed=77)])
    node = run_locally(small_loop(PLAIN | changes, train_set=emt_set, test_set=test_set))
    assert node.is_finished_ok, node.exception or node.exit_message
    return node


def failures(verdict):
    return {(check["subject"], check["quantity"]) for check in verdict["checks"] if check["status"] == "failed"}


def test_the_stored_verdict_covers_the_melt_and_the_test_error(melted):
    verdict = melted.outputs.validation.verdict
    assert {("RDF hot", "melt"), ("Test set", "force_rmse")} <= failures(verdict)
    (error,) = (each for each in verdict["checks"] if (each["subject"], each["quantity"]) == ("Test set", "force_rmse"))
    assert error["value"] == pytest.approx(1000 * melted.outputs.potential.errors["test"]["force_rmse"], rel=1e-4)


def test_it_reads_the_same_everywhere(melted, tmp_path):
    reasons, summary = melted.outputs.validation.verdict["reasons"], write_results(melted, tmp_path)
    status = json.loads(CliRunner().invoke(main, ["status", str(melted.pk), "--json"]).stdout)
    potential = describe(melted.outputs.potential)
    for answer in (summary["validation"], status, potential):
        assert (answer["verdict"], answer["reasons"]) == ("failed", reasons)
    assert potential["uuid"] in [record["uuid"] for record in find_potentials(verdict="failed")]
    assert "| Validation | failed |" in model_card(potential, describe(melted))
    page = Page((tmp_path / "report.html").read_text()).text
    assert "Validation failed" in page and "Use nep.txt" not in page


def test_a_continued_campaign_without_checks_has_a_verdict_and_keeps_the_failures(
    melted, small_loop, emt_set, tmp_path
):
    builder = small_loop(PLAIN | {"data": {"test": None}}, train_set=emt_set, continues=melted)
    inputs = {port: value for port, value in builder._inputs(prune=True).items() if port != "validation"}
    bare = builder.process_class.get_builder()
    bare._update(inputs)
    node = run_locally(bare)
    assert node.outputs.potential.content_hash == melted.outputs.potential.content_hash
    assert {("RDF hot", "earlier"), ("Test set", "earlier")} <= failures(node.outputs.validation.verdict)
    assert write_results(node, tmp_path)["verdict"] == "failed"
    assert describe(node.outputs.potential)["campaign"]["uuid"] == node.uuid


def test_a_campaign_that_judges_the_failed_cases_again_has_the_last_word(local_computer):
    make = Fabricator(local_computer)
    potential = make.potential(stored(make.frames(1)), elements=["Ra"])
    make.verdict(potential, "failed", ["Against a wrong reference."], {"fcc": "failed"})
    make.verdict(potential, "passed", checks={"fcc": "passed"}, covers_campaign=True)
    assert describe(potential)["verdict"] == "passed"
    assert campaign_findings(make.work_chain("gnep.campaign"), potential, None) == []


@pytest.mark.parametrize("warnings", [[], ["The labels are not converged in cutoff."]])
def test_labels_that_failed_their_precision_test_are_left_open_also_in_a_continued_campaign(local_computer, warnings):
    make = Fabricator(local_computer)
    first = make.work_chain("gnep.campaign", inputs={"check_precision": orm.Bool(True)})
    make.process(
        orm.CalcFunctionNode(),
        outputs={"precision": orm.Dict({"warnings": warnings})},
        caller=first,
        label="label_precision",
    )
    potential = make.potential(stored(make.frames(1)), elements=["Ba"])
    for is_checked in (True, False):
        inputs = {"check_precision": orm.Bool(is_checked), "continues": orm.Str(first.uuid)}
        found = campaign_findings(make.work_chain("gnep.campaign", inputs=inputs), potential, None)
        expected = [("not judged", text) for text in warnings if is_checked]
        assert [(each.status, each.text) for each in found] == expected
