"""What a release stored opens, and gives the answers that the release gave."""

import re
import shutil

import numpy as np
import pytest

from pygnep import train
from tests.released.support import ARCHIVE, FIXTURES, RELEASES, losses, probe, recorded

# Each release's verdict on its loop overlooked that the loop had missed its tolerance, with these errors.
MISSED = "Active learning: the force RMSE on 5 new frames was {} meV/Å against a tolerance of 1."
ERRORS = {"f33b3f3": 69, "8499124": 13}
GROUNDS = (
    "It was incomplete for 1 of 2 final potentials.",
    "Left after the checks that they share: 2 of 2 final potentials. "
    "Of these, it has the lowest force RMSE on their common test set.",
)
CHANGED_WORDS = (
    GROUNDS,
    (" verdict failed incomplete", ""),
    ("verdict passed incomplete", "verdict passed failed"),
    *((words.format("incomplete"), words.format("failed")) for words in ("{} final", "verdict {} -", "Verdict: {}")),
    *((words.format("incomplete"), words.format("failed")) for words in ("Validation | {}", "Au-Cu, {}")),
    ("was last fitted", "was refitted"),
    ("Its labels come from", "The labels come from"),
    ("It is not meant for", "This potential imitates EMT: it shows the workflow and is not meant for"),
)


def judged_anew(answer, missed):
    """A round keeps the verdict that it recorded, and has no UUID."""
    if isinstance(answer, list):
        return [judged_anew(item, missed) for item in answer]
    if not isinstance(answer, dict):
        return answer.replace(*GROUNDS) if isinstance(answer, str) else answer
    answer = {key: judged_anew(value, missed) for key, value in answer.items()}
    if answer.get("verdict") == "incomplete" and "uuid" in answer:
        answer["verdict"] = "failed"
        if "reasons" in answer:
            answer["reasons"] = [missed]
        if "checks" in answer:
            answer["checks"].append({"kind": "loop", "status": "failed"})
            answer["counts"]["failed"] += 1
    return answer


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def released(release):
    return recorded(release, "answers")


@pytest.fixture(scope="module")
def today(release, tmp_path_factory):
    return probe("answers", tmp_path_factory.mktemp("answers"), FIXTURES / release / ARCHIVE)


def test_no_value_is_changed_or_lost(release, released, today):
    assert losses(judged_anew(released["json"], MISSED.format(ERRORS[release])), today["json"]) == []


def test_the_report_keeps_every_figure_and_picture(released, today):
    """Its wording and layout may change."""
    facts = re.compile(r"^\[.*\]$|[0-9a-f-]{36,}|\d+\.\d+", re.MULTILINE)
    for name, text in released["text"]["report"].items():
        assert set(facts.findall(text)) - set(facts.findall(today["text"]["report"][name])) == set()


@pytest.mark.parametrize("subject", ["list", "show", "trace", "diff", "model_card"])
def test_the_text_keeps_every_word_in_its_order(subject, released, today):
    """The reasons of the verdict that was overturned give way to the new one's."""
    reasons = released["json"]["summary"]["released loop"]["validation"]["reasons"]
    for question, text in released["text"][subject].items():
        expected, printed = " ".join(text.replace("\\`", "`").split()), today["text"][subject][question]
        for reason in reasons:
            expected = expected.replace(f"- Validation: {reason}", "").replace(reason, "")
        for old, new in CHANGED_WORDS:
            expected = expected.replace(old, new)
        words = (word.rstrip(",") for word in printed.replace("\\`", "`").split())
        assert [word for word in expected.split() if word.rstrip(",") not in words] == [], question


def test_the_class_of_every_job_and_work_chain_loads(released, today):
    """A calcfunction is named by its module, which may move. The probe has shown its node all the same."""
    expected = {path: name for path, name in released["process_classes"].items() if path.startswith("aiida.")}
    assert losses(expected, today["process_classes"]) == []


def test_a_training_resumes_from_its_checkpoint_and_goes_the_same_way(release, tmp_path):
    shutil.copytree(FIXTURES / release / "training", tmp_path, dirs_exist_ok=True)
    stored = (tmp_path / "loss.out").read_text()
    result = train(tmp_path, device="cpu", threads=1, resume=True)
    assert (result["epochs"], result["notices"]) == (30, [])
    assert (tmp_path / "loss.out").read_text().startswith(stored)
    resumed, whole = (np.loadtxt(tmp_path / name)[:, :5] for name in ("loss.out", "uninterrupted_loss.out"))
    # Another processor rounds in another way, and the difference grows with each epoch.
    np.testing.assert_allclose(resumed[:4], whole[:4], rtol=1e-2)
    assert resumed[-1, 3] < whole[0, 3] / 2
