"""What the release stored opens, and gives the answers that the release gave."""

import re
import shutil

import numpy as np
import pytest

from pygnep import train
from tests.released.support import ARCHIVE, FIXTURES, losses, probe, recorded

RELEASED = recorded("answers")

# The release's verdict on its loop overlooked that the loop had missed its tolerance.
MISSED = "Active learning: the force RMSE on 5 new frames was 69 meV/Å against a tolerance of 1."
(UNDECIDED,) = RELEASED["json"]["summary"]["released loop"]["validation"]["reasons"]
GROUNDS = (
    "It was incomplete for 1 of 2 final potentials.",
    "Left after the checks that they share: 2 of 2 final potentials. "
    "Of these, it has the lowest force RMSE on their common test set.",
)
CHANGED_WORDS = (
    GROUNDS,
    (UNDECIDED, MISSED),
    (" verdict failed incomplete", ""),
    *((words.format("incomplete"), words.format("failed")) for words in ("{} final", "verdict {} -", "Verdict: {}")),
    *((words.format("incomplete"), words.format("failed")) for words in ("Validation | {}", "Au-Cu, {}")),
    ("Its labels come from", "The labels come from"),
    ("It is not meant for", "This potential imitates EMT: it shows the workflow and is not meant for"),
)


def judged_anew(answer):
    """A round keeps the verdict that it recorded, and has no UUID."""
    if isinstance(answer, list):
        return [judged_anew(item) for item in answer]
    if not isinstance(answer, dict):
        return answer.replace(*GROUNDS) if isinstance(answer, str) else answer
    answer = {key: judged_anew(value) for key, value in answer.items()}
    if answer.get("verdict") == "incomplete" and "uuid" in answer:
        answer["verdict"] = "failed"
        if "reasons" in answer:
            answer["reasons"] = [MISSED]
        if "checks" in answer:
            answer["checks"].append({"kind": "loop", "status": "failed"})
            answer["counts"]["failed"] += 1
    return answer


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return probe("answers", tmp_path_factory.mktemp("answers"), ARCHIVE)


@pytest.mark.parametrize("subject", RELEASED["json"])
def test_no_value_is_changed_or_lost(today, subject):
    assert losses(judged_anew(RELEASED["json"][subject]), today["json"][subject]) == []


def test_the_report_keeps_every_figure_and_picture(today):
    """Its wording and layout may change."""
    facts = re.compile(r"^\[.*\]$|[0-9a-f-]{36,}|\d+\.\d+", re.MULTILINE)
    for name, text in RELEASED["text"]["report"].items():
        assert set(facts.findall(text)) - set(facts.findall(today["text"]["report"][name])) == set()


@pytest.mark.parametrize("subject", sorted(RELEASED["text"].keys() - {"report"}))
def test_the_text_keeps_every_word_in_its_order(today, subject):
    for question, text in RELEASED["text"][subject].items():
        expected, printed = " ".join(text.split()), iter(today["text"][subject][question].split())
        for old, new in CHANGED_WORDS:
            expected = expected.replace(old, new)
        assert [word for word in expected.split() if word not in printed] == [], question


def test_the_class_of_every_process_loads(today):
    """Where one function now serves all checks, it stands in for those that it replaced."""
    successors = {f"{step}_{kind}": f"{step}_check" for step in ("plan", "analyse") for kind in ("eos", "rdf")}
    successors |= dict.fromkeys(("scale_volume", "solid_cell", "plan_melt"), "plan_reference")
    expected = {path: successors.get(name, name) for path, name in RELEASED["process_classes"].items()}
    assert today["process_classes"] == expected
    assert all(name.isidentifier() for name in today["process_classes"].values())


def test_a_training_resumes_from_its_checkpoint_and_goes_the_same_way(tmp_path):
    shutil.copytree(FIXTURES / "training", tmp_path, dirs_exist_ok=True)
    stored = (tmp_path / "loss.out").read_text()
    result = train(tmp_path, device="cpu", threads=1, resume=True)
    assert (result["epochs"], result["notices"]) == (30, [])
    assert (tmp_path / "loss.out").read_text().startswith(stored)
    resumed, whole = (np.loadtxt(tmp_path / name)[:, :5] for name in ("loss.out", "uninterrupted_loss.out"))
    # Another processor rounds in another way, and the difference grows with each epoch.
    np.testing.assert_allclose(resumed[:4], whole[:4], rtol=1e-2)
    assert resumed[-1, 3] < whole[0, 3] / 2
