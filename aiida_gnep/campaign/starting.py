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
from pygnep.active.start import first_recipes
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.starting import Recipe, variations


def default_crystals(settings: CampaignSettings, drafts: Drafts, earlier: orm.ProcessNode | None) -> list[Crystal]:
    """Returns a loop's own structures as crystals, if the campaign has nothing else to train on.

    A structure that the ``earlier`` campaign started from keeps its recipes, whose labels exist.
    """
    loop, reference = settings.active_learning, settings.reference
    if loop is None or settings.data.train or (reference and reference.structures):
        return []
    shared, crystals = loop.model_dump(include={"seed", "min_distance"}), []
    for structure in drafts.members(loop.structures):
        cell = drafts.structures([structure])
        recipes = _earlier_recipes(earlier, cell) or [
            shared | recipe for recipe in first_recipes(_orderings(cell)[0], loop.atoms, bool(settings.training.prior))
        ]
        crystals += [Crystal(structure=structure, **recipe) for recipe in recipes]
    return crystals


def starting_set(
    drafts: Drafts, crystals: Sequence[Crystal], structures: Sequence[Any], earlier: orm.ProcessNode | None = None
) -> DatasetData:
    """Returns a draft of the given ``structures`` and the crystals' variations. ``earlier`` is a continued campaign."""
    cells = [drafts.structures([crystal.structure]) for crystal in crystals]
    recipes = [
        crystal.suited_to(_orderings(cell)[0]).model_dump(exclude={"structure"})
        for crystal, cell in zip(crystals, cells, strict=True)
    ]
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


def _made_structures(earlier: orm.ProcessNode | None) -> DatasetData | None:
    """Returns a campaign's ``structures`` if ``make_structures`` made them."""
    made = earlier.inputs.structures if earlier is not None and "structures" in earlier.inputs else None
    return made if made is not None and made.creator and made.creator.process_label == "make_structures" else None


def _earlier_recipes(earlier: orm.ProcessNode | None, crystal: DatasetData) -> list[dict[str, Any]]:
    if (made := _made_structures(earlier)) is None or made.creator is None:
        return []
    sources = made.creator.inputs
    recipes = enumerate(sources.recipes.get_list())
    return [each for number, each in recipes if sources[f"crystal_{number}"].content_hash == crystal.content_hash]


def _earlier_defects(earlier: orm.ProcessNode, crystal: DatasetData, recipe: Mapping[str, Any]) -> dict[str, list[int]]:
    """Returns where the vacancies and slabs of this crystal and recipe stand among a campaign's ``structures``.

    They follow from a search for symmetry, so another version may cut others. A continued campaign keeps its own.
    """
    if (made := _made_structures(earlier)) is None or made.creator is None:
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
