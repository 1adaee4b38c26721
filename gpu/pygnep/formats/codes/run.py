"""What the readers of DFT outputs share: an output in sections, its tables, and the steps that are kept."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.checks import has_zeroed_forces
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.last_number import whole_lines
from pygnep.formats.levels import Level
from pygnep.formats.reading import TRUNCATED, Reading, UnconvergedError, UnusableError
from pygnep.formats.text import leading_letters, open_text, parse_float, quoted, without_invisibles
from pygnep.frames import Frame

NUMBER = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|NaN|nan)"
VECTOR = rf"({NUMBER})[ \t]+({NUMBER})[ \t]+({NUMBER})(?![\d.])"
_MOST_HEADING_LINES = 12


def sections(path: Path, start: str, whole: Callable[[Iterable[str]], Iterable[str]] = whole_lines) -> Iterator[str]:
    """Yields the text, cut before each line in which ``start`` is found.

    ``whole`` decides on a last line without an end.
    """
    pattern = re.compile(start)
    lines: list[str] = []
    with open_text(path) as stream:
        for line in whole(map(without_invisibles, stream)):
            if lines and pattern.search(line):
                yield "".join(lines)
                lines = []
            lines.append(line.rstrip() + "\n" if line[-1:].isspace() else line)
    yield "".join(lines)


def last(pattern: str, text: str, default: str = "") -> str:
    """Returns the one group of the last match, with its spaces tidied."""
    found = re.findall(pattern, text, re.MULTILINE)
    return " ".join(found[-1].split()) if found else default


def rows(text: str, heading: str, row: str, count: int) -> list[tuple[str, ...]] | None:
    """Returns the groups of ``count`` successive rows below the first heading, or None without that heading."""
    if not (match := re.search(heading, text, re.MULTILINE)):
        return None
    pattern = re.compile(row)
    lines = (line[0] for line in re.compile(r".*\S.*").finditer(text, match.end()))
    first = next(filter(None, map(pattern.match, islice(lines, _MOST_HEADING_LINES))), None)
    found = [first, *map(pattern.match, islice(lines, count - 1))]
    if len(found) < count or not all(found):
        raise ValueError(f"the table {quoted(match[0])} is truncated or damaged")
    return [match.groups() for match in found if match]


def vectors(found: list[tuple[str, ...]]) -> np.ndarray:
    """Returns the vectors of rows that end in three numbers."""
    return np.array([[parse_float(word) for word in row[-3:]] for row in found])


def table(text: str, heading: str, row_start: str, count: int) -> np.ndarray | None:
    found = rows(text, heading, row_start + VECTOR, count)
    return None if found is None else vectors(found)


def elements(labels: list[str]) -> np.ndarray:
    """Returns atomic numbers from labels such as Fe, Fe2 or Fe_up."""
    return np.array([atomic_number(leading_letters(label)) for label in labels])


@dataclass(frozen=True)
class Geometry:
    numbers: np.ndarray
    positions: np.ndarray
    cell: np.ndarray


class Output:
    """This collects the steps of the runs in one file."""

    def __init__(self, path: Path, code: str) -> None:
        self.path, self.code, self.reading = path, code, Reading(files={path})
        self.level: Level = {}
        self.steps = self.runs = 0
        self._frames: list[Frame] = []
        self._finished = True

    @property
    def place(self) -> str:
        return f"{self.path}, step {self.steps}"

    def start_run(self, level: Level) -> None:
        self._end_run()
        self.runs += 1
        self.level, self._finished = {"engine": self.code.lower(), **level}, False

    def add_to_level(self, level: Level) -> None:
        """Adds settings to the level of theory. What the run has stated already stands."""
        self.level |= {key: value for key, value in level.items() if key not in self.level}

    def mark_finished(self) -> None:
        self._finished = True

    def reject(self, reason: str) -> None:
        self.reading.rejected.append(UnusableError(f"{self.place}: {reason}"))

    def reject_unconverged(self, setting: str) -> None:
        self.reading.rejected.append(UnconvergedError(f"{self.place}: the SCF did not converge. Raise {setting}."))

    def reject_truncated(self) -> None:
        self.reject(TRUNCATED)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Catches the errors of a section that cannot be read, so that it costs only its own step."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, AssertionError, StopIteration) as error:
            self.reject(f"this is not as {self.code} writes it ({str(error).rstrip('.')}). Use a whole, unedited copy.")

    def add(
        self,
        geometry: Geometry | None,
        energy: float,
        forces: np.ndarray | None,
        pressure: np.ndarray | None,
        constrained: bool = False,
    ) -> None:
        """Adds a step.

        The energy is the one whose gradient the forces are, and the pressure is positive under compression.
        """
        if constrained or (forces is not None and has_zeroed_forces(forces)):
            problem = "a constraint has set forces to zero, so they were not read. Run it without constraints."
            self.reading.notice("constrained", f"{self.place}: {problem}")
            forces = None
        if geometry is None:
            self.reject("the output does not print this step's structure.")
        else:
            volume = abs(np.linalg.det(geometry.cell))
            virial = pressure * volume if pressure is not None and volume else None
            structure = (geometry.numbers, geometry.positions, geometry.cell, np.full(3, bool(volume)))
            self._frames.append(Frame(*structure, energy, forces, virial, origin=self.place))

    def amend(self, geometry: Geometry, forces: np.ndarray | None, pressure: np.ndarray | None) -> None:
        """Gives the last step the labels that are printed later, if they are printed for the same structure."""
        frame = self._frames[-1] if self._frames else None
        if frame and frame.origin == self.place and forces is not None and not has_zeroed_forces(forces):
            pairs = ((frame.positions, geometry.positions), (frame.cell, geometry.cell))
            if all(np.allclose(mine, theirs, rtol=0, atol=2e-5) for mine, theirs in pairs):
                virial = frame.virial if pressure is None else pressure * frame.volume
                self._frames[-1] = replace(frame, forces=forces, virial=virial)

    def _end_run(self) -> None:
        kept = len(self.reading.frames)
        wants_forces = not self._finished or any(frame.forces is not None for frame in self._frames)
        for frame in self._frames:
            if frame.forces is None and wants_forces:
                cause = "the file is truncated before" if not self._finished else "the output does not give"
                self.reading.rejected.append(UnusableError(f"{frame.origin}: {cause} this step's forces."))
            else:
                self.reading.add_calculated(frame)
        self._frames = []
        if len(self.reading.frames) > kept:
            self.reading.levels[f"{self.path}, run {self.runs}" if self.reading.levels else str(self.path)] = self.level
            if not self._finished:
                self.reading.notice("unfinished", f"{self.path}: the run did not finish. Its whole steps were read.")

    def finish(self) -> Reading:
        self._end_run()
        if not self.reading.frames and not self.reading.rejected:
            problem = "it holds no self-consistent step" if self._finished else "the file is truncated"
            self.reading.rejected.append(UnusableError(f"{self.path}: {problem}, so it gives no labels."))
        return self.reading
