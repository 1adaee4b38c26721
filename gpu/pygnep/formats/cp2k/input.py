"""The little of a CP2K input that its output leaves unsaid: its sections and keywords, and the geometry."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from pygnep.formats.cp2k.output import Geometry, periodicity
from pygnep.formats.cp2k.units import unit_size
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.text import leading_letters, parse_float, quoted, read_text

_TRUE = ("T", "TRUE", "YES", "Y", "ON", "1")
_FALSE = ("F", "FALSE", "NO", "N", "OFF", "0")
_MAX_INCLUDE_DEPTH = 4
_MAX_LINES = 2_000_000


@dataclass
class Section:
    """A section of an input. Lookups ignore letter case, and give an empty section or list for what is absent."""

    name: str = ""
    parameter: str = ""
    rows: list[list[str]] = field(default_factory=list)
    children: list["Section"] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.name)

    def section(self, *path: str) -> "Section":
        child = next((child for child in self.children if child.name == path[0]), Section())
        return child.section(*path[1:]) if path[1:] else child

    def words(self, keyword: str) -> list[str]:
        return next((row[1:] for row in self.rows if row[0].upper() == keyword), [])

    def text(self, keyword: str) -> str:
        return " ".join(self.words(keyword)).strip("\"'")

    def is_on(self, keyword: str) -> bool:
        """Says whether a logical keyword is true, as one that stands alone is."""
        row = next((row for row in self.rows if row[0].upper() == keyword), None)
        return row is not None and [*row, "T"][1].upper().strip(".") in _TRUE

    @property
    def is_off(self) -> bool:
        """Says whether the section is there but switched off, as by &FORCES OFF."""
        return self.parameter.upper().strip(".") in _FALSE

    @property
    def project(self) -> str:
        """Returns the project's name, if this is the section GLOBAL."""
        return self.text("PROJECT") or self.text("PROJECT_NAME")


def read_input(path: Path, files: set[Path]) -> Section:
    """Reads an input, and adds the files it opens to ``files``. Raises ValueError with the end of a message."""
    open_sections = [Section("ROOT")]
    for line in islice(_expanded(path, {}, 0, files), _MAX_LINES):
        words = line.split()
        if words[0].upper() == "&END":
            open_sections = open_sections[:-1] or open_sections
        elif words[0].startswith("&"):
            section = Section(words[0][1:].upper(), " ".join(words[1:]))
            open_sections[-1].children.append(section)
            open_sections.append(section)
        else:
            open_sections[-1].rows.append(words)
    if open_sections[1:]:
        raise ValueError(f"it is truncated within the section {quoted(open_sections[-1].name)}.")
    return open_sections[0]


def _expanded(path: Path, variables: dict[str, str], depth: int, files: set[Path]) -> Iterator[str]:
    def value_of(match: re.Match) -> str:
        name, dash, default = (match[1] or match[2]).partition("-")
        if name.upper() not in variables and not dash:
            raise ValueError(f"the variable {quoted(name)} is not set.")
        return variables.get(name.upper(), default)

    skipping = False
    lines = read_text(path).splitlines()
    files.add(path)
    for raw in lines:
        line = re.split("[#!]", raw, maxsplit=1)[0].strip()
        if line.upper().startswith("@ENDIF"):
            skipping = False
        elif line and not skipping:
            line = re.sub(r"\$\{([^}]*)\}|\$(\w+)", value_of, line)
            if len(line) > 10_000 or depth > _MAX_INCLUDE_DEPTH:
                raise ValueError("its variables or includes expand without end.")
            directive, rest = [*line.split(None, 1), "", ""][:2]
            if directive.upper() == "@SET":
                name, value = [*rest.split(None, 1), "", ""][:2]
                variables[name.upper()] = value
            elif directive.upper() == "@IF":
                skipping = not _holds(rest)
            elif directive.upper() == "@INCLUDE":
                yield from _expanded(path.parent / rest.strip("\"'"), variables, depth + 1, files)
            elif directive:
                yield line


def _holds(condition: str) -> bool:
    left, *rest = (part.strip() for part in re.split("(==|/=)", condition.strip("() "), maxsplit=1))
    return (left == rest[1]) == (rest[0] == "==") if rest else left not in ("", "0")


def _lengths(words: list[str]) -> np.ndarray:
    """Returns lengths in angstrom. Each number may follow a unit in brackets, which holds from there on."""
    unit, values = 1.0, []
    for word in words:
        if word.startswith("["):
            unit = unit_size(word, "length")
        else:
            values.append(unit * parse_float(word))
    if len(values) != 3:
        raise ValueError(f"expected three numbers in {quoted(' '.join(words))}.")
    return np.array(values)


def _cell(section: Section) -> np.ndarray | None:
    from ase.geometry import cellpar_to_cell

    # A symmetry makes CP2K change the vectors it was given.
    if section.words("CELL_FILE_NAME") or section.text("SYMMETRY").upper() not in ("", "NONE"):
        return None
    if all(section.words(axis) for axis in "ABC"):
        return np.array([_lengths(section.words(axis)) for axis in "ABC"])
    if not section.words("ABC"):
        return None
    angles = section.words("ALPHA_BETA_GAMMA") or section.words("ANGLES") or ["90"] * 3
    return cellpar_to_cell([*_lengths(section.words("ABC")), *_lengths([w for w in angles if w.lower() != "[deg]"])])


def element_of(label: str, subsys: Section) -> int:
    """Returns the atomic number of a kind, such as H1 or Fe_up."""
    for kind in subsys.children:
        if kind.name == "KIND" and kind.parameter.upper() == label.upper() and kind.words("ELEMENT"):
            return atomic_number(kind.text("ELEMENT"))
    return atomic_number(leading_letters(label) or label)


def coordinate_file(root: Section) -> str:
    return root.section("FORCE_EVAL", "SUBSYS", "TOPOLOGY").text("COORD_FILE_NAME")


def input_geometry(root: Section, path: Path, files: set[Path]) -> Geometry:
    """Returns the starting structure, as far as the input settles it. Raises ValueError with the end of a message."""
    subsys = root.section("FORCE_EVAL", "SUBSYS")
    folder = path.parent
    geometry = Geometry(pbc=periodicity(subsys.section("CELL").text("PERIODIC") or "XYZ"), file=path)
    if not _describes_start(root):
        return geometry
    geometry.cell = _cell(subsys.section("CELL"))
    coordinates = subsys.section("COORD")
    rows = [row for row in coordinates.rows if row[0].upper() not in ("SCALED", "UNIT")]
    if (name := coordinate_file(root)) and (folder / name).is_file() and name.lower().endswith(".xyz"):
        if rows:
            raise ValueError("it has both &COORD and COORD_FILE_NAME.")
        lines = read_text(folder / name).splitlines()
        geometry.file = folder / name
        files.add(geometry.file)
        rows = [line.split() for line in lines[2 : 2 + int(lines[0])]] if lines else []
    if not rows or not all(rows):
        return geometry
    positions = np.array([_lengths(row[1:4]) for row in rows])
    if coordinates.is_on("SCALED"):
        if geometry.cell is None:
            return geometry
        geometry.positions = positions @ geometry.cell
    else:
        geometry.positions = positions * unit_size(coordinates.text("UNIT") or "angstrom", "length")
    geometry.numbers = np.array([element_of(row[0], subsys) for row in rows])
    return geometry


def _describes_start(root: Section) -> bool:
    """Returns False if CP2K took the structure from a restart file, or repeated it."""
    repeats = root.section("FORCE_EVAL", "SUBSYS", "CELL").words("MULTIPLE_UNIT_CELL")
    return not root.section("EXT_RESTART") and set(repeats) <= {"1"}
