"""A VASP run as either of its outputs tells it, and which of its steps are labels.

ASE reads both files too, but accepts steps whose SCF did not converge.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.levels import moment_info
from pygnep.formats.reading import PRESSURE_UNITS, TRUNCATED, Reading, UnconvergedError, UnusableError
from pygnep.formats.text import leading_letters
from pygnep.formats.vasp.level import Tags, surroundings, vasp_level
from pygnep.frames import Frame

KBAR = PRESSURE_UNITS["kbar"]
FORCE_FIELD_SKIPPED = "steps of VASP's own force field were skipped."


@dataclass
class Step:
    """One ionic step. The pressure is in kbar and positive under compression, as VASP prints it."""

    scf_steps: int = 0
    interrupted: bool = False
    unconverged: bool = False
    damage: str = ""
    """This says why its numbers could not be read, or contradict each other."""
    doubt: str = ""
    """This says how another file of the run contradicts it."""
    cell: np.ndarray | None = None
    positions: np.ndarray | None = None
    forces: np.ndarray | None = None
    pressure: np.ndarray | None = None
    energy: float | None = None
    magnetization: float | None = None
    absolute_magnetization: float | None = None


@dataclass
class Run:
    path: Path
    source: str
    """This is the path, with the run's number if others come before it in the file."""
    tags: Tags = field(default_factory=Tags)
    potentials: list[str] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    shows_dispersion: bool = False
    steps: list[Step] = field(default_factory=list)
    notices: dict[str, str] = field(default_factory=dict)
    broken: str = ""
    """This says why nothing could be read after the last of its steps."""

    def symbols(self) -> list[str]:
        """Returns the symbols in titles like 'PAW_PBE Zr_sv 04Jan2005', since the XML's own column has 'r' for Zr."""
        if len(self.potentials) < len(self.counts):
            raise ValueError(f"it has {len(self.counts)} types of ion but {len(self.potentials)} potentials")
        titles = [title.split() for title in self.potentials[: len(self.counts)]]
        return [leading_letters(words[min(1, len(words) - 1)]) for words in titles]

    def reading(self) -> Reading:
        reading = Reading(files={self.path}, notices=dict(self.notices))
        try:
            symbols = self.symbols() if self.steps else []
            numbers = np.repeat([atomic_number(symbol) for symbol in symbols], self.counts[: len(symbols)])
            for index, step in enumerate(self.steps, start=1):
                origin = f"{self.source}, ionic step {index}"
                try:
                    reading.add_calculated(self._frame(step, numbers, origin))
                except UnusableError as error:
                    reading.rejected.append(error)
            if reading.frames:
                level = vasp_level(self.tags, self.potentials, symbols, self.shows_dispersion)
                reading.levels[self.source] = level | surroundings(self.tags, self.counts)
        except (ValueError, IndexError) as error:
            raise unreadable(self.source, error) from None
        if self.broken or not self.steps:
            place = f"{self.source}, ionic step {len(self.steps) + 1}"
            reading.rejected.append(UnusableError(f"{place}: {self.broken or TRUNCATED}"))
        return reading

    def _frame(self, step: Step, numbers: np.ndarray, origin: str) -> Frame:
        limit = self.tags.number("NELM", 60)
        if step.damage:
            reason = f"it is damaged: {step.damage.rstrip('.')}. Use an unedited copy, or run it again."
        elif step.doubt:
            reason = step.doubt
        elif step.scf_steps == 0:
            reason = "it has no SCF, as a step of a machine-learned force field or of a response run has none."
        elif step.interrupted:
            reason = "the SCF was stopped by a STOPCAR before it converged. Run it again."
        elif step.unconverged or step.scf_steps >= limit:
            # VASP 5 prints 'EDIFF is reached' here too.
            raise UnconvergedError(f"{origin}: the SCF did not converge in NELM = {limit:g} steps. Raise NELM.")
        elif self.tags.number("ICHARG") >= 10:
            reason = "with ICHARG of 10 or more it is not self-consistent, and its forces are no labels."
        elif self.tags.number("ICORELEVEL") == 2:
            reason = "with ICORELEVEL = 2 it has a core hole, so its labels are not the ground state's."
        elif any(weight != 1 for weight in self.tags.numbers("VCA")):
            reason = "its atoms are mixtures of elements (VCA), which a potential cannot describe."
        elif step.cell is None or step.positions is None or step.forces is None or step.energy is None:
            reason = "it lacks the structure, the forces or the energy."
        elif len(step.positions) != len(numbers) or not np.isfinite(step.cell).all():
            reason = "its structure is incomplete."
        else:
            virial = None
            # With ISIF = 1 only the trace is right.
            if step.pressure is not None and self.tags.number("ISIF", 2) >= 2:
                virial = step.pressure * KBAR * abs(np.linalg.det(step.cell))
            info = moment_info(step.magnetization, step.absolute_magnetization)
            labels = step.energy, step.forces, virial
            return Frame(numbers.copy(), step.positions, step.cell, np.ones(3, bool), *labels, info=info, origin=origin)
        raise UnusableError(f"{origin}: {reason}")


def unreadable(place: str, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"{place}: this is not as VASP writes it ({error}). Use an unedited copy.")
