"""How jobs share the cards of a machine."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

import pytest

from pygnep import NEPCalculator
from pygnep.backends.choice import create_engine
from pygnep.backends.cuda import discovery, locks
from pygnep.errors import InputError
from tests.pygnep.backends.cuda import stand_in, support

MODEL = support.model_named("plain")
SHAPE = MODEL.architecture
JOB = """
import sys
from pygnep.backends.cuda.locks import lock_card
from pygnep.backends.cuda.discovery import Card
lock = lock_card(eval(sys.argv[1]), is_job=True)
print(lock.card.number, flush=True)
sys.stdin.read()
"""


@pytest.fixture
def start_job():
    """Another process, which takes a card and says which."""
    with ExitStack() as stack:

        def start():
            command = [sys.executable, "-c", JOB, repr(discovery.visible_cards())]
            job = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            stack.callback(job.kill)
            return job, int(job.stdout.readline())

        yield start


def card_of(engine):
    return engine.environment["gpu_number"]


def is_free(is_job=True):
    return locks._first_free(discovery.visible_cards()[:1], is_job) is not None


def test_jobs_spread_over_the_cards_and_then_wait_until_one_is_killed(emulator, start_job, caplog):
    emulator.reset(cards=2)
    (first_job, first), (second_job, second) = start_job(), start_job()
    assert (first, second) == (0, 1)
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        stack.callback(first_job.kill)  # so that a failure does not wait for ever
        ours = threads.submit(create_engine, SHAPE, "auto")
        while not caplog.text and not ours.done():
            wait([ours], 0.05)
        early = wait([ours], 0.5).done or emulator.launches_on.total()
        second_job.kill()
        assert not early
        assert card_of(ours.result(60)) == 1
    assert emulator.launches_on.keys() == {1}
    assert caplog.text.count("Waiting for a GPU") == 1


def test_a_calculator_neither_waits_for_a_job_nor_holds_one_up(emulator, start_job):
    job, _ = start_job()
    calculator = NEPCalculator(MODEL, device="cuda")
    job.kill(), job.wait()
    assert calculator.environment["device"] == "cuda"
    assert is_free()


def test_jobs_can_be_allowed_to_share(emulator, start_job, monkeypatch):
    start_job()
    monkeypatch.setenv("PYGNEP_JOBS_PER_GPU", "two")
    with pytest.raises(InputError, match="PYGNEP_JOBS_PER_GPU must be a whole number"):
        create_engine(SHAPE)
    monkeypatch.setenv("PYGNEP_JOBS_PER_GPU", "2")
    engine = create_engine(SHAPE)
    assert card_of(engine) == 0
    assert not is_free()


def test_the_engines_and_children_of_a_process_share_its_card_until_the_last_engine_goes(emulator, start_job):
    emulator.reset(cards=2)
    first, second = create_engine(SHAPE), create_engine(SHAPE)
    assert card_of(first) == card_of(second) == start_job()[1] == 0
    del first
    assert not is_free()
    del second
    assert is_free()
    assert locks._HELD not in os.environ


def test_a_fork_neither_frees_the_card_nor_keeps_it_and_any_user_may_lock_it(emulator, tmp_path):
    lock, (waiting, end) = locks.lock_card(discovery.visible_cards(), is_job=True), os.pipe()
    if not (dropping := os.fork()):
        del lock
        os._exit(0)
    os.waitpid(dropping, 0)
    assert not is_free()
    if not (lingering := os.fork()):
        os.close(end)
        os.read(waiting, 1)
        os._exit(0)
    del lock
    was_freed = is_free()
    os.close(end), os.close(waiting), os.waitpid(lingering, 0)
    assert was_freed
    assert [path.stat().st_mode & 0o777 for path in tmp_path.glob("*.lock")] == [0o666]


@pytest.mark.parametrize("fault", ["full", "unknown to NVRTC"])
def test_a_card_that_cannot_be_used_is_passed_over_and_left_free(emulator, cupy, fault):
    emulator.reset(cards=2)
    if fault == "full":
        emulator.failures["cudaMalloc", 0] = stand_in.OUT_OF_MEMORY
    else:
        emulator.capabilities[0] = (3, 5)
    engine = create_engine(SHAPE)
    assert card_of(engine) == 1
    assert is_free()
    cupy.cuda.Device(0).use()  # as the caller's own work may
    support.load(engine, MODEL, support.mixed_frames(SHAPE.elements)).predict(support.weights_on(engine, MODEL))
    assert emulator.launches_on.keys() == {1}


def test_a_folder_without_locks_is_a_warning_only(emulator, monkeypatch, tmp_path, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PYGNEP_LOCK_DIR", str(tmp_path / "file"))
    assert card_of(create_engine(SHAPE, "cuda")) == 0
    assert "Set PYGNEP_LOCK_DIR" in caplog.text
