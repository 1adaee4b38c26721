"""What every reader is told, and what it hands back."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.formats.levels import Level, without_defaults
from pygnep.frames import Frame, elements_of
from pygnep.wording import counted

# CODATA 2018.
HARTREE = 27.211386245988
BOHR = 0.529177210903
GPA = 1 / 160.2176634
PRESSURE_UNITS = {"eV/A3": 1.0, "GPa": GPA, "kbar": GPA / 10, "bar": GPA / 1e4}
SIX_COMPONENTS = {"voigt": [0, 5, 4, 5, 1, 3, 4, 3, 2], "vasp": [0, 3, 5, 3, 1, 4, 5, 4, 2]}
"""Each order has the index among the six of each of the nine components."""
ORDERED_ATOMS, MAX_ORDERED_ATOMS, MAX_ORDERED_CELLS = 32, 5000, 1000
TRUNCATED = "the file is truncated: the run stopped before it finished this step. Run it again."


@dataclass(frozen=True)
class ReadOptions:
    """How to find the labels in extended XYZ and ASE files. DFT outputs state their own units and signs."""

    energy_key: str | None = None
    forces_key: str | None = None
    virial_key: str | None = None
    stress_key: str | None = None
    stress_unit: str = "eV/A3"
    stress_positive: str = "tension"
    """This is 'tension' as in ASE, or 'compression' as VASP and CP2K print it."""
    virial_positive: str = "compression"
    tensor_order: str = "voigt"
    """This is the order of six components: 'voigt' is xx yy zz yz xz xy, and 'vasp' is xx yy zz xy yz zx."""
    elements: str | None = None
    """This names numbered atom types: 'Si,O' from the first type on, or '1=Si,2=O'."""
    lammps_units: str | None = None
    """The argument of LAMMPS's ``units``, for a file that does not state it."""
    ordered_atoms: int | None = None
    """If set, a CIF with partly occupied sites gives ordered supercells of up to this many atoms."""
    ordered_cells: int = 4
    ordering_seed: int = 1


class UnusableError(InputError):
    """A calculation that gave no label worth having. Among many, it is left out and the rest go on."""


class UnconvergedError(UnusableError):
    """The SCF did not converge."""


@dataclass
class Reading:
    frames: list[Frame] = field(default_factory=list)
    rejected: list[UnusableError] = field(default_factory=list)
    """Each calculation that was left out has its place and the reason here."""
    notices: dict[str, str] = field(default_factory=dict)
    """What the user should know about the frames that were kept: the first message of each kind."""
    levels: dict[str, Level] = field(default_factory=dict)
    """This maps each source that gave frames to its level of theory, which is empty if the source does not state it."""
    files: set[Path] = field(default_factory=set)
    """Every file that went into the result, a CP2K output's companions included."""
    borrowed: dict[Path, Path] = field(default_factory=dict)
    """This maps each file that supplied the positions which an output lacks to that output."""

    def notice(self, kind: str, message: str) -> None:
        self.notices.setdefault(kind, message)

    def note_unchecked(self, source: object) -> "Reading":
        """Adds the notice for a format that holds labels and says nothing of how they were computed."""
        if any(frame.energy is not None or frame.forces is not None for frame in self.frames):
            problem = "this format does not record convergence or the level of theory, so neither could be checked."
            self.notice("unchecked", f"{source}: {problem}")
        return self

    def add_calculated(self, frame: Frame) -> None:
        """Keeps a step of a DFT run, or records why not."""
        try:
            self.frames.append(check_frame(frame))
        except InputError as error:
            self.rejected.append(UnusableError(str(error)))

    def extend(self, other: "Reading") -> None:
        for file, output in other.borrowed.items():
            if self.borrowed.setdefault(file, output) != output:
                raise InputError(
                    f"{self.borrowed[file]} and {output} state no positions and both name {file.name}, which was "
                    "probably overwritten between them. Put each run in a folder with its own input and coordinates."
                )
        self.frames += other.frames
        self.rejected += other.rejected
        self.files |= other.files
        self.notices = other.notices | self.notices
        if other.frames:
            self.levels |= other.levels

    def renamed(self, old: str, new: str) -> "Reading":
        """Returns a copy whose origins and messages have a name that the user knows in place of a scratch path."""
        return Reading(
            [replace(frame, origin=frame.origin.replace(old, new)) for frame in self.frames],
            [type(error)(str(error).replace(old, new)) for error in self.rejected],
            {kind: message.replace(old, new) for kind, message in self.notices.items()},
            {source.replace(old, new): level for source, level in self.levels.items()},
        )

    def require_frames(self, source: object) -> "Reading":
        if self.frames:
            return self
        if not self.rejected:
            raise InputError(f"{source}: it holds no structure. Check the path.")
        first, *others = self.rejected
        raise type(first)("\n".join([str(first), *shortened(others)]))

    def describe(self) -> str:
        energies, forces, virials = (
            sum(getattr(frame, label) is not None for frame in self.frames) for label in ("energy", "forces", "virial")
        )
        return (
            f"{counted(len(self.frames), 'frame')} of {'-'.join(elements_of(self.frames))}, "
            f"{energies} with an energy, {forces} with forces, {virials} with a virial"
        )

    def remarks(self) -> list[str]:
        """Returns everything the user should be told, one message a line."""
        return [f"Left out: {line}" for line in shortened(self.rejected)] + [
            f"Note: {n}" for n in self.notices.values()
        ]

    def logged_frames(self) -> list[Frame]:
        """Returns the frames and logs the remarks, so that those still reach the user."""
        for remark in self.remarks():
            logging.getLogger("pygnep").warning(remark)
        return self.frames

    def remarks_as_json(self) -> dict[str, list[str]]:
        return {"left_out": [str(error) for error in self.rejected], "notes": list(self.notices.values())}

    def level_of_theory(self, allow_mixed: bool = False) -> Level | None:
        """Returns the level that all frames share, or None if it is unknown, or mixed and that is allowed."""
        merged: Level = {}
        stated_by: dict[str, str] = {}
        for source, level in self.levels.items():
            for key, value in level.items():
                if merged.setdefault(key, value) != value:
                    if allow_mixed:
                        return None
                    raise InputError(
                        f"{stated_by[key]} and {source} are at different levels of theory ({key}: {merged[key]} and "
                        f"{value}), so their energies cannot be fitted together. Keep them apart, or insist with "
                        "--allow-mixed-levels."
                    )
                stated_by.setdefault(key, source)
        return without_defaults(merged) if merged and all(self.levels.values()) else None


def shortened(errors: Sequence[Exception], limit: int = 10) -> list[str]:
    lines = [str(error) for error in errors[:limit]]
    if len(errors) > limit:
        lines.append(f"... and {len(errors) - limit} more.")
    return lines
