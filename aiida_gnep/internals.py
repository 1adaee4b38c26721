"""What reaches beneath AiiDA's public interface. Check each function before raising the cap on ``aiida-core``."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from aiida import orm
from aiida.engine import ProcessBuilder, ProcessState, Runner
from aiida.engine.persistence import get_object_loader
from aiida.manage import get_manager
from aiida.manage.configuration import Profile, get_config
from plumpy.persistence import LoadSaveContext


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
