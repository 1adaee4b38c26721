"""Text files as people save them, and writes that never leave half a file."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pygnep.errors import InputError


def read_text(path: str | Path) -> str:
    """The file's text, with newline line ends."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    return data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def parse_float(word: str) -> float:
    """A number, Fortran's D exponent included. Raises ValueError."""
    return float(word.lower().replace("d", "e"))


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A scratch path to write to, which replaces ``path`` only if the block succeeds."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
