"""Gathers all that is known of one potential, campaign, dataset or calculation."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.graph import FORMAT_VERSION, UNITS, Answer, moment, rows_by
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.engines import teacher_of
from aiida_gnep.queries.campaigns import describe_campaign
from aiida_gnep.queries.catalogue import records_of
from aiida_gnep.queries.identifiers import Identifier, find_node, match_file
from aiida_gnep.queries.labels import Sources, engine_name, sources_of
from aiida_gnep.queries.lineage import FITTED, Training, potentials_where, warm_start_chain
from aiida_gnep.queries.usage import use_of_calculation, use_of_dataset
from aiida_gnep.workflows.fits import result_of
from aiida_gnep.workflows.verdicts import verdict_of

TRAINING_KEYS = ("settings", "epochs", "best_epoch", "seconds", "environment")
_COUNTS = ("frames", "atoms", "energies", "forces", "virials")
_DATASET_KEYS = ("chemical_system", *_COUNTS, "level_of_theory", "content_hash")


def describe(identifier: Identifier) -> Answer:
    """Describes a potential, campaign, dataset or calculation. The answer's ``kind`` says which it is.

    ``identifier`` is a node, a PK, the start of a UUID, a name, or the path of a ``nep.txt``.
    """
    node = find_node(identifier)
    if isinstance(node, PotentialData):
        return answer("potential", describe_potential(node))
    if isinstance(node, DatasetData):
        return answer("dataset", _describe_dataset(node))
    if isinstance(node, orm.CalcJobNode):
        return answer("calculation", _describe_calculation(node))
    assert isinstance(node, orm.ProcessNode)
    return answer("campaign", describe_campaign(node))


def trace(path: str | Path) -> Answer:
    """Finds the seed, settings, data, round and calculations of a ``nep.txt``. Raises GnepError if it is unknown."""
    potential, same_bytes = match_file(path)
    return answer("potential", {"match": "bytes" if same_bytes else "numbers", **describe_potential(potential)})


def answer(kind: str, content: Answer) -> Answer:
    return {"format_version": FORMAT_VERSION, "kind": kind, "units": dict(UNITS), **content}


def describe_potential(potential: PotentialData) -> Answer:
    assert potential.pk is not None
    chain = warm_start_chain(potential.pk)
    records, verdict = records_of(chain), verdict_of(potential)
    own = chain[potential.pk]
    teacher_chains = {pk: warm_start_chain(pk) for pk in (own.teachers if own else ())}
    others = records_of({pk for each in teacher_chains.values() for pk in each})
    same = potentials_where({"attributes.content_hash": potential.content_hash}, "uuid")
    return {
        **records[potential.pk],
        "architecture": potential.architecture,
        "training": training_of(potential) if own else None,
        "reasons": verdict["reasons"] if verdict else [],
        "warm_start": [records[pk] for pk in chain if pk != potential.pk],
        "teachers": [
            others[pk] | {"warm_start": [others[start] for start in [*each][1:]]} for pk, each in teacher_chains.items()
        ],
        "label_teacher": _label_teacher(records[potential.pk]["level_of_theory"]),
        "identical": [uuid for (uuid,) in same if uuid != potential.uuid],
        **_sources_of_chain([training for each in (chain, *teacher_chains.values()) for training in each.values()]),
    }


def _label_teacher(level: Answer | None) -> Answer | None:
    """Returns the ``uuid`` and ``name`` of the potential that gave the labels, if one did and the profile has it."""
    found = (
        potentials_where({"attributes.content_hash": digest}, "uuid", "label") if (digest := teacher_of(level)) else []
    )
    named = [row for row in found if row[1]] or found
    return {"uuid": named[0][0], "name": named[0][1]} if named else None


def training_of(potential: PotentialData) -> Answer:
    job = potential.creator
    assert job is not None
    result = result_of(potential).get_dict()
    return {"calculation": job.uuid, **{key: result[key] for key in TRAINING_KEYS}}


def _sources_of_chain(chain: list[Training | None]) -> Answer:
    """Lists the sources of the potential's own sets and, with no frames, those that only a warm start passed on."""
    sets = [{split: each.sets[split] for split in FITTED if split in each.sets} for each in chain if each]
    sources = sources_of({pk for splits in sets for pk in splits.values()})
    own = {split: sources[sets[0][split]] if sets and split in sets[0] else Sources() for split in FITTED}

    def use(kind: str, name: str) -> Answer:
        frames = {split: getattr(own[split], kind)[name] for split in FITTED}
        return frames | {"warm_start_only": not any(frames.values())}

    found = _listed(sources.values())
    return found | {
        "calculations": [entry | use("calculations", entry["uuid"]) for entry in found["calculations"]],
        "files": [entry | use("files", entry["name"]) for entry in found["files"]],
    }


def _listed(sources: Iterable[Sources]) -> Answer:
    sources = list(sources)
    uuids = (uuid for each in sources for uuid in each.calculations)
    named = rows_by("uuid", uuids, orm.CalcJobNode, "ctime", "id", "process_type")
    return {
        "calculations": [
            {"uuid": uuid, "pk": pk, "engine": engine_name(process_type)}
            for uuid, (_, pk, process_type) in sorted(named.items(), key=lambda item: (item[1][0], item[0]))
        ],
        "files": [{"name": name} for name in sorted({name for each in sources for name in each.files})],
        "absent_calculations": sorted({uuid for each in sources for uuid in each.absent}),
    }


def _describe_dataset(dataset: DatasetData) -> Answer:
    assert dataset.pk is not None
    sources = sources_of([dataset.pk])[dataset.pk]
    found = _listed([sources])
    return {
        **_identity(dataset),
        **{key: dataset.base.attributes.get(key) for key in _DATASET_KEYS},
        **found,
        "calculations": _with_frames(found["calculations"], "uuid", sources.calculations),
        "files": _with_frames(found["files"], "name", sources.files),
        **use_of_dataset(dataset),
    }


def _with_frames(entries: list[Answer], key: str, frames: Mapping[str, int]) -> list[Answer]:
    return [entry | {"frames": frames[entry[key]]} for entry in entries]


def _describe_calculation(job: orm.CalcJobNode) -> Answer:
    own = {"engine": engine_name(job.process_type), "exit_status": job.exit_status}
    return {**_identity(job), **own, **use_of_calculation(job)}


def _identity(node: orm.Node) -> Answer:
    return {"uuid": node.uuid, "pk": node.pk, "name": node.label, "created": moment(node.ctime)}
