"""The rows of a crystal's vacancies."""

from aiida_gnep.report.sections.crystal import Row, bar_plot
from pygnep.validation.vacancies import Vacancy, VacancyResult

__all__ = ["bar_plot", "errors", "rows"]


def rows(result: VacancyResult) -> list[Row]:
    """A site that has no energy of its own has a row only if its element has other sites."""
    assert result.model is not None
    theirs = {site.name: site for site in result.reference.sites} if result.reference else {}
    found = []
    for n, site in enumerate(result.model.sites):
        other = theirs.get(site.name, Vacancy(name=site.name, energy=None))
        if site.energy is not None:
            deviation = result.spread.sites[n] if result.spread else None
            found.append(Row(site.name, site.energy, deviation, other.energy, site.wyckoff))
        elif site.above_cheapest is not None:
            note = f"{site.wyckoff}, above the element's cheapest site"
            found.append(Row(f"Δ {site.name}", site.above_cheapest, None, other.above_cheapest, note))
    if result.model.schottky_energy is not None:
        found.append(Row.of(result, "schottky_energy", "Schottky", "for each vacancy"))
    return found


def errors(result: VacancyResult) -> dict[str, float]:
    """Returns the difference from the reference, for each site whose energy is not shown."""
    sites = result.model.sites if result.model else []
    return {site.name: site.error for site in sites if site.energy is None and site.error is not None}
