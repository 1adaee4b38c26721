"""Shares out a machine's cards among its processes, whatever started them, by locks that end with their holder."""

import logging
import os
import threading
import time
import weakref
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from pygnep.backends.cuda.discovery import Card
from pygnep.errors import InputError

_SECONDS_BETWEEN_TRIES = 0.2
# Child processes inherit this. They use the card of their parent, which may well be waiting for them.
_HELD = "_PYGNEP_HELD_GPU"
_logger = logging.getLogger(__name__)


class CardLock:
    """A card's lock is held while an engine refers to it. All engines of a process share one."""

    def __init__(self, card: Card, file_lock: BaseFileLock | None, is_job: bool) -> None:
        self.card = card
        if file_lock is not None:
            if is_job:
                os.environ[_HELD] = card.uuid
            weakref.finalize(self, _release, file_lock, os.getpid(), is_job)


_locks: weakref.WeakValueDictionary[tuple[Card, bool], CardLock] = weakref.WeakValueDictionary()
_locking = threading.Lock()


def lock_card(cards: Sequence[Card], is_job: bool) -> CardLock:
    """Locks one of the cards. A job waits until one has no other job.

    Anything else, such as a calculator, may live for ever. So it only spreads out, and neither waits nor is waited for.
    """
    with _locking:
        for card in cards:
            if own := _locks.get((card, True)) or _locks.get((card, is_job)):
                return own
            if card.uuid == os.environ.get(_HELD):
                return CardLock(card, None, is_job)
        for tries in count():
            if lock := _first_free(cards, is_job):
                break
            if tries == 0:
                _logger.warning(
                    "Waiting for a GPU, since each has a job. PYGNEP_JOBS_PER_GPU=2 would let two share one."
                )
            time.sleep(_SECONDS_BETWEEN_TRIES)
        assert lock is not None
        _locks[lock.card, is_job] = lock
        return lock


def _first_free(cards: Sequence[Card], is_job: bool) -> CardLock | None:
    # Not TMPDIR, which schedulers set for each job.
    folder = Path(os.environ.get("PYGNEP_LOCK_DIR") or "/tmp")
    for place in range(_jobs_per_gpu()) if is_job else count():
        for card in cards:
            path = folder / f"pygnep-card-{card.uuid}-{'job' if is_job else 'guest'}-{place}.lock"
            # Every user of the machine must be able to take it, and any thread to release it.
            file_lock = FileLock(path, mode=0o666, thread_local=False)
            try:
                file_lock.acquire(blocking=False)
            except Timeout:
                continue
            except OSError as error:
                _logger.warning("Other jobs may take the same GPU: %s. Set PYGNEP_LOCK_DIR to a local folder.", error)
                return CardLock(card, None, is_job)
            return CardLock(card, file_lock, is_job)
    return None


def _jobs_per_gpu() -> int:
    text = os.environ.get("PYGNEP_JOBS_PER_GPU", "").strip() or "1"
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"PYGNEP_JOBS_PER_GPU must be a whole number of at least 1, not {text!r}.")
    return int(text)


def _release(file_lock: BaseFileLock, owner: int, is_job: bool) -> None:
    if os.getpid() == owner:  # a forked child leaves the card to its parent
        file_lock.release()
        if is_job:
            os.environ.pop(_HELD, None)
