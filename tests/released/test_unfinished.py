"""A campaign that a release left unfinished is recognised after an upgrade, and goes on with `--continue`."""

import pytest

from tests.released.support import losses, probe, recorded, restore_profile


def continued(release, moment, folder, *how):
    """What holds whatever the campaign was waiting for."""
    restore_profile(release, moment, folder)
    outcome = probe("upgrade", folder, *how)
    status, hint = outcome["status"], f"`--continue {outcome['status']['id']}`"
    assert status["state"] == "outdated"
    assert hint in status["problems"][0]
    assert "worker" not in how or hint in outcome["process_status"]
    assert outcome["started_by_old_steps"] == outcome["problems_left"] == outcome["unsealed"] == []
    old, new = labelled(outcome["old_jobs"]), labelled(outcome["new_jobs"])
    assert len(set(old + new)) == len(old + new)
    assert all(job["ok"] for job in outcome["old_jobs"] + outcome["new_jobs"])
    return outcome


def labelled(jobs):
    return [structure for job in jobs for structure in job.get("structures", [])]


@pytest.mark.parametrize(
    ("release", "moment", "how", "labels_missing"),
    [
        # Of the round's three jobs, one was stored, one had ended unseen, and one had not been started.
        ("f33b3f3", "labelling", (), 1),
        ("8499124", "labelling", ("worker",), 1),
        # Here it waits for WorkChains whose classes have since moved.
        ("f33b3f3", "validation", ("worker",), 0),
    ],
)
def test_a_loop_computes_only_the_labels_that_are_missing(release, moment, how, labels_missing, tmp_path):
    outcome = continued(release, moment, tmp_path, "loop.yaml", *how)
    old, new = labelled(outcome["old_jobs"]), labelled(outcome["new_jobs"])
    assert len(new) == labels_missing
    assert set(new) <= set(outcome["learnt"]) <= set(old + new)
    assert len(set(outcome["learnt"])) == 8 + 5 + 5
    summary, uninterrupted = outcome["summary"], recorded(release, "answers")["json"]["summary"]["released loop"]
    history, expected = summary["active_learning"], uninterrupted["active_learning"]
    assert losses(expected["rounds"][:2], history["rounds"][:2]) == []
    assert history["stop"]["reason"] == expected["stop"]["reason"]
    last, expected_last = history["rounds"][-1], expected["rounds"][-1]
    assert (last["round"], last["labelling"]["labelled"], last["training"]["frames"]) == (2, 5, 18)
    assert last["score"]["force_rmse"] == pytest.approx(expected_last["score"]["force_rmse"], rel=1e-3)
    # Its tolerance is out of reach.
    assert summary["verdict"] == "failed"
    subjects = [{check["subject"] for check in each["validation"]["checks"]} for each in (summary, uninterrupted)]
    assert subjects[0] >= subjects[1]


def test_reference_dynamics_that_had_not_been_fetched_is_not_run_again(tmp_path):
    outcome = continued("8499124", "reference", tmp_path, "campaign.yaml")
    assert outcome["status"]["steps"] == ["reference_rdf_cu3au_500K"]
    assert [job for job in outcome["new_jobs"] if job["kind"] == "AseLabelCalculation"] == []
    assert [job["trajectory"] for job in outcome["old_jobs"] if "trajectory" in job] == outcome["rdf_references"]
