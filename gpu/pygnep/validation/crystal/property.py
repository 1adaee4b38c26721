"""A property of a crystal as a check.

The potential relaxes the crystal, and a few cells, the probes, are made of it. One function turns labelled probes into
figures, whether the labels are the potential's, a member's or the reference method's.
"""

from abc import abstractmethod
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from pydantic import Field

from pygnep.errors import DivergedError, InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.structures.cells import formula
from pygnep.structures.crystal import space_group
from pygnep.training.aimed import TEACHES
from pygnep.validation.check import (
    FAILED,
    NOT_APPLICABLE,
    NOT_JUDGED,
    PASSED,
    Aim,
    Case,
    CaseCheck,
    Figures,
    Finding,
    Judge,
    Matrix,
    Reference,
    Sample,
)
from pygnep.validation.crystal import relaxation
from pygnep.validation.crystal.relaxation import CRYSTAL, PROBE, has_single_points, relaxed_crystal, starting_crystal
from pygnep.validation.crystal.symmetry import lattice_of
from pygnep.validation.crystal.training import relaxed_cells, shaken_cells
from pygnep.validation.crystal.values import read_values, stated_values
from pygnep.validation.tasks import Label, Results, Simulate

SMALLER_SIZES = (8.0, 6.5)
"""A default check whose supercell is dear falls back on these distances between images, in Å."""
_OTHER_CELL = 1e-3


class GeometryTolerances(Settings):
    relaxed_force: float = Field(default=0.25, gt=0)
    """The largest force that the reference may find on an atom that the potential has relaxed, in eV/A."""


class LargestForce(Figures):
    """The largest force, in eV/A, that the reference finds on an atom of the probes."""

    value: float
    probe: str


class PropertyFigures(Figures):
    """One method's figures for a property. Only a reference's have these fields."""

    source: str = ""
    largest_force: LargestForce | None = None


class RelaxedCell(Figures):
    """The crystal's cell as the potential relaxed it, with the lengths and angles of its conventional cell."""

    volume_per_atom: float
    volume_spread: float | None
    cell: Matrix
    lengths: list[float]
    angles: list[float]
    numbers: list[int] = []
    positions: Matrix = []


Side = TypeVar("Side", bound=PropertyFigures)


class CrystalResult(Figures, Generic[Side]):
    """The figures of the potential (``model``) and of the reference, and their ``spread`` over the committee."""

    format_version: int
    formula: str
    space_group: str
    should_be_stable: bool
    kept_symmetry: bool | None = None
    problem: str | None
    relaxed: RelaxedCell | None
    model: Side | None
    spread: Any
    reference: Side | None
    reference_problem: str | None
    notices: list[str]


class Property(CaseCheck[Any], Generic[Side]):
    """A check whose figures follow from a few cells that are made of the relaxed crystal."""

    read_values = staticmethod(read_values)
    force_tolerance: ClassVar[float | None]
    """The atoms of the probes are relaxed down to this force in eV/A, or not at all if it is None."""
    teaches: ClassVar[str]
    """This word tells the loss what counts in the labels of this property's cells."""

    @abstractmethod
    def probes(self, crystal: Frame, reference: Reference, settings: Any) -> list[Frame]:
        """Returns the cells to evaluate, each with its name in ``info``. Raises InputError."""

    @abstractmethod
    def figures(self, crystal: Frame, labelled: Sequence[Frame], settings: Any, expected: Side | None) -> Side:
        """Returns the figures of labelled probes, beside the reference's. Raises InputError for a missing label."""

    @abstractmethod
    def stated(self, values: Mapping[str, Any], structure: Frame | None, crystal: Frame, settings: Any) -> Side:
        """Returns the figures that stated values give. Raises InputError if there are none."""

    @abstractmethod
    def spread(self, crystal: Frame, members: Sequence[Sequence[Frame]], settings: Any, result: Any) -> Figures:
        """Returns the figures' standard deviations, from the labelled probes of each member."""

    @abstractmethod
    def findings(self, judge: Judge, result: Any, model: Side) -> Iterator[Finding]:
        """Yields the findings about the potential's figures, with or without a reference."""

    def complete(self, result: Any, model: Side, crystal: Frame, settings: Any) -> None:
        """Adds to the result what needs the figures of both sides."""

    def require_probes(self, crystal: Frame, reference: Reference, settings: Any) -> None:
        """Raises InputError if no probes can be made."""
        self.probes(crystal, reference, settings)

    def reference_settings(self, settings: Any) -> Any:
        """Returns the settings with which the probes of a computed reference are made."""
        return settings

    def training_cells(self, crystal: Frame, settings: Any, aim: Aim) -> list[Frame]:
        """Returns cells that teach this property. They are relaxed if the probes are, and otherwise shaken."""
        return []

    def require(self, case: Case) -> None:
        if has_single_points(case.reference):
            relaxation.require_single_points(case.reference, self.title)
        crystal, reference = _start_of(case)
        self.require_probes(crystal, reference, case.settings)
        if isinstance(reference, Mapping):
            self.stated(reference, case.structure, crystal, case.settings)

    def tasks(self, case: Case, potentials: int) -> Generator[Simulate, Results, None]:
        start, reference = _start_of(case)
        results = yield relaxation.relaxation_task(start, reference, case.settings, potentials)
        try:
            relaxed_crystal(start, results)
            # Single points belong to one cell, so the potential is compared with them there.
            crystal, _ = relaxed_crystal(start, results, in_given_cell=has_single_points(reference))
        except DivergedError:
            return  # The analysis reports it.
        probes = self.probes(crystal, reference, case.settings)
        yield relaxation.probing_task(probes, self.force_tolerance, case.settings, potentials)

    def planned_tasks(self, case: Case) -> list[Simulate]:
        probes = self.probes(*_start_of(case), case.settings)
        return [*super().planned_tasks(case), relaxation.probing_task(probes, self.force_tolerance, case.settings, 1)]

    def planned_reference(self, case: Case) -> Label:
        return Label(self.probes(*_start_of(case), self.reference_settings(case.settings)))

    def reference_tasks(self, case: Case) -> Generator[Simulate, Results, Label]:
        """The potential relaxes the crystal and the probes, so that the costly method has only single points."""
        start, settings = starting_crystal(case.structure, []), self.reference_settings(case.settings)
        crystal, _ = relaxed_crystal(start, (yield relaxation.relaxation_task(start, [], settings, 1)))
        probes = self.probes(crystal, [], settings)
        if self.force_tolerance:
            results = yield relaxation.probing_task(probes, self.force_tolerance, settings, 1)
            probes = relaxation.labelled_probes(probes, results, 0, relaxed=True)
        return Label(self._marked(relaxation.with_crystal(probes, crystal, self.title)))

    def outdates_reference(self, failed: Collection[str]) -> bool:
        """Single points serve the next potential too, unless they are of a geometry that was wrong."""
        return not {"relaxation", "relaxed_force", "lattice", "formation", "born", "imaginary"}.isdisjoint(failed)

    def planned_training(self, case: Case, aim: Aim) -> list[Frame]:
        return self.training_cells(_start_of(case)[0], case.settings, aim)

    def training_tasks(self, case: Case, aim: Aim) -> Generator[Simulate, Results, list[Frame]]:
        crystal = start = _start_of(case)[0]
        with suppress(DivergedError):
            crystal, _ = relaxed_crystal(start, (yield relaxation.relaxation_task(start, [], case.settings, 1)))
        cells = self.training_cells(crystal, case.settings, aim)
        if self.force_tolerance:
            return self._marked((yield from relaxed_cells(cells, case.settings, aim)))
        return self._marked(shaken_cells(cells, aim))

    def sample(self, name: str, case: Case) -> Sample:
        return Sample(name, relaxation.given_crystal(case.structure, case.reference))

    def analyse(self, case: Case, results: Results) -> Any:
        start, reference = _start_of(case)
        result = self.result(
            format_version=1,
            formula=formula(start),
            space_group=space_group(start)[0],
            should_be_stable=case.settings.stable,
            **dict.fromkeys(("problem", "relaxed", "model", "spread", "reference", "reference_problem")),
            notices=[],
        )
        try:
            result.reference = self._expected(case.structure, reference, start, case.settings) if reference else None
        except InputError as error:
            result.reference_problem = str(error)
        try:
            self._add_own_figures(result, start, reference, case.settings, results)
        except DivergedError as error:
            result.problem = str(error)
        return result

    def judge(self, judge: Judge, result: CrystalResult[Side]) -> Iterator[Finding]:
        if result.problem or not result.model:
            yield judge.state("relaxation", FAILED, str(result.problem))
            return
        if result.kept_symmetry is False and result.should_be_stable:
            text = "the crystal lost its symmetry as it relaxed, so its figures are not those of a minimum"
            fix = "Give the distorted structure or, if it is not stable at 0 K, set `stable: false`"
            yield judge.state("symmetry", NOT_JUDGED, text, fix)
        yield from self.findings(judge, result, result.model)
        if not result.reference:
            problem = result.reference_problem
            text = f"the reference cannot be used: {problem}" if problem else "there is no reference"
            yield judge.state("reference", NOT_JUDGED, text)
        elif force := result.reference.largest_force:
            what = f"in the {force.probe}, as the potential relaxed it, the reference finds a force of"
            yield judge.measure("relaxed_force", what, force.value, "eV/Å")

    def relaxed_structure(self, result: CrystalResult[Side]) -> Frame | None:
        if not (relaxed := result.relaxed) or not relaxed.numbers:
            return None
        return Frame(np.array(relaxed.numbers), np.array(relaxed.positions), np.array(relaxed.cell), np.ones(3, bool))

    def _marked(self, cells: list[Frame]) -> list[Frame]:
        return [replace(cell, info=cell.info | {TEACHES: self.teaches}) for cell in cells]

    def _expected(self, structure: Frame | None, reference: Reference, start: Frame, settings: Any) -> Side:
        if not has_single_points(reference):
            figures = self.stated(reference, structure, start, settings)
            figures.source = "phonopy's files" if CRYSTAL in reference else "stated values"
            return figures
        figures = self.figures(start, reference, settings, None)
        figures.source = f"{len(reference)} single points"
        if self.force_tolerance:
            worst = max(reference, key=relaxation.largest_force)
            figures.largest_force = LargestForce(value=relaxation.largest_force(worst), probe=worst.info[PROBE])
        return figures

    def _add_own_figures(
        self, result: CrystalResult[Side], start: Frame, reference: Reference, settings: Any, results: Results
    ) -> None:
        relaxed, kept_symmetry = relaxed_crystal(start, results)
        crystal, _ = relaxed_crystal(start, results, in_given_cell=has_single_points(reference))
        volumes, lattice = [relaxed.volume / len(start)], lattice_of(relaxed.cell, relaxed)
        atoms: Any = {key: getattr(relaxed, key).tolist() for key in ("cell", "numbers", "positions")}
        result.relaxed = RelaxedCell(volume_per_atom=volumes[0], volume_spread=None, **atoms | lattice)
        result.space_group, result.kept_symmetry = space_group(relaxed)[0], kept_symmetry
        if not kept_symmetry:
            result.notices.append("The crystal lost its symmetry as it relaxed, and was given it back.")
        if (strain := largest_strain(relaxed.cell, crystal.cell)) > _OTHER_CELL:
            result.notices.append(
                f"Both sides are in the cell of the reference's single points, {strain:.1%} from the potential's own."
            )
        probes, relaxes = self.probes(crystal, reference, settings), bool(self.force_tolerance)
        labelled = relaxation.labelled_probes(probes, results, 0, relaxes)
        result.model = self.figures(crystal, labelled, settings, result.reference)
        others = []
        for member in range(1, relaxation.committee_size(results)):
            try:
                volume = relaxed_crystal(start, results, member)[0].volume
                others.append(relaxation.labelled_probes(probes, results, member, relaxes))
                volumes.append(volume / len(start))
            except DivergedError as error:
                result.notices.append(f"A member of the committee is left out, since for it {error}")
        if others:
            result.spread = self.spread(crystal, [labelled, *others], settings, result)
            result.relaxed.volume_spread = float(np.std(volumes))
        self.complete(result, result.model, crystal, settings)


def stability_finding(
    judge: Judge, quantity: str, result: CrystalResult[Any], text: str, unstable: bool, reference_unstable: bool
) -> Finding:
    """An instability is the potential's fault unless the reference shares it, or the user expects it."""
    if not unstable:
        return judge.state(quantity, PASSED, text)
    if reference_unstable or not result.should_be_stable:
        why = "as in the reference" if reference_unstable else "as expected"
        return judge.state(quantity, NOT_APPLICABLE, f"{text}, {why}")
    fix = "" if result.reference else "If it is not stable at 0 K, set `stable: false`"
    return judge.state(quantity, FAILED, text, fix)


def largest_strain(cell: np.ndarray, other: np.ndarray) -> float:
    """Returns the most that any length differs between two cells, as a fraction."""
    return float(np.abs(np.linalg.svd(np.linalg.solve(other, cell), compute_uv=False) - 1).max())


def _start_of(case: Case) -> tuple[Frame, Reference]:
    """Returns the crystal that the case starts from, and its reference with any stated values checked."""
    is_stated = isinstance(case.reference, Mapping) and CRYSTAL not in case.reference
    crystal = starting_crystal(case.structure, case.reference)
    return crystal, stated_values(case.reference) if is_stated else case.reference
