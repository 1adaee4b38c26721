"""Lines of words as a table, and its numbers, for thousands of lines at once.

NumPy's own parsers convert one number after another, which is most of the time that reading a file takes. Here each
step works on the characters of all numbers together. The results are those of ``float``, to the last bit.
"""

import numpy as np

from pygnep.formats.text import parse_float

_SHORT, _LONG = 16, 32
"""How many characters of each number are looked at."""
_MARGIN = b" " * (_LONG + 4)
_ENDINGS = {size: np.tri(size + 1, size, -1, np.uint8)[:, ::-1] * np.uint8(255) for size in (_SHORT, _LONG)}
"""For each length, a mask of so many last characters."""
_MAX_EXACT_POWER = 22
_FLOAT_POWERS = np.array([float(10**power) for power in range(_MAX_EXACT_POWER + 1)])
_POWERS = 10 ** np.arange(_LONG + 2, dtype=np.uint64).clip(max=19)
_HAS_LONG_DOUBLE = np.finfo(np.longdouble).nmant in (63, 112)


class Table:
    """Of ``count`` whole lines of ASCII. Raises ValueError unless each has ``width`` words."""

    def __init__(self, pieces: list[memoryview], count: int, width: int) -> None:
        self.text = b"".join([_MARGIN, *pieces, _MARGIN])
        self.characters = characters = np.frombuffer(self.text, np.uint8)
        blank = characters <= ord(" ")
        edges = np.flatnonzero(blank[1:] != blank[:-1])
        edges += 1
        self.starts, self.ends = edges.reshape(count, width, 2).transpose(2, 0, 1)
        controls = np.count_nonzero(characters < ord(" "))
        if controls != count and controls != count + np.count_nonzero(characters == ord("\t")):
            raise ValueError
        if (characters[self.ends[:, -1]] != ord("\n")).any():
            line_ends = np.flatnonzero(characters == ord("\n"))
            if (line_ends < self.ends[:, -1]).any() or (line_ends[:-1] > self.starts[1:, 0]).any():
                raise ValueError

    def codes(self, column: int) -> np.ndarray:
        """Each word of one or two characters as a little-endian number. Raises ValueError for a longer one."""
        starts = self.starts[:, column]
        lengths = self.ends[:, column] - starts
        if lengths.max() > 2:
            raise ValueError
        return self.characters[starts] + 256 * (lengths - 1) * self.characters[starts + 1]

    def numbers(self, columns: list[int]) -> np.ndarray:
        """A row for each of the columns. Raises ValueError for a word that is no finite number."""
        starts, ends = self.starts.T[columns].ravel(), self.ends.T[columns].ravel()
        values, done = self._decimals(starts, ends)
        left = np.flatnonzero(~done)
        if len(left) > 100:
            values[left], done = self._with_exponents(starts[left], ends[left])
            left = left[~done]
        if len(left):
            places = map(slice, starts[left].tolist(), ends[left].tolist())
            values[left] = [parse_float(self.text[place].decode()) for place in places]
            if not np.isfinite(values[left]).all():
                raise ValueError
        return values.reshape(len(columns), -1)

    def _before(self, ends: np.ndarray, size: int) -> np.ndarray:
        """The characters before each place, in rows."""
        windows = np.ndarray(len(self.text) - size, f"V{size}", self.text, strides=(1,))
        return windows[ends - size].view(np.uint8).reshape(-1, size)

    def _with_exponents(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of words that end like e-05."""
        letter, sign, tens, units = self._before(ends, 4).T
        tens, units = tens - ord("0"), units - ord("0")
        exponents = np.where(sign == ord("-"), -1, 1) * (10 * tens.astype(int) + units)
        values, done = self._decimals(starts, ends - 4, exponents)
        signed = (sign == ord("-")) | (sign == ord("+"))
        return values, done & ((letter | 32) == ord("e")) & signed & (tens < 10) & (units < 10)

    def _decimals(
        self, starts: np.ndarray, ends: np.ndarray, exponents: np.ndarray | int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of words like -12.345, and which words are like that and could be rounded with certainty."""
        negative = self.characters.take(starts) == ord("-")
        lengths = ends - starts - negative
        size = _SHORT if np.count_nonzero(lengths > _SHORT) < 0.02 * len(lengths) else _LONG
        digits = self._before(ends, size)
        digits ^= ord("0")
        digits &= _ENDINGS[size].take(lengths, axis=0, mode="clip")
        # A bit for each character, with the last one lowest. Only the point may be other than a digit.
        are_digits = digits < 10
        point, others = (_as_bits(flags) for flags in (digits == ord(".") ^ ord("0"), ~are_digits))
        done = (point == others) & (np.bitwise_count(point) == 1) & (lengths > 1) & (lengths <= size)
        places = np.bitwise_count(point - 1).astype(int)

        digits *= are_digits.view(np.uint8)
        *higher, upper, lower = _in_eights(digits).T
        number = upper * 10**8 + lower
        if higher:
            done &= (higher[0] == 0) & (higher[1] < 900)
            number += higher[1] * 10**16
        # The point was read as a 0, which put the digits before it one place too high.
        number -= 9 * (number // _POWERS[1:].take(places)) * _POWERS.take(places)

        places -= exponents
        done &= (places >= 0) & (places <= _MAX_EXACT_POWER)
        divisors = _FLOAT_POWERS.take(places, mode="clip")
        # One division of two exact numbers is rounded correctly.
        values = number.view(np.int64) / divisors
        if len(long := np.flatnonzero(number > 2**53)):
            values[long], certain = _long_quotients(number[long].view(np.int64), divisors[long])
            done[long] &= certain
        return np.copysign(values, 0.5 - negative, out=values), done


def _as_bits(flags: np.ndarray) -> np.ndarray:
    kind = f"u{flags.shape[1] // 8}"
    return np.packbits(flags).view(f">{kind}").astype(kind)


def _in_eights(digits: np.ndarray) -> np.ndarray:
    """The number that each eight digits spell. Each multiplication joins all pairs of neighbours, in place."""
    for width in (1, 2, 4):
        digits = digits.view(f"<u{2 * width}")
        digits *= (10**width << 8 * width) + 1
        digits >>= 8 * width
    return digits


def _long_quotients(numbers: np.ndarray, divisors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For more digits than a float holds. Rounding twice can only go wrong halfway between two floats."""
    exact = numbers.astype(np.longdouble) / divisors
    rounded = exact.astype(float)
    rest = 2 * (exact - rounded).astype(float)
    halfway = (rest != 0) & ((rounded + rest) - rounded == rest)
    return rounded, ~halfway & _HAS_LONG_DOUBLE
