"""Makes one record for each potential, in a fixed number of queries."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from aiida import orm
from ase.data import chemical_symbols

from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.data.graph import COMMITTEE, Answer, Link, incoming, moment, nodes_by, outgoing, rows_by
from aiida_gnep.queries.descent import load, potentials_from
from aiida_gnep.queries.lineage import FITTED, Training, potentials_where, trainings_of
from aiida_gnep.workflows.tree import CAMPAIGNS, round_of
from aiida_gnep.workflows.verdicts import campaigns_by_potential, verdicts_by_potential
from pygnep.errors import InputError
from pygnep.formats.text import quoted

VERDICTS = ("passed", "failed", "incomplete", "none")

_ATTRIBUTES = ("chemical_system", "elements", "seed", "content_hash", "errors")
_SYMBOLS = frozenset(chemical_symbols[1:])


def find_potentials(
    *,
    elements: str | Iterable[str] = (),
    system: str | Iterable[str] | None = None,
    verdict: str | None = None,
    name: str | None = None,
    final: bool = False,
    max_energy_rmse: float | None = None,
    max_force_rmse: float | None = None,
    max_virial_rmse: float | None = None,
    structure: orm.Node | int | str | None = None,
    group: orm.Group | int | str | None = None,
) -> list[Answer]:
    """Returns the records of the potentials that meet every condition, oldest first.

    They have at least the ``elements``, and exactly those of ``system``. ``name`` is a part of their campaign's name.
    The limits are in eV/atom and eV/A, and apply to the errors on the set that a record names in ``measured_on``.
    They descend from ``structure``, which may be any node of data. They are in ``group``, or came of a node in it.
    """
    needed = set(parse_elements(elements))
    if verdict is not None and verdict not in VERDICTS:
        raise InputError(f"{verdict!r} is not a verdict. Give one of: {', '.join(VERDICTS)}.")
    limits = {"energy": max_energy_rmse, "force": max_force_rmse, "virial": max_virial_rmse}
    for quantity, limit in limits.items():
        if limit is not None and not limit >= 0:
            raise InputError(f"The limit on the {quantity} RMSE is {limit}. Give a number that is not negative.")
    filters: Answer = {} if system is None else {"attributes.chemical_system": chemical_system(system)}
    origins = [] if structure is None else [[load(orm.Data, structure)]]
    origins += [] if group is None else [list(load(orm.Group, group).nodes)]
    if origins:
        if not (found := set.intersection(*map(potentials_from, origins))):
            return []
        filters["id"] = {"in": list(found)}

    def fits(record: Answer) -> bool:
        errors = {quantity: rmse_of(record, quantity) for quantity, limit in limits.items() if limit is not None}
        return (
            needed <= set(record["elements"])
            and verdict in (None, record["verdict"] or "none")
            and (name is None or name.casefold() in (record["campaign"] or {}).get("name", "").casefold())
            and (not final or record["role"] == "final")
            and all(error is not None and error <= (limits[quantity] or 0) for quantity, error in errors.items())
        )

    return list(filter(fits, records_where(filters).values()))


def rmse_of(record: Answer, quantity: str, split: str | None = None) -> float | None:
    return ((record["errors"] or {}).get(split or record["measured_on"]) or {}).get(f"{quantity}_rmse")


def chemical_system(elements: str | Iterable[str]) -> str:
    if not (symbols := parse_elements(elements)):
        raise InputError("A chemical system needs an element. Write it as in Sb-Te.")
    return "-".join(sorted(set(symbols)))


def parse_elements(elements: str | Iterable[str]) -> list[str]:
    """Reads chemical symbols from ``Sb-Te``, ``sb,te``, ``Sb2Te3`` or a list of such."""
    symbols: list[str] = []
    text = elements if isinstance(elements, str) else " ".join(elements)
    for word in re.findall(r"[^\s\d,;+\-\u2010-\u2015]+", text):
        parts = re.findall("[A-Z][a-z]?|.", word)
        readings = {reading for reading in ((word.capitalize(),), tuple(parts)) if set(reading) <= _SYMBOLS}
        if not readings:
            raise InputError(f"{quoted(word)} is not an element. Write chemical symbols, as in Sb-Te.")
        if len(readings) > 1:
            raise InputError(f"{quoted(word)} can be read in two ways. Write {word.capitalize()} or {'-'.join(parts)}.")
        symbols += readings.pop()
    return symbols


def records_of(potentials: Collection[int]) -> dict[int, Answer]:
    return records_where({"id": {"in": list(potentials)}}) if potentials else {}


def records_where(filters: Mapping[str, Any]) -> dict[int, Answer]:
    """Returns the records of the potentials that pass QueryBuilder's ``filters``, by PK and oldest first."""
    rows = potentials_where(filters, "id", "uuid", "ctime", "attributes")
    pks = [row[0] for row in rows]
    trainings = trainings_of(pks)
    verdicts = verdicts_by_potential({row[0]: row[3]["content_hash"] for row in rows})
    places = _places(trainings)
    used = (pk for training in trainings.values() for pk in training.sets.values())
    columns = ("uuid", "attributes.frames", "attributes.content_hash", "attributes.level_of_theory")
    datasets = {
        pk: ({"uuid": uuid, "frames": frames, "content_hash": digest}, level)
        for pk, (uuid, frames, digest, level) in rows_by("id", used, orm.Node, *columns).items()
    }
    records = {}
    for pk, uuid, created, attributes in rows:
        sets = trainings[pk].sets if pk in trainings else {}
        errors = attributes["errors"] or {}
        records[pk] = {
            "uuid": uuid,
            "pk": pk,
            "created": moment(created),
            **{key: attributes[key] for key in _ATTRIBUTES},
            "measured_on": next((split for split in reversed(SPLITS) if errors.get(split)), None),
            "refit": attributes.get("refit"),
            "verdict": verdicts[pk]["verdict"] if pk in verdicts else None,
            **places.get(pk, {"role": "given", "campaign": None, "round": None}),
            "datasets": {split: datasets[sets[split]][0] for split in SPLITS if split in sets},
            "level_of_theory": datasets[sets["train"]][1] if sets else None,
        }
    return records


def _places(trainings: Mapping[int, Training]) -> dict[int, Answer]:
    """Finds each potential's role, campaign and round from its callers, as an unfinished campaign has no outputs."""
    callers: dict[int, Link] = {}
    level = {training.job for training in trainings.values()}
    # The job is called by its restart chain, that by a committee, and that by a campaign.
    for _ in range(3):
        links = incoming(level, orm.WorkflowNode, "process_type", "uuid", "label")
        callers |= {link.own: link for link in links}
        level = {link.pk for link in links}
    committees = {link.pk for link in callers.values() if link.values[0] == COMMITTEE}
    campaigns = {link.pk for link in callers.values() if link.values[0] in CAMPAIGNS}
    chosen = {link.own: link.pk for link in outgoing(committees, orm.Data, label="potential")}
    steps = outgoing(campaigns, orm.WorkflowNode, "process_type", "attributes.exit_status", "ctime")
    finished = sorted((step for step in steps if step.values[:2] == [COMMITTEE, 0]), key=lambda step: step.values[2])
    last = {step.own: step.pk for step in finished}

    places = {}
    for pk, training in trainings.items():
        place: Answer = {"role": "final", "campaign": None, "round": None}
        places[pk] = place
        call = callers.get(training.job)
        while call is not None and call.pk not in committees:
            call = callers.get(call.pk)
        if call is None:
            continue
        committee, above = call.pk, callers.get(call.pk)
        if above is not None and above.pk in campaigns:
            place |= {"campaign": {"uuid": above.values[1], "name": above.values[2]}, "round": round_of(above.label)}
            place["role"] = "final" if last.get(above.pk) == committee else "intermediate"
        if chosen.get(committee) != pk:
            place["role"] = "member"
    # A continued campaign may have taken its potential over from the one that trained it.
    owners = {pk: campaign for pk, campaign in campaigns_by_potential().items() if pk in places}
    nodes = nodes_by("id", owners.values(), orm.WorkChainNode)
    for pk, campaign in owners.items():
        places[pk] |= {"role": "final", "campaign": {"uuid": nodes[campaign].uuid, "name": nodes[campaign].label}}
    return places


def fitted_frames(record: Answer) -> int:
    return sum(dataset["frames"] for split, dataset in record["datasets"].items() if split in FITTED)
