import pytest

from pygnep.active.progress import conditions, is_last_call, reason_to_stop
from pygnep.active.settings import LoopSettings

SETTINGS = LoopSettings(temperatures=[300], force_tolerance=0.1, iterations=6, patience=2)
DEFAULT = LoopSettings(temperatures=[300], iterations=6)
TRAINING = {"errors": {"train": {"force_rmse": 0.13}}}
FIRST = {"round": 0, "exploration": None, "selection": None, "score": None, "verdict": None, "training": TRAINING}


def explored(error, survived=1.0, verdict=None, labelled=10, selected=10, force_rms=0.6):
    runs = [{"name": "hot", "status": "finished" if survived == 1 else "collapsed", "message": "atoms collapsed."}]
    return {
        "exploration": {"stable": survived == 1, "survived": survived, "runs": runs},
        "selection": {"selected": selected},
        "score": error and {"force_rmse": error, "force_rms": force_rms, "frames": labelled},
        "training": TRAINING,
        "verdict": verdict,
    }


def stop(*rounds, own=None, settings=SETTINGS):
    numbered = [FIRST, *({**each, "round": number} for number, each in enumerate(rounds, 1))]
    return reason_to_stop(numbered, len(rounds) if own is None else own, settings)


@pytest.mark.parametrize(
    ("rounds", "reason"),
    [
        ([], None),
        ([explored(0.09, verdict="passed")], "converged"),
        ([explored(0.09, verdict="incomplete")], "converged"),
        ([explored(0.09, verdict="failed")], None),
        ([explored(0.09, survived=0.9)], None),
        ([explored(0.09, labelled=5)], None),
        ([explored(0.11)], None),
        ([explored(0.9 / 1.2**n) for n in range(6)], "budget"),
        ([*(explored(0.9 / 1.2**n) for n in range(5)), explored(0.05)], "converged"),
        ([explored(0.2), explored(0.21), explored(0.195)], "stalled"),
        ([explored(0.2), explored(0.21), explored(0.18)], None),
        ([explored(0.2), explored(0.2), explored(0.2, verdict="passed")], "stalled"),
        ([explored(0.2), explored(0.2), explored(0.2, verdict="failed")], None),
        ([explored(0.2), explored(0.2), explored(0.2, verdict="failed"), explored(0.2)], None),
        ([explored(0.2), explored(0.2), *[explored(0.2, verdict="failed")] * 3], "stalled"),
        ([explored(0.2, 0.1), explored(0.3, 0.4), explored(0.4, 0.8)], None),
        ([explored(None)], None),
        ([explored(None), explored(0.3), explored(None)], None),
        ([explored(None), explored(None)], "stalled"),
    ],
)
def test_reason(rounds, reason):
    assert (stop(*rounds) or {}).get("reason") == reason


def test_rounds_under_other_conditions_only_use_up_the_budget():
    assert stop(explored(0.05, verdict="passed"), own=0) is None
    assert stop(explored(0.05), explored(0.3), explored(0.28), own=2) is None
    assert stop(*[explored(0.05)] * 6, own=0)["reason"] == "budget"


def test_the_message_has_the_figures():
    assert stop(explored(0.087, verdict="passed"))["message"] == (
        "Converged in round 1: the force RMSE on 10 new frames was 87 meV/Å against a tolerance of 100, "
        "1 of 1 runs were stable, the verdict is 'passed'."
    )
    assert "no frame was physical" in stop(*[explored(None, 0, selected=0)] * 2)["message"]
    assert "none of the 10 chosen frames got a label" in stop(*[explored(None)] * 2)["message"]


@pytest.mark.parametrize(
    ("errors", "force_rms", "reason"),
    [
        ([0.09], 0.1, "converged"),
        # A hot liquid, as in the Sb-Te example: within a third of its forces, and no longer gaining.
        ([0.19, 0.185], 0.6, "converged"),
        ([0.19], 0.6, None),
        ([0.19, 0.17], 0.6, None),
        ([0.31, 0.29, 0.27, 0.24, 0.21, 0.19], 0.6, "converged"),
        ([0.19] * 4, 0.4, "stalled"),
        # Within the tolerance of large forces, but far above what the model does on frames that it knows.
        ([0.46, 0.458], 1.5, None),
        ([0.9, 0.8, 0.7, 0.6, 0.52, 0.458], 1.5, "budget"),
        ([0.458] * 4, 1.5, "converged"),
    ],
)
def test_the_default_tolerance_follows_the_size_of_the_forces(errors, force_rms, reason):
    rounds = [explored(error, force_rms=force_rms) for error in errors]
    assert (stop(*rounds, settings=DEFAULT) or {}).get("reason") == reason


@pytest.mark.parametrize(
    ("iterations", "last", "judged"),
    [(8, explored(0.15), [6]), (8, explored(0.4), []), (8, explored(0.15, survived=0.5), []), (4, explored(0.15), [])],
)
def test_a_long_loop_within_its_tolerance_is_judged_two_rounds_before_its_end(iterations, last, judged):
    settings = LoopSettings(temperatures=[300], iterations=iterations)
    assert [n for n in range(1, iterations + 1) if is_last_call([FIRST, *[last] * n], n, settings)] == judged


def test_a_tolerance_that_is_set_is_absolute():
    assert stop(*[explored(0.19, force_rms=3)] * 3)["reason"] == "stalled"


def test_a_verdict_that_fails_the_loop_alone_buys_no_more_rounds():
    last = explored(0.2, verdict="failed") | {"failed_check": False}
    assert stop(explored(0.2), explored(0.2), last)["reason"] == "stalled"


@pytest.mark.parametrize(
    ("last", "own", "unmet"),
    [
        (explored(0.09), 1, {}),
        (explored(0.458), 1, {"force_rmse": False}),
        (explored(0.09, survived=0.4), 1, {"dynamics": False}),
        (explored(0.09, labelled=5), 1, {"labels": None}),
        (explored(None), 1, {"labels": None}),
        (explored(0.09), 0, {"dynamics": None}),
    ],
)
def test_what_the_last_round_leaves_unmet(last, own, unmet):
    assert {each.name: each.is_met for each in conditions([FIRST, last], own, SETTINGS) if not each.is_met} == unmet
