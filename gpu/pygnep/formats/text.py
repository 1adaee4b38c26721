"""Text files as people save them, and writes that never leave half a file."""

import io
import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from pygnep.errors import InputError

MEBIBYTE = 1 << 20
MAX_TEXT_BYTES = 256 * MEBIBYTE
"""The limit for a file that is read whole. Data files are streamed and may be any size."""
MAX_LINE_BYTES = 16 * MEBIBYTE
MAX_EXPANSION = 100
"""How many times a compressed file may expand, once past ``MAX_TEXT_BYTES``. Real data expands 3 to 20 times."""
UNREADABLE = "\N{REPLACEMENT CHARACTER}"

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
_NUMBER_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "_": "?"})
# Fortran drops the letter when the exponent needs three digits: 1.5-100.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*\d,\d+([eEdD][+-]?\d+)?")


class _LimitedStream(io.RawIOBase):
    """Stops a file that expands without end, or has no line ends, before it fills the memory."""

    def __init__(self, stream: BinaryIO, source: str, max_bytes: float, text: bool) -> None:
        self.stream, self.source, self.max_bytes, self.text = stream, source, max_bytes, text
        self.total = self.since_line_end = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self.stream.read(len(buffer))
        except Exception as error:  # Each decompressor has errors of its own.
            raise InputError(f"{self.source}: the file is damaged or cut short ({error}). Copy it again.") from None
        self.total += len(data)
        self.since_line_end = 0 if b"\n" in data or b"\r" in data else self.since_line_end + len(data)
        if self.total > self.max_bytes:
            raise InputError(
                f"{self.source}: it expands to more than {MAX_EXPANSION} times its size. "
                "If it really is data, decompress it first."
            )
        if self.text and self.since_line_end > MAX_LINE_BYTES:
            raise InputError(f"{self.source}: a line is longer than {MAX_LINE_BYTES // MEBIBYTE} MiB. Check the path.")
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def _decompressed(path: str | Path) -> Iterator[tuple[BinaryIO, bool]]:
    """Opens a file, and says whether it is compressed. Its content decides that, whatever its name."""
    from xopen import xopen

    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    # xopen would believe a suffix, but browsers unpack a download and leave it its name.
    with file, open(file.fileno(), "rb", closefd=False) as nameless, xopen(nameless, "rb", threads=0) as stream:
        yield stream, stream is not nameless


@contextmanager
def open_bytes(path: str | Path, *, text: bool = False, buffer_size: int = 1 << 16) -> Iterator[io.BufferedReader]:
    """Opens a file's decompressed content. With ``text``, an endless line is refused."""
    with _decompressed(path) as (stream, compressed):
        max_bytes = max(MAX_TEXT_BYTES, MAX_EXPANSION * Path(path).stat().st_size) if compressed else math.inf
        yield io.BufferedReader(_LimitedStream(stream, str(path), max_bytes, text), buffer_size)


def _encoding_of(sample: bytes) -> str | None:
    """Returns None for bytes that are not text."""
    if sample.isascii() and b"\0" not in sample:
        return "utf-8"  # There is nothing to detect, and chardet takes a tenth of a second to load.
    import chardet

    # Fortran and crashed file systems leave runs of NULs in text, and DOS ends it with a control character.
    sample = sample.replace(bytes(8), b"").removesuffix(b"\x1a")
    return chardet.detect(sample, max_bytes=MAX_TEXT_BYTES, include_encodings=_ENCODINGS)["encoding"]


@contextmanager
def open_text(path: str | Path, sample_bytes: int = 16 * MEBIBYTE) -> Iterator[TextIO]:
    """Opens text with any line ends, in the encoding that its first ``sample_bytes`` show."""
    with open_bytes(path, text=True, buffer_size=sample_bytes) as stream:
        if not (encoding := _encoding_of(stream.peek())):
            raise InputError(f"{path}: this is not a text file. Check the path, or save it as plain text.")
        yield io.TextIOWrapper(stream, encoding, errors="replace")


def unreadable_notice(source: object) -> str:
    """Returns the notice for text that holds ``UNREADABLE``."""
    return f"{source}: some letters could not be read; numbers are not affected. Save the file as UTF-8."


def read_text(path: str | Path) -> str:
    """Returns the file's text, with newline line ends and without the invisible characters that pasting brings."""
    with open_text(path) as stream:
        text = stream.read(MAX_TEXT_BYTES + 1)
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: it is larger than {MAX_TEXT_BYTES // MEBIBYTE} MiB. Check the path.")
    return without_invisibles(text)


def read_json(path: Path) -> dict[str, Any]:
    """Returns the one JSON object in a user's file."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}. The file must be JSON.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path} must hold one JSON object, such as {{"name": 1.5}}.')
    return content


def without_invisibles(text: str) -> str:
    """Drops stray byte-order marks, zero-width spaces and DOS's end-of-file mark; no-break spaces become spaces."""
    if not text.isascii():
        text = re.sub("[\u00a0\u2007\u2009\u202f]", " ", re.sub("[\ufeff\u200b]", "", text))
    return text.replace("\x1a", "")


def plain_name(path: str | Path) -> str:
    """Returns the file's name without a suffix of compression."""
    path = Path(path)
    return path.stem if path.suffix.lower() in _COMPRESSED_SUFFIXES else path.name


def is_compressed(path: Path) -> bool:
    with _decompressed(path) as (_, compressed):
        return compressed


def existing(path: Path) -> Path | None:
    """Returns the file, or else a compressed copy of it."""
    return next(filter(Path.is_file, (Path(f"{path}{suffix}") for suffix in ("", *_COMPRESSED_SUFFIXES))), None)


def parse_float(word: str) -> float:
    """Reads a number, with Fortran's exponents and a typeset minus. Raises ValueError; NaN and infinity pass."""
    if "_" not in word:
        try:
            return float(word)
        except ValueError:
            pass
    plain = word.strip().translate(_NUMBER_SPELLINGS)
    try:
        return float(_BARE_EXPONENT.sub("e", plain) if "." in plain else plain)
    except ValueError:
        raise ValueError(not_a_number(word)) from None


def not_a_number(word: str) -> str:
    """Says, as the end of a message, what is wrong with a word that should have been a number."""
    if _DECIMAL_COMMA.fullmatch(word):
        return f"{quoted(word)} has a comma. Write numbers with a decimal point and no thousands separator."
    if set(word) == {"*"}:
        return f"{quoted(word)} is a number that overflowed its column. Remove the frame or compute it again."
    return f"{quoted(word)} is not a number."


def leading_letters(label: str) -> str:
    """Returns the symbol in a label such as Fe2, Fe_up or Fe_pv/1a2b3c."""
    return re.split("[^A-Za-z]", label)[0]


def quoted(text: str) -> str:
    """Returns text from a file, made short and printable for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yields a scratch path to write to, which replaces ``path`` only if the block succeeds."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        if error.filename == str(scratch):
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
