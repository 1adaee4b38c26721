"""CP2K's main output, from version 7 on: each force evaluation, and whether it can be trusted."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from pygnep.formats.cp2k.tables import FORCES_HEADING, STRESS_HEADING, read_forces, read_pressure
from pygnep.formats.cp2k.units import heading_unit, unit_size
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.last_number import whole_lines
from pygnep.formats.levels import DFT, OFF, TIGHT_BINDING, Level, moment_info, net_charge
from pygnep.formats.reading import BOHR, HARTREE, UnconvergedError, UnusableError
from pygnep.formats.text import parse_float, quoted

BIASED = "a restraint or metadynamics adds its bias to the energy and forces. Label the structures without it."
_ELECTRONIC_METHODS = ("QS", "SIRIUS")
# The terms of the energy show the method even where the output names none.
_METHOD_OF_TERM = {
    "Self energy of the core charge distribution": DFT,
    "Repulsive potential energy": TIGHT_BINDING,
    "Core-core repulsion energy": "semi-empirical",
}
_TERMS = "|".join([*_METHOD_OF_TERM, "Dispersion energy", r"DFT\+U energy", "Electronic entropic energy"])

_LINES = re.compile(
    rf"""\s*(?:
        (?P<start>.*PROGRAM\ STARTED\ AT)
      | (?P<end>.*PROGRAM\ ENDED\ AT)
      | (?P<abort>\*\ \[ABORT\])
      | (?P<setting>CP2K\|\ Input\ file\ name|GLOBAL\|\ Project\ name|GLOBAL\|\ Run\ type
          |MD(?:_PAR)?\|\ Ensemble\ [tT]ype)
      | (?P<charge>DFT\|\ Charge\ +-?\d)
      | (?P<grid_charge>Total\ charge\ density\ on\ r-space\ grids:\ +-?\d)
      | (?P<bias>RESTRAINT\|\ Active\ restraint|METADYN\|\ Meta\ Dynamics\ Protocol)
      | (?P<file_name>MD(?:_PAR)?\|\ (?:Coordinates|Cell)\ +\d+\ +\S)
      | (?P<cell>CELL\|\ Vector\ a\ \[)
      | (?P<periodicity>CELL\|\ Periodicity)
      | (?P<coordinates>MODULE\ QUICKSTEP:\s+ATOMIC\ COORDINATES\ IN)
      | (?P<spin>Spin\ 1\s*$)
      | (?P<electrons>Number\ of\ electrons:)
      | (?P<converged>\*\*\*\ SCF\ run\ converged)
      | (?P<unconverged>Leaving\ inner\ SCF\ loop|outer\ SCF\ loop\ FAILED|\*.*SCF\ run\ NOT\ converged)
      | (?P<stopped>\*\*\*\ SCF\ run\ terminated)
      | (?P<term>{_TERMS.replace(" ", "[ ]")})
      | (?P<spin_density>Integrated\ absolute\ spin\ density)
      | (?P<populations>\#\ *Atom\ .*Spin\ moment)
      | (?P<energy>ENERGY\|\ Total\ FORCE_EVAL)
      | (?P<forces>{FORCES_HEADING})
      | (?P<stress>{STRESS_HEADING})
      | (?P<md_step>MD\|\ Step\ number|STEP\ NUMBER\ +=)
      | (?P<md_energy>MD(?:_INI)?\|\ Potential\ energy\ \[hartree|(?:INITIAL\ )?POTENTIAL\ ENERGY\[hartree)
      | (?P<md_lengths>MD(?:_INI)?\|\ Cell\ lengths\ \[ang|(?:INITIAL\ )?CELL\ LNTHS\[bohr)
    )""",
    re.VERBOSE,
)


@dataclass
class Geometry:
    """A geometry is what a file says about a structure. Any part may be missing."""

    numbers: np.ndarray | None = None
    positions: np.ndarray | None = None
    cell: np.ndarray | None = None
    pbc: np.ndarray | None = None
    file: Path | None = None
    """This file had the positions, if the output did not."""


@dataclass(eq=False)
class Evaluation:
    """This is one evaluation of the forces, in eV and angstrom."""

    origin: str
    energy: float
    geometry: Geometry
    """This is what was printed since the evaluation before."""
    problem: UnusableError | None = None
    forces: np.ndarray | None = None
    pressure: np.ndarray | None = None
    """The pressure is the virial over the volume: 3 x 3, positive under compression, and without the kinetic part."""
    lengths: np.ndarray | None = None
    """These are the lengths of the cell's vectors, which MD prints after the evaluation."""
    info: dict[str, str] = field(default_factory=dict)

    def virial(self, cell: np.ndarray) -> np.ndarray | None:
        return None if self.pressure is None else self.pressure * abs(np.linalg.det(cell))


@dataclass
class _Scf:
    """This holds what was printed about the electrons since the evaluation before."""

    state: str = "converged"
    polarised: bool = False
    electrons: list[float] = field(default_factory=list)
    terms: set[str] = field(default_factory=set)
    spin_density: float | None = None
    moments: np.ndarray | None = None

    def level(self) -> Level:
        method = next((method for term, method in _METHOD_OF_TERM.items() if term in self.terms), None)
        if method is None:
            return {}
        level: Level = {"method": method, "hubbard": "yes" if "DFT+U energy" in self.terms else OFF}
        level["vdw"] = "yes" if "Dispersion energy" in self.terms else OFF
        return level | ({"spin": "collinear" if self.polarised else OFF} if self.electrons else {})

    def info(self) -> dict[str, str]:
        """Returns the frame's keys for the spin.

        With smearing, electrons move between the spins, and the numbers printed for each are only the start.
        """
        if self.moments is not None:
            return moment_info(self.moments.sum(), np.abs(self.moments).sum())
        total = None
        if self.polarised and len(self.electrons) >= 2 and "Electronic entropic energy" not in self.terms:
            total = self.electrons[0] - self.electrons[1]
            if self.spin_density is not None and abs(total) > self.spin_density + 0.5:
                total = None  # RELAX_MULTIPLICITY has moved some.
        return moment_info(total, self.spin_density)


@dataclass(eq=False)
class Cp2kRun:
    """One run of CP2K, which appends to an existing output, so that one file may hold several."""

    source: str
    input_name: str = ""
    project: str = ""
    run_type: str = ""
    evaluations: list[Evaluation] = field(default_factory=list)
    ended: bool = False
    abort: UnusableError | None = None
    ensemble: str = ""
    last_step: int = 0
    file_names: dict[str, str] = field(default_factory=dict)
    """MD says that it writes its 'Coordinates' and 'Cell' to these files."""
    level: Level = field(default_factory=dict)
    """This is the level as far as the output shows it. Its 'hubbard' says only whether there is any +U."""
    charge: str | float | None = None
    biased: bool = False
    """This says whether a restraint or metadynamics adds to its energies and forces."""


def periodicity(word: str) -> np.ndarray:
    """Returns the periodic axes of NONE, X, XY, XYZ and so on."""
    return np.array([axis in word.upper() for axis in "XYZ"])


def parse_output(lines: Iterable[str], source: str) -> list[Cp2kRun]:
    """Returns the runs in an output. ``lines`` keep their line ends."""
    return _Parser(lines, source).parse()


class _Parser:
    def __init__(self, lines: Iterable[str], source: str) -> None:
        self.source, self.number = source, 0
        self.lines = self._counted(lines)
        self.runs: list[Cp2kRun] = []
        self._start("")

    def _counted(self, lines: Iterable[str]) -> Iterator[str]:
        for line in whole_lines(lines):
            self.number += 1
            if not line.isspace():
                yield line

    def parse(self) -> list[Cp2kRun]:
        for line in self.lines:
            if match := _LINES.match(line):
                try:
                    getattr(self, f"_{match.lastgroup}")(line)
                except (ValueError, IndexError) as error:
                    reason = str(error) if isinstance(error, ValueError) else "a block is incomplete."
                    problem = UnusableError(f"{self.source}, line {self.number}: {reason}")
                    if match.lastgroup in ("forces", "stress") and self.run.evaluations:
                        self.run.evaluations[-1].problem = self.run.evaluations[-1].problem or problem
                    elif match.lastgroup == "energy":
                        self.run.evaluations.append(Evaluation(self.source, np.nan, Geometry(), problem))
                    else:
                        self.run.abort = problem
        return [run for run in self.runs if run.evaluations or run.abort or run.project] or self.runs[:1]

    def _start(self, line: str) -> None:
        self.run = Cp2kRun(self.source)
        self.runs.append(self.run)
        self.geometry, self.scf = Geometry(), _Scf()
        self.summarised: Evaluation | None = None

    def _end(self, line: str) -> None:
        self.run.ended = True

    def _abort(self, line: str) -> None:
        box = [line, *islice(self.lines, 4)]
        message = " ".join(" ".join(row[11:].strip("* \n") for row in box).split())
        message = re.sub(r"\s*\S+\.F:\d+$", "", message).rstrip(".")
        if "NOT converged" in message:
            self.run.abort = UnconvergedError(f"{self.source}, line {self.number}: the SCF did not converge.")
        else:
            self.run.abort = UnusableError(f"{self.source}, line {self.number - 4}: CP2K aborted: {message}.")

    def _setting(self, line: str) -> None:
        names = {"Input": "input_name", "Project": "project", "Run": "run_type", "Ensemble": "ensemble"}
        name = names[line.split()[1]]
        setattr(self.run, name, line.strip().split(None, 4 if name == "input_name" else 3)[-1])

    def _charge(self, line: str) -> None:
        self.run.charge = net_charge(-parse_float(line.split()[-1]))

    def _grid_charge(self, line: str) -> None:
        """Reads the charge on the grid.

        At a low print level only this shows the cell's charge, and only if the grid is fine enough.
        """
        charge = parse_float(line.split()[-1])
        if self.run.charge is None and abs(charge - round(charge)) < 0.02:
            self.run.charge = net_charge(-float(round(charge)))

    def _bias(self, line: str) -> None:
        self.run.biased = True

    def _file_name(self, line: str) -> None:
        self.run.file_names[line.split()[1]] = line.split()[-1]

    def _cell(self, line: str) -> None:
        rows = [line, *islice(self.lines, 5)]
        vectors = np.array([[float(word) for word in re.findall(r"-?\d+\.\d+", row)] for row in rows[:3]])
        angles = [parse_float(row.split()[-1]) for row in rows[3:]]
        self.geometry.cell = heading_unit(line, "length") * _refined_cell(vectors[:, :3], vectors[:, 3], angles)

    def _periodicity(self, line: str) -> None:
        self.geometry.pbc = periodicity(line.split()[-1])

    def _coordinates(self, line: str) -> None:
        unit = unit_size(line.split()[-1], "length")
        next(self.lines, "")
        rows = []
        # The table has no closing line, and what follows it is a heading that nothing here needs.
        for row in self.lines:
            words = row.split()
            if len(words) < 7 or not words[0].isdigit():
                break
            rows.append(words)
        self.geometry.numbers = np.array([atomic_number(words[2]) for words in rows])
        self.geometry.positions = unit * np.array([[parse_float(word) for word in words[4:7]] for words in rows])

    def _spin(self, line: str) -> None:
        self.scf.polarised, self.scf.electrons = True, []

    def _electrons(self, line: str) -> None:
        self.scf.electrons.append(parse_float(line.partition(":")[2]))

    def _term(self, line: str) -> None:
        self.scf.terms.add(re.split(r" *[:\[]", line.strip())[0])

    def _spin_density(self, line: str) -> None:
        self.scf.spin_density = parse_float(line.split()[-1])

    def _populations(self, line: str) -> None:
        """Reads Mulliken's table, which comes first.

        Hirshfeld's, which ends with another column, does not add up as well.
        """
        if self.scf.moments is None and line.rstrip().endswith("Spin moment"):
            moments = []
            for row in self.lines:
                if not row.split()[0].isdigit():
                    break
                moments.append(parse_float(row.split()[-1]))
            self.scf.moments = np.array(moments)

    def _converged(self, line: str) -> None:
        self.scf.state = "stopped" if self.scf.state == "stopped" else "converged"

    def _unconverged(self, line: str) -> None:
        self.scf.state = "stopped" if self.scf.state == "stopped" else "unconverged"

    def _stopped(self, line: str) -> None:
        self.scf.state = "stopped"

    def _energy(self, line: str) -> None:
        geometry, scf = self.geometry, self.scf
        self.geometry, self.scf = Geometry(), _Scf()
        self.run.level = self.run.level or scf.level()
        origin = f"{self.source}, line {self.number}"
        method = line.partition("(")[2].partition(")")[0].strip()
        problem = None
        if scf.state == "stopped":
            problem = UnusableError(
                f"{origin}: the SCF was stopped (by WALLTIME or an EXIT file) before it converged. Give it more time."
            )
        elif scf.state == "unconverged":
            problem = UnconvergedError(f"{origin}: the SCF did not converge. Raise MAX_SCF or use gentler mixing.")
        elif self.run.biased:
            problem = UnusableError(f"{origin}: {BIASED}")
        elif method not in _ELECTRONIC_METHODS:
            problem = UnusableError(f"{origin}: the energy comes from {quoted(method)}, not from DFT alone.")
        unit = heading_unit(line.partition(")")[2].replace("(a.u.)", "[a.u.]"), "energy")
        energy = parse_float(line.split()[-1]) * unit
        self.run.evaluations.append(Evaluation(origin, energy, geometry, problem, info=scf.info()))

    def _forces(self, line: str) -> None:
        evaluation = self.run.evaluations[-1]
        forces, numbers = read_forces(line, self.lines)
        # Another table belongs to a later step, whose energy was not printed.
        if evaluation.forces is None:
            evaluation.forces = forces
            if evaluation.geometry.numbers is None:
                evaluation.geometry.numbers = numbers

    def _stress(self, line: str) -> None:
        evaluation, pressure = self.run.evaluations[-1], read_pressure(line, self.lines)
        if evaluation.pressure is None:
            evaluation.pressure = pressure

    def _md_step(self, line: str) -> None:
        self.run.last_step = int(line.split()[-1])

    def _md_energy(self, line: str) -> None:
        """Ties a summary of an MD step to its evaluation, since either may be printed only now and then."""
        energy = parse_float(line.partition("]")[2].lstrip(" =").split()[0]) * HARTREE
        same = (e for e in self.run.evaluations[-1:] if abs(e.energy - energy) <= 1e-11 * abs(energy))
        self.summarised = next(same, None)

    def _md_lengths(self, line: str) -> None:
        if self.summarised:
            unit = BOHR if "[bohr" in line else 1
            lengths = self.summarised.lengths = unit * np.array([parse_float(word) for word in line.split()[-3:]])
            # Version 7 prints a cell's lengths with three decimals only.
            if (cell := self.summarised.geometry.cell) is not None and unit == BOHR:
                rounded = np.linalg.norm(cell, axis=1)
                if np.abs(rounded - lengths).max() < 6e-4:
                    self.summarised.geometry.cell = cell * (lengths / rounded)[:, None]


def _refined_cell(vectors: np.ndarray, lengths: np.ndarray, angles: list[float]) -> np.ndarray:
    """Rebuilds the cell from its lengths and angles, which have six decimals.

    The vectors have three, and give only the orientation.
    """
    from ase.geometry import cellpar_to_cell

    exact = cellpar_to_cell([*lengths, *angles])
    if np.abs(exact - vectors).max() < 6e-4:
        return exact
    left, _, right = np.linalg.svd(exact.T @ vectors)
    return exact @ left @ right
