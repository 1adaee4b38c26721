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
from pygnep.validation.check import NOT_JUDGED, Finding, Given, Judge
from pygnep.validation.crystal.defects import DEFECT_FORCE, DefectSettings, energy_spread, rattled
from pygnep.validation.crystal.property import Figures, GeometryTolerances, Property, stability_finding
from pygnep.validation.crystal.relaxation import PROBE
from pygnep.validation.crystal.symmetry import repeated_by, supercell_matrix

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


class _Vacancies(Property):
    title = "Vacancies"
    settings = VacancySettings
    tolerances = VacancyTolerances
    force_tolerance = DEFECT_FORCE

    def probes(self, crystal: Frame, reference: Given, settings: VacancySettings) -> list[Frame]:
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
        self, crystal: Frame, labelled: Sequence[Frame], settings: VacancySettings, expected: Figures | None
    ) -> Figures:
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
                sites.append({"name": frame.info["site"], "wyckoff": frame.info["wyckoff"], "energy": energy})
        is_compound = len(set(perfect.symbols)) > 1
        schottky = None
        if is_compound and cheapest.keys() == set(perfect.symbols):
            schottky = float(np.mean([cheapest[symbol] for symbol in perfect.symbols]))
        return {
            "atoms": len(perfect),
            "is_compound": is_compound,
            "chemical_potentials": settings.chemical_potentials or None,
            "sites": sites,
            "schottky_energy": schottky,
            # In a compound, the energy of one site depends on where its atom goes.
            "lowest_energy": schottky if is_compound else min(cheapest.values(), default=None),
        }

    def stated(
        self, values: Mapping[str, Any], structure: Frame | None, crystal: Frame, settings: VacancySettings
    ) -> Figures:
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
            raise InputError(f"The reference has no vacancy energy. Give {keys}{' or schottky_energy' * is_compound}.")
        sites = [{"name": name, "energy": energy} for name, energy in energies.items()]
        return {"sites": sites, "schottky_energy": schottky}

    def spread(
        self, crystal: Frame, members: Sequence[Sequence[Frame]], settings: Any, report: Mapping[str, Any]
    ) -> Figures:
        figures = [self.figures(crystal, frames, settings, None) for frames in members]
        schottky = [each["schottky_energy"] for each in figures]
        return {
            "sites": energy_spread([each["sites"] for each in figures]),
            "schottky_energy": None if None in schottky else float(np.std(schottky)),
        }

    def final(self, report: dict[str, Any]) -> dict[str, Any]:
        return free_of_zeros(report)

    def findings(self, judge: Judge, report: Mapping[str, Any]) -> Iterator[Finding]:
        report = free_of_zeros(report)
        model, expected = report["model"], report["reference"] or {}
        if (lowest := model["lowest_energy"]) is not None:
            text = f"the crystal is stable against vacancies, which cost at least {lowest:.2f} eV each"
            if lowest <= 0:
                text = f"the crystal is not stable: vacancies form by themselves, and each gains {-lowest:.2f} eV"
            shared = (expected.get("lowest_energy") or 1) <= 0
            yield stability_finding(judge, "formation", report, text, lowest <= 0, shared)
        theirs = {site["name"]: site["energy"] for site in expected.get("sites", ())}
        for site in model["sites"]:
            if site["name"] in theirs or "atoms" in expected:
                name = f"a vacancy on {site['name']}"
                yield _compared(judge, name, site["error"], site["energy"], theirs.get(site["name"]))
        if (other := expected.get("schottky_energy")) is not None:
            ours = model["schottky_energy"]
            error = None if ours is None else ours - other
            yield _compared(judge, "each vacancy of a Schottky defect", error, ours, other)

    def explored(self, crystal: Frame, settings: VacancySettings, atoms: int) -> list[Frame]:
        cell = Frame.from_atoms(repeated(crystal.to_atoms(), max(atoms, 2 * len(crystal), 16)))
        return [_without(cell, site.index) for site in named_sites(crystal, settings).values()][:_EXPLORED_SITES]


def free_of_zeros(report: Mapping[str, Any]) -> dict[str, Any]:
    """The report in version 2, which has no figure that depends on the zeros of energy.

    In version 1, a compound without chemical potentials values every atom at the crystal's energy per atom. Of those
    energies only differences mean anything: a site's ``error``, and how far it is ``above_cheapest`` of its element.
    """
    if report["format_version"] > 1:
        return dict(report)
    sides = {side: report[side] for side in ("model", "reference") if report[side]}
    theirs = {site["name"]: site["energy"] for site in sides.get("reference", {}).get("sites", ())}
    is_arbitrary = any(each.get("is_compound") and not each["chemical_potentials"] for each in sides.values())
    changed: dict[str, Any] = {"format_version": 2}
    for side, figures in sides.items():
        if "atoms" not in figures:  # Stated values stay as they were given.
            continue
        sites = []
        for site in figures["sites"]:
            element = site["name"].rstrip(digits)
            alike = [each["energy"] for each in figures["sites"] if each["name"].rstrip(digits) == element]
            more = {"above_cheapest": site["energy"] - min(alike) if len(alike) > 1 else None}
            if side == "model":
                more["error"] = site["energy"] - theirs[site["name"]] if site["name"] in theirs else None
            sites.append(site | more | ({"energy": None} if is_arbitrary else {}))
        changed[side] = {**figures, "sites": sites}
    if is_arbitrary and report["spread"]:
        changed["spread"] = {**report["spread"], "sites": [None] * len(report["spread"]["sites"])}
    return {**report, **changed}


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


VACANCIES = _Vacancies().as_check()
