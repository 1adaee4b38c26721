"""ML_AB and ML_ABN: the DFT steps that VASP collected to train its own force field."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pygnep.formats.checks import MAX_ATOMS
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.last_number import check_last_number
from pygnep.formats.reading import PRESSURE_UNITS, SIX_COMPONENTS, Reading, UnusableError
from pygnep.formats.text import leading_letters, open_text, quoted
from pygnep.formats.vasp.numbers import table
from pygnep.frames import Frame

ML_AB_START = re.compile(r"\A.*\n\s*\*{5,}\s*The\s+number\s+of\s+configurations")

_RULE = re.compile(r"(\*{5,}|={5,}|-{5,})$")
_CUT_EXPONENT = re.compile(r"E-0{1,2}$")
_Blocks = dict[str, list[str]]
"""This maps each heading to its lines. A heading includes its unit, so no other unit is taken for the usual one."""


def read_ml_ab(path: Path) -> Reading:
    reading = Reading(files={path}, levels={str(path): {}})
    with open_text(path) as stream:
        parts = _parts(stream)
        stated = "".join(next(parts).get("the number of configurations", []))
        found = 0
        for found, blocks in enumerate(parts, start=1):
            origin = f"{path}, configuration {found}"
            try:
                reading.add_calculated(_frame(blocks, origin))
            except ValueError as error:
                reason = str(error).rstrip(".")
                reading.rejected.append(UnusableError(f"{origin}: it is truncated or was edited: {reason}."))
    if stated != str(found):
        message = f"{path}: it announces {quoted(stated)} configurations and holds {found}, so it may be truncated."
        reading.notice("ml_ab_count", message)
    return reading.note_unchecked(path)


def _parts(lines: Iterable[str]) -> Iterator[_Blocks]:
    """Yields the file's header, and then each configuration."""
    blocks: _Blocks = {}
    body: list[str] | None = None
    for line in lines:
        text = " ".join(line.split())
        if not text or not (line.endswith("\n") or _is_whole(text)):
            continue
        if _RULE.match(text):
            body = body if text[0] == "-" else None
        elif body is not None:
            body.append(text)
        elif text.lower().startswith("configuration num"):
            yield blocks
            blocks = {}
        else:
            body = blocks.setdefault(text.lower(), [])
    yield blocks


def _is_whole(last_line: str) -> bool:
    try:
        check_last_number(last_line.split(), "")
    except ValueError:
        return False
    return True


def _frame(blocks: _Blocks, origin: str) -> Frame:
    def block(*headings: str) -> list[str]:
        for heading in headings:
            if heading.lower() in blocks:
                return blocks[heading.lower()]
        raise ValueError(f"it has no '{headings[0]}'")

    def numbers(lines: list[str], rows: int, columns: int = 3) -> np.ndarray:
        if len(lines) != rows:
            raise ValueError(f"a block has {len(lines)} lines of numbers, not {rows}")
        if any(_CUT_EXPONENT.search(line) for line in lines):
            raise ValueError("a line ends within an exponent, as if all lines were cut to one width")
        return table(lines, columns)

    atoms = int("".join(block("The number of atoms")))
    groups = [line.partition(" ")[::2] for line in block("Atom types and atom numbers")]
    counts = [int(count) for _, count in groups]
    if sum(counts) != atoms or not 0 < atoms <= MAX_ATOMS:
        raise ValueError(f"the atoms of each type do not add up to {atoms}")
    elements = np.repeat([atomic_number(leading_letters(name)) for name, _ in groups], counts)
    cell = numbers(block("Primitive lattice vectors (ang.)"), 3)
    positions = numbers(block("Atomic positions (ang.)", "Wycoff positions (Cartesian)"), atoms)
    energy = float(numbers(block("Total energy (eV)"), 1, 1)[0, 0])
    forces = numbers(block("Forces (eV ang.^-1)"), atoms)
    stress = block("Stress (kbar)")
    if stress[::2] != ["XX YY ZZ", "XY YZ ZX"]:
        raise ValueError("its stress is not given as XX YY ZZ and XY YZ ZX")
    # As in OUTCAR, it is positive under compression. A run that computed no stress leaves zeros.
    pressure = numbers(stress[1::2], 2).ravel()[SIX_COMPONENTS["vasp"]].reshape(3, 3) * PRESSURE_UNITS["kbar"]
    virial = pressure * abs(np.linalg.det(cell)) if pressure.any() else None
    return Frame(elements, positions, cell, np.ones(3, bool), energy, forces, virial, origin=origin)
