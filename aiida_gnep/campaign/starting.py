"""Makes the structures that a campaign labels first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.campaign.schema import CampaignSettings, Crystal
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.reuse import frame_key
from aiida_gnep.workflows.drafts import Drafts
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.starting import Recipe, variations

_BESIDE_A_PRIOR = {"strained": 4, "rattled": 2, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}
"""A loop with a prior starts from few structures, since the prior explores first and finds better ones."""


def default_crystals(settings: CampaignSettings) -> list[Crystal]:
    """Returns a loop's own structures as crystals, if the campaign has nothing else to train on."""
    loop, reference = settings.active_learning, settings.reference
    if loop is None or settings.data.train or (reference and reference.structures):
        return []
    recipe = loop.model_dump(include={"atoms", "seed", "min_distance"})
    recipe |= _BESIDE_A_PRIOR if settings.training.prior else {}
    return [Crystal(structure=structure, **recipe) for structure in loop.structures]


def starting_set(
    drafts: Drafts, crystals: Sequence[Crystal], structures: Sequence[Any], earlier: orm.ProcessNode | None = None
) -> DatasetData:
    """Returns a draft of the given ``structures`` and the crystals' variations. ``earlier`` is a continued campaign."""
    cells = [drafts.structures([crystal.structure]) for crystal in crystals]
    recipes = [crystal.model_dump(exclude={"structure"}) for crystal in crystals]
    sources: dict[str, orm.Data] = {f"crystal_{number}": cell for number, cell in enumerate(cells)}
    if structures:
        sources["given"] = drafts.structures(structures)
    if earlier is not None:
        kept = [_earlier_defects(earlier, cell, recipe) for cell, recipe in zip(cells, recipes, strict=True)]
        if any(indices for each in kept for indices in each.values()):
            sources |= {"earlier": earlier.inputs.structures, "kept": orm.List(kept)}
    return drafts.result_of(make_structures, recipes=orm.List(recipes), **sources)


@calcfunction
def make_structures(recipes: orm.List, kept: orm.List | None = None, **sources: DatasetData) -> DatasetData:
    """Returns the ``given`` frames, then the variations of each ``crystal_<N>``. Shared dimers come once.

    ``kept`` has, for each crystal and kind, the frames of ``earlier`` that take the place of its first variations.
    """
    made: dict[str, Frame] = {}
    earlier = sources["earlier"].get_frames() if kept else []
    for number, recipe in enumerate(recipes.get_list()):
        waiting = {kind: list(indices) for kind, indices in kept[number].items()} if kept else {}
        for new in variations(_orderings(sources[f"crystal_{number}"]), Recipe(**recipe)):
            indices = waiting.get(new.info["config_type"])
            frame = replace(earlier[indices.pop(0)], origin=new.origin) if indices else new
            made.setdefault(frame_key(frame, moments=frame.moments), frame)
    given = sources["given"].get_frames() if "given" in sources else []
    return DatasetData.from_frames([*given, *made.values()])


def _orderings(crystal: DatasetData) -> list[Frame]:
    """Returns the one frame of a crystal, or the orderings of a disordered one, which share their atoms and cell."""
    first, *others = crystal.get_frames()
    for other in others:
        is_alike = sorted(other.numbers) == sorted(first.numbers) and (other.cell == first.cell).all()
        if not (is_alike and "ordering" in other.info):
            where = other.origin or f"dataset {crystal.uuid}"
            raise InputError(f"{where}: a crystal is one structure. List files of many under structures.")
    return [first, *others]


def _earlier_defects(earlier: orm.ProcessNode, crystal: DatasetData, recipe: Mapping[str, Any]) -> dict[str, list[int]]:
    """Returns where the vacancies and slabs of this crystal and recipe stand among a campaign's ``structures``.

    They follow from a search for symmetry, so another version may cut others. A continued campaign keeps its own.
    """
    made = earlier.inputs.structures if "structures" in earlier.inputs else None
    if made is None or made.creator is None or made.creator.process_label != "make_structures":
        return {}
    sources, frames = made.creator.inputs, made.get_frames()
    first = sources.given.num_frames if "given" in sources else 0
    found = {}
    for kind, key in (("vacancy", "vacancies"), ("surface", "surfaces")):
        indices = (index for index in range(first, len(frames)) if frames[index].info["config_type"] == kind)
        series: dict[Any, list[int]] = {}
        for number, old in enumerate(sources.recipes.get_list()):
            # Two entries of one series share its first structures, which were stored once.
            held = series.setdefault(_series(sources[f"crystal_{number}"], old), [])
            held += islice(indices, max(0, old[key] - len(held)))
        found[kind] = series.get(_series(crystal, recipe), [])
    return found


def _series(crystal: DatasetData, recipe: Mapping[str, Any]) -> tuple[Any, ...]:
    return crystal.content_hash, *(recipe[key] for key in ("seed", "atoms", "max_rattle", "min_distance"))
