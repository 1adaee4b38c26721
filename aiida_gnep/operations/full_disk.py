"""Turns the many errors that a full disk causes in AiiDA's engine into one."""

import gc
import logging
import shutil
import traceback
from typing import Self

from aiida.manage import get_manager

from aiida_gnep.profile import config_folder, current_profile
from pygnep.errors import FullDiskError, full_disk_cause

_LEAST_FREE_BYTES = 2**20


class DiskWatch:
    """This notes the first error which says that a disk is full, and keeps the log quiet until the block ends."""

    def __enter__(self) -> Self:
        self.cause: str | None = None
        # Opening the storage sets the handlers up anew, so it comes first.
        get_manager().get_profile_storage()
        loggers = [logging.getLogger(), *logging.root.manager.loggerDict.values()]
        handlers = {logging.lastResort, *(each for logger in loggers for each in getattr(logger, "handlers", ()))}
        self._handlers = [handler for handler in handlers if handler]
        for handler in self._handlers:
            handler.filters.insert(0, self._lets_pass)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception):
            self.note(error)
        if self.cause:
            gc.collect()  # The processes that were dropped log their errors when they are collected.
        for handler in self._handlers:
            handler.removeFilter(self._lets_pass)
        if self.cause:
            raise FullDiskError(
                f"The disk is full ({self.cause}). The AiiDA profile is in {_storage()}. Jobs that had started run on."
            ) from None

    def note(self, error: BaseException) -> None:
        self.cause = self.cause or full_disk_cause("".join(traceback.format_exception(error)))

    def check_free_space(self) -> None:
        """Looks at the disk itself, since a job that cannot write its output cannot say why either."""
        if shutil.disk_usage(config_folder()).free < _LEAST_FREE_BYTES:
            self.cause = self.cause or "No space left on device"

    def _lets_pass(self, record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[1]:
            self.note(record.exc_info[1])
        elif "Traceback (most recent call last)" in (message := record.getMessage()):
            self.cause = self.cause or full_disk_cause(message)
        return self.cause is None


def _storage() -> str:
    settings = current_profile().storage_config
    return str(settings.get("filepath") or settings.get("repository_uri", "").removeprefix("file://"))
