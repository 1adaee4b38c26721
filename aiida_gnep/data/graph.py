"""Takes one step through the provenance graph, for many nodes in one query."""

from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

from aiida import orm

Answer = dict[str, Any]
NodeType = TypeVar("NodeType", bound=orm.Node)

FORMAT_VERSION = 1
UNITS = {"energy": "eV/atom", "force": "eV/A", "virial": "eV/atom"}

COMMITTEE = "aiida.workflows:gnep.committee"


class Link(NamedTuple):
    own: int
    """This is the PK of the node that was asked about."""
    label: str
    pk: int
    values: list[Any]
    """These were projected of the node at the other end."""


def incoming(pks: Collection[int], kind: type[orm.Node], *project: str) -> list[Link]:
    return _links("with_outgoing", pks, kind, project, None)


def outgoing(pks: Collection[int], kind: type[orm.Node], *project: str, label: str | None = None) -> list[Link]:
    return _links("with_incoming", pks, kind, project, label)


def _links(
    relation: str, pks: Collection[int], kind: type[orm.Node], project: Sequence[str], label: str | None
) -> list[Link]:
    if not pks:
        return []
    query = orm.QueryBuilder().append(orm.Node, filters={"id": {"in": list(pks)}}, project="id", tag="own")
    # Given `==`, SQLite would start from the index of labels and visit every such link in the profile.
    edge: Any = {"edge_filters": {"label": {"like": label.replace("_", r"\_")}}} if label else {}
    query.append(kind, project=["id", *project], edge_project="label", **(edge | {relation: "own"}))
    return [Link(own, name, pk, values) for own, pk, *values, name in query.all()]


def creator_inputs(pks: Collection[int], node_types: str, *project: str) -> list[tuple[Link, int, str]]:
    """Returns the inputs of each node's creator whose type is like ``node_types``, with the creator's PK and type."""
    if not pks:
        return []
    query = orm.QueryBuilder().append(orm.Node, filters={"id": {"in": list(pks)}}, project="id", tag="own")
    query.append(orm.CalculationNode, with_outgoing="own", project=["id", "process_type"], tag="maker")
    filters = {"node_type": {"like": node_types}}
    query.append(orm.Node, with_outgoing="maker", filters=filters, project=["id", *project], edge_project="label")
    return [(Link(own, name, pk, values), maker, kind or "") for own, maker, kind, pk, *values, name in query.all()]


def rows_by(column: str, values: Iterable[Any], kind: type[orm.Node], *project: str) -> dict[Any, list[Any]]:
    """Returns the projected columns of those of the nodes that the profile holds, by ``id`` or by ``uuid``."""
    if not (wanted := list(set(values))):
        return {}
    query = orm.QueryBuilder().append(kind, filters={column: {"in": wanted}}, project=[column, *project])
    return {key: row for key, *row in query.all()}


def nodes_by(column: str, values: Iterable[Any], kind: type[NodeType]) -> dict[Any, NodeType]:
    return {key: node for key, (node,) in rows_by(column, values, kind, "*").items()}


def moment(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="seconds")
