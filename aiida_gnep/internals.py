"""What reaches beneath AiiDA's public interface. Check each function before raising the cap on ``aiida-core``."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessBuilder, ProcessState, Runner
from aiida.engine.persistence import get_object_loader
from aiida.manage import get_manager
from aiida.manage.configuration import Profile, get_config
from aiida.orm.convert import get_orm_entity
from aiida.orm.nodes.links import NodeLinks
from aiida.orm.utils.links import LinkTriple, validate_link
from aiida.repository.backend import DiskObjectStoreRepositoryBackend
from aiida.storage.psql_dos.orm.querybuilder import joiner, main
from aiida.storage.psql_dos.orm.utils import ModelWrapper
from aiida.storage.sqlite_dos import SqliteDosStorage
from disk_objectstore import Container
from plumpy.persistence import LoadSaveContext
from sqlalchemy import select
from sqlalchemy.orm import aliased

# SQLite joins no more tables than this, so no query gets an alias twice.
_ALIASES_OF_A_TABLE = 64
_OWN_REFRESH, _OWN_LINKS = ModelWrapper._ensure_model_uptodate, NodeLinks.get_stored_link_triples
_OWN_VALIDATION = NodeLinks.validate_incoming


def zeromq_tasks(profile: Profile) -> set[int]:
    """Reads the PKs in the broker's queue from its files. ``iterate_tasks`` would hand running tasks out again."""
    queue = Path(get_config().filepaths(profile)["broker_service"]["dir"]) / "storage" / "tasks"
    found = set()
    # A task moves between the two folders, in either direction, while we look.
    for folder in ("pending", "processing", "pending"):
        for path in (queue / folder).glob("*.json"):
            with suppress(FileNotFoundError, KeyError):
                found.add(json.loads(path.read_bytes())["body"]["args"]["pid"])
    return found


def load_process(runner: Runner, pk: int) -> Any:
    """Recreates a process from its checkpoint, as only the daemon's workers otherwise do."""
    assert runner.persister is not None
    return runner.persister.load_checkpoint(pk).unbundle(LoadSaveContext(runner=runner, loader=get_object_loader()))


def set_state_of_sealed(node: orm.ProcessNode, state: ProcessState) -> None:
    """Writes the state beneath the ORM, which refuses every change to a sealed node."""
    node.backend_entity.set_attribute(node.PROCESS_STATE_KEY, state.value)


def open_objects(keys: list[str]) -> Iterator[tuple[str, BinaryIO]]:
    """Opens many stored files in one pass. ``node.base.repository`` reopens the store for each, 25 times slower."""
    return get_manager().get_profile_storage().get_repository().iter_object_streams(keys)


def update_builder(builder: ProcessBuilder, inputs: Mapping[str, Any]) -> None:
    """Merges nested inputs into the builder's namespaces, which an assignment would replace."""
    builder._update(inputs)


@contextmanager
def storage_shortcuts() -> Iterator[None]:
    """Spares AiiDA the work that it repeats for each read of an SQLite profile. What it writes stays the same."""
    storage = get_manager().get_profile_storage()
    with ExitStack() as undo:
        if isinstance(storage, SqliteDosStorage):
            container = _OpenContainer(storage.filepath_container)
            undo.callback(container.close)
            for owner, name, value in (
                (storage, "get_repository", partial(DiskObjectStoreRepositoryBackend, container)),
                (storage.get_session(), "expire_on_commit", False),
                (ModelWrapper, "_ensure_model_uptodate", _refresh_after_other_writers),
                (NodeLinks, "get_stored_link_triples", _links),
                (NodeLinks, "validate_incoming", _validate_incoming),
                (main, "aliased", _next_alias),
                (joiner, "aliased", _next_alias),
            ):
                undo.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
        yield


class _OpenContainer(Container):
    def __exit__(self, *_: object) -> None:
        """Ends the transaction on the index of the files, but keeps the connection for the next file."""
        if self._operation_session is not None:
            self._operation_session.close()


def _refresh_after_other_writers(wrapper: ModelWrapper, fields: Any = None) -> None:
    """AiiDA reloads a column whenever it is read. SQLite can say whether another connection has written since."""
    if not isinstance(wrapper._backend, SqliteDosStorage):
        return _OWN_REFRESH(wrapper, fields)
    connection = wrapper.session.connection().connection.driver_connection
    version = (connection, connection.execute("PRAGMA data_version").fetchone())
    if getattr(wrapper._model, "read_at", None) != version:
        wrapper._model.read_at = version
        wrapper.session.expire(wrapper._model)
    return None


def _links(
    links: NodeLinks,
    node_class: Any = None,
    link_type: Any = (),
    link_label_filter: str | None = None,
    link_direction: str = "incoming",
    only_uuid: bool = False,
) -> list[LinkTriple]:
    """Does without the QueryBuilder, which takes ten times as long to build this query as SQLite takes to answer."""
    own = links._node.backend_entity
    if node_class or not isinstance(own.backend, SqliteDosStorage):
        return _OWN_LINKS(links, node_class, link_type, link_label_filter, link_direction, only_uuid)
    node, link = own.MODEL_CLASS, own.LINK_CLASS
    near, far = (link.input_id, link.output_id) if link_direction == "outgoing" else (link.output_id, link.input_id)
    query = select(node, link.type, link.label).where(near == own.pk, far == node.id).order_by(link.id)
    if types := link_type if isinstance(link_type, tuple | list) else [link_type]:
        query = query.where(link.type.in_([each.value for each in types]))
    if link_label_filter:
        query = query.where(link.label.like(link_label_filter, escape="\\"))
    rows = [(own.from_dbmodel(model, own.backend), *rest) for model, *rest in own.backend.get_session().execute(query)]
    return [
        LinkTriple(end.uuid if only_uuid else get_orm_entity(end), LinkType(kind), label) for end, kind, label in rows
    ]


def _validate_incoming(links: NodeLinks, source: orm.Node, link_type: LinkType, link_label: str) -> None:
    """Leaves out the search for a cycle among the stored descendants of a node that is not stored."""
    if links._node.is_stored:
        _OWN_VALIDATION(links, source, link_type, link_label)
    else:
        validate_link(source, links._node, link_type, link_label, backend=links._node.backend)


_turns = cache(lambda table: count())
_alias = cache(lambda table, number: aliased(table))


def _next_alias(table: Any) -> Any:
    """Takes a table's aliases in turn, since SQLAlchemy is slow to adapt the columns to a new one."""
    return _alias(table, next(_turns(table)) % _ALIASES_OF_A_TABLE)
