"""Numbers in Fortran's fixed-width columns, which touch when they are large and turn to asterisks when larger."""

import re
from collections.abc import Iterable

import numpy as np

from pygnep.formats.text import parse_float, quoted


def split_columns(text: str) -> list[str]:
    """Splits 0.000000000104.750000000 and -1234.56789-2345.67890: columns that touch have equally many decimals."""
    words: list[str] = []
    for word in text.split():
        if word.count(".") < 2 and "*" not in word:
            words.append(word)
            continue
        decimals = len(re.split(r"\D", word.rpartition(".")[2])[0])
        parts = re.findall(rf"\*+|-?\d*\.\d{{{decimals}}}(?:E[+-]\d\d)?", word)
        words += parts if "".join(parts) == word else [word]
    return words


def number(word: str) -> float:
    """Reads a number. An overflow, printed as asterisks, becomes NaN, which rejects its step and spares the others."""
    return np.nan if "*" in word else parse_float(word)


def row(text: str, columns: int) -> list[float]:
    """Reads a row, and raises ValueError unless it has that many numbers."""
    if len(words := text.split()) == columns and "_" not in text:
        try:
            return list(map(float, words))
        except ValueError:
            pass
    words = split_columns(text)
    if len(words) == columns:
        return [number(word) for word in words]
    if "*" in text:
        return [np.nan] * columns
    raise ValueError(f"expected {columns} numbers in {quoted(text)}")


def table(lines: Iterable[str], columns: int) -> np.ndarray:
    return np.array([row(line, columns) for line in lines]).reshape(-1, columns)
