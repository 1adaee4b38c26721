"""One way in for every file or folder of structures. Content decides the format wherever it can."""

import os
from collections.abc import Iterable
from pathlib import Path

from pygnep.errors import InputError
from pygnep.formats.cp2k.folder import read_cp2k_folder
from pygnep.formats.deepmd import TYPES_FILE, read_deepmd
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.formats.table import CP2K, CP2K_TRAJECTORY, FORMATS, OTHER_OUTPUTS, OUTCAR, VASPRUN, formats_in, recognise
from pygnep.formats.text import UNREADABLE, plain_name, unreadable_notice
from pygnep.formats.vasp.folder import read_vasp_folder
from pygnep.frames import Frame


def read_frames(path: str | Path, options: ReadOptions | None = None) -> list[Frame]:
    """Returns at least one frame, each checked. What was left out, and why, goes to the log."""
    return read_source(path, options).require_frames(path).logged_frames()


def read_sources(paths: Iterable[str | Path], options: ReadOptions | None = None) -> tuple[Reading, list[Path]]:
    """Returns the frames of several files or folders, and the paths that gave some.

    A calculation that is named twice, as by its vasprun.xml and its OUTCAR, is read once.
    """
    reading, used = Reading(), []
    seen: set[Path] = set()
    for path in map(Path, paths):
        part = read_source(path, options)
        if not part.frames and not part.rejected:
            part.require_frames(path)
        sources = {_calculation_of(Path(source)) for source, level in part.levels.items() if level}
        if sources and sources <= seen:
            reading.notice("repeated", f"{path}: this calculation was read already, and is not read again.")
        else:
            reading.extend(part)
            if part.frames:
                used.append(path)
        seen |= sources
    return reading, used


def _calculation_of(path: Path) -> Path:
    return path.resolve().with_name("OUTCAR") if plain_name(path) in ("OUTCAR", "vasprun.xml") else path.resolve()


def read_source(path: str | Path, options: ReadOptions | None = None) -> Reading:
    """Reads a file or folder.

    A DFT run that failed gives no frames and its reason. A file that cannot be read raises InputError.
    """
    path, options = Path(path), options or ReadOptions()
    if path.is_dir():
        return _read_tree(path, options)
    found, head = recognise(path)
    if found is None:
        raise InputError(
            f"{path}: the format is not recognised. Give a folder of DFT runs or of DeePMD data, or a file of one of "
            f"these formats: {', '.join(each.name for each in FORMATS)}. 'ase convert' turns many others into "
            "extended XYZ."
        )
    reading = found.read(path, options)
    if UNREADABLE in head:
        reading.notice("code_page", unreadable_notice(path))
    if reading.frames and not reading.levels:
        reading.levels[str(path)] = {}
    reading.files.add(path)
    return reading


def files_behind(path: Path, options: ReadOptions | None = None) -> set[Path]:
    """Returns the files needed to read ``path`` again elsewhere."""
    has_companions = path.is_dir() or ((found := recognise(path)[0]) and found.has_companions)
    return read_source(path, options).files if has_companions else {path}


def _read_tree(top: Path, options: ReadOptions) -> Reading:
    """Reads every DFT run in a folder and below it or, if there is none, every DeePMD system."""
    reading, systems = Reading(), []
    for name, subfolders, files in os.walk(top):
        subfolders[:] = sorted(subfolder for subfolder in subfolders if not subfolder.startswith("."))
        folder = Path(name)
        found = formats_in(folder)
        reading.extend(read_vasp_folder(found.get(VASPRUN, []), found.get(OUTCAR, [])))
        reading.extend(read_cp2k_folder(folder, found.get(CP2K, []), found.get(CP2K_TRAJECTORY, [])))
        for kind in OTHER_OUTPUTS:
            for path in found.get(kind, []):
                reading.extend(kind.read(path, options))
        if TYPES_FILE in files:
            systems.append(folder)
    if systems and reading.frames:
        reading.notice("deepmd", f"{systems[0]}: DeePMD data was not read, since it may repeat the runs. Name it too.")
    else:
        for folder in systems:
            reading.extend(read_deepmd(folder, options))
    if not reading.frames and not reading.rejected:
        raise InputError(
            f"{top}: this folder holds no VASP or CP2K run, no run of another DFT code that is read, and no DeePMD "
            "data. Name other files one by one."
        )
    return reading
