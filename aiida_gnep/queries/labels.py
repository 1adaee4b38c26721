"""Finds the calculation or file that each label of a dataset came from.

The graph alone cannot say: test sets, reference curves and the potentials that explored are ancestors too. So a label
counts by the calculation that its frame names. A name that came in through a file may be stale, if the frame was
labelled again elsewhere, and counts only if the energy is the one which that calculation gave.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from aiida import orm

from aiida_gnep.data.dataset import DatasetData, frames_of_each, notes_of_each
from aiida_gnep.data.graph import creator_inputs, nodes_by, outgoing, rows_by
from aiida_gnep.engines import engine_of_calculation

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_PLACE_IN_FILE = re.compile(r", (frame|line|step|ionic step) \d+( \(line \d+\))?$")
_SAME_ENERGY = 1e-5
"""This tolerance, in eV, lies above the rounding of a text file."""
_HOLD_LABELS = (DatasetData.class_node_type, orm.FolderData.class_node_type)


@dataclass
class Sources:
    """This counts the labelled frames of a dataset by where they came from."""

    calculations: Counter[str] = field(default_factory=Counter)
    files: Counter[str] = field(default_factory=Counter)
    """Frames that a script made have the empty name."""
    absent: set[str] = field(default_factory=set)
    """Frames of those files name these calculations, which this profile does not hold."""


def engine_name(process_type: str | None) -> str:
    return engine_of_calculation(process_type) or (process_type or "").rpartition(":")[2]


def sources_of(datasets: Collection[int]) -> dict[int, Sources]:
    nodes = nodes_by("id", datasets, DatasetData)
    marks = {
        pk: [(_named_in(note["info"]), note["origin"]) for note in notes] for pk, notes in notes_of_each(nodes.values())
    }
    names = {pk: {name for name, _ in frames if name} for pk, frames in marks.items()}
    held = {uuid: pk for uuid, (pk,) in rows_by("uuid", set().union(*names.values()), orm.CalcJobNode, "id").items()}
    upstream = _upstream(datasets if held else ())
    unlinked = {pk: {name for name in names[pk] & held.keys() if held[name] not in upstream[pk]} for pk in nodes}
    given = energies_given({name: held[name] for each in unlinked.values() for name in each})
    in_doubt = [node for pk, node in nodes.items() if unlinked[pk] or not node.is_labelled]
    energies = {pk: [frame.energy for frame in frames] for pk, frames in frames_of_each(in_doubt)}

    found = {pk: Sources() for pk in nodes}
    for pk, sources in found.items():
        for index, (name, origin) in enumerate(marks[pk]):
            if pk in energies and energies[pk][index] is None:
                continue
            if name in held and (name not in unlinked[pk] or _is_among(energies[pk][index], given[name])):
                sources.calculations[name] += 1
            else:
                sources.files[_PLACE_IN_FILE.sub("", origin)] += 1
        sources.absent = names[pk] - held.keys()
    return found


def labels_from(calculation: orm.CalcJobNode, datasets: Collection[int]) -> dict[int, int]:
    """Counts the labels of the calculation in each dataset that names it."""
    assert calculation.pk is not None
    uuid = calculation.uuid
    energies = energies_given({uuid: calculation.pk})[uuid]
    nodes = nodes_by("id", datasets if energies else (), DatasetData)
    naming = [
        nodes[pk] for pk, notes in notes_of_each(nodes.values()) if any(_named_in(n["info"]) == uuid for n in notes)
    ]
    return {
        pk: sum(_is_among(frame.energy, energies) for frame in frames if _named_in(frame.info) == uuid)
        for pk, frames in frames_of_each(naming)
    }


def readings_of(calculations: Collection[int]) -> set[int]:
    """Returns the datasets that the calculations made, or that were read from their files."""
    outputs = outgoing(calculations, orm.Data, "node_type")
    readers = outgoing([link.pk for link in outputs if link.label == "retrieved"], orm.CalcFunctionNode)
    made = {link.pk for link in outputs if link.values == [DatasetData.class_node_type]}
    return made | {link.pk for link in outgoing({link.pk for link in readers}, DatasetData)}


def energies_given(calculations: Mapping[str, int]) -> dict[str, list[float]]:
    energies: dict[str, list[float]] = {uuid: [] for uuid in calculations}
    readings = nodes_by("id", readings_of(list(calculations.values())), DatasetData)
    for _, frames in frames_of_each(readings.values()):
        for frame in frames:
            if frame.energy is not None and (name := _named_in(frame.info)) in energies:
                energies[name].append(frame.energy)
    return energies


def _named_in(info: Mapping[str, str]) -> str:
    """Returns the UUID under a frame's ``calculation`` key, which other programs use for other things."""
    name = info.get("calculation", "")
    return name if _UUID.fullmatch(name) else ""


def _is_among(energy: float | None, energies: Iterable[float]) -> bool:
    return energy is not None and bool(np.isclose(list(energies), energy, rtol=0, atol=_SAME_ENERGY).any())


def _upstream(datasets: Collection[int]) -> dict[int, set[int]]:
    """Returns, for each dataset, the nodes from which only calcfunctions lead to it."""
    parents: dict[int, set[int]] = {}
    level = set(datasets)
    while level:
        parents |= {pk: set() for pk in level}
        behind = set()
        for link, maker, process_type in creator_inputs(level, "data.%", "node_type"):
            parents[link.own].add(maker)
            if link.values[0] in _HOLD_LABELS and not process_type.startswith("aiida.calculations:"):
                parents[link.own].add(link.pk)
                behind.add(link.pk)
        level = behind - parents.keys()

    found = {}
    for dataset in datasets:
        seen, pending = {dataset}, [dataset]
        while pending:
            new = parents.get(pending.pop(), set()) - seen
            seen |= new
            pending += new
        found[dataset] = seen
    return found
