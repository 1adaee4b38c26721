"""A run writes into a user's folder without destroying what is there."""

import os
import threading
from collections.abc import Callable
from itertools import count
from pathlib import Path


class OutputFolder:
    """Hands out the paths of one run's files. Whatever else has such a name is first moved to ``previous_N``."""

    def __init__(self, directory: Path, tell: Callable[[str], None]) -> None:
        self._directory, self._tell = directory, tell
        self._own: set[str] = set()
        self._previous: Path | None = None
        self._lock = threading.Lock()

    def path(self, name: str) -> Path:
        """Returns a path that the run may write to, or remove."""
        path = self._directory / name
        with self._lock:
            if name not in self._own and os.path.lexists(path):
                path.rename(self._keeping_place() / name)
            self._own.add(name)
        return path

    def clear(self, *names: str) -> None:
        """Leaves no file of these names in the folder."""
        for name in names:
            self.path(name).unlink(missing_ok=True)

    def adopt(self, name: str) -> None:
        """Takes a file for the run's own, as it was written before the run was interrupted."""
        self._own.add(name)

    def owns(self, name: str) -> bool:
        return name in self._own

    def remove_own(self, name: str) -> None:
        """Removes the file only if this run wrote it."""
        if self.owns(name):
            self.clear(name)

    def _keeping_place(self) -> Path:
        if self._previous is None:
            places = (self._directory / f"previous_{number}" for number in count(1))
            place = next(each for each in places if not os.path.lexists(each))
            place.mkdir()
            self._previous = place
            self._tell(f"The files that this run replaces are kept in {place.name}.")
        return self._previous
