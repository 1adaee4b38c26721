"""Finds the potentials that came of a structure, or of the members of a group."""

from collections.abc import Iterable
from typing import Any

from aiida import orm
from aiida.common import LinkType, MultipleObjectsError, NotExistent
from aiida.orm.utils.loaders import GroupEntityLoader, NodeEntityLoader

from aiida_gnep.data.graph import rows_by
from aiida_gnep.data.potential import PotentialData
from pygnep.errors import InputError
from pygnep.formats.text import quoted

_FORWARD = (LinkType.INPUT_CALC, LinkType.CREATE)
_CALLS = (LinkType.CALL_CALC, LinkType.CALL_WORK, LinkType.CREATE, LinkType.RETURN)


def load(kind: type, given: Any) -> Any:
    """Returns the stored node of data, or the group, that is given as itself or by its PK, UUID or label."""
    word = "group" if kind is orm.Group else "structure"
    found = given
    if isinstance(given, int | str):
        try:
            found = (GroupEntityLoader if kind is orm.Group else NodeEntityLoader).load_entity(str(given))
        except (NotExistent, MultipleObjectsError, ValueError, OverflowError):
            found = None
    if not isinstance(found, kind) or not found.is_stored:  # type: ignore[attr-defined]
        raise InputError(f"{quoted(str(given))} is not one stored {word} of this profile. Give its PK, UUID or label.")
    return found


def potentials_from(nodes: Iterable[orm.Node]) -> set[int]:
    """Returns the PKs of the potentials that are among the nodes, descend from their data, or that they made."""
    from aiida.tools.graph.graph_traversers import traverse_graph

    data: list[Any] = []
    processes: list[Any] = []
    for node in nodes:
        (processes if isinstance(node, orm.ProcessNode) else data).append(node.pk)
    reached = [
        pk
        for start, links in ((data, _FORWARD), (processes, _CALLS))
        if start
        for pk in traverse_graph(start, links_forward=links)["nodes"]
    ]
    return set(rows_by("id", reached, PotentialData))
