"""What the loop does about a failed verdict."""

import pytest

from aiida_gnep import run_locally
from aiida_gnep.workflows.tree import called_by_label


@pytest.fixture(scope="module")
def run_loop(small_loop, emt_set):
    """Runs a loop whose equation of state cannot pass."""

    def run(iterations, **arguments):
        changes = {
            "training": {"refit": False},
            "active_learning": {"iterations": iterations, "force_tolerance": 10},
            "validation": {"eos": [{"structure": "alloy.cif", "name": "bulk"}], "tolerances": {"b0": 1e-9}},
        }
        return run_locally(small_loop(changes, train_set=emt_set, **arguments))

    return run


@pytest.fixture(scope="module")
def first(run_loop):
    return run_loop(2)


def runs_for_the_check(entry):
    return sum(run["name"].endswith("for eos bulk") for run in entry["exploration"]["runs"])


def check_that_it_labels_both_ends_of_the_curve(campaign, number, curve):
    picked = called_by_label(campaign)[f"round_{number}_select"].outputs.batch.get_frames()
    ends = [curve["volumes"][index] for index in (0, -1)]
    assert [frame.volume / len(frame) for frame in picked[:2]] == pytest.approx(ends)


def test_a_failed_equation_of_state_steers_the_next_round(first):
    assert [job.process_label for job in first.called].count("LabelWorkChain") == 3, "two batches and one EOS"
    rounds = first.outputs.history["rounds"][1:]
    assert [(runs_for_the_check(each), each["verdict"]) for each in rounds] == [(0, "failed"), (2, "failed")]
    check_that_it_labels_both_ends_of_the_curve(first, 2, first.outputs.validation.eos["bulk"])


def test_it_steers_the_first_round_of_a_continued_campaign(first, run_loop):
    second = run_loop(3, continues=first)
    last = second.outputs.history["rounds"][-1]
    assert (last["campaign"], runs_for_the_check(last), last["labelling"]["failed"]) == (second.uuid, 2, 0)
    check_that_it_labels_both_ends_of_the_curve(second, last["round"], first.outputs.validation.eos["bulk"])
