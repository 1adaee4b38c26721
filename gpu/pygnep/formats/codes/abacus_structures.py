"""The files beside an ABACUS log that hold its later structures: ``MD_dump`` and ``STRU_ION<n>_D``."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pygnep.formats.codes.run import Geometry, elements, last, sections, table
from pygnep.formats.reading import BOHR, PRESSURE_UNITS, Reading
from pygnep.formats.text import leading_letters, parse_float
from pygnep.formats.units import known_size

_SAME_FORCE = _SAME_POSITION = 1e-4
_SEARCHED_STEPS = 200


class Step(NamedTuple):
    geometry: Geometry | None
    forces: np.ndarray | None
    pressure: np.ndarray | None


@dataclass
class LoggedRun:
    """This holds what a log says that ties the steps of one run to those of ``MD_dump``."""

    forces: list[np.ndarray | None] = field(default_factory=list)
    first_number: int | None = None
    """This is the number of its first step, by the log's headings."""


def elements_of_labels(labels: list[str], species: Mapping[str, str]) -> np.ndarray:
    """Returns the atomic numbers. ``species`` has the symbol for the letters of each label."""
    return elements([species.get(leading_letters(label), label) for label in labels])


def read_dump(path: Path, count: int, species: Mapping[str, str], reading: Reading) -> dict[int, list[Step]]:
    """Returns the dumped steps by their number, which a restart may repeat."""
    steps: dict[int, list[Step]] = {}
    for text in sections(path, "MDSTEP"):
        try:
            number = int(last(r"MDSTEP: *(\d+)", text))
            constant, *name = last(r"LATTICE_CONSTANT:(.*)", text).split()
            scale = parse_float(constant) * known_size(name[0] if name else "bohr", "length")
            heading = last(r"^(INDEX.*)", text)
            atoms = [line.split() for line in text.partition("INDEX")[2].split("\n")[1:] if line.strip()]
            values = np.array([atom[2:] for atom in atoms], float)
            # Before version 3.1.4 the positions are in units of the lattice constant.
            positions = values[:, :3] * (1 if name else scale)
            cell, pressure = table(text, "LATTICE_VECTORS", " *", 3), table(text, r"VIRIAL \((?i:kbar)\)", " *", 3)
            if cell is None or len(atoms) != count or values.shape[1] < (6 if "FORCE" in heading else 3):
                raise ValueError
            numbers = elements_of_labels([atom[1] for atom in atoms], species)
        except (ValueError, IndexError):
            reading.notice("dump", f"{path}: a step is truncated or damaged, and was left out.")
            continue
        forces = values[:, 3:6] if "FORCE" in heading else None
        pressure = None if pressure is None else pressure * PRESSURE_UNITS["kbar"]
        steps.setdefault(number, []).append(Step(Geometry(numbers, positions, scale * cell), forces, pressure))
    return steps


def dumped_steps(runs: list[LoggedRun], dump: dict[int, list[Step]]) -> list[Step | str | None]:
    """Returns for each logged step its dumped one, or why it has none.

    None means that it was not dumped, or is a repeat.
    """
    # Some versions count their headings from 1.
    base = int(runs[0].first_number == 1 and 0 in dump)
    firsts = [_first_number(run, dump, base, is_first=run is runs[0]) for run in runs]
    numbered = [
        (None if first is None else first + index, forces)
        for run, first in zip(runs, firsts, strict=True)
        for index, forces in enumerate(run.forces)
    ]
    logged, seen = Counter(number for number, _ in numbered), Counter[int]()
    taken: dict[int, list[Step]] = {}
    found: list[Step | str | None] = []
    for number, forces in numbered:
        if number is None or number not in dump:
            found.append("nothing tells which step of MD_dump it is." if number is None else None)
            continue
        seen[number] += 1
        entries = dump[number]
        if forces is not None and entries[-1].forces is not None:
            entries = [entry for entry in entries if _agrees(forces, entry)]
        elif len(entries) == logged[number]:
            entries = [entries[seen[number] - 1]]
        elif seen[number] < logged[number]:
            found.append(None)  # The restart computes this step again.
            continue
        if not entries:
            is_redone = seen[number] < logged[number]
            found.append(
                None if is_redone else "its forces differ from those in MD_dump, which must be of another run."
            )
        elif any(_same_structure(entries[-1], other) for other in taken.get(number, [])):
            found.append(None)
        else:
            taken.setdefault(number, []).append(entries[-1])
            found.append(entries[-1])
    return found


def _first_number(run: LoggedRun, dump: dict[int, list[Step]], base: int, is_first: bool) -> int | None:
    """Finds a run's first step in the dump by its forces, since versions number the steps of a restart differently."""
    stated = run.first_number - base if run.first_number is not None else 0 if is_first else None

    def agreeing(first: int) -> int:
        steps = enumerate(run.forces[:_SEARCHED_STEPS], first)
        return sum(any(_agrees(forces, entry) for entry in dump.get(number, [])) for number, forces in steps)

    if stated is not None and agreeing(stated):
        return stated
    for index, forces in enumerate(run.forces[:_SEARCHED_STEPS]):
        if forces is not None and np.abs(forces).max() > 100 * _SAME_FORCE:
            numbers = [number for number, entries in dump.items() if any(_agrees(forces, each) for each in entries)]
            if numbers:
                return max((number - index for number in numbers), key=agreeing)
    return stated


def _agrees(forces: np.ndarray | None, step: Step) -> bool:
    if forces is None or step.forces is None or forces.shape != step.forces.shape:
        return False
    return bool(np.abs(forces - step.forces).max() < _SAME_FORCE)


def _same_structure(one: Step, other: Step) -> bool:
    assert one.geometry and other.geometry
    shifts = (one.geometry.positions - other.geometry.positions) @ np.linalg.pinv(one.geometry.cell)
    return bool(np.abs((shifts - np.rint(shifts)) @ one.geometry.cell).max() < _SAME_POSITION)


def read_stru(path: Path, species: Mapping[str, str]) -> Geometry:
    """Reads a STRU file as a relaxation writes it. Raises ValueError or LookupError."""
    text = re.sub("(#|//).*", "", "".join(sections(path, "ATOMIC_POSITIONS")))
    scale = BOHR * parse_float(last(r"LATTICE_CONSTANT\s+(\S+)", text))
    lattice = table(text, "LATTICE_VECTORS", " *", 3)
    (mode,), *lines = (line.split() for line in text.partition("ATOMIC_POSITIONS")[2].splitlines() if line.strip())
    if lattice is None:
        raise ValueError(f"{path.name} has no lattice vectors")
    labels, rows = [], []
    while lines:
        count = int(lines[2][0])
        labels += [lines[0][0]] * count
        rows += [[parse_float(word) for word in line[:3]] for line in lines[3 : 3 + count]]
        lines = lines[3 + count :]
    axes = {"direct": scale * lattice, "cartesian": scale * np.eye(3)}[mode.lower()]
    return Geometry(elements_of_labels(labels, species), np.reshape(rows, (len(labels), 3)) @ axes, scale * lattice)
