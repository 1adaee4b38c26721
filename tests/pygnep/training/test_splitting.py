from dataclasses import replace

import numpy as np
import pytest

from pygnep.frames import Frame
from pygnep.training.splitting import choose_held_out, make_folds


def frames_of(count, number=29, seed=0, atoms=4):
    rng = np.random.default_rng(seed)
    return [
        Frame(np.full(atoms, number), rng.uniform(0, 5, (atoms, 3)), 5 * np.eye(3), np.ones(3, bool))
        for _ in range(count)
    ]


def test_the_split_has_the_size_asked_for_and_follows_its_seed():
    frames = frames_of(200)
    held_out = choose_held_out(frames, 0.1, seed=1)
    assert len(set(held_out)) == 20
    assert held_out == choose_held_out(frames, 0.1, seed=1)
    assert held_out != choose_held_out(frames, 0.1, seed=2)


@pytest.mark.parametrize("seed", range(10))
def test_no_copy_of_a_held_out_frame_stays_in_training(seed):
    originals = frames_of(30)
    copies = [
        replace(frame, positions=frame.positions[::-1].round(7) + frame.cell[0], energy=1.0) for frame in originals
    ]
    held_out = choose_held_out(originals + copies, 0.2, seed)
    assert len(held_out) == 12
    assert {index for index in held_out if index < 30} == {index - 30 for index in held_out if index >= 30}


@pytest.mark.parametrize("seed", range(10))
def test_rare_elements_and_lone_atoms_stay_in_training(seed):
    lone = Frame(np.array([29]), np.zeros((1, 3)), np.zeros((3, 3)), np.zeros(3, bool))
    frames = [lone, *frames_of(1, 79, seed=1), *frames_of(2, 47, seed=2), *frames_of(6)]
    held_out = set(choose_held_out(frames, 0.5, seed))
    assert len(held_out) == 4
    assert not held_out & {0, 1}
    assert not held_out >= {2, 3}


def test_the_automatic_split_holds_out_dimers_only_if_there_is_nothing_else():
    dimers = [replace(frame, cell=20 * np.eye(3)) for frame in frames_of(10, atoms=2)]
    frames = [*dimers, *frames_of(10)]
    assert min(choose_held_out(frames, 0.3, 1)) < 10
    for seed in range(5):
        held_out = choose_held_out(frames, 0.3, seed, trajectories=True)
        assert len(held_out) == 3 and min(held_out) >= 10
    assert len(choose_held_out(dimers, 0.3, 1, trajectories=True)) == 3


@pytest.mark.parametrize("elements", [6, 14])
def test_frames_that_cannot_be_held_out_do_not_raise_the_share_of_the_rest(elements):
    bulk = frames_of(44)
    dimers = [replace(frame, cell=20 * np.eye(3)) for frame in frames_of(4 * elements * (elements + 1) // 2, atoms=2)]
    lone = [replace(frames_of(1, number, atoms=1)[0], pbc=np.zeros(3, bool)) for number in range(1, 60)]
    for others in (dimers, lone, frames_of(1, seed=9) * 300):
        held_out = choose_held_out([*bulk, *others], 0.1, 1, trajectories=True)
        assert len(held_out) == 4 and max(held_out) < 44


def test_dimers_do_not_stand_in_for_the_only_bulk_cell_of_an_element():
    dimers = [replace(frame, cell=20 * np.eye(3)) for frame in frames_of(4, 79, atoms=2)]
    frames = [*frames_of(1, 79), *dimers, *frames_of(3)]
    assert not any(0 in choose_held_out(frames, 0.5, seed, trajectories=True) for seed in range(10))


def test_small_sets_spare_one_frame_if_they_can():
    assert len(choose_held_out(frames_of(3), 0.1, 1)) == 1
    assert choose_held_out(frames_of(1) * 3, 0.1, 1) == []
    assert choose_held_out(frames_of(50), 0.0, 1) == []


def trajectory(count, seed, memory):
    """Frames whose forces forget themselves slowly."""
    rng, frames = np.random.default_rng(seed), []
    forces = rng.normal(size=(32, 3))
    for frame in frames_of(count, seed=seed, atoms=32):
        forces = memory * forces + np.sqrt(1 - memory**2) * rng.normal(size=forces.shape)
        frames.append(replace(frame, forces=forces))
    return frames


def test_short_trajectories_are_held_out_whole_even_from_a_shuffled_file():
    frames = [(run, frame) for run in range(30) for frame in trajectory(5, run, 0.98)]
    runs, frames = zip(*(frames[index] for index in np.random.default_rng(0).permutation(150)), strict=True)
    for held in (*make_folds(frames, 4, seed=1), choose_held_out(frames, 0.1, seed=1, trajectories=True)):
        assert len(held) == 5 * len({runs[index] for index in held})


def test_one_long_trajectory_is_held_out_in_stretches_and_unrelated_frames_one_by_one():
    held = choose_held_out(trajectory(200, 1, 0.98), 0.1, seed=1, trajectories=True)
    assert len(held) == 20
    assert np.count_nonzero(np.diff(held) > 1) <= 1
    unrelated = trajectory(200, 1, 0.0)
    assert choose_held_out(unrelated, 0.1, 1, trajectories=True) == choose_held_out(unrelated, 0.1, 1)


def test_folds_share_no_frame_and_never_take_the_last_of_an_element():
    frames = [*frames_of(11), *frames_of(1, number=79)]
    folds = make_folds(frames, 4, seed=2)
    assert sorted(index for fold in folds for index in fold) == list(range(11))
    assert make_folds(frames[:1], 4, seed=2) == []
