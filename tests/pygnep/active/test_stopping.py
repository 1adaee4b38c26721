import pytest

from pygnep.active.progress import reason_to_stop
from pygnep.active.settings import LoopSettings

SETTINGS = LoopSettings(temperatures=[300], force_tolerance=0.1, iterations=6, patience=2)
FIRST = {"round": 0, "exploration": None, "selection": None, "score": None, "verdict": None}


def explored(error, survived=1.0, verdict=None, labelled=10, selected=10):
    runs = [{"status": "finished" if survived == 1 else "collapsed"}]
    return {
        "exploration": {"stable": survived == 1, "survived": survived, "runs": runs},
        "selection": {"selected": selected},
        "score": error and {"force_rmse": error, "frames": labelled},
        "verdict": verdict,
    }


def stop(*rounds, own=None):
    numbered = [FIRST, *({**each, "round": number} for number, each in enumerate(rounds, 1))]
    return reason_to_stop(numbered, len(rounds) if own is None else own, SETTINGS)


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
