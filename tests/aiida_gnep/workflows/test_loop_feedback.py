"""What the loop does for its checks and about a failed verdict, and how it keeps to a budget."""

import numpy as np
import pytest

from aiida_gnep import run_locally, write_results
from aiida_gnep.workflows.cost import spent_by
from aiida_gnep.workflows.tree import called_by_label
from pygnep.validation.verdict import caveats_of


@pytest.fixture(scope="module")
def run_loop(small_loop, emt_set):
    """Runs a loop whose equation of state cannot pass."""

    def run(iterations, budget, **arguments):
        changes = {
            "reference": {"budget": {"labels": budget}, "reuse": False},
            "training": {"refit": False},
            "active_learning": {"iterations": iterations, "force_tolerance": 10, "labels_per_iteration": 4},
            "validation": {
                "eos": [{"structure": "alloy.cif", "name": "bulk", "points": 5, "volume_range": 0.2}],
                "md_frames": [{"structure": "alloy.cif", "name": "hot", "atoms": 4, "time": 0.05, "frames": 1}],
                "tolerances": {"b0": 1e-9, "energy_rmse": 10, "force_rmse": 10, "virial_rmse": 10},
            },
        }
        return run_locally(small_loop(changes, train_set=emt_set, **arguments))

    return run


@pytest.fixture(scope="module")
def first(run_loop):
    return run_loop(2, 100)


def volumes(frames):
    return np.array([frame.volume / len(frame) for frame in frames])


def test_labels_are_aimed_at_the_check_in_the_first_round_and_after_it_fails(first):
    rounds = first.outputs.history["rounds"][1:]
    assert [(each["aimed"], each["verdict"]) for each in rounds] == [([["eos", "bulk"]], "failed")] * 2
    curve = first.outputs.validation.eos["bulk"]["volumes"]
    aimed = called_by_label(first)["round_2_label_aimed"].outputs.dataset.get_frames()
    assert volumes(aimed)[[0, -1]] == pytest.approx([curve[0], curve[-1]], rel=0.15)
    trained = {frame.energy for frame in first.outputs.committee.train_set.get_frames()}
    assert {frame.energy for frame in aimed} <= trained


def test_a_failed_checks_reference_is_trained_on_and_its_figures_are_marked_as_fitted(first):
    steps = [link for link in first.base.links.get_outgoing() if link.link_label.startswith("reference_")]
    eos, *hot = (
        {frame.energy for frame in link.node.outputs.dataset.get_frames()}
        for link in sorted(steps, key=lambda link: link.node.pk)
        if "dataset" in link.node.outputs
    )
    trained = {frame.energy for frame in first.outputs.committee.train_set.get_frames()}
    assert len(eos) == 5 and eos <= trained
    assert [each <= trained for each in hot] == [True, False], "the last potential is tested on frames of its own"
    (caveat,) = caveats_of(first.outputs.validation.verdict.get_dict())
    assert caveat.startswith("EOS bulk: ") and "fitted" in caveat


def test_a_round_that_only_mends_a_property_labels_few_hot_frames(first):
    assert [each["selection"]["selected"] for each in first.outputs.history["rounds"][1:]] == [2, 1]


def test_the_results_open_with_the_errors_in_md_and_say_what_the_potential_is_for(first, tmp_path):
    summary = write_results(first, tmp_path)
    measured = first.outputs.validation.md_frames["hot"]["total"]["rmse"]["force"]
    assert summary["errors_in_md"]["force_rmse"] == pytest.approx(measured)
    assert summary["scope"]["temperatures"] == [900] and summary["scope"]["kinds"]["MD"] == 4
    page = (tmp_path / "report.html").read_text()
    assert "Force RMSE on new frames of its MD" in page and "MD: at 900 K" in page and "figures are fitted" in page


def test_a_loop_that_still_gains_is_judged_in_time_to_mend_a_failure(small_loop, emt_set, monkeypatch):
    monkeypatch.setattr("pygnep.active.progress._ROUNDS_TO_MEND", 1)
    monkeypatch.setattr("pygnep.active.progress._has_converged", lambda *_: False)
    changes = {
        "training": {"refit": False},
        "active_learning": {"iterations": 3, "force_tolerance": 10, "labels_per_iteration": 2},
        "validation": {"eos": [{"structure": "alloy.cif", "name": "bulk", "points": 5}], "tolerances": {"b0": 1e-9}},
    }
    rounds = run_locally(small_loop(changes, train_set=emt_set)).outputs.history["rounds"]
    assert [each["verdict"] for each in rounds] == [None, None, "failed", "failed"]
    assert ["eos", "bulk"] in rounds[3]["fitted"]


def test_a_continued_campaign_is_steered_too_and_stops_at_the_budget_of_both(first, run_loop, tmp_path):
    budget = spent_by([first]).labels + 9
    second = run_loop(9, budget, continues=first)
    history = second.outputs.history
    assert history["rounds"][-1]["aimed"] == [["eos", "bulk"]] and history["stop"]["reason"] == "budget"
    assert history["rounds"][-1]["fitted"] == [["md_frames", "hot"]], "the EOS was fitted before"
    (paid,) = second.inputs.previous.references.md_frames.hot.get_frames()
    assert paid.energy in {frame.energy for frame in second.outputs.committee.train_set.get_frames()}
    assert budget - 6 <= spent_by([first, second]).labels <= budget
    summary = write_results(second, tmp_path)
    assert summary["verdict"] == "failed" and summary["next_step"].startswith("Raise `budget`")
