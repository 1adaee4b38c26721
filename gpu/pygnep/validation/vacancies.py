"""The formation energy of a neutral vacancy on each distinct site, with relaxed atoms in a fixed cell."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from string import digits
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from pygnep.errors import InputError
from pygnep.formats.settings import OneOrMore
from pygnep.frames import Frame
from pygnep.structures.crystal import Site, distinct_sites
from pygnep.structures.starting import repeated
from pygnep.validation.check import NOT_JUDGED, Case, Figures, Finding, Judge, Reference
from pygnep.validation.crystal.defects import DEFECT_FORCE, DefectSettings, rattled
from pygnep.validation.crystal.property import (
    CrystalResult,
    GeometryTolerances,
    Property,
    PropertyFigures,
    stability_finding,
)
from pygnep.validation.crystal.relaxation import PROBE, starting_crystal
from pygnep.validation.crystal.symmetry import repeated_by, supercell_matrix
from pygnep.validation.tasks import Results

_PERFECT = "perfect supercell"
_MOST_UNASKED_SITES = 12
_EXPLORED_SITES = 4


class VacancySettings(DefectSettings):
    size: float = Field(default=10.0, ge=2, le=60)
    """The least distance between a vacancy and its images, in Å."""
    sites: Annotated[tuple[str, ...], OneOrMore] = ()
    """The names of sites, such as ``O1``, or of elements. By default all are taken, unless there are over twelve."""
    chemical_potentials: dict[str, float] = Field(default_factory=dict)
    """The chemical potential of each element, in eV from the zero of the training data."""

    @field_validator("chemical_potentials")
    @classmethod
    def _as_symbols(cls, given: dict[str, float]) -> dict[str, float]:
        return {symbol.capitalize(): value for symbol, value in given.items()}


class VacancyTolerances(GeometryTolerances):
    vacancy_energy: float = Field(default=0.15, gt=0)
    """The error of each vacancy's formation energy, in eV."""


class Vacancy(Figures):
    """The vacancy on one site, with energies in eV. In a compound, ``energy`` needs chemical potentials."""

    name: str
    wyckoff: str = ""
    energy: float | None
    above_cheapest: float | None = None
    """How much dearer it is than the cheapest vacancy of its element, if that has several sites."""
    error: float | None = None
    """The potential's energy minus the reference's."""


class VacancyEnergies(PropertyFigures):
    """One method's vacancies in a supercell of so many ``atoms``, which is 0 for stated values."""

    sites: list[Vacancy] = []
    schottky_energy: float | None = None
    lowest_energy: float | None = None
    atoms: int = 0
    is_compound: bool = False
    chemical_potentials: dict[str, float] | None = None


class VacancySpread(Figures):
    sites: list[float | None]
    schottky_energy: float | None


class VacancyResult(CrystalResult[VacancyEnergies]):
    spread: VacancySpread | None


def named_sites(crystal: Frame, settings: VacancySettings) -> dict[str, Site]:
    """A site is called by its element, with a number if the element has several."""
    found = distinct_sites(crystal)
    totals, seen, sites = Counter(site.element for site in found), Counter[str](), {}
    for site in found:
        seen[site.element] += 1
        sites[site.element + (str(seen[site.element]) if totals[site.element] > 1 else "")] = site
    asked = {name.capitalize() for name in settings.sites}
    if unknown := sorted(asked - {*sites, *totals}):
        raise InputError(f"sites: there is no site '{unknown[0]}'. Choose from {', '.join(sites)}.")
    if not asked and len(sites) > _MOST_UNASKED_SITES:
        raise InputError(
            f"The crystal has {len(sites)} distinct sites, and each needs a supercell. "
            f"Name those to compute, as in sites: [{', '.join(list(sites)[:2])}], or their elements."
        )
    return {name: site for name, site in sites.items() if not asked or asked & {name, site.element}}


class Vacancies(Property[VacancyEnergies]):
    title = "Vacancies"
    settings = VacancySettings
    tolerances = VacancyTolerances
    result = VacancyResult
    force_tolerance = DEFECT_FORCE

    def probes(self, crystal: Frame, reference: Reference, settings: VacancySettings) -> list[Frame]:
        """The perfect supercell is among them, so that its k-mesh and grid are those of the vacancies."""
        given, elements = set(settings.chemical_potentials), set(crystal.symbols)
        if given and given != elements:
            raise InputError(
                f"chemical_potentials needs a value for each of {', '.join(sorted(elements))}, and no more."
            )
        matrix = supercell_matrix(crystal, settings.size)
        for frame in () if isinstance(reference, Mapping) else reference[:1]:
            matrix = np.rint(frame.cell @ np.linalg.inv(crystal.cell)).astype(int)
        perfect = repeated_by(crystal, matrix)
        if len(perfect) < 3:
            raise InputError(f"The supercell for vacancies has only {len(perfect)} atoms. Raise `size`.")
        probes = [replace(perfect, info={PROBE: _PERFECT})]
        for name, site in named_sites(crystal, settings).items():
            info = {PROBE: f"supercell without {name}", "site": name, "wyckoff": site.wyckoff}
            probes.append(replace(rattled(_without(perfect, site.index), settings), info=info))
        return probes

    def figures(
        self, crystal: Frame, labelled: Sequence[Frame], settings: VacancySettings, expected: VacancyEnergies | None
    ) -> VacancyEnergies:
        perfect = next((frame for frame in labelled if frame.info[PROBE] == _PERFECT), None)
        if perfect is None or perfect.energy is None:
            raise InputError(f"the {_PERFECT} has no label")
        mean, sites, cheapest = perfect.energy / len(perfect), [], dict[str, float]()
        for frame in labelled:
            if frame is not perfect and frame.energy is not None:
                (element,) = Counter(perfect.symbols) - Counter(frame.symbols)
                removal = frame.energy - perfect.energy
                cheapest[element] = min(removal + mean, cheapest.get(element, np.inf))
                energy = removal + settings.chemical_potentials.get(element, mean)
                sites.append(Vacancy(name=frame.info["site"], wyckoff=frame.info["wyckoff"], energy=energy))
        is_compound = len(set(perfect.symbols)) > 1
        schottky = None
        if is_compound and cheapest.keys() == set(perfect.symbols):
            schottky = float(np.mean([cheapest[symbol] for symbol in perfect.symbols]))
        return VacancyEnergies(
            atoms=len(perfect),
            is_compound=is_compound,
            chemical_potentials=settings.chemical_potentials or None,
            sites=sites,
            schottky_energy=schottky,
            # In a compound, the energy of one site depends on where its atom goes.
            lowest_energy=schottky if is_compound else min(cheapest.values(), default=None),
        )

    def stated(
        self, values: Mapping[str, Any], structure: Frame | None, crystal: Frame, settings: VacancySettings
    ) -> VacancyEnergies:
        names, energies = list(named_sites(crystal, settings)), dict(values.get("vacancy_energies", {}))
        keys = ", ".join(f"vacancy_energy_{name}" for name in names)
        if "vacancy_energy" in values:
            if len(names) > 1:
                raise InputError(f"The crystal has several sites. In place of vacancy_energy, give some of {keys}.")
            energies[names[0]] = values["vacancy_energy"]
        if unknown := sorted(set(energies) - set(names)):
            raise InputError(f"The reference has vacancy_energy_{unknown[0]}, but the sites give {keys}.")
        is_compound = len(set(crystal.symbols)) > 1
        if energies and is_compound and not settings.chemical_potentials:
            raise InputError(
                "In a compound, a vacancy's energy depends on where its atom goes. Give the chemical_potentials "
                "that the stated values assume, or state schottky_energy, which needs none."
            )
        schottky = values.get("schottky_energy") if is_compound else None
        if not energies and schottky is None:
            other = " or schottky_energy" if is_compound else ""
            raise InputError(f"The reference has no vacancy energy. Give {keys}{other}.")
        sites = [Vacancy(name=name, energy=energy) for name, energy in energies.items()]
        return VacancyEnergies(sites=sites, schottky_energy=schottky)

    def spread(self, crystal: Frame, members: Sequence[Sequence[Frame]], settings: Any, result: Any) -> VacancySpread:
        figures = [self.figures(crystal, frames, settings, None) for frames in members]
        sites = np.array([[site.energy for site in each.sites] for each in figures], float).std(axis=0)
        schottky = [each.schottky_energy for each in figures if each.schottky_energy is not None]
        return VacancySpread(sites=sites.tolist(), schottky_energy=float(np.std(schottky)) if schottky else None)

    def analyse(self, case: Case, results: Results) -> VacancyResult:
        return _free_of_zeros(super().analyse(case, results))

    def read(self, stored: Mapping[str, Any]) -> VacancyResult:
        return _free_of_zeros(super().read(stored))

    def findings(self, judge: Judge, result: VacancyResult, model: VacancyEnergies) -> Iterator[Finding]:
        expected = result.reference or VacancyEnergies()
        if (lowest := model.lowest_energy) is not None:
            text = f"the crystal is stable against vacancies, which cost at least {lowest:.2f} eV each"
            if lowest <= 0:
                text = f"the crystal is not stable: vacancies form by themselves, and each gains {-lowest:.2f} eV"
            yield stability_finding(judge, "formation", result, text, lowest <= 0, (expected.lowest_energy or 1) <= 0)
        theirs = {site.name: site.energy for site in expected.sites}
        for site in model.sites:
            if site.name in theirs or expected.atoms:
                yield _compared(judge, f"a vacancy on {site.name}", site.error, site.energy, theirs.get(site.name))
        if (other := expected.schottky_energy) is not None:
            ours = model.schottky_energy
            error = None if ours is None else ours - other
            yield _compared(judge, "each vacancy of a Schottky defect", error, ours, other)

    def cells_to_explore(self, case: Case, atoms: int) -> list[Frame]:
        crystal = starting_crystal(case.structure, case.reference)
        cell = Frame.from_atoms(repeated(crystal.to_atoms(), max(atoms, 2 * len(crystal), 16)))
        return [_without(cell, site.index) for site in named_sites(crystal, case.settings).values()][:_EXPLORED_SITES]


def _free_of_zeros(result: VacancyResult) -> VacancyResult:
    """Brings a result to version 2, which has no figure that depends on the zeros of energy.

    In version 1, a compound without chemical potentials values every atom at the crystal's energy per atom. Of those
    energies only differences mean anything: a site's ``error``, and how far it is ``above_cheapest`` of its element.
    """
    if result.format_version > 1:
        return result
    # Stated values stay as they were given.
    computed = [side for side in (result.model, result.reference) if side and side.atoms]
    is_arbitrary = any(side.is_compound and not side.chemical_potentials for side in computed)
    theirs = _energies(result.reference)
    for side in computed:
        own = _energies(side)
        for site in side.sites:
            alike = [energy for name, energy in own.items() if name.rstrip(digits) == site.name.rstrip(digits)]
            site.above_cheapest = own[site.name] - min(alike) if len(alike) > 1 else None
            if side is result.model:
                site.error = own[site.name] - theirs[site.name] if site.name in theirs else None
            if is_arbitrary:
                site.energy = None
    if is_arbitrary and result.spread:
        result.spread.sites = [None] * len(result.spread.sites)
    result.format_version = 2
    return result


def _energies(side: VacancyEnergies | None) -> dict[str, float]:
    return {site.name: site.energy for site in side.sites if site.energy is not None} if side else {}


def _compared(judge: Judge, name: str, error: float | None, ours: float | None, theirs: float | None) -> Finding:
    if error is None:
        return judge.state("vacancy_energy", NOT_JUDGED, f"{name} was not computed on both sides")
    what = (
        f"the cost of {name} is off by" if ours is None else f"{name} costs {ours:.3f} against {theirs:.3f} eV, off by"
    )
    return judge.measure("vacancy_energy", what, error, "eV")


def _without(frame: Frame, index: int) -> Frame:
    atoms = frame.to_atoms()
    del atoms[index]
    return Frame.from_atoms(atoms)
