from dataclasses import replace

import numpy as np
import pytest

from pygnep import NEPCalculator
from pygnep.active.calibration import Calibration
from pygnep.active.committee import Committee
from pygnep.active.exploration import Pool
from pygnep.active.selection import select
from pygnep.active.settings import LoopSettings
from pygnep.active.variance import most_informative
from pygnep.training.splitting import grown_split
from tests.builders import emt_frames, random_model

MODELS = [random_model(["Cu", "Au"], seed) for seed in (1, 2, 3)]
KNOWN, FRAMES = emt_frames(6, seed=1), emt_frames(30, seed=2)
AS_IS = Calibration(floor=0, slope=1, margin=1, atoms=10)


def picked(pool, tolerance=1e-6, labels=6, models=MODELS, calibration=AS_IS, seed=1):
    settings = LoopSettings(temperatures=[1], labels_per_iteration=labels).model_copy(
        update={"force_tolerance": tolerance}
    )
    selection = select(pool, Committee(models, "cpu", 1), calibration, KNOWN, settings, np.random.default_rng(seed))
    return [pool.frames.index(frame) for frame in selection.frames], selection


def forces_of(frame):
    return np.array([NEPCalculator(model, device="cpu").get_forces(frame.to_atoms()) for model in MODELS])


@pytest.fixture(scope="module")
def doubts():
    forces = [forces_of(frame) for frame in FRAMES]
    return np.array([np.sqrt(((each - each.mean(axis=0)) ** 2).sum(axis=2).mean(axis=0)).max() for each in forces])


def test_each_pick_lowers_the_posterior_variance_of_the_pool_most():
    rng = np.random.default_rng(1)
    known, groups = rng.normal(size=(9, 12)), [rng.normal(size=(3, 12)) * rng.uniform(0.2, 2, 12) for _ in range(15)]
    pool = np.concatenate(groups)

    def variance(picks):
        rows = np.concatenate([known, *(groups[pick] for pick in picks)])
        return np.trace(pool @ np.linalg.inv(rows.T @ rows + 2 * np.median((pool**2).sum(1)) * np.eye(12)) @ pool.T)

    expected = [0]
    for _ in range(4):
        expected.append(min(set(range(15)) - set(expected), key=lambda pick: variance([*expected, pick])))
    assert most_informative(known, groups, 5, forced=1) == expected


def test_only_frames_whose_expected_error_exceeds_the_tolerance_are_picked(doubts):
    tolerance = np.sort(doubts)[-5:-3].mean()
    picks, selection = picked(Pool(FRAMES), tolerance)
    assert set(picks) == set(np.flatnonzero(doubts > tolerance))
    assert (selection.summary["candidates"], selection.summary["spot_check"]) == (4, False)
    assert picked(Pool(FRAMES), tolerance, calibration=replace(AS_IS, slope=1e3))[1].summary["candidates"] == 30
    for frame, prediction in zip(selection.frames, selection.predictions, strict=True):
        assert prediction.forces == pytest.approx(forces_of(frame)[0], abs=1e-3)


def test_with_no_candidates_the_most_doubtful_frames_are_a_spot_check(doubts):
    picks, selection = picked(Pool(FRAMES), 2 * doubts.max())
    assert set(picks) == set(np.argsort(doubts)[-3:])
    assert (selection.summary["candidates"], selection.summary["spot_check"]) == (0, True)


def test_a_run_on_which_the_committee_is_lost_offers_only_its_way_in():
    frames = [replace(each, info={"run": str(n // 15), "time_fs": str(n % 15)}) for n, each in enumerate(FRAMES)]
    assert set(picked(Pool(frames, before_blow_up=[14]), labels=20)[0]) == {0, 1, 2, 3, 14, 15, 16, 17, 18}
    near = [replace(MODELS[0], parameters=MODELS[0].parameters * factor) for factor in (1, 1.001)]
    assert len(picked(Pool(frames), labels=20, models=near)[0]) == 20


def test_frames_before_a_blow_up_are_taken_however_sure_the_committee_is(doubts):
    calm = np.argsort(doubts)[:5].tolist()
    picks, selection = picked(Pool(FRAMES, before_blow_up=calm))
    assert picks[:3] == calm[:3]
    assert (len(picks), selection.summary["before_blow_up"]) == (6, 3)


def test_neither_a_training_frame_nor_a_second_copy_is_picked():
    pool = Pool([replace(frame) for frame in [*KNOWN, *FRAMES[:4] * 3]])
    picks, _ = picked(pool, labels=8, calibration=None)
    assert sorted(pick - len(KNOWN) for pick in picks) == [0, 1, 2, 3]


def test_a_lone_member_still_picks_and_the_seed_decides():
    # With one label the shortlist is smaller than the pool, and only the seed can say which frames are on it.
    picks = [picked(Pool(FRAMES), labels=1, models=MODELS[:1], seed=s, calibration=None)[0] for s in (1, *range(1, 12))]
    assert picks[0] == picks[1]
    assert len({pick for (pick,) in picks}) > 1


def test_an_empty_pool_gives_an_empty_batch():
    assert picked(Pool(unphysical=9))[1].summary["selected"] == 0


def test_growing_keeps_each_frame_on_its_side_and_the_test_set_out():
    train, validation, test = FRAMES[:5], FRAMES[5:7], FRAMES[7:10]
    order = np.arange(8)[::-1]
    disguised = replace(test[0], numbers=test[0].numbers[order], positions=test[0].positions[order] + test[0].cell[0])
    new = [disguised, replace(train[0]), replace(validation[0]), *FRAMES[10:20]]
    grown_train, grown_validation, leaks = grown_split(
        train, validation, test, new, [replace(test[1])], fraction=0.2, seed=1
    )
    assert (grown_train[:5], grown_validation[:2], leaks) == (train, validation, 2)
    assert len(grown_validation) == 4
    assert sorted(map(FRAMES.index, grown_train[5:] + grown_validation[2:])) == list(range(10, 20))
