"""A loop that died under the release, in the second of its two rounds, is brought to its end after an upgrade."""

import pytest

from tests.released.support import losses, probe, recorded, restore_profile

UNINTERRUPTED = recorded("answers")["json"]["summary"]["released loop"]


def went_on(moment, how, folder):
    restore_profile(moment, folder)
    return probe("upgrade", folder, how)


def labelled(jobs):
    return [structure for job in jobs for structure in job.get("structures", [])]


def measured(summary):
    """Those of the checks. Of an RDF's, only those with a value, without the errors that the release understated."""
    return [
        {key: check[key] for key in check if check["kind"] != "rdf" or key not in ("error", "text")}
        for check in summary["validation"]["checks"]
        if check["kind"] not in ("accuracy", "loop") and (check["kind"] != "rdf" or check["value"] is not None)
    ]


def check_that_nothing_is_lost_or_repeated(outcome):
    old, new = labelled(outcome["old_jobs"]), labelled(outcome["new_jobs"])
    assert len(set(old + new)) == len(old + new)
    assert set(new) <= set(outcome["learnt"]) <= set(old + new)
    assert len(set(outcome["learnt"])) == 8 + 5 + 5
    assert all(job["ok"] for job in outcome["old_jobs"] + outcome["new_jobs"])
    history, expected = outcome["summary"]["active_learning"], UNINTERRUPTED["active_learning"]
    assert losses(expected["rounds"][:2], history["rounds"][:2]) == []
    assert history["stop"]["reason"] == expected["stop"]["reason"]
    last, expected_last = history["rounds"][-1], expected["rounds"][-1]
    assert (last["round"], last["labelling"]["labelled"], last["training"]["frames"]) == (2, 5, 18)
    assert last["score"]["force_rmse"] == pytest.approx(expected_last["score"]["force_rmse"], rel=1e-3)
    # Its tolerance is out of reach. A validation that the release started judges the checks alone.
    assert outcome["summary"]["verdict"] == "failed"
    assert last["verdict"] == "failed" or not outcome["summary"]["validation"]["covers_campaign"]
    subjects = [
        {check["subject"] for check in each["validation"]["checks"]} for each in (outcome["summary"], UNINTERRUPTED)
    ]
    assert subjects[0] >= subjects[1]


def test_continue_computes_only_the_labels_that_are_missing(tmp_path):
    outcome = went_on("labelling", "continue", tmp_path)
    check_that_nothing_is_lost_or_repeated(outcome)
    assert outcome["summary"]["uuid"] != outcome["loop"]
    # Of the round's three jobs, one was stored, one had ended unseen, and one had not been started.
    assert len(labelled(outcome["new_jobs"])) == 1
    assert outcome["summary"]["active_learning"]["rounds"][-1]["labelling"]["reused"] == 4


@pytest.mark.parametrize("moment", ["labelling", "validation"])
def test_its_processes_go_on_from_their_checkpoints_to_the_end(moment, tmp_path):
    outcome = went_on(moment, "resume", tmp_path)
    assert outcome["not_ok"] == []
    check_that_nothing_is_lost_or_repeated(outcome)
    assert outcome["summary"]["uuid"] == outcome["loop"] == UNINTERRUPTED["uuid"]
    kinds = [job["kind"] for job in outcome["old_jobs"] + outcome["new_jobs"]]
    assert (kinds.count("TrainCalculation"), kinds.count("SelectCalculation")) == (2 + 3 * 2, 2)
    if moment == "validation":
        # Its dynamics had ended, so today's analysis is of the very same trajectories.
        assert losses(measured(UNINTERRUPTED), measured(outcome["summary"])) == []


@pytest.mark.parametrize(("moment", "next_jobs"), [("exploration", ["SelectCalculation"]), ("training", [])])
def test_its_other_steps_end_and_lead_to_the_next(moment, next_jobs, tmp_path):
    outcome = went_on(moment, "step", tmp_path)
    assert outcome["resumed"]
    assert all(ok for _, ok in outcome["resumed"]), outcome["resumed"]
    assert [job["kind"] for job in outcome["new_jobs"] if job["kind"] != "AseLabelCalculation"] == next_jobs
