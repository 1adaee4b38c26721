"""Writes an AiiDA archive without what must not be handed on: secrets of job scripts, and other people's files.

AiiDA exports nodes as they are, so its archive is copied with changes. The profile is only read.
"""

import hashlib
import json
import logging
import re
import shutil
import sqlite3
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.calculations.private import ENVIRONMENT, SCRIPT_TEXTS, redacted, secrets_in, variables_in
from aiida_gnep.data.potential import PotentialData

_DATABASE = "db.sqlite3"
_PRIVATE_KEYS = (
    *(ENVIRONMENT, *SCRIPT_TEXTS, "mpirun_extra_params", "mpirun_command"),
    # These repeat the others. A hash of them could be tested against guesses.
    *("checkpoints", "last_job_info", "detailed_job_info", "_aiida_hash"),
)
_MESSAGE_KEYS = ("exit_message", "exception", "process_status", "message", "reason", "reasons", "text", "notices")
_PRIVATE_FILES = re.compile(r"\.aiida|POTCAR")
_POTENTIAL_FILES = re.compile(r"nep(_\d+)?\.txt")


@dataclass
class LeftOut:
    variables: set[str] = field(default_factory=set)
    secrets: set[str] = field(default_factory=set)
    """These are the values that a log or a message may repeat."""
    potentials: list[dict[str, str]] = field(default_factory=list)

    def redacted(self, text: str) -> str:
        return redacted(text, self.secrets)


def write_archive(roots: Sequence[orm.Node], exported: PotentialData, path: Path) -> LeftOut:
    from aiida.tools.archive import create_archive

    with tempfile.TemporaryDirectory() as scratch, _without_export_log():
        whole = create_archive(roots, Path(scratch, "whole.aiida"), compression=0)
        with zipfile.ZipFile(whole) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
            database = Path(source.extract(_DATABASE, scratch))
            with closing(sqlite3.connect(database)) as connection:
                copy = _Copy(connection, source, exported)
                copy.clean()
            # AiiDA looks for these two at the start.
            target.writestr("metadata.json", source.read("metadata.json"))
            target.write(database, _DATABASE)
            for key, content in sorted(copy.files.items()):
                if content is not None:
                    target.writestr(f"repo/{key}", content)
                    continue
                with source.open(f"repo/{key}") as old, target.open(f"repo/{key}", "w", force_zip64=True) as new:
                    shutil.copyfileobj(old, new)
    return copy.left_out


@contextmanager
def _without_export_log() -> Iterator[None]:
    """Holds back AiiDA's tables of archive parameters. A filter outlasts AiiDA's own changes to the log's levels."""
    logger = logging.getLogger("aiida.export")

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logger.addFilter(is_warning)
    try:
        yield
    finally:
        logger.removeFilter(is_warning)


class _Copy:
    def __init__(self, connection: sqlite3.Connection, source: zipfile.ZipFile, exported: PotentialData) -> None:
        self.connection, self.source, self.exported = connection, source, exported
        self.left_out = LeftOut()
        self.files: dict[str, bytes | None] = {}
        """These are the files that are still in use, by key, with their content if it is new."""

    def clean(self) -> None:
        columns = [("db_dbnode", "attributes"), ("db_dbnode", "extras"), ("db_dbcomputer", "metadata")]
        for table, column in columns:
            self._change_json(table, column, self._without_private_keys)
        self._change_json("db_dbnode", "attributes", self._with_redacted_messages)
        self.connection.create_function("redacted", 1, self.left_out.redacted)
        self.connection.execute("UPDATE db_dblog SET message = redacted(message), metadata = '{}'")
        self._clean_files()
        self.connection.commit()
        # Otherwise the old rows stay in the file's free pages.
        self.connection.execute("VACUUM")

    def _change_json(self, table: str, column: str, change: Callable[[Any], Any]) -> None:
        for pk, text in self.connection.execute(f"SELECT id, {column} FROM {table}").fetchall():
            if text and (new := change(old := json.loads(text))) != old:
                self.connection.execute(f"UPDATE {table} SET {column} = ? WHERE id = ?", (json.dumps(new), pk))

    def _without_private_keys(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._without_private_keys(item) for item in value]
        if not isinstance(value, dict):
            return value
        self.left_out.variables |= variables_in(value).keys()
        self.left_out.secrets |= secrets_in(value)
        kept = {key: self._without_private_keys(item) for key, item in value.items() if key not in _PRIVATE_KEYS}
        return kept | {key: "" for key in SCRIPT_TEXTS if key in value}

    def _with_redacted_messages(self, value: Any, is_message: bool = False) -> Any:
        if isinstance(value, list):
            return [self._with_redacted_messages(item, is_message) for item in value]
        if isinstance(value, dict):
            return {key: self._with_redacted_messages(item, key in _MESSAGE_KEYS) for key, item in value.items()}
        return self.left_out.redacted(value) if is_message and isinstance(value, str) else value

    def _clean_files(self) -> None:
        select = "SELECT id, uuid, node_type, attributes, repository_metadata FROM db_dbnode"
        nodes: list[tuple[Any, ...]] = [
            (*row[:3], json.loads(row[3]) or {}, json.loads(row[4]) or {}) for row in self.connection.execute(select)
        ]
        own = {self.exported.content_hash, *_trained_here()}
        scripts = {
            attributes.get(key)
            for *_, attributes, _ in nodes
            for key in ("submit_script_filename", "scheduler_stdout", "scheduler_stderr")
            if isinstance(attributes.get(key), str)
        }
        for pk, uuid, kind, attributes, tree in nodes:
            names = list(tree.get("o", ()))
            if kind == PotentialData.class_node_type:
                dropped: Collection[str] = () if attributes["content_hash"] in own else names
                if dropped:
                    self.left_out.potentials.append({"uuid": uuid, "content_hash": attributes["content_hash"]})
            elif kind.startswith("data.core.code."):
                dropped = names
            else:
                # A job's own copy of a potential only repeats its input.
                copies = filter(_POTENTIAL_FILES.fullmatch, names) if kind.startswith("process.") else ()
                dropped = {*scripts, *filter(_PRIVATE_FILES.fullmatch, names), *copies}
            kept = {name: entry for name, entry in tree.get("o", {}).items() if name not in dropped}
            for entry in _files_in({"o": kept}):
                self._keep(entry, is_output=kind == orm.FolderData.class_node_type)
            update = "UPDATE db_dbnode SET repository_metadata = ? WHERE id = ?"
            self.connection.execute(update, (json.dumps({"o": kept} if kept else {}), pk))

    def _keep(self, entry: dict[str, str], is_output: bool) -> None:
        content = None
        if is_output and self.left_out.secrets and b"\0" not in (old := self.source.read(f"repo/{entry['k']}")):
            new = self.left_out.redacted(old.decode(errors="surrogateescape")).encode(errors="surrogateescape")
            if new != old:
                content, entry["k"] = new, hashlib.sha256(new).hexdigest()
        self.files.setdefault(entry["k"], content)


def _files_in(tree: dict[str, Any]) -> Iterator[dict[str, str]]:
    """Yields the files of a tree, in which AiiDA gives a file a key ``k``, and a folder its objects ``o``."""
    if "k" in tree:
        yield tree
    for entry in tree.get("o", {}).values():
        yield from _files_in(entry)


def _trained_here() -> list[str]:
    """Returns the hashes of the potentials that a job has made. Any other came from a file, under unknown terms."""
    query = orm.QueryBuilder().append(orm.CalcJobNode, tag="job")
    return query.append(PotentialData, with_incoming="job", project="attributes.content_hash").all(flat=True)
