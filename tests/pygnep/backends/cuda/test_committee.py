"""A whole committee in each launch."""

import pytest

from pygnep.backends.choice import create_engine
from pygnep.errors import DivergedError
from pygnep.training.lockstep import run_epoch_together
from tests.pygnep.backends.cuda import support
from tests.pygnep.backends.cuda.support import assert_same_fits, committee

MODEL = support.model_named("plain")
SHAPE = MODEL.architecture


@pytest.fixture
def sets():
    return support.small_sets()


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_four_members_take_no_more_launches_than_one(emulator, sets, optimizer):
    engine, launches = create_engine(SHAPE, "cuda"), []
    engine.graphs.enabled = False
    for size in (1, 4):
        trainers = committee(engine, sets, [{"optimizer": optimizer}] * size)
        emulator.calls_of.clear()
        run_epoch_together(trainers)
        launches.append(emulator.calls_of["cuLaunchKernel"])
        assert [trainer.epoch for trainer in trainers] == [1] * size
    # Three steps, each with a change of bases this early, and two watched sets.
    assert launches == [3 * {"adam": 6, "soap": 10}[optimizer] + 2 * 2] * 2


def test_the_members_share_their_pairs(emulator, sets):
    first, second = (
        each.loaded["train"].data.resident for each in committee(create_engine(SHAPE, "cuda"), sets, [{}] * 2)
    )
    assert first.vectors is second.vectors
    assert first.frame_labels is not second.frame_labels


@pytest.mark.parametrize("case", ["cuda", "streamed in pieces", "cpu"])
def test_each_member_ends_with_the_bits_that_it_gets_alone(any_gpu, sets, monkeypatch, case):
    engine = create_engine(SHAPE, "cpu" if case == "cpu" else "cuda", 1)
    if case == "streamed in pieces":
        engine.xp.piece_bytes = 6000
        monkeypatch.setattr(engine.xp, "free_bytes", lambda: 0)
    members = [{}, {"epoch": 1}, {"batch": 4}, {"optimizer": "adam", "start_lr": 3.0}]
    alone, together = (committee(engine, sets, members, MODEL) for _ in range(2))
    for trainer in alone:
        while not trainer.finished:
            trainer.run_epoch()
    together[0].run_epoch()
    for _ in range(3):
        run_epoch_together(together)
    assert [bool(trainer.record.rollbacks) for trainer in together] == [False, False, False, True]
    assert_same_fits(together, alone)


def test_a_committee_larger_than_a_launch_holds(any_gpu, sets):
    engine = create_engine(SHAPE, "cuda")
    alone, together = (committee(engine, sets, [{"optimizer": "adam", "batch": 6}] * 9) for _ in range(2))
    run_epoch_together(together)
    for trainer in alone:
        trainer.run_epoch()
    assert_same_fits(together, alone)


@pytest.mark.parametrize("device", ["cuda", "cpu"])
def test_a_member_that_diverges_for_good_costs_the_others_nothing(any_gpu, sets, device):
    trainers = committee(create_engine(SHAPE, device, 1), sets, [{"optimizer": "adam", "start_lr": 1e12}, {}])
    with pytest.raises(DivergedError):
        run_epoch_together(trainers)
    assert [trainer.epoch for trainer in trainers] == [0, 1]
