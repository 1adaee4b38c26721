"""A property of a crystal as a check.

The potential relaxes the crystal, and a few cells, the probes, are made of it. One function turns labelled probes into
figures, whether the labels are the potential's, a member's or the reference method's.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from pygnep.errors import DivergedError, InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import Job
from pygnep.structures.cells import formula
from pygnep.structures.crystal import space_group
from pygnep.validation.check import (
    FAILED,
    NOT_APPLICABLE,
    NOT_JUDGED,
    PASSED,
    CaseCheck,
    Finding,
    Given,
    Judge,
    Reference,
    Relaxation,
    Results,
    Sample,
)
from pygnep.validation.crystal import relaxation
from pygnep.validation.crystal.relaxation import CRYSTAL, PROBE, has_single_points, starting_crystal
from pygnep.validation.crystal.symmetry import lattice_of
from pygnep.validation.crystal.values import read_values, stated_values

Figures = dict[str, Any]
_OTHER_CELL = 1e-3


class GeometryTolerances(Settings):
    relaxed_force: float = Field(default=0.25, gt=0)
    """The largest force that the reference may find where the potential has relaxed the atoms, in eV/Å."""


class Property(ABC):
    title: ClassVar[str]
    settings: ClassVar[type[relaxation.CrystalSettings]]
    tolerances: ClassVar[type[Settings]]
    force_tolerance: ClassVar[float | None]
    """To which the atoms of the probes are relaxed. With None, they are not."""

    @abstractmethod
    def probes(self, crystal: Frame, reference: Given, settings: Any) -> list[Frame]:
        """Each has its name in ``info``. Raises InputError."""

    @abstractmethod
    def figures(self, crystal: Frame, labelled: Sequence[Frame], settings: Any, expected: Figures | None) -> Figures:
        """``expected`` are the reference's figures. Raises InputError if a label that is needed is missing."""

    @abstractmethod
    def stated(self, values: Mapping[str, Any], structure: Frame | None, crystal: Frame, settings: Any) -> Figures:
        """The figures that the values give. Raises InputError if there are none."""

    @abstractmethod
    def spread(
        self, crystal: Frame, members: Sequence[Sequence[Frame]], settings: Any, report: Mapping[str, Any]
    ) -> Figures:
        """Standard deviations, from the labelled probes of each member."""

    @abstractmethod
    def findings(self, judge: Judge, report: Mapping[str, Any]) -> Iterator[Finding]:
        """For a report that has the potential's figures, with or without a reference."""

    @abstractmethod
    def explored(self, crystal: Frame, settings: Any, atoms: int) -> list[Frame]: ...

    def require(self, crystal: Frame, reference: Given, settings: Any) -> None:
        """Raises InputError if there can be no probes."""
        self.probes(crystal, reference, settings)

    def complete(self, report: dict[str, Any], crystal: Frame, settings: Any) -> None:  # noqa: B027
        """Adds to a report that has the potential's figures."""

    def final(self, report: dict[str, Any]) -> dict[str, Any]:
        """The report as it is stored, with or without the potential's figures."""
        return report

    def reference_settings(self, settings: Any) -> Any:
        return settings

    def as_check(self) -> CaseCheck:
        first = Relaxation(
            starting_crystal, relaxation.plan_relaxation, _probed, self.reference_settings, self._single_points
        )
        return CaseCheck(
            self.title,
            self.tolerances,
            self._judge,
            self.settings,
            self._require,
            self._plan,
            self._analyse,
            self._reference,
            lambda name, structure, reference, _: Sample(name, relaxation.given_crystal(structure, reference)),
            relaxation=first,
            read_values=read_values,
            explore=lambda *case: self.explored(starting_crystal(*case[:2]), *case[2:]),
        )

    def _require(self, structure: Frame | None, reference: Given, settings: Any) -> None:
        if has_single_points(reference):
            relaxation.require_single_points(reference, self.title)
        crystal = starting_crystal(structure, reference)
        self.require(crystal, _checked(reference), settings)
        if isinstance(reference, Mapping):
            self.stated(_checked(reference), structure, crystal, settings)

    def _plan(self, crystal: Frame | None, reference: Given, settings: Any, potentials: int) -> tuple[Job, list[Frame]]:
        assert crystal is not None
        probes = self.probes(crystal, _checked(reference), settings)
        return relaxation.plan_probes(probes, self.force_tolerance, settings, potentials)

    def _reference(self, structure: Frame, settings: Any) -> Reference:
        """As they are before the potential has relaxed them."""
        return Reference(self.probes(starting_crystal(structure, []), [], self.reference_settings(settings)))

    def _single_points(self, structure: Frame | None, reference: Given, settings: Any, results: Results) -> list[Frame]:
        crystal, _ = relaxation.relaxed_crystal(starting_crystal(structure, reference), results)
        probes = self.probes(crystal, reference, settings)
        if self.force_tolerance:
            probes = relaxation.labelled_probes(probes, results, 0, relaxed=True)
        return relaxation.with_crystal(probes, crystal, self.title)

    def _analyse(self, structure: Frame | None, reference: Given, settings: Any, results: Results) -> dict[str, Any]:
        start, reference = starting_crystal(structure, reference), _checked(reference)
        report: dict[str, Any] = {
            "format_version": 1,
            "formula": formula(start),
            "space_group": space_group(start)[0],
            "should_be_stable": settings.stable,
            **dict.fromkeys(("problem", "relaxed", "model", "spread", "reference", "reference_problem")),
            "notices": [],
        }
        try:
            report["reference"] = self._expected(structure, reference, start, settings)
        except InputError as error:
            report["reference_problem"] = str(error)
        try:
            self._add_own_figures(report, start, reference, settings, results)
        except DivergedError as error:
            report["problem"] = str(error)
        return self.final(report)

    def _expected(self, structure: Frame | None, reference: Given, start: Frame, settings: Any) -> Figures | None:
        if not has_single_points(reference):
            source = "phonopy's files" if CRYSTAL in reference else "stated values"
            return self.stated(reference, structure, start, settings) | {"source": source} if reference else None
        figures = self.figures(start, reference, settings, None) | {"source": f"{len(reference)} single points"}
        if self.force_tolerance:
            worst = max(reference, key=relaxation.largest_force)
            figures["largest_force"] = {"value": relaxation.largest_force(worst), "probe": worst.info[PROBE]}
        return figures

    def _add_own_figures(
        self, report: dict[str, Any], start: Frame, reference: Given, settings: Any, results: Results
    ) -> None:
        relaxed, kept_symmetry = relaxation.relaxed_crystal(start, results)
        crystal, _ = relaxation.relaxed_crystal(start, results, in_given_cell=has_single_points(reference))
        volumes = [relaxed.volume / len(start)]
        report["relaxed"] = {"volume_per_atom": volumes[0], "cell": relaxed.cell.tolist(), "volume_spread": None}
        report["relaxed"] |= lattice_of(relaxed.cell, relaxed)
        report["space_group"] = space_group(relaxed)[0]
        report["kept_symmetry"] = kept_symmetry
        if not kept_symmetry:
            report["notices"].append("The crystal lost its symmetry as it relaxed, and was given it back.")
        if (strain := largest_strain(relaxed.cell, crystal.cell)) > _OTHER_CELL:
            report["notices"].append(
                f"Both sides are in the cell of the reference's single points, {strain:.1%} from the potential's own."
            )
        probes, relaxes = self.probes(crystal, reference, settings), bool(self.force_tolerance)
        labelled = relaxation.labelled_probes(probes, results, 0, relaxes)
        report["model"] = self.figures(crystal, labelled, settings, report["reference"])
        others = []
        for member in range(1, relaxation.committee_size(results)):
            try:
                volume = relaxation.relaxed_crystal(start, results, member)[0].volume
                others.append(relaxation.labelled_probes(probes, results, member, relaxes))
                volumes.append(volume / len(start))
            except DivergedError as error:
                report["notices"].append(f"A member of the committee is left out, since for it {error}")
        if others:
            report["spread"] = self.spread(crystal, [labelled, *others], settings, report)
            report["relaxed"]["volume_spread"] = float(np.std(volumes))
        self.complete(report, crystal, settings)

    def _judge(self, judge: Judge, report: Mapping[str, Any]) -> Iterator[Finding]:
        if report["problem"]:
            yield judge.state("relaxation", FAILED, report["problem"])
            return
        if report.get("kept_symmetry") is False and report["should_be_stable"]:
            text = "the crystal lost its symmetry as it relaxed, so its figures are not those of a minimum"
            cure = "Give the distorted structure or, if it is not stable at 0 K, set `stable: false`"
            yield judge.state("symmetry", NOT_JUDGED, f"{text}. {cure}")
        yield from self.findings(judge, report)
        if not report["reference"]:
            problem = report["reference_problem"]
            text = f"the reference cannot be used: {problem}" if problem else "there is no reference"
            yield judge.state("reference", NOT_JUDGED, text)
        elif force := report["reference"].get("largest_force"):
            what = f"in the {force['probe']}, as the potential relaxed it, the reference finds a force of"
            yield judge.measure("relaxed_force", what, force["value"], "eV/Å")


def stability_finding(
    judge: Judge, quantity: str, report: Mapping[str, Any], text: str, unstable: bool, reference_unstable: bool
) -> Finding:
    """An instability is the potential's fault unless the reference shares it, or the user expects it."""
    if not unstable:
        return judge.state(quantity, PASSED, text)
    if reference_unstable or not report["should_be_stable"]:
        why = "as in the reference" if reference_unstable else "as expected"
        return judge.state(quantity, NOT_APPLICABLE, f"{text}, {why}")
    cure = "" if report["reference"] else ". If it is not stable at 0 K, set `stable: false`"
    return judge.state(quantity, FAILED, f"{text}{cure}")


def largest_strain(cell: np.ndarray, other: np.ndarray) -> float:
    """The most that any length differs between the two, as a fraction."""
    return float(np.abs(np.linalg.svd(np.linalg.solve(other, cell), compute_uv=False) - 1).max())


def _probed(structure: Frame | None, reference: Given, _: Any, results: Results) -> Frame | None:
    """Single points belong to one cell, so the potential is compared with them there."""
    start = starting_crystal(structure, reference)
    with suppress(DivergedError):
        relaxation.relaxed_crystal(start, results)
        return relaxation.relaxed_crystal(start, results, in_given_cell=has_single_points(reference))[0]
    return None


def _checked(reference: Given) -> Given:
    return stated_values(reference) if isinstance(reference, Mapping) and CRYSTAL not in reference else reference
