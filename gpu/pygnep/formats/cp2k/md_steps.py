"""Frames from a trajectory, of MD or a relaxation, with what its outputs and input add to each step."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np

from pygnep.formats.cp2k.companions import Companions
from pygnep.formats.cp2k.input import element_of
from pygnep.formats.cp2k.output import Evaluation, Geometry
from pygnep.formats.cp2k.scales import settled_unit, work_ratio
from pygnep.formats.cp2k.setup import SAME_PRINTED_CELL, input_of, read_setup
from pygnep.formats.cp2k.trajectory import Step, evident_elements, listed_cells, listed_steps
from pygnep.formats.reading import HARTREE, Reading, UnusableError
from pygnep.formats.text import existing
from pygnep.frames import Frame

_FIXED_CELL_ENSEMBLES = ("NVE", "NVT", "LANGEVIN", "ISOKIN", "NVT_ADIABATIC")
_ISOTROPIC_ENSEMBLES = ("NPT_I", "NPE_I")
# Trajectories print energies to 1e-10 hartree, which identifies a step's evaluation in the output.
_SAME_ENERGY = 2e-10 * HARTREE
_SAME_LENGTH = 1e-4
_OTHER_START = 1e-3

_Item = TypeVar("_Item")
_Key = tuple[int, int]
"""A step's number, and how many earlier steps that are kept have it too."""


def read_trajectory(files: Companions) -> Reading:
    reading = Reading(files={*filter(None, (files.positions, files.forces, files.cells)), *files.setup.files})
    reading.files.update(Path(run.source) for run in files.runs)
    trajectory = _Trajectory(files, reading)
    try:
        trajectory.add_frames()
    except UnusableError as error:
        reading.frames.clear()
        reading.rejected.append(error)
    reading.rejected += [run.abort for run in files.runs if run.abort]
    if not reading.frames and not reading.rejected:
        reading.rejected.append(UnusableError(f"{files.positions}: the trajectory is empty. Run it again."))
    if reading.frames:
        _add_levels(files, reading)
    stress = existing(files.positions.with_name(f"{files.project}-1.stress"))
    if stress and any(frame.virial is None for frame in reading.frames):
        reading.notice(
            "cp2k_stress",
            f"{stress}: this stress includes the kinetic term, so it is no label and was not read. "
            "For virials, switch on FORCE_EVAL/PRINT/STRESS_TENSOR.",
        )
    return reading


def _add_levels(files: Companions, reading: Reading) -> None:
    """Records the level of each run, since runs that continue one trajectory may have changed the settings."""
    numbers = reading.frames[0].numbers
    runs = [run for run in files.runs if run.evaluations]
    level = reading.levels[str(files.positions)] = files.setup.level_with(runs[-1:], numbers)
    for run in runs[:-1]:
        setup = read_setup(input_of(run))
        earlier = setup.level_with([run], numbers)
        if any(level.get(key, value) != value for key, value in earlier.items()):
            reading.levels[run.source] = earlier
            reading.files |= setup.files


class _Trajectory:
    def __init__(self, files: Companions, reading: Reading) -> None:
        self.files, self.setup, self.reading = files, files.setup, reading
        self.run_of = {evaluation: run for run in files.runs for evaluation in run.evaluations}
        self.printed = next((evaluation.geometry for evaluation in self.run_of), Geometry())
        self.by_energy = sorted((e for e in self.run_of if np.isfinite(e.energy)), key=lambda e: e.energy)
        self.run_kinds = self._run_kinds()
        steps = listed_steps(files.positions, reading, self._elements)
        forces = listed_steps(files.forces, reading, self._force_elements) if files.forces else []
        self.steps, self.forces = (self._keyed((step.number, step) for step in each) for each in (steps, forces))
        self.cells = self._keyed(listed_cells(files.cells) if files.cells else [])
        self.length_unit = self.force_unit = 1.0
        if steps and abs(self.steps[steps[0].number, 0].energy - steps[0].energy) > _OTHER_START:
            problem = "another run was appended to it. Where their step numbers are the same, only the later was read."
            reading.notice("cp2k_appended", f"{files.positions}: {problem}")

    def _keyed(self, numbered: Iterable[tuple[int, _Item]]) -> dict[_Key, _Item]:
        """Keys the steps by number.

        A restart repeats steps, and the later ones win. But REFTRAJ copies numbers from its frames, in any order.
        """
        seen: Counter[int] = Counter()
        keyed = {}
        for number, item in numbered:
            keyed[number, seen[number]] = item
            seen[number] += "REFTRAJ" in self.run_kinds
        return keyed

    def _run_kinds(self) -> set[str]:
        """Returns each run's ensemble, or else its run type. The output is believed before the input."""
        root = self.setup.root
        ensemble = root.section("MOTION", "MD").text("ENSEMBLE").upper() or ("NVE" if root else "")
        stated = [(run.run_type, run.ensemble) for run in self.files.runs]
        stated = stated or [(root.section("GLOBAL").text("RUN_TYPE").upper(), "")]
        return {(own or ensemble) if run_type in ("MD", "MOLECULAR_DYNAMICS") else run_type for run_type, own in stated}

    def _elements(self, labels: tuple[str, ...]) -> np.ndarray:
        """Returns the atomic numbers. With PRINT_ATOM_KIND the labels are kinds, which may have any name."""
        root = self.setup.root
        if root.section("MOTION", "PRINT", "TRAJECTORY").is_on("PRINT_ATOM_KIND"):
            return np.array([element_of(label, root.section("FORCE_EVAL", "SUBSYS")) for label in labels])
        numbers = self.printed.numbers
        if root or numbers is None or len(numbers) != len(labels):
            return evident_elements(labels)
        one_element_each = len(set(zip(labels, numbers.tolist(), strict=True))) == len(set(labels))
        return numbers if one_element_each else evident_elements(labels)

    def _force_elements(self, labels: tuple[str, ...]) -> np.ndarray:
        """Ignores the labels of forces, which the energy and the number of atoms tie to their positions."""
        return np.zeros(len(labels), int)

    def add_frames(self) -> None:
        """Adds a frame for each step that can be trusted. Raises UnusableError if there is none."""
        confirmed = self._settle_units()
        for key, step in self.steps.items():
            try:
                self.reading.add_calculated(self._frame_of(step, key))
            except UnusableError as error:
                self.reading.rejected.append(error)
        if not confirmed and not self.setup.root and self.reading.frames:
            self._check_default_units()
        self._check_end()

    def _settle_units(self) -> bool:
        """Settles the units of the positions and forces, and returns whether the output confirms them."""
        positions: tuple[np.ndarray, np.ndarray | None] = (np.zeros(0), None)
        forces = positions
        for key, step in self.steps.items():
            for evaluation in self._matches(step)[:1]:
                # Under REFTRAJ the printed positions are the input's, which were never computed.
                printed = None if "REFTRAJ" in self.run_kinds else evaluation.geometry.positions
                if positions[1] is None and printed is not None:
                    positions = step.vectors - step.vectors.mean(axis=0), printed - printed.mean(axis=0)
                own = self.forces.get(key)
                if forces[1] is None and own and abs(own.energy - step.energy) < _SAME_ENERGY:
                    forces = own.vectors, evaluation.forces
        self.length_unit, has_length = self._unit("TRAJECTORY", "length", self.files.positions, *positions)
        if not self.files.forces:
            return has_length
        self.force_unit, has_force = self._unit("FORCES", "forces", self.files.forces, *forces)
        return has_length and has_force

    def _unit(
        self, key: str, quantity: str, path: Path, written: np.ndarray, printed: np.ndarray | None
    ) -> tuple[float, bool]:
        try:
            return settled_unit(
                quantity, self.setup.root.section("MOTION", "PRINT", key).text("UNIT"), written, printed
            )
        except ValueError as error:
            raise UnusableError(f"{path}: {error}") from None

    def _check_default_units(self) -> None:
        ratio = None if "REFTRAJ" in self.run_kinds else work_ratio(self.reading.frames)
        fix = f"Put the input, which states their units, beside them.{self.setup.trouble}"
        if ratio is None:
            message = f"{self.files.positions}: positions and forces were taken to be in CP2K's default units. {fix}"
            self.reading.notice("cp2k_units", message)
        elif not 0.65 < ratio < 1.5:
            raise UnusableError(
                f"{self.files.positions}: in the default units, angstrom and hartree/bohr, the work of the forces is "
                f"{ratio:.3g} times the change of the energy. {fix}"
            )

    def _check_end(self) -> None:
        runs, numbers = self.files.runs, sorted({number for number, _ in self.steps})
        if not numbers or self.reading.rejected:
            return
        stride = numbers[-1] - numbers[-2] if numbers[1:] else 1
        last = max([*(number for number, _ in self.forces), *(run.last_step for run in runs), 0])
        if last >= numbers[-1] + stride or (runs and not runs[-1].ended):
            self.reading.notice(
                "cp2k_unfinished", f"{self.files.positions}: it ends at step {numbers[-1]}, before the run did."
            )

    def _matches(self, step: Step) -> list[Evaluation]:
        index = bisect_left(self.by_energy, step.energy - _SAME_ENERGY, key=lambda e: e.energy)
        return [e for e in self.by_energy[index : index + 8] if e.energy < step.energy + _SAME_ENERGY]

    def _evaluation_of(self, step: Step) -> Evaluation | None:
        if not self.by_energy:
            if "REFTRAJ" in self.run_kinds and self.files.runs:
                raise UnusableError(f"{step.origin}: REFTRAJ computed no energy for it. Switch on its EVAL keywords.")
            self.reading.notice(
                "cp2k_unchecked",
                f"{step.origin}: no CP2K output with its energies lies beside it, so SCF convergence was not checked.",
            )
            return None
        if not (matches := self._matches(step)):
            raise UnusableError(
                f"{step.origin}: no output that was read has this step, so its SCF convergence is unknown. "
                "Give the folder, with the outputs of all its runs."
            )
        for match in matches:
            if match.problem:
                raise type(match.problem)(f"{step.origin}: {match.problem}")
        evaluation, run = matches[0], self.run_of[matches[0]]
        if run.run_type == "MD":
            self.setup.add_own_tables(evaluation, run, step.number, 1, self.reading, forces=not self.forces)
        self.setup.check_complete(evaluation, run)
        return evaluation

    def _has_fixed_cell(self) -> bool:
        root = self.setup.root
        if self.run_kinds == {"REFTRAJ"}:
            return bool(root) and not root.section("MOTION", "MD", "REFTRAJ").is_on("VARIABLE_VOLUME")
        return self.run_kinds <= {"GEO_OPT", *_FIXED_CELL_ENSEMBLES}

    def _cell_from_run(self, step: Step, key: _Key, evaluation: Evaluation | None) -> np.ndarray:
        if key in self.cells:
            return self.cells[key]
        if self._has_fixed_cell():
            return (
                next(iter(self.cells.values())) if self.cells else self.setup.starting_cell(self.printed, step.origin)
            )
        if evaluation and "REFTRAJ" not in self.run_kinds:
            if evaluation.geometry.cell is not None:
                return evaluation.geometry.cell
            if evaluation.lengths is not None and self.run_kinds <= set(_ISOTROPIC_ENSEMBLES):
                # The cell keeps its shape, so any cell of the run serves.
                shapes = (self.printed.cell, self.setup.geometry.cell, *self.cells.values())
                if (shape := next((cell for cell in shapes if cell is not None), None)) is not None:
                    return shape * evaluation.lengths.sum() / np.linalg.norm(shape, axis=1).sum()
            if evaluation.lengths is not None and step.number == 0:
                return self.setup.starting_cell(self.printed, step.origin)
        raise UnusableError(
            f"{step.origin}: its cell is unknown. Put the .cell file (MOTION/PRINT/CELL) beside it, or, if the cell "
            f"is fixed, the input.{self.setup.trouble}"
        )

    def _cell_of(self, step: Step, key: _Key, evaluation: Evaluation | None) -> np.ndarray:
        # The step's own may have only three decimals, and we know its unit only where the positions are in angstrom.
        own = step.cell if self.length_unit == 1 else None
        try:
            cell, tolerance = self._cell_from_run(step, key, evaluation), _SAME_LENGTH
        except UnusableError:
            if own is None:
                raise
            cell, tolerance = own, SAME_PRINTED_CELL
        lengths = printed = None
        if evaluation:
            # A fixed cell is printed only at the start.
            stating = self.run_of[evaluation].evaluations[0] if self._has_fixed_cell() else evaluation
            lengths, printed = stating.lengths, None if "REFTRAJ" in self.run_kinds else stating.geometry.cell
        if (lengths is not None and np.abs(np.linalg.norm(cell, axis=1) - lengths).max() > tolerance) or any(
            other is not None and np.abs(cell - other).max() > SAME_PRINTED_CELL for other in (own, printed)
        ):
            raise UnusableError(
                f"{step.origin}: the run states another cell for it than the input or .cell file beside it, "
                "which must belong to another run."
            )
        return cell

    def _forces_of(self, step: Step, key: _Key, evaluation: Evaluation | None) -> np.ndarray | None:
        if own := self.forces.get(key):
            if abs(own.energy - step.energy) > _SAME_ENERGY or len(own.vectors) != len(step.vectors):
                raise UnusableError(f"{own.origin}: these forces belong to another run than the positions.")
            forces: np.ndarray | None = own.vectors * self.force_unit
        else:
            forces = evaluation.forces if evaluation else None
        if forces is None and self.files.forces:
            raise UnusableError(f"{step.origin}: no forces were written for this step.")
        if forces is not None and "REFTRAJ" in self.run_kinds and not forces.any():
            message = f"{step.origin}: REFTRAJ wrote zeros for forces that it did not compute. Set EVAL_FORCES."
            self.reading.notice("cp2k_forces", message)
            return None
        return forces

    def _frame_of(self, step: Step, key: _Key) -> Frame:
        evaluation = self._evaluation_of(step)
        cell, forces = self._cell_of(step, key, evaluation), self._forces_of(step, key, evaluation)
        self.setup.check_labels(forces, step.origin, self.reading)
        info = {"step": str(step.number)} | ({"time": step.time} if step.time else {})
        energy, virial = step.energy, None
        if evaluation:
            numbers = evaluation.geometry.numbers
            if numbers is not None and not np.array_equal(numbers, step.numbers):
                raise UnusableError(f"{step.origin}: it has other atoms than the output has for this step.")
            energy, virial, info = evaluation.energy, evaluation.virial(cell), info | evaluation.info
        positions, pbc = step.vectors * self.length_unit, self.setup.pbc(self.printed.pbc, step.pbc)
        return Frame(step.numbers, positions, cell, pbc, energy, forces, virial, info=info, origin=step.origin)
