"""What a run's input adds to its output: the starting structure, and the names and units of its other files."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from pygnep.formats.checks import has_zeroed_forces
from pygnep.formats.cp2k.input import Section, input_geometry, read_input
from pygnep.formats.cp2k.level import input_level
from pygnep.formats.cp2k.output import BIASED, Cp2kRun, Evaluation, Geometry
from pygnep.formats.cp2k.tables import FORCES_HEADING, STRESS_HEADING, read_forces, read_pressure
from pygnep.formats.last_number import whole_lines
from pygnep.formats.levels import DFT, OFF, Level, is_refinement
from pygnep.formats.reading import Reading, UnusableError
from pygnep.formats.text import existing, open_text

SAME_PRINTED_CELL = 2e-3
_OWN_TABLES = {
    "FORCES": (".xyz", FORCES_HEADING, read_forces),
    "STRESS_TENSOR": (".stress_tensor", STRESS_HEADING, read_pressure),
}


@dataclass
class Setup:
    """A run's input. It is empty if that was not found."""

    root: Section = field(default_factory=Section)
    geometry: Geometry = field(default_factory=Geometry)
    level: Level = field(default_factory=lambda: {"engine": "cp2k"})
    trouble: str = ""
    files: set[Path] = field(default_factory=set)
    tables: dict[Path, list] = field(default_factory=dict)
    """These are the tables of the files of forces and stress that were read so far."""

    @property
    def computes_stress(self) -> bool:
        return self.root.section("FORCE_EVAL").text("STRESS_TENSOR").upper() not in ("", "NONE")

    def keep_only_refinements(self) -> None:
        """Reduces the level of a doubtful input, so that it still keeps unlike runs apart but claims no more."""
        self.level = {"engine": "cp2k"} | {key: value for key, value in self.level.items() if is_refinement(key)}

    def level_with(self, runs: list[Cp2kRun], numbers: np.ndarray) -> Level:
        """Returns the level of theory.

        What an output shows to be on wins, since the input may have been edited after the run.
        """
        level = dict(self.level)
        for run in runs:
            shown = dict(run.level)
            has_u = shown.pop("hubbard", None)
            if shown.get("method", DFT) != DFT:
                shown.pop("vdw")  # It is a part of the method.
            if has_u == OFF or (has_u and not any(v != OFF for k, v in level.items() if k.startswith("hubbard"))):
                treatment = OFF if has_u == OFF else "+U that only the run's input states"
                shown |= {f"hubbard_{chemical_symbols[number]}": treatment for number in np.unique(numbers)}
            if run.charge is not None:
                level["charge"] = run.charge
            level |= {key: value for key, value in shown.items() if value != OFF or key not in level or key == "spin"}
        return level

    def starting_cell(self, printed: Geometry, origin: str) -> np.ndarray:
        cell = self.geometry.cell if self.geometry.cell is not None else printed.cell
        if cell is None:
            raise UnusableError(
                f"{origin}: the cell is unknown. Put the input beside the output, "
                f"or set SUBSYS/PRINT/CELL.{self.trouble}"
            )
        if printed.cell is not None and np.abs(cell - printed.cell).max() > SAME_PRINTED_CELL:
            raise UnusableError(f"{origin}: the output has another cell than the input beside it, which must be newer.")
        return cell

    def pbc(self, *printed: np.ndarray | None) -> np.ndarray:
        return next(pbc for pbc in (*printed, self.geometry.pbc, np.ones(3, bool)) if pbc is not None)

    def check_labels(self, forces: np.ndarray | None, origin: str, reading: Reading) -> None:
        constraints = self.root.section("MOTION", "CONSTRAINT")
        if any(kind.is_on("GHOST") for kind in self.root.section("FORCE_EVAL", "SUBSYS").children):
            raise UnusableError(f"{origin}: the input has GHOST atoms, which are no atoms. Label it without them.")
        restraints = [part.section("RESTRAINT") for part in constraints.children]
        if any(part and not part.is_off for part in restraints) or self.root.section(
            "MOTION", "FREE_ENERGY", "METADYN"
        ):
            raise UnusableError(f"{origin}: {BIASED}")
        if forces is None:
            reading.notice("cp2k_forces", f"{origin}: no forces were printed. Switch on FORCE_EVAL/PRINT/FORCES.")
        elif (not forces.all() and constraints.section("FIXED_ATOMS")) or (not self.root and has_zeroed_forces(forces)):
            raise UnusableError(
                f"{origin}: CP2K has zeroed the forces on fixed atoms. Label it again without the constraint."
            )

    def check_complete(self, evaluation: Evaluation, run: Cp2kRun) -> None:
        """Refuses a last step that lacks its stress.

        A run that was killed may have printed a step's energy and not yet its stress.
        """
        if run.ended or evaluation is not run.evaluations[-1] or evaluation.pressure is not None:
            return
        key = self.root.section("FORCE_EVAL", "PRINT", "STRESS_TENSOR")
        asked = self.computes_stress and key and not key.is_off
        if asked or (run.evaluations[:-1] and run.evaluations[-2].pressure is not None):
            raise UnusableError(f"{evaluation.origin}: the output is truncated before the stress. Run it again.")

    def add_own_tables(
        self, evaluation: Evaluation, run: Cp2kRun, step: int, repeats: int, reading: Reading, forces: bool = True
    ) -> None:
        """Takes the forces and stress that a FILENAME diverted. Each of ``repeats`` runs appended to those files."""

        def table(name: str) -> Any:
            key = self.root.section("FORCE_EVAL", "PRINT", name)
            if key.is_off or key.text("FILENAME").upper() in ("", "__STD_OUT__"):
                return None
            path = named_file(key, Path(run.source).parent, run.project, f"-1_{step}{_OWN_TABLES[name][0]}")
            if not (found := existing(path)):
                raise UnusableError(f"{evaluation.origin}: its {name} went to {path.name}. Put that beside it.")
            reading.files.add(found)
            if found not in self.tables:
                self.tables[found] = _tables(found, name)
            sharing = run.evaluations if key.text("FILENAME").startswith("=") else [evaluation]
            if len(self.tables[found]) != len(sharing) * repeats:
                raise UnusableError(
                    f"{evaluation.origin}: {found.name} holds {len(self.tables[found])} tables, so it is truncated or "
                    "other runs added to it. Remove it and run again."
                )
            return self.tables[found][sharing.index(evaluation) - len(sharing)]

        if forces and evaluation.forces is None and (found := table("FORCES")):
            evaluation.forces = found[0]
            if evaluation.geometry.numbers is None:
                evaluation.geometry.numbers = found[1]
        if evaluation.pressure is None and self.computes_stress:
            try:
                evaluation.pressure = table("STRESS_TENSOR")
            except UnusableError as error:
                reading.notice("cp2k_stress", f"{error} Until then it has no virial.")


def read_setup(path: Path | None) -> Setup:
    setup = Setup()
    if path is not None:
        try:
            setup.root = read_input(path, setup.files)
            setup.level = input_level(setup.root)
            setup.geometry = input_geometry(setup.root, path, setup.files)
        except ValueError as error:
            setup.trouble = f" {path.name} could not be used: {error}"
            setup.keep_only_refinements()
    return setup


def input_of(run: Cp2kRun) -> Path | None:
    return existing(Path(run.source).parent / Path(run.input_name).name) if run.input_name else None


def named_file(key: Section, folder: Path, project: str, ending: str) -> Path:
    """Returns the file that a print key writes.

    FILENAME =x is the whole name, ./x stands for the project, and x follows it.
    """
    name = key.text("FILENAME")
    if name.startswith("="):
        name = name[1:]
    else:
        name = (name if "/" in name else f"{project}-{name}" if name else project) + ending
    # A run may have been moved, and nothing outside its folder is its own.
    return folder / (Path(name).name if Path(name).is_absolute() or ".." in Path(name).parts else name)


def _tables(path: Path, name: str) -> list:
    _, heading, read = _OWN_TABLES[name]
    with open_text(path) as stream:
        lines = (line for line in whole_lines(stream) if not line.isspace())
        try:
            return [read(line, lines) for line in lines if re.match(heading, line.lstrip())]
        except ValueError as error:
            raise UnusableError(f"{path}: {error}") from None
