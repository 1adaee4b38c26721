"""``search.json`` records what a search tried and chose. docs/reference/training.md has its keys."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pygnep.formats.text import write_text
from pygnep.training.inputs import Inputs
from pygnep.training.settings import TrainSettings

FORMAT_VERSION = 1
SEARCH_FILE = "search.json"


def needs_search(settings: TrainSettings) -> bool:
    """Says whether there is a model to choose, which an initial model rules out."""
    return (settings.is_automatic or settings.prior is not None) and not (settings.initial_model or settings.prediction)


def searched(
    path: Path, inputs: Inputs, device: str, threads: int, deadline: float, tell: Callable[[str], None]
) -> dict[str, Any]:
    from pygnep.training.search.halving import search

    record = {"format_version": FORMAT_VERSION, **search(inputs, device, threads, deadline, tell)}
    write_text(path, json.dumps(record, indent=1) + "\n")
    return record
