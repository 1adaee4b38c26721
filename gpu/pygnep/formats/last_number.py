"""Files that have no last line end. Most are whole, but a cut within the last number leaves a valid and wrong one."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

from pygnep.formats.reading import UnusableError
from pygnep.formats.text import parse_float, quoted

_SHAPE = re.compile(r"[^.eEdD]*(?:\.(\d*))?(.*)")
_LAST_NUMBER = re.compile(r"(?:^|\s)[-+.\d][-+.\deEdD]*$")
_FEWEST_FIXED_DECIMALS = 3
# A writer that drops trailing zeros makes one number in ten a digit shorter.
_MANY_NUMBERS = 40
_UNLIKELY_FIXED_LOSS, _UNLIKELY_LOSS = 3, 4
"""These count lost digits, where the other numbers have one length and where they vary."""
_ROUND_TRIP_DECIMALS = 15
_FEWEST_PROGRAM_DIGITS = 6


class CutNumberError(UnusableError):
    """The file was cut within its last number."""


def check_last_number(words: Sequence[str], place: str, *, forces: bool = False) -> None:
    """Raises CutNumberError if the other numbers show that the last of ``words``, which ends its file, is cut short.

    ``forces`` says that they are all the forces of a frame, which cancel if they are whole.
    """
    *others, last = words
    if not others:
        return
    cancel, explained = _net_force(words) if forces else (False, False)
    if _lacks_fixed_format(others, last) or explained or (not cancel and _is_unlike(others, last)):
        raise CutNumberError(
            f"{place}: the file is truncated within the number {quoted(last)}, which no line end follows. "
            "Copy the file again or, if that number is whole, add the line end."
        )


def whole_lines(stream: Iterable[str]) -> Iterator[str]:
    """Yields the lines of output in fixed formats, each with a line end.

    The last is dropped if it may end within a number.
    """
    for line in stream:
        if line.endswith("\n"):
            yield line
        elif not _LAST_NUMBER.search(line) or _ends_in_like_numbers(line):
            yield line + "\n"


def _ends_in_like_numbers(line: str) -> bool:
    before, last = ["", *line.split()][-2:]
    return "." in last and _shape(before) == _shape(last)


def _shape(word: str) -> tuple[int, int]:
    """Returns the lengths of the decimals and of the exponent."""
    match = _SHAPE.fullmatch(word)
    assert match
    return len(match[1] or ""), len(match[2])


def _digits(word: str) -> int:
    """Counts the significant digits."""
    return len(re.sub(r"\D", "", re.split("[eEdD]", word)[0]).lstrip("0"))


def _lacks_fixed_format(others: Sequence[str], last: str) -> bool:
    (shape, *more), own = set(map(_shape, others)), _shape(last)
    if more or shape[0] < _FEWEST_FIXED_DECIMALS or own >= shape:
        return False
    padded = any(repr(parse_float(word)) != word for word in others)
    typed = len(others) < 5 and shape[0] < _FEWEST_PROGRAM_DIGITS
    return len(others) >= _MANY_NUMBERS or (padded and not typed)


def _is_unlike(others: Sequence[str], last: str) -> bool:
    """Says whether the last number looks cut, for a writer that gives each number as many digits as it needs."""
    if _shape(last)[1]:
        return last.endswith(("-0", "+0"))  # Programs write an exponent with two digits or more.
    fewest, value = min(map(_digits, others)), abs(parse_float(last))
    lost_exponent = 1 <= value < 10 and all(0 < abs(parse_float(word)) < 1e-3 for word in others)
    one_length = len(set(map(_shape, others))) == 1 and _shape(others[0])[0] < _ROUND_TRIP_DECIMALS
    loss = _shape(others[0])[0] - _shape(last)[0] if one_length else 0
    is_short = loss >= _UNLIKELY_FIXED_LOSS or fewest - _digits(last) >= _UNLIKELY_LOSS
    return lost_exponent or (fewest >= _FEWEST_PROGRAM_DIGITS and is_short)


def _net_force(words: Sequence[str]) -> tuple[bool, bool]:
    """Says whether the forces cancel along z, and whether they do not but would with more of the last number."""
    values = list(map(parse_float, words))
    x, y, z = (math.fsum(values[axis::3]) for axis in range(3))
    decimals, exponent = _shape(words[-1])
    rounding = 10.0 ** -min(max(_shape(word)[0] for word in words), 12) * math.sqrt(len(words) / 3)
    # With a fixed number of significant digits, a larger force has fewer decimals.
    rounding += sum(10.0 ** -_shape(word)[0] for word in words[2:-1:3] if _digits(word) >= _FEWEST_PROGRAM_DIGITS - 1)
    drift = 10 * max(abs(x), abs(y)) + rounding
    if abs(z) <= drift or drift > 0.05 or exponent:
        return abs(z) <= drift < 1e-3, False
    lost_decimals = 0 < -z * math.copysign(1, values[-1]) < 10.0**-decimals
    lost_exponent = decimals >= 4 and 1 <= abs(values[-1]) < 10 and abs(z - values[-1]) < drift + 1e-4
    return False, len(words) > 3 and (lost_decimals or lost_exponent)
