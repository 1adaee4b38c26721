"""Reads all the processes below a campaign in a few queries, and closes one that nobody runs."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from aiida import orm
from aiida.engine import ProcessState

from aiida_gnep.internals import set_state_of_sealed

REFERENCE_MD = "aiida.workflows:gnep.label.md"

_ACTIVE = (None, "created", "waiting", "running")
_LABELLER = "aiida.workflows:gnep.label.base"
_COLUMNS = ["id", "node_type", "process_type", "ctime"]
_COLUMNS += ["attributes.process_state", "attributes.exit_status", "attributes.sealed"]


@dataclass(frozen=True)
class Entry:
    """An entry is a process as it was when the tree was read."""

    pk: int
    node_type: str
    process_type: str | None
    created: datetime
    state: str | None
    exit_status: int | None
    is_sealed: bool | None
    label: str = ""
    parent: "Entry | None" = None

    @property
    def node(self) -> Any:
        return orm.load_node(self.pk)

    @property
    def is_active(self) -> bool:
        return self.state in _ACTIVE

    @property
    def is_stuck(self) -> bool:
        """Says whether it was sealed before its end, as when two workers ran it. Nothing in AiiDA can move it again."""
        return self.is_active and bool(self.is_sealed)

    @property
    def is_ok(self) -> bool:
        return self.state == "finished" and self.exit_status == 0

    @property
    def is_job(self) -> bool:
        return self.node_type.startswith("process.calculation.calcjob.")

    @property
    def is_function(self) -> bool:
        """Says whether it is a process function, which runs in its caller's step and has no checkpoint or task."""
        return "function." in self.node_type

    @property
    def lineage(self) -> list["Entry"]:
        """Returns the processes from the root down to this one."""
        return [*(self.parent.lineage if self.parent else ()), self]

    @property
    def labeller(self) -> "Entry | None":
        """Returns the retry loop around one labelling job that this process is, or is a part of."""
        return next((entry for entry in self.lineage if entry.process_type == _LABELLER), None)

    @property
    def is_reference_job(self) -> bool:
        """Says whether it is a job of the reference method, whose result a continued campaign takes over."""
        return self.is_job and any(entry.process_type in (_LABELLER, REFERENCE_MD) for entry in self.lineage)


def process_tree(root: orm.ProcessNode) -> list[Entry]:
    """Returns the root and all that it called, callers first."""
    level = [_entry_of(root)]
    entries = list(level)
    while level := _called_by(level):
        entries += level
    return entries


def children_of(node: orm.ProcessNode) -> list[Entry]:
    return _called_by([_entry_of(node)])


def _entry_of(node: orm.ProcessNode) -> Entry:
    return Entry(*orm.QueryBuilder().append(orm.ProcessNode, filters={"id": node.pk}, project=_COLUMNS).one())


def _called_by(level: list[Entry]) -> list[Entry]:
    if not (callers := {entry.pk: entry for entry in level if entry.node_type.startswith("process.workflow.")}):
        return []
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": [*callers]}}, project="id", tag="by")
    query.append(orm.ProcessNode, with_incoming="by", project=_COLUMNS, edge_project="label")
    return sorted((Entry(*row, parent=callers[pk]) for pk, *row in query.all()), key=lambda entry: entry.pk)  # type: ignore[misc]


def active_processes(root: orm.ProcessNode) -> list[Entry]:
    return [entry for entry in process_tree(root) if entry.is_active]


def close_process(node: orm.ProcessNode, reason: str) -> None:
    """Ends and seals a process that nobody runs, in whatever state it was left."""
    if not node.is_sealed:
        if not node.is_terminated:
            node.set_process_state(ProcessState.KILLED)
            node.set_process_status(reason)
        node.delete_checkpoint()
        node.seal()
    elif not node.is_terminated:
        has_ended = isinstance(node, orm.CalcJobNode) and node.exit_status is not None
        set_state_of_sealed(node, ProcessState.FINISHED if has_ended else ProcessState.KILLED)
