"""The rows of a crystal's surfaces, in J/m^2."""

from aiida_gnep.report.sections.crystal import Row, bar_plot
from pygnep.validation.surfaces import JOULES_PER_SQUARE_METRE, SurfaceResult

__all__ = ["bar_plot", "rows"]


def rows(result: SurfaceResult) -> list[Row]:
    assert result.model is not None
    theirs = {slab.name: slab.energy for slab in result.reference.slabs} if result.reference else {}
    found = []
    for index, slab in enumerate(result.model.slabs):
        energies = slab.energy, result.spread.slabs[index] if result.spread else None, theirs.get(slab.name)
        model, spread, reference = (None if each is None else JOULES_PER_SQUARE_METRE * each for each in energies)
        found.append(Row(slab.name, model, spread, reference, f"{slab.planes}, {slab.kind}, {slab.atoms} atoms"))
    return found
