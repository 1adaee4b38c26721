"""Failures that the command lines report in one message, each with its own exit status."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

# As the system words it, and as SQLite does. The last is what SQLite makes of a quota.
_FULL_DISK = re.compile(
    "No space left on device|Disk quota exceeded|File too large|database or disk is full|disk I/O error"
)


class GnepError(Exception):
    """This is the base of all failures whose message is written for the user. ``cause`` names it in result files."""

    cause = "failed"
    exit_status = 1


class InputError(GnepError, ValueError):
    """The input is bad. The message names the file, the line or frame, and the fix."""

    cause = "input"
    exit_status = 2


class DeviceError(GnepError):
    """The requested device cannot be used."""

    cause = "device"
    exit_status = 3


class OutOfMemoryError(GnepError):
    """The job does not fit in the memory of the host or the device."""

    cause = "memory"
    exit_status = 4


class DivergedError(GnepError):
    """Training or MD ran away and could not be recovered."""

    cause = "diverged"
    exit_status = 5


class OutOfTimeError(GnepError):
    """The time limit came first. What was done is saved, and the job can be resumed."""

    cause = "walltime"
    exit_status = 6


class FullDiskError(GnepError):
    """Something could not be written for lack of space."""


def full_disk_cause(error: str) -> str | None:
    """Returns the words in the text of an error which say that there was no space, if it has any."""
    found = _FULL_DISK.search(error)
    return found[0] if found else None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Returns a sentence, with a leading space, that offers the closest choice. It is empty if none is close."""
    close = get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


class LabelError(GnepError):
    """One structure got no trustworthy label. The message says why."""
