"""The files that CP2K writes along a trajectory: PROJECT-pos-1.xyz, PROJECT-frc-1.xyz and PROJECT-1.cell."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.checks import MAX_ATOMS
from pygnep.formats.cp2k.units import heading_unit
from pygnep.formats.extxyz.atoms import Lines, atomic_number
from pygnep.formats.last_number import check_last_number
from pygnep.formats.reading import HARTREE, Reading, UnusableError
from pygnep.formats.text import leading_letters, open_text, parse_float, quoted

STEP_LINE = re.compile(r"\s*i\s*=\s*(\d+),(?:\s*time\s*=\s*([^\s,]+),)?\s*E\s*=\s*(\S+)\s*$")
_KEY = re.compile(r'(\w+)=\s*(?:"([^"]*)"|(\S+))')
_EXTXYZ_KEYS = {"Lattice", "Properties", "pbc", "Step", "Time", "Energy"}

Elements = Callable[[tuple[str, ...]], np.ndarray]
"""Gives the atomic numbers for a frame's labels, or raises ValueError with the end of a message."""


@dataclass(frozen=True)
class Step:
    origin: str
    number: int
    time: str | None
    energy: float
    numbers: np.ndarray
    vectors: np.ndarray
    """The vectors are in the file's own unit."""
    cell: np.ndarray | None = None
    pbc: np.ndarray | None = None


def is_cp2k_trajectory(head: str) -> bool:
    """Says whether a file that starts with this text is a CP2K trajectory."""
    first, second = [*head.lstrip().split("\n", 2), ""][:2]
    return first.strip().isdigit() and bool(_comment_keys(second))


def _comment_keys(comment: str) -> dict[str, str]:
    """Returns the keys of a comment if CP2K wrote it.

    Its FORMAT EXTXYZ looks like any extended XYZ, but the energy is in hartree.
    """
    if plain := STEP_LINE.match(comment):
        return {"Step": plain[1], "Time": plain[2], "Energy": plain[3]}
    keys = {key: in_quotes or bare for key, in_quotes, bare in _KEY.findall(comment)}
    one_vector = re.fullmatch(r"species:S:1:\w+:R:3", keys.get("Properties", ""))
    if not (one_vector and keys.get("Step", "").isdigit() and "Energy" in keys) or "unit" in comment.lower():
        return {}
    return keys if set(keys) <= _EXTXYZ_KEYS or re.fullmatch(r"-\d+\.\d{10}", keys["Energy"]) else {}


def evident_elements(labels: tuple[str, ...]) -> np.ndarray:
    """Returns the atomic numbers of symbols, and of kinds that begin with one, such as H1 or Fe_up.

    CA and HO could be other things.
    """
    symbols = {label: leading_letters(label) for label in labels}
    for label, symbol in symbols.items():
        if symbol != symbol.capitalize() or not symbol:
            raise ValueError(f"only the input tells the element of the kind {quoted(label)}. Put it beside the run.")
    return np.array([atomic_number(symbols[label]) for label in labels])


def listed_steps(path: Path, reading: Reading, elements: Elements = evident_elements) -> list[Step]:
    """Returns the steps in the file's order. A run that was killed loses its last."""
    steps: list[Step] = []
    known: dict[tuple[str, ...], np.ndarray] = {}

    def remembered(labels: tuple[str, ...]) -> np.ndarray:
        if labels not in known:
            known[labels] = elements(labels)
        return known[labels].copy()

    with open_text(path) as stream:
        lines = Lines(stream, str(path))
        while first := lines.next_filled():
            try:
                step = _read_step(lines, first, remembered)
            except ValueError as error:
                if lines.next_filled():
                    raise
                reading.rejected.append(UnusableError(str(error)))
            else:
                steps.append(step)
    return steps


def _read_step(lines: Lines, first: str, elements: Elements) -> Step:
    origin = f"{lines.source}, line {lines.number}"
    comment = "".join(lines.take(1))
    keys = _comment_keys(comment)
    if not (keys and re.fullmatch(r"\s*[0-9]{1,9}\s*", first) and 0 < int(first) <= MAX_ATOMS):
        raise InputError(
            f"{origin}: expected the number of atoms and 'i = ..., E = ...', not {quoted(first + comment)}."
        )
    origin, cell = f"{lines.source}, step {keys['Step']}", None
    try:
        labels, vectors = _read_rows(lines, int(first), origin)
        if "Lattice" in keys:
            cell = np.array([parse_float(word) for word in keys["Lattice"].split()]).reshape(3, 3)
        flags = keys.get("pbc", "").split()
        pbc = np.array([flag[0] in "Tt" for flag in flags]) if len(flags) == 3 else None
        energy = parse_float(keys["Energy"]) * HARTREE
        return Step(origin, int(keys["Step"]), keys.get("Time"), energy, elements(labels), vectors, cell, pbc)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{origin} (line {lines.number}): {error}") from None


def _read_rows(lines: Lines, count: int, origin: str) -> tuple[tuple[str, ...], np.ndarray]:
    block = lines.take(count)
    rows = [line.split() for line in block]
    if len(rows) < count or (len(rows[-1]) < 4 and not block[-1].endswith("\n")):
        raise ValueError("the file is truncated within this step.")
    if wrong := next((line for line, row in zip(block, rows, strict=True) if len(row) != 4), None):
        raise ValueError(f"expected an element and three numbers, not {quoted(wrong)}.")
    words = [word for row in rows for word in row[1:]]
    if not block[-1].endswith("\n"):
        check_last_number(words, origin)
    try:
        vectors = np.array(words, float)
    except ValueError:
        vectors = np.array([parse_float(word) for word in words])
    return tuple(row[0] for row in rows), vectors.reshape(-1, 3)


def listed_cells(path: Path) -> list[tuple[int, np.ndarray]]:
    """Returns the cells in angstrom, with their step numbers. Each must have the volume that ends its line."""
    cells, unit = [], 1.0
    with open_text(path) as stream:
        for number, line in enumerate(stream, start=1):
            words = line.split()
            # The volume comes last, so a cut line that reaches it still has the whole cell.
            if not words or (len(words) < 12 and not line.endswith("\n")):
                continue
            try:
                if words[0].startswith("#"):
                    unit = heading_unit(line.partition("Ax")[2], "length") if "Ax [" in " ".join(words) else unit
                    continue
                if len(words) < 11 or not words[0].isdigit():
                    raise ValueError("expected a step, a time and the cell.")
                cell = np.array([parse_float(word) for word in words[2:11]]).reshape(3, 3)
                if not np.isfinite(cell).all():
                    raise ValueError("the cell is not finite.")
                volume = abs(np.linalg.det(cell))
                if words[11:] and line.endswith("\n") and abs(parse_float(words[11]) - volume) > 1e-4 * volume:
                    raise ValueError(f"the cell has a volume of {volume:.4f}, not {words[11]}. Use an unedited copy.")
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
            cells.append((int(words[0]), unit * cell))
    return cells
