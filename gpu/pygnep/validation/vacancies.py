"""The formation energy of a neutral vacancy on each distinct site, with relaxed atoms in a fixed cell."""

import math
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
from pygnep.structures.cells import repeated_by, supercell
from pygnep.structures.crystal import Site, distinct_sites
from pygnep.structures.materials import is_molecular
from pygnep.training.aimed import DEFECT_ENERGY
from pygnep.validation.check import NOT_JUDGED, Aim, Case, Figures, Finding, Judge, Reference
from pygnep.validation.crystal.bands import supercell_at_rest
from pygnep.validation.crystal.defects import DEFECT_FORCE, DefectSettings, rattled
from pygnep.validation.crystal.property import (
    SMALLER_SIZES,
    CrystalResult,
    GeometryTolerances,
    Property,
    PropertyFigures,
    stability_finding,
)
from pygnep.validation.crystal.relaxation import PROBE
from pygnep.validation.crystal.symmetry import supercell_matrix
from pygnep.validation.tasks import Results

_PERFECT = "perfect supercell"
_MOST_UNASKED_SITES = 12
_TRAINED_SITES, _FEWEST_ATOMS = 4, 8
_SMALL_SIZE, _BOUND_SIZE = 7.0, 5.5
_LARGEST_DEFAULT_UNIT = 5
_SCHOTTKY = "supercell without a formula unit"


class VacancySettings(DefectSettings):
    size: float = Field(default=10.0, ge=2, le=60)
    """The least distance between a vacancy and its images, in Å."""
    sites: Annotated[tuple[str, ...], OneOrMore] = ()
    """The names of sites, such as ``O1``, or of elements. By default all are taken, unless there are over twelve."""
    schottky: bool = False
    """Whether a compound loses one formula unit from one supercell, in place of each site from its own."""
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
    schottky_vacancies: int = 0
    """The number of vacancies that shared one supercell, or 0 if each had its own."""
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
    is_default = True
    force_tolerance = DEFECT_FORCE
    teaches = DEFECT_ENERGY

    def probes(self, crystal: Frame, reference: Reference, settings: VacancySettings) -> list[Frame]:
        """The perfect supercell is among them, so that its k-mesh and grid are those of the vacancies."""
        given, elements = set(settings.chemical_potentials), set(crystal.symbols)
        if given and given != elements:
            raise InputError(
                f"chemical_potentials needs a value for each of {', '.join(sorted(elements))}, and no more."
            )
        matrix = supercell_matrix(crystal, settings.size)
        labelled = [] if isinstance(reference, Mapping) else reference
        for frame in labelled[:1]:
            matrix = np.rint(frame.cell @ np.linalg.inv(crystal.cell)).astype(int)
        perfect = repeated_by(crystal, matrix)
        if len(perfect) < 3:
            raise InputError(f"The supercell for vacancies has only {len(perfect)} atoms. Raise `size`.")
        probes = [replace(supercell_at_rest(crystal, matrix), info={PROBE: _PERFECT})]
        if _SCHOTTKY in {frame.info[PROBE] for frame in labelled} or (not labelled and _is_paired(crystal, settings)):
            return [*probes, replace(rattled(_without_formula_unit(perfect), settings), info={PROBE: _SCHOTTKY})]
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
            if frame.info[PROBE] == _SCHOTTKY and frame.energy is not None:
                count = len(perfect) - len(frame)
                each = (frame.energy - mean * len(frame)) / count
                found: Any = {"schottky_energy": each, "lowest_energy": each, "schottky_vacancies": count}
                return VacancyEnergies(atoms=len(perfect), is_compound=True, sites=[], **found)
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
        if expected.schottky_energy is not None or (model.schottky_vacancies and result.reference):
            count = model.schottky_vacancies or 1
            ours, other = (
                None if each is None else count * each for each in (model.schottky_energy, expected.schottky_energy)
            )
            name = "a Schottky defect in one cell" if count > 1 else "each vacancy of a Schottky defect"
            yield _compared(judge, name, None if ours is None or other is None else ours - other, ours, other)

    def training_cells(self, crystal: Frame, settings: VacancySettings, aim: Aim) -> list[Frame]:
        """A small cell gives a defect's energy most weight, and one of the check's size teaches its range."""
        size = min(settings.size, VacancySettings().size)
        if _is_paired(crystal, settings):
            return _schottky_cells(crystal, size)
        small, large = (_supercell(crystal, each) for each in (min(size, _SMALL_SIZE), size))
        sites = list(named_sites(crystal, settings).values())[:_TRAINED_SITES]
        cells = [large] if len(large) == len(small) else [small, large] if len(sites) == 1 else [small]
        return [_without(cell, site.index) for cell in cells for site in sites]

    def default_settings(self, crystal: Frame) -> list[dict[str, Any]]:
        """Taking out a single atom would break a molecule, and would leave an ionic crystal with an odd electron."""
        if is_molecular(crystal):
            return []
        paired = {"schottky": True} if 1 < len(_formula_unit(crystal)) <= _LARGEST_DEFAULT_UNIT else {}
        return [paired, *(paired | {"size": size} for size in SMALLER_SIZES)]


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


def _is_paired(crystal: Frame, settings: VacancySettings) -> bool:
    return settings.schottky and len(set(crystal.symbols)) > 1


def _formula_unit(crystal: Frame) -> list[str]:
    counts = Counter(crystal.symbols)
    return [symbol for symbol, count in counts.items() for _ in range(count // math.gcd(*counts.values()))]


def _supercell(crystal: Frame, size: float) -> Frame:
    return supercell(repeated_by(crystal, supercell_matrix(crystal, size)), _FEWEST_ATOMS)


def _schottky_cells(crystal: Frame, size: float) -> list[Frame]:
    """Returns the vacancies far apart, as second neighbours and bound, and never as the check has them.

    Charged vacancies feel their images, so a potential can match the check's own cell and be wrong in every other.
    """
    matrix = supercell_matrix(crystal, size)
    repeats = np.gcd.reduce(matrix, axis=1)
    matrix[repeats.argmax()] += matrix[repeats.argmax()] // repeats.max()
    longer = supercell(repeated_by(crystal, matrix), _FEWEST_ATOMS)
    cells = {-1: longer, 1: _supercell(crystal, size), 0: _supercell(crystal, min(size, _BOUND_SIZE))}
    return [_without_formula_unit(cell, shell) for shell, cell in cells.items()]


def _without_formula_unit(perfect: Frame, shell: int = -1) -> Frame:
    """Returns the supercell with a Schottky defect's vacancies in that shell of each other, by default the farthest.

    A shell that is counted from the nearest, 0, is never the farthest of several.
    """
    atoms, removed = perfect.to_atoms(), list[int]()
    if len(_formula_unit(perfect)) == len(perfect):
        raise InputError("The supercell for a Schottky defect has only one formula unit. Raise `size`.")
    for symbol in _formula_unit(perfect):
        free = [index for index, each in enumerate(perfect.symbols) if each == symbol and index not in removed]
        gaps = np.min([atoms.get_distances(each, free, mic=True) for each in removed] or [[0.0]], axis=0).round(2)
        nearest = np.unique(gaps, return_index=True)[1]
        removed.append(free[nearest[min(shell, len(nearest) - 2)]])
    return _without(perfect, removed)


def _without(frame: Frame, indices: int | list[int]) -> Frame:
    atoms = frame.to_atoms()
    del atoms[indices]
    return Frame.from_atoms(atoms)
