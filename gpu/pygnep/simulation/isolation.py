"""Runs work in a process of its own, so that a crash or a lack of memory costs only what was under way."""

import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TypeVar

from pygnep.errors import GnepError

_Item = TypeVar("_Item")
_LOOK_SECONDS = 1


class CrashError(GnepError):
    """The process died. The message says how, and reads on from a subject such as "the calculator"."""


def in_own_process(work: Callable[[], Iterator[_Item]]) -> Iterator[_Item]:
    """Yields what ``work`` yields and raises what it raises, or CrashError.

    The process is forked, so a GPU must not have been opened before.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(work, sender))
    process.start()
    sender.close()
    try:
        # A helper that the work forked may hold the pipe open after the process has died.
        while process.is_alive() or receiver.poll():
            if not receiver.poll(_LOOK_SECONDS):
                continue
            try:
                kind, content = receiver.recv()
            except (EOFError, OSError):
                break
            if kind == "error":
                raise content
            if kind == "end":
                process.join(_LOOK_SECONDS)
                return
            yield content
        process.join()
        raise CrashError(_cause(process.exitcode or 0))
    finally:
        process.kill()
        process.join()
        receiver.close()


def _serve(work: Callable[[], Iterator[object]], sender: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Ctrl-C reaches the parent too, which reports it.
    with suppress(KeyboardInterrupt):
        try:
            for item in work():
                sender.send(("item", item))
        except MemoryError:
            sender.send(("error", MemoryError()))
        except Exception as error:
            error.add_note(traceback.format_exc())
            sender.send(("error", error))
        else:
            sender.send(("end", None))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _cause(exit_code: int) -> str:
    if exit_code == -signal.SIGKILL:
        return "was killed (SIGKILL), most likely for lack of memory"
    if exit_code < 0:
        return f"crashed ({signal.strsignal(-exit_code)}, signal {-exit_code})"
    return f"ended the process with exit status {exit_code}"
