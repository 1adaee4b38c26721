"""Reads one file of many stored nodes at once, since opening them one by one costs some 20 ms each."""

from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

from aiida.repository import Repository

from aiida_gnep.internals import open_objects


def open_each(repositories: Mapping[int, dict[str, Any]], name: str) -> Iterator[tuple[list[int], BinaryIO]]:
    """Yields each distinct content of a file of this name, in any folder, with a PK for each copy.

    ``repositories`` has the ``repository_metadata`` of each PK. A stream is open until the next is asked for.
    """
    holders: dict[Any, list[int]] = {}
    for pk, metadata in repositories.items():
        for path, key in Repository.flatten(metadata).items():
            if path.rpartition("/")[2] == name:
                holders.setdefault(key, []).append(pk)
    if holders:
        for key, stream in open_objects(list(holders)):
            yield holders[key], stream
