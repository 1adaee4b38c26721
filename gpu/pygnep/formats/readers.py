"""One way in for every file of structures."""

from pathlib import Path

from pygnep.formats.checks import check_frame
from pygnep.formats.extxyz import read_extxyz
from pygnep.formats.text import plain_name
from pygnep.frames import Frame


def read_frames(path: str | Path) -> list[Frame]:
    if plain_name(path).lower().endswith("xyz"):
        return read_extxyz(path)
    import ase.io

    return [check_frame(Frame.from_atoms(atoms, str(path))) for atoms in ase.io.read(path, ":")]
