"""Which calculation or file each label of a dataset came from.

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

from aiida_gnep.data.dataset import DatasetData, frame_notes
from aiida_gnep.queries.graph import incoming, nodes_by, outgoing

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_PLACE_IN_FILE = re.compile(r", (frame|line|step|ionic step) \d+( \(line \d+\))?$")
_SAME_ENERGY = 1e-5
"""In eV: above the rounding of a text file."""
_ENGINES = {"gnep.ase": "ase", "vasp.vasp": "vasp"}


@dataclass
class Sources:
    """Numbers of labelled frames."""

    calculations: Counter[str] = field(default_factory=Counter)
    files: Counter[str] = field(default_factory=Counter)
    """By name; empty for frames that a script made."""
    absent: set[str] = field(default_factory=set)
    """Calculations that frames of those files name, but that this profile does not hold."""


def engine_name(process_type: str | None) -> str:
    name = (process_type or "").rpartition(":")[2]
    return _ENGINES.get(name, name)


def sources_of(datasets: Collection[int]) -> dict[int, Sources]:
    nodes = nodes_by("id", datasets, DatasetData)
    notes = {pk: frame_notes(node) for pk, node in nodes.items()}
    named = {name for frames in notes.values() for info, _ in frames if (name := _named_in(info))}
    held = {uuid: row[0] for uuid, row in calculations_named(named, "id").items()}
    upstream = _upstream(datasets)
    unlinked = {
        pk: {name for info, _ in frames if (name := _named_in(info)) in held and held[name] not in upstream[pk]}
        for pk, frames in notes.items()
    }
    energies = energies_given({name: held[name] for names in unlinked.values() for name in names})

    found = {}
    for pk, node in nodes.items():
        sources = found[pk] = Sources()
        frames = node.get_frames() if unlinked[pk] or not node.is_labelled else None
        for index, (info, origin) in enumerate(notes[pk]):
            name, energy = _named_in(info), frames[index].energy if frames else None
            if frames and energy is None:
                continue
            if name in held and (name not in unlinked[pk] or _is_among(energy, energies[name])):
                sources.calculations[name] += 1
            else:
                sources.files[_PLACE_IN_FILE.sub("", origin)] += 1
                sources.absent |= {name} if name and name not in held else set()
    return found


def labels_from(calculation: orm.CalcJobNode, datasets: Collection[int]) -> dict[int, int]:
    """How many labels of the calculation each dataset holds, for those that hold any."""
    assert calculation.pk is not None
    uuid = calculation.uuid
    energies, counts = energies_given({uuid: calculation.pk})[uuid], {}
    for pk, node in nodes_by("id", datasets if energies else (), DatasetData).items():
        if any(_named_in(info) == uuid for info, _ in frame_notes(node)):
            frames = [frame for frame in node.get_frames() if _named_in(frame.info) == uuid]
            counts[pk] = sum(_is_among(frame.energy, energies) for frame in frames)
    return counts


def calculations_named(uuids: Collection[str], *project: str) -> dict[str, list]:
    if not uuids:
        return {}
    query = orm.QueryBuilder().append(
        orm.CalcJobNode, filters={"uuid": {"in": list(uuids)}}, project=["uuid", *project]
    )
    return {uuid: values for uuid, *values in query.all()}


def readings_of(calculations: Collection[int]) -> set[int]:
    """The datasets that the calculations made, or that were read from their files."""
    outputs = outgoing(calculations, orm.Data, "node_type")
    readers = outgoing([link.pk for link in outputs if link.label == "retrieved"], orm.CalcFunctionNode)
    made = {link.pk for link in outputs if link.values == [DatasetData.class_node_type]}
    return made | {link.pk for link in outgoing({link.pk for link in readers}, DatasetData)}


def energies_given(calculations: Mapping[str, int]) -> dict[str, list[float]]:
    energies: dict[str, list[float]] = {uuid: [] for uuid in calculations}
    for dataset in nodes_by("id", readings_of(list(calculations.values())), DatasetData).values():
        for frame in dataset.get_frames():
            if frame.energy is not None and (name := _named_in(frame.info)) in energies:
                energies[name].append(frame.energy)
    return energies


def _named_in(info: Mapping[str, str]) -> str:
    """Other programs write a ``calculation`` key too."""
    name = info.get("calculation", "")
    return name if _UUID.fullmatch(name) else ""


def _is_among(energy: float | None, energies: Iterable[float]) -> bool:
    return energy is not None and bool(np.isclose(list(energies), energy, rtol=0, atol=_SAME_ENERGY).any())


def _upstream(datasets: Collection[int]) -> dict[int, set[int]]:
    """For each dataset, the nodes from which only calcfunctions lead to it."""
    parents: dict[int, set[int]] = {}
    level = set(datasets)
    while level:
        parents |= {pk: set() for pk in level}
        creators = incoming(level, orm.CalculationNode, "node_type")
        functions = {link.pk for link in creators if link.values == [orm.CalcFunctionNode.class_node_type]}
        inputs = incoming(functions - parents.keys(), orm.Data, "node_type")
        inputs = [
            link for link in inputs if link.values[0] in (DatasetData.class_node_type, orm.FolderData.class_node_type)
        ]
        for link in (*creators, *inputs):
            parents.setdefault(link.own, set()).add(link.pk)
        level = {link.pk for link in inputs} - parents.keys()

    found = {}
    for dataset in datasets:
        seen, pending = {dataset}, [dataset]
        while pending:
            new = parents.get(pending.pop(), set()) - seen
            seen |= new
            pending += new
        found[dataset] = seen
    return found
