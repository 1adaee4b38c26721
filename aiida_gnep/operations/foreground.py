"""Runs processes in this interpreter, with stop signals, and with a lock that tells others that it is alive."""

import asyncio
import fcntl
import os
import signal
import socket
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from aiida import orm
from aiida.manage import get_manager

from aiida_gnep.profile import config_folder

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_POLL_SECONDS = 1


class StopSignals:
    """This counts Ctrl-C, SIGTERM and SIGHUP instead of dying of them, so that no step or clean-up is cut in two."""

    def __enter__(self) -> Self:
        self.count = 0
        self._previous = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
        # Under nohup, SIGHUP is ignored and has to stay so.
        if self._previous[signal.SIGHUP] == signal.SIG_IGN:
            del self._previous[signal.SIGHUP]
        for number in self._previous:
            signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def run_until(self, is_done: Callable[[], bool]) -> None:
        """Lets the runner work. ``is_done`` is asked between steps, so a submitted job has its id on record."""

        async def wait() -> None:
            while not is_done():
                await asyncio.sleep(_POLL_SECONDS)

        loop = get_manager().get_runner().loop
        # The loop hears of a signal even while a calcfunction has put its own handler in place.
        for number in self._previous:
            loop.add_signal_handler(number, self._note)
        try:
            loop.run_until_complete(wait())
        finally:
            for number in self._previous:
                loop.remove_signal_handler(number)
                signal.signal(number, self._note)

    def _note(self, *_: Any) -> None:
        self.count += 1


def stop_stepping() -> None:
    """Leaves every process of this interpreter at its last checkpoint, as a daemon worker does when it is stopped."""
    # AiiDA makes the coroutine of its next look at a queue in advance, and that look never comes.
    warnings.filterwarnings("ignore", "coroutine 'JobsList.*' was never awaited", RuntimeWarning)
    loop = get_manager().get_runner().loop
    while tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))


@contextmanager
def holding_lock(node: orm.ProcessNode) -> Iterator[None]:
    """Holds the node's lock. The system lets go of it however we die, and then only the file is left."""
    path = _lock_file(node)
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding="utf-8") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError:
            # On a file system without locks, the file would make a live run look abandoned.
            path.unlink()
        file.write(f"process {os.getpid()} on {socket.gethostname()}")
        file.flush()
        try:
            yield
        finally:
            if node.is_terminated:
                path.unlink(missing_ok=True)


def lock_holder(node: orm.ProcessNode) -> str | None:
    """Names the live process that runs this node in the foreground."""
    with suppress(FileNotFoundError), _lock_file(node).open(encoding="utf-8") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError:
            return file.read() or "another process"
    return None


def ran_in_foreground(node: orm.ProcessNode) -> bool:
    return _lock_file(node).exists()


def _lock_file(node: orm.ProcessNode) -> Path:
    return config_folder() / "gnep-locks" / node.uuid
