"""Several files that change as a whole or not at all."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pygnep.errors import InputError


@contextmanager
def replacing_together(folder: Path) -> Iterator[Path]:
    """Yields a scratch folder to write to.

    Its files take their places in ``folder`` only once all of them are complete.
    """
    with tempfile.TemporaryDirectory(prefix=".", suffix=".tmp", dir=folder) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted(path.name for path in new.iterdir())
        if taken := next((folder / name for name in names if (folder / name).is_dir()), None):
            raise InputError(f"{taken} is a folder, where a file belongs. Move it, or choose another folder.")
        moves = [(folder / name, old / name) for name in names if (folder / name).exists()]
        moves += [(new / name, folder / name) for name in names]
        made: list[tuple[Path, Path]] = []
        try:
            for source, target in moves:
                made.append((source, source.replace(target)))
        except BaseException:
            for source, target in reversed(made):
                target.rename(source)
            raise
