"""The tables of forces and stress, which CP2K prints in its output or, given a FILENAME, in files of their own."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pygnep.formats.cp2k.units import heading_unit
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.text import parse_float, quoted

FORCES_HEADING = r"ATOMIC\s+FORCES\s+in|FORCES\|\s+Atomic\s+forces"
STRESS_HEADING = r"STRESS\|\s+(?:Analytical|Numerical)\s+stress\s+tensor|STRESS\s+TENSOR\s+\["


def read_forces(heading: str, lines: Iterator[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns forces and, in the layout of 2023, atomic numbers.

    ``lines`` are whole and not blank. Raises ValueError.
    """
    unit, with_elements = heading_unit(heading, "forces"), "FORCES|" not in heading
    next(lines, "")
    rows = []
    for line in lines:
        words = line.strip().removeprefix("FORCES|").split()
        if words[:1] in (["SUM"], ["Sum"]):
            break
        if len(words) != (6 if with_elements else 5):
            raise ValueError(f"cannot read the forces in {quoted(line)}.")
        rows.append(words)
    else:
        raise ValueError("the output is truncated within the forces. Run it again.")
    columns = slice(3, 6) if with_elements else slice(1, 4)
    forces = np.array([[parse_float(word) for word in row[columns]] for row in rows]).reshape(-1, 3)
    _check_sum(forces, [word for word in words if "." in word][:3])
    return unit * forces, np.array([atomic_number(row[2]) for row in rows]) if with_elements else None


def _check_sum(forces: np.ndarray, words: list[str]) -> None:
    if len(words) == 3 and np.isfinite(forces).all():
        decimals = min(len(words[0].upper().partition(".")[2].partition("E")[0]), 6)
        rounding = 10.0**-decimals * (len(forces) + np.abs(forces).sum())
        if np.abs(forces.sum(axis=0) - list(map(parse_float, words))).max() > rounding:
            raise ValueError("the forces do not add up to their stated sum. Use an unedited copy.")


def read_pressure(heading: str, lines: Iterator[str]) -> np.ndarray:
    rows = list(islice(lines, 4))[1:]
    if len(rows) < 3:
        raise ValueError("the output is truncated within the stress. Run it again.")
    tensor = np.array([[parse_float(word) for word in row.split()[-3:]] for row in rows])
    if tensor.shape != (3, 3):
        raise ValueError("cannot read the stress.")
    return heading_unit(heading, "stress") * tensor
