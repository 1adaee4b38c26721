"""Frames from ``OUTCAR``. Where it states a thing twice, the two statements must agree."""

import re
from pathlib import Path
from typing import TextIO

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.last_number import whole_lines
from pygnep.formats.levels import OFF
from pygnep.formats.reading import SIX_COMPONENTS, TRUNCATED, Reading
from pygnep.formats.text import open_text, quoted
from pygnep.formats.vasp.level import surroundings
from pygnep.formats.vasp.numbers import number, row, split_columns
from pygnep.formats.vasp.outcar_header import HEADER_LINE, Header
from pygnep.formats.vasp.run import FORCE_FIELD_SKIPPED, KBAR, Run, Step, unreadable

# How the lines that matter begin. The first group steers the parser. The second holds the labels of a DFT step.
_BEGINNINGS = {
    "start": r"executed on",
    "potential": r"POTCAR:",
    "end": r"General timing and accounting",
    "iteration": r"-++ *Iteration",
    "response": r"Linear response",
    "volume": r"volume of cell",
    "cell": r"direct lattice vectors",
    "force_field": r"ML FORCE on cell|POSITION.*\(ML\)",
    "force_field_end": r"ML FREE ENERGIE",
    "moments": r"magnetization \([xyz]\)",
    "dispersion": r"Edisp",
} | {
    "label_moment": r"number of electron .*magnetization",
    "label_loop_end": r"-++ *aborting loop",
    "label_virial": r"Total +[-\d*]",
    "label_pressure": r"in kB",
    "label_forces": r"POSITION +TOTAL-FORCE",
    "label_energy": r"FREE ENERGIE OF",
}
_LINES = re.compile(rf"\s*+(?:{'|'.join(f'(?P<{kind}>{text})' for kind, text in _BEGINNINGS.items())})")
# Nearly all lines are of no use, and these find the next that is. Groups would slow them severalfold.
_STEP_LINE = re.compile(rf"\n[^\S\n]*+(?:{'|'.join(_BEGINNINGS.values())})")
_HEADER_LINE = re.compile(rf"\n[^\S\n]*+(?:{'|'.join(_BEGINNINGS.values())}|{HEADER_LINE})")
_BLOCK_SIZE = 1 << 20
_ENERGY = re.compile(r"\s*free\s+energy\s+TOTEN\s*=\s*(\S+)\s+eV")
_ROW_START = re.compile(r"\s*-?\d+\.\d")
# A file system that lost a block leaves NULs in its place. A few of them are only an uninitialised string.
_HOLE = "\0" * 64


def read_outcar(path: Path) -> Reading:
    reading = Reading()
    for run in parse_outcar(path):
        reading.extend(run.reading())
    return reading


def parse_outcar(path: Path) -> list[Run]:
    """Returns the runs in an OUTCAR, which are several if files were joined."""
    with open_text(path) as stream:
        return _Parser(path, stream).parse()


class _Lines:
    """The lines of a stream, read in blocks so that a search can pass over many at once."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._block, self._line_end, self._has_nul = "\n", 0, False

    def take(self, wanted: re.Pattern[str] | None) -> str:
        """Returns the next line, or an empty string at the end of the file.

        Lines may be passed over unless ``wanted`` matches from the line end before them, or they hold a NUL.
        """
        while True:
            if wanted and not self._has_nul:
                match = wanted.search(self._block, self._line_end)
                self._line_end = match.start() if match else len(self._block) - 1
            if (start := self._line_end + 1) < len(self._block):
                self._line_end = self._block.index("\n", start)
                return self._block[start : self._line_end + 1]
            if not (text := self._stream.read(_BLOCK_SIZE) + self._stream.readline()):
                return ""
            whole = text.rfind("\n") + 1
            last = "".join(whole_lines([text[whole:]])) if whole < len(text) else ""
            self._block, self._line_end, self._has_nul = f"\n{text[:whole]}{last}", 0, "\0" in text


class _Parser:
    def __init__(self, path: Path, stream: TextIO) -> None:
        self.path, self.lines = path, _Lines(stream)
        self.returned: list[str] = []
        self.runs: list[Run] = []
        self._begin_run()

    def _next(self, wanted: re.Pattern[str] | None = None) -> str:
        """Returns the next line that is not blank, or an empty string at the end of the file."""
        if self.returned:
            return self.returned.pop()
        while True:
            line = self.lines.take(wanted)
            if "\0" in line:
                if _HOLE in line and not self._complete():
                    self.step.damage = "a part of the file was overwritten with NUL bytes"
                # Next to a number a NUL may stand for a digit or a sign, so there it stays and is refused.
                line = re.sub(r"(?<![\d.\0-])\0+(?![\d.\0])", " ", line.strip("\0\n")) + "\n"
            if not line.isspace():
                return line

    def _wanted(self) -> re.Pattern[str] | None:
        if self.run.steps:
            return _STEP_LINE
        return None if self.header.spilling else _HEADER_LINE

    def _row(self, columns: int) -> list[float]:
        if not (line := self._next()):
            raise EOFError
        try:
            return row(line, columns)
        except ValueError:
            self.returned.append(line)  # It may begin something else.
            raise

    def parse(self) -> list[Run]:
        try:
            while line := self._next(self._wanted()):
                if match := _LINES.match(line):
                    self._take(match.lastgroup or "", line)
                elif not self.run.steps:
                    self.header.take(line)
        except EOFError:
            pass
        except (ValueError, IndexError) as error:
            raise unreadable(self.run.source, error) from None
        self._end_run()
        return self.runs

    def _take(self, kind: str, line: str) -> None:
        if self.over and kind not in ("start", "potential", "end"):
            return
        if not kind.startswith("label"):
            getattr(self, f"_{kind}")(line)
        elif not self.in_force_field and not self._complete():
            try:
                getattr(self, f"_{kind}")(line)
            except InputError:
                raise
            except ValueError as error:
                self.step.damage = self.step.damage or str(error)

    def _begin_run(self) -> None:
        self.run = Run(self.path, f"{self.path}, run {len(self.runs) + 1}" if self.runs else str(self.path))
        self.runs.append(self.run)
        self.header = Header(self.run)
        self.cell: np.ndarray | None = None
        self.cell_damage, self.cell_is_new, self.stated_volume = "", False, np.nan
        self.in_force_field = self.over = self.ended = False
        self._begin_step()

    def _begin_step(self) -> None:
        self.step = Step()
        self.virial: np.ndarray | None = None
        self.moments: dict[str, np.ndarray] = {}

    def _complete(self) -> bool:
        """Says whether the step has its energy and forces.

        VASP 5.2 prints the energy before the forces, and later versions after them.
        """
        return self.step.energy is not None and self.step.forces is not None

    def _end_step(self) -> None:
        if set(self.moments) == set("xyz" if self.run.tags.noncollinear else "x"):
            self.step.absolute_magnetization = float(np.linalg.norm(list(self.moments.values()), axis=0).sum())
        self.run.steps.append(self.step)
        self._begin_step()

    def _end_run(self) -> None:
        run, step = self.run, self.step
        if self._complete() or (self.ended and (step.energy is not None or step.forces is not None or step.damage)):
            self._end_step()
        elif step.scf_steps and not (self.ended and run.steps):
            run.broken = "VASP ended without printing its forces and energy." if self.ended else TRUNCATED
        elif not run.steps and "vasp_mlff" in run.notices:
            run.steps.append(Step())
        if run.steps and not run.broken and not self.ended:
            run.notices["vasp_unfinished"] = (
                f"{run.source}: the file ends after ionic step {len(run.steps)}, before the run did."
            )

    def _start(self, line: str) -> None:
        if self.run.potentials or self.step.scf_steps or self.run.steps:
            self._end_run()
            self._begin_run()

    def _potential(self, line: str) -> None:
        if self.run.counts:
            self._start(line)
        self.header.take(line)

    def _end(self, line: str) -> None:
        self.ended = self.over = True

    def _response(self, line: str) -> None:
        """Notes the start of linear response.

        Its iterations, forces and energies are derivatives, and no ionic step follows them.
        """
        self.over = self._complete()

    def _iteration(self, line: str) -> None:
        self.header.atoms()
        count = line.partition("(")[2].partition(")")[0].strip()
        step = self.step
        if step.energy is not None or step.forces is not None or (step.damage and step.scf_steps and count == "1"):
            self._end_step()
        elif count == "1":
            self._begin_step()
        self.step.scf_steps = int(count) if count.isdigit() else self.step.scf_steps + 1
        self.in_force_field = False

    def _force_field(self, line: str) -> None:
        self.in_force_field = True

    def _force_field_end(self, line: str) -> None:
        self.in_force_field = False
        self.run.notices["vasp_mlff"] = f"{self.path}: {FORCE_FIELD_SKIPPED}"

    def _dispersion(self, line: str) -> None:
        self.run.shows_dispersion = True

    def _volume(self, line: str) -> None:
        match = re.search(r":\s*-?(\d+\.\d+)\s*$", line)
        self.stated_volume = float(match[1]) if match else np.nan

    def _cell(self, line: str) -> None:
        stated, self.stated_volume = self.stated_volume, np.nan
        self.cell, self.cell_damage, self.cell_is_new = None, "", True
        try:
            self.cell = np.array([self._row(6)[:3] for _ in range(3)])
        except InputError:
            raise
        except ValueError as error:
            self.cell_damage = str(error)
            return
        if np.isfinite(self.cell).all() and abs((volume := abs(np.linalg.det(self.cell))) - stated) > 0.02:
            self.cell_damage = f"its cell has a volume of {volume:.2f} A^3, where {stated:.2f} is stated"

    def _moments(self, line: str) -> None:
        """Reads the table of moments, which comes before a step's forces, and once more after the last step."""
        values: list[float] = []
        while (text := self._next()).lstrip().startswith(("#", "--")):
            pass
        while match := re.fullmatch(rf"\s*{len(values) + 1}\s.*?(-?\d+\.\d{{3}})\s*", text):
            values.append(float(match[1]))
            text = self._next()
        self.returned.append(text)
        if len(values) == sum(self.run.counts):
            self.moments.setdefault(line.partition("(")[2][0], np.array(values))

    def _label_moment(self, line: str) -> None:
        words = split_columns(line.partition("magnetization")[2])
        moment = [float(word) if re.fullmatch(r"-?\d*\.\d+", word) else np.nan for word in words]
        if moment:
            self.step.magnetization = moment[0] if len(moment) == 1 else float(np.linalg.norm(moment))

    def _label_loop_end(self, line: str) -> None:
        self.step.interrupted, self.step.unconverged = "hard stop" in line, "not reached" in line

    def _label_virial(self, line: str) -> None:
        text = line.partition("Total")[2]
        self.virial = _tensor(text) if len(split_columns(text)) == 6 else None

    def _label_pressure(self, line: str) -> None:
        self.step.pressure = _tensor(line.partition("kB")[2])

    def _label_energy(self, line: str) -> None:
        self.step.energy = np.nan
        while (text := self._next()).lstrip().startswith("--"):
            pass
        if not text:
            self.step.energy = None
            raise EOFError
        if not (match := _ENERGY.match(text)):
            self.returned.append(text)
            raise ValueError(f"expected the free energy in {quoted(text)}")
        self.step.energy = number(match[1])

    def _label_forces(self, line: str) -> None:
        # Some builds add the forces without the van der Waals term.
        columns = 3 + 3 * line.count("FORCE")
        self.run.shows_dispersion |= "vdW" in line
        self._next()
        try:
            table = np.array([self._row(columns) for _ in range(self.header.atoms())])
        except ValueError:
            self.step.forces = np.zeros((0, 3))
            raise
        self.step.positions, self.step.forces = table[:, :3].copy(), table[:, 3:6].copy()
        self._check_table_end(self.step.forces)
        self._take_cell()

    def _check_table_end(self, forces: np.ndarray) -> None:
        line = self._next()
        if _ROW_START.match(line):
            raise ValueError(f"it has more forces than its {len(forces)} atoms")
        if line.lstrip().startswith("--") and not _LINES.match(line):
            line = self._next()
        if "total drift" not in line:
            self.returned.append(line)
            return
        # VASP takes the drift out of the forces, unless a field acts on the cell.
        net, drift = forces.sum(axis=0), np.array(row(" ".join(split_columns(line.partition(":")[2])[:3]), 3))
        has_field = surroundings(self.run.tags, self.run.counts)["field"] != OFF
        if not has_field and min(np.abs(net).max(), np.abs(net - drift).max()) > 0.01 + 1e-5 * len(forces):
            raise ValueError("its forces add up neither to zero nor to the stated total drift")

    def _take_cell(self) -> None:
        step, is_new, self.cell_is_new = self.step, self.cell_is_new, False
        if self.cell_damage:
            raise ValueError(self.cell_damage)
        if is_new or self.run.tags.number("ISIF", 2) < 3:
            step.cell = self.cell
        if step.cell is None or step.pressure is None or self.virial is None or not np.isfinite(step.cell).all():
            return
        scale = KBAR * abs(np.linalg.det(step.cell))
        if scale and not np.isfinite(step.pressure).all():
            step.pressure = self.virial / scale
        if (np.abs(step.pressure * scale - self.virial) > 0.02 + 0.01 * scale + 1e-3 * np.abs(self.virial)).any():
            raise ValueError("its stress in kB does not match its stress in eV and its cell")


def _tensor(text: str) -> np.ndarray:
    return np.array(row(text, 6))[SIX_COMPONENTS["vasp"]].reshape(3, 3)
