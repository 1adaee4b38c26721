"""Tracks the files that a calculator's labels depend on, so that a later job knows whether it is the same."""

import hashlib
import json
import os
import site
import sys
import sysconfig
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

Sources = dict[str, str]
"""The digest of each file or folder. Under ``CALL`` is that of the calculator's name and parameters."""

CALL = ""
UNKNOWN = "unknown"
"""In place of a digest, for what cannot be read, is too large to read, or changed while it was in use."""
_OUTPUT = "output"
"""In place of a digest, for a file that the calculator writes."""
_MOST_FILES, _MOST_BYTES = 20_000, 2**33
_NOT_THE_MODEL = (
    *("/proc", "/sys", "/dev", "/etc", sysconfig.get_path("stdlib"), site.getusersitepackages()),
    *site.getsitepackages(),
    str(Path(__file__).parents[1]),
)


class SourceWatch:
    """Notes the files that the parameters name, those that Python reads from now on, and the user's modules.

    It cannot be switched off, so it belongs in a process of its own.
    """

    def __init__(self, name: str, parameters: Mapping[str, Any]) -> None:
        call = json.dumps([name, parameters], sort_keys=True).encode()
        self._digests = {CALL: hashlib.sha256(call).hexdigest()[:32]}
        for path in _named_paths([name, parameters]):
            self._note(path)
        self._modules, self._started = set(sys.modules), time.time()
        self._read: set[str] = set()
        self._written: set[str] = set()
        sys.addaudithook(self._audit)

    def sources(self, calculator: object) -> Sources:
        """Returns the calculator's files as far as they are known by now."""
        classes = {each.__module__ for each in type(calculator).__mro__}
        for name in sorted(classes | (sys.modules.keys() - self._modules)):
            file = vars(sys.modules[name]).get("__file__") if hasattr(sys.modules.get(name), "__dict__") else None
            if file and name.partition(".")[0] not in ("ase", "pygnep") and (name in classes or _is_own(file)):
                self._note(file)
        self._modules = set(sys.modules)
        read, self._read = self._read, set()
        for path in filter(_is_own, read):
            # A newer file is the output of a program that the calculator ran.
            with suppress(OSError):
                if Path(path).is_file() and Path(path).stat().st_mtime < self._started:
                    self._note(path)
        return self._digests | dict.fromkeys(self._digests.keys() & map(_key, self._written), _OUTPUT)

    def still_hold(self, earlier: Sources) -> bool:
        """Returns whether ``earlier`` describes this calculator, which is set up but may read more files later."""
        is_same = self._digests.keys() <= earlier.keys() and UNKNOWN not in checked_again(earlier).values()
        self._read.clear()
        return is_same and earlier[CALL] == self._digests[CALL]

    def _note(self, path: str) -> None:
        if (key := _key(path)) not in self._digests:
            self._digests[key] = digest_of(Path(path))

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            path = os.fsdecode(arguments[0])
            if "__pycache__" not in path:
                is_written = arguments[2] & os.O_WRONLY or arguments[2] & (os.O_TRUNC | os.O_APPEND)
                (self._written if is_written else self._read).add(str(Path(path).absolute()))


def digest_of(path: Path) -> str:
    digest = hashlib.sha256()
    try:
        found = sorted(islice(path.rglob("*"), _MOST_FILES)) if path.is_dir() else [path]
        files = [file for file in found if file == path or (file.is_file() and "__pycache__" not in file.parts)]
        if len(found) == _MOST_FILES or sum(file.stat().st_size for file in files) > _MOST_BYTES:
            return UNKNOWN
        for file in files:
            with file.open("rb") as stream:
                digest.update(os.fsencode(file.relative_to(path)) + hashlib.file_digest(stream, "sha256").digest())
    except OSError:
        return UNKNOWN
    return digest.hexdigest()[:32]


def checked_again(sources: Sources) -> Sources:
    """Returns the sources with ``UNKNOWN`` for each file that has changed."""
    return joined(sources, {path: digest_of(Path(path)) for path in sources if path != CALL})


def joined(first: Sources, second: Sources) -> Sources:
    def both(old: str, new: str) -> str:
        return _OUTPUT if _OUTPUT in (old, new) else new if old == new else UNKNOWN

    return first | {path: both(first.get(path, new), new) for path, new in second.items()}


def changed_files(first: Sources, second: Sources) -> list[str]:
    """Returns the files that are known to differ."""
    shared = sorted((first.keys() & second.keys()) - {CALL})
    return [path for path in shared if len({first[path], second[path]} - {UNKNOWN, _OUTPUT}) > 1]


def _named_paths(value: Any) -> Iterator[str]:
    """Yields the paths in the parameters. One may be a word of a command, as in LAMMPS's ``pair_coeff``."""
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _named_paths(item)
    elif isinstance(value, str):
        for word in {value, *value.split()}:
            with suppress(OSError, RuntimeError, ValueError):  # Most text is no path.
                path = Path(os.path.expandvars(word)).expanduser()
                # The working folder holds the job's own files.
                if path.is_file() or (path.is_dir() and not Path.cwd().is_relative_to(path.resolve())):
                    yield str(path)


def _is_own(path: str) -> bool:
    return not any(Path(path).is_relative_to(folder) for folder in _NOT_THE_MODEL)


def _key(path: str) -> str:
    """Returns a path relative to the working folder if it lies there, since each job has another."""
    whole = Path(path).absolute()
    return str(whole.relative_to(Path.cwd()) if whole.is_relative_to(Path.cwd()) else whole)
