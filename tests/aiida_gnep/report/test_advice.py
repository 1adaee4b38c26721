import pytest

from aiida_gnep.cli.wording import print_outcome
from aiida_gnep.report.advice import next_step
from aiida_gnep.report.summary import _repeats


def check(kind, status, text="it is off", quantity="v0", **more):
    return {"kind": kind, "subject": f"{kind} a", "quantity": quantity, "status": status, "text": text, **more}


def summary(verdict, *checks, stop=None, zbl=True, level=None, rounds=(), searched=False):
    return {
        "uuid": "abcdef12-3456",
        "verdict": verdict,
        "validation": {"checks": list(checks)},
        "active_learning": stop and {"stop": {"reason": stop}, "rounds": rounds},
        "search": {"trials": [{}] if searched else []},
        "labelling": None,
        "potential": {"architecture": {"zbl": {"outer": 2} if zbl else None}},
        "datasets": {"train": {"level_of_theory": level}},
    }


def scored(*errors, run="at 900 K"):
    exploration = {"runs": [{"name": run}], "survived": 1.0}
    return [{"exploration": exploration, "score": {"force_rmse": error}} for error in errors]


CONTINUED = [{"exploration": None, "score": None}]
FLAT = scored(0.19, 0.2) + CONTINUED + scored(0.19, 0.19)
NOISY = check("rdf", "not judged")
ABOVE, BLOWN_UP = (check("loop", "failed", quantity=quantity) for quantity in ("force_rmse", "dynamics"))


@pytest.mark.parametrize(
    ("campaign", "advice"),
    [
        (summary("passed"), "Use `nep.txt`"),
        (summary("passed", level={"calculator": "emt"}), "from DFT"),
        (summary("failed", ABOVE, stop="budget"), "raise `iterations`, and run again with `--continue abcdef12`"),
        (summary("failed", ABOVE, stop="stalled"), "larger model"),
        (summary("failed", ABOVE, stop="stalled", searched=True), "more labels would do little"),
        (summary("failed", ABOVE, stop="budget", searched=True, rounds=FLAT), "more labels would do little"),
        (summary("failed", check("eos", "failed"), stop="budget", rounds=FLAT), "raise `iterations`"),
        (summary("failed", ABOVE, stop="budget", rounds=FLAT + scored(0.15)), "raise `iterations`"),
        (summary("failed", ABOVE, stop="budget", rounds=FLAT + scored(0.3, run="hot")), "raise `iterations`"),
        (summary("failed", BLOWN_UP, stop="budget", zbl=False), "add `zbl: 2`"),
        (summary("failed", BLOWN_UP, stop="stalled"), "keeps blowing up"),
        (summary("failed", check("accuracy", "failed", subject="Test set")), "worst frames of the test set"),
        (summary("failed", check("accuracy", "failed", subject="Train set")), "does not fit its own training data"),
        (summary("incomplete", check("labels", "not judged")), "precision of the labels"),
        (summary("incomplete", check("eos", "not judged", quantity="earlier")), "Put 'eos a' back"),
        (summary("failed", check("eos", "failed"), check("dimer", "failed"), zbl=False), "add `zbl: 2`"),
        (summary("failed", check("dimer", "failed")), "close pairs"),
        (summary("failed", NOISY, check("eos", "failed")), "data like that of 'eos a'"),
        (summary("incomplete"), "Add a check"),
        (
            summary("incomplete", NOISY | {"required": False}, check("eos", "not judged", "there is no reference")),
            "Give 'eos a'",
        ),
        (summary("incomplete", NOISY, check("rdf", "not judged", "it takes 9 ps", "sampling")), "it takes 9 ps"),
        (summary("incomplete", NOISY, check("job", "not judged")), "Fix the job"),
        (summary("incomplete", check("job", "not judged", subject="Validation")), "verdi process report abcdef12"),
    ],
)
def test_the_next_step_is_what_most_stands_in_the_way(campaign, advice):
    assert advice in next_step(campaign)
    assert campaign["verdict"] == "passed" or "Use `nep.txt`" not in next_step(campaign)


@pytest.mark.parametrize("verdict", ["incomplete", "failed"])
def test_a_run_ends_in_the_verdict_the_errors_and_the_next_step(capsys, tmp_path, verdict):
    outcome = summary(verdict) | {
        "validation": {"counts": {"passed": 3, "failed": 0, "not_judged": 2}, "reasons": ["First.", "Second."]},
        "errors": {"train": {"force_rmse": 0.1}},
        "errors_in_md": {},
        "caveats": [],
        "refit": None,
        "units": {"force": "eV/A"},
        "notices": ["A note."],
        "next_step": "Do this.",
    }
    print_outcome(outcome, tmp_path)
    before, ending = capsys.readouterr().out.split("\n\n")
    assert "A note." in before
    assert ending.splitlines() == [
        f"Verdict: {verdict} (checks: 3 passed, none failed, 2 not judged)",
        "  First.",
        "  Second.",
        "RMSE on the train set: force 100 meV/A",
        "Next: Do this.",
    ]


def test_the_trainers_warning_by_number_gives_way_to_the_one_by_name():
    problem = "pbc says that a direction is not periodic, but the frame has a stress."
    numbered = f"train.xyz: In 2 frames (3, 7), {problem}"
    assert _repeats(numbered, [f"Training data. In 2 frames (a.xyz, frame 4; a.xyz, frame 9), {problem}"])
    assert not _repeats(numbered, ["There is no test set."])
