"""Finds the verdicts that a profile holds."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from aiida import orm

from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.versions import check_format_version
from pygnep.validation.verdict import FORMAT_VERSION

_JUDGE = "aiida_gnep.workflows.validate.give_verdict"


class StoredVerdict(NamedTuple):
    node: orm.Dict
    potential: int
    content_hash: str
    is_of_a_file: bool
    """This says whether the potential was read from a nep.txt, and not trained."""


def stored_verdicts(content_hashes: Collection[str]) -> list[StoredVerdict]:
    """Returns the verdicts on any potential with one of these hashes, oldest first."""
    query = orm.QueryBuilder().append(orm.CalcFunctionNode, filters={"process_type": _JUDGE}, tag="judge")
    query.append(PotentialData, with_outgoing="judge", project=["id", "attributes.content_hash", "attributes.errors"])
    query.append(orm.Dict, with_incoming="judge", project="id")
    rows = {verdict: row for *row, verdict in query.all() if row[1] in content_hashes}
    if not rows:
        return []
    nodes = orm.QueryBuilder().append(orm.Dict, filters={"id": {"in": list(rows)}}).all(flat=True)
    found = []
    for node in sorted(nodes, key=lambda node: (node.ctime, node.uuid)):
        if "format_version" in node:
            check_format_version(node, FORMAT_VERSION)
        potential, content_hash, errors = rows[node.pk]
        found.append(StoredVerdict(node, potential, content_hash, errors is None))
    return found


def standing(verdicts: Sequence[StoredVerdict]) -> list[StoredVerdict]:
    """Returns the verdicts that count. A campaign's replaces those before it, as it takes over their failures."""
    latest = max((index for index, each in enumerate(verdicts) if each.node.get("covers_campaign")), default=0)
    return list(verdicts[latest:])
