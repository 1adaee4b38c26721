"""A diagnostic is one line of ``aiida-gnep doctor``."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from pygnep.wording import one_line


@dataclass(frozen=True)
class Diagnostic:
    subject: str
    status: Literal["ok", "note", "problem"]
    message: str


def guarded(subject: str, check: Callable[[], Iterator[Diagnostic]], fix: str) -> Iterator[Diagnostic]:
    try:
        yield from check()
    except Exception as error:  # Whatever is broken is reported, and the other checks still run.
        yield Diagnostic(subject, "problem", f"{one_line(error)}. {fix}")
