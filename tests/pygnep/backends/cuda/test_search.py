"""The search's trials on a card."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pygnep import train
from pygnep.training.inputs import read_inputs
from pygnep.training.search.trials import Candidate, Trials
from tests.builders import emt_frames
from tests.pygnep.training.support import write_folder

PLAIN = {"cutoff": [5, 4], "n_max": [3, 2], "basis_size": [5, 4], "l_max": [3], "neuron": 8}
FOLDS = 2
# These differ in all that trials may differ in and still share their launches.
CHANGES = ({}, {"cutoff": [4.2, 3.3], "zbl_fitted": 1}, {"cutoff": [5.5, 3.6], "zbl": 2, "lambda_e": 20, "batch": 2})
OTHER_SIZE, DIVERGING = {"neuron": 3}, {"optimizer": "adam", "start_lr": 1e12}


@pytest.fixture
def folder(tmp_path):
    keywords = {"architecture": "auto", "epoch": 2, "seed": 1}
    write_folder(tmp_path, keywords, train=emt_frames(8, seed=1), validation=emt_frames(1, seed=2))
    return tmp_path


def candidates_of(*changes, **common):
    return [Candidate.of(PLAIN | common | change) for change in changes]


def trials_in(folder, device):
    return Trials(read_inputs(folder), device, 1, math.inf, lambda done: None, False)


def residuals_of(trials):
    return {key: values and np.concatenate(values, axis=None) for key, values in trials._residuals.items()}


@pytest.mark.slow
def test_trials_that_run_together_give_the_bytes_that_they_give_alone(any_gpu, folder):
    candidates = candidates_of(DIVERGING, OTHER_SIZE, *CHANGES)
    candidates[-1] = replace(candidates[-1], member=1)
    together, alone = trials_in(folder, "cuda"), trials_in(folder, "cuda")
    together.run(candidates, FOLDS)
    for candidate in candidates:
        for folds in range(1, FOLDS + 1):
            alone.run([candidate], folds)
    found, expected = residuals_of(together), residuals_of(alone)
    assert [key for key, values in found.items() if values is None] == [(candidates[0], 0), (candidates[0], 1)]
    as_bytes = [
        {key: None if each is None else each.tobytes() for key, each in run.items()} for run in (found, expected)
    ]
    assert as_bytes[0] == as_bytes[1]
    assert len(set(as_bytes[0].values())) == len(found) - 1


def test_trials_of_one_size_share_their_launches_and_follow_the_cpu(emulator, folder):
    candidates = candidates_of(*CHANGES, optimizer="adam")
    steps = []
    for each in (candidates[:1], candidates):
        emulator.calls_of.clear()
        on_card = trials_in(folder, "cuda")
        on_card.run(each, 1)
        steps.append(emulator.calls_of["cudaGraphLaunch"])
    assert steps[0] == steps[1] > 0
    on_cpu = trials_in(folder, "cpu")
    on_cpu.run(candidates, 1)
    for key, expected in residuals_of(on_cpu).items():
        np.testing.assert_allclose(residuals_of(on_card)[key], expected, atol=1e-3)


@pytest.mark.parametrize("device", ["auto", "cpu"])
def test_a_search_takes_the_device_of_its_fit(emulator, folder, device):
    keywords = PLAIN | {"architecture": "auto", "epoch": 1, "zbl": 2, "lambda_f": 1, "optimizer": "adam"}
    write_folder(folder, keywords)
    fits = train(folder, device=device, threads=1)["search"]["fits"]
    # The fit itself has one graph launch for each of its eight frames.
    assert fits and (emulator.calls_of["cudaGraphLaunch"] > 8) == (device == "auto")


def test_a_model_whose_kernels_do_not_compile_is_tried_on_the_cpu_if_the_device_is_free(emulator, folder):
    emulator.edit = lambda source: "#error\n"
    found, expected = trials_in(folder, "auto"), trials_in(folder, "cpu")
    for trials in (found, expected):
        trials.run(candidates_of(*CHANGES), 1)
    np.testing.assert_equal(residuals_of(found), residuals_of(expected))
