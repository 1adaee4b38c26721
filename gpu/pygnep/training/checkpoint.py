"""``checkpoint.npz`` holds a trainer's arrays, and its record as JSON. Nothing in it is pickled."""

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.text import atomic_path
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Record, Trainer

FORMAT_VERSION = 3
"""Version 2 changed SOAP's bases for many elements. Version 3 adds the ``search``, and its keywords."""


def write_checkpoint(path: Path, trainer: Trainer, fingerprint: str, search: dict[str, Any] | None = None) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "fingerprint": fingerprint,
        "settings": trainer.settings.model_dump(),
        "record": asdict(trainer.record),
        "search": search,
    }
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(
            file, allow_pickle=False, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **trainer.arrays()
        )


class Checkpoint:
    """A checkpoint is read from ``path``, and is refused unless it was written for inputs of this ``fingerprint``."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self._damaged = InputError(f"{path} is damaged. Run without --resume to start again.")
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                self._arrays = dict(archive)
            header = json.loads(self._arrays["header"].tobytes())
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer aiida-gnep. Upgrade, or run without --resume.")
            if header["fingerprint"] != fingerprint:
                raise InputError(
                    f"{path} belongs to other settings or data. Put those back, or run without --resume; to go on "
                    "from its potential, copy nep.txt to start.txt and add 'initial_model start.txt'."
                )
            # As they were resolved then, so that a run outlives a change of the defaults.
            self.settings = TrainSettings(**header["settings"])
            self.search: dict[str, Any] | None = header.get("search")
            self._record = Record(**header["record"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise self._damaged from None

    def restore(self, trainer: Trainer) -> None:
        try:
            trainer.restore(self._arrays, self._record)
        except (ValueError, KeyError):
            raise self._damaged from None
