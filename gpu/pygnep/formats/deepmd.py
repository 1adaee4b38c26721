"""DeePMD-kit's folders, through dpdata. They are in eV and angstrom, and their virial has our sign."""

import warnings
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from pygnep.errors import InputError
from pygnep.formats.atom_types import named_types, numbers_of_types
from pygnep.formats.checks import check_frame
from pygnep.formats.last_number import check_last_number
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.formats.text import open_text
from pygnep.frames import Frame

TYPES_FILE = "type.raw"
_ARRAYS = ("box", "coord", "energy", "force", "virial", "real_atom_types")


def read_deepmd(folder: Path, options: ReadOptions) -> Reading:
    """Reads one system: a folder with type.raw, and the frames in set.*/*.npy or in *.raw."""
    arrays = [path for name in _ARRAYS for path in folder.glob(f"set.*/{name}.npy")]
    names = [TYPES_FILE, "type_map.raw", "nopbc", *([] if arrays else [f"{name}.raw" for name in _ARRAYS])]
    reading = Reading(files={*arrays, *filter(Path.is_file, (folder / name for name in names))})
    for path in sorted(reading.files):
        if path.suffix == ".raw" and path.stem in _ARRAYS:
            _check_end(path)
    for data in _systems(folder, arrays):
        if data["atom_types"].min() < 0:
            raise InputError(f"{folder}: it has virtual atoms, of a negative type. Write it again without them.")
        numbers = numbers_of_types(_types(folder, data, options), options, 0, f"{folder}, by its type_map.raw")
        pbc = np.full(3, not data.get("nopbc"))
        for index, (positions, cell) in enumerate(zip(data["coords"], data["cells"], strict=True)):
            energy, forces, virial = (
                np.array(data[key][index], float) if key in data else None for key in ("energies", "forces", "virials")
            )
            structure = (numbers, positions.astype(float), cell.astype(float) * pbc.all(), pbc)
            origin = f"{folder}, frame {len(reading.frames) + 1}"
            frame = Frame(*structure, None if energy is None else float(energy), forces, virial, origin=origin)
            reading.frames.append(check_frame(frame))
    reading.levels[str(folder)] = {}
    return reading.note_unchecked(folder)


def _types(folder: Path, data: dict[str, Any], options: ReadOptions) -> list[str]:
    """Returns each atom's name in type_map.raw, or its type's number where the names do not settle the elements."""
    names, named = data["atom_names"], named_types(options, 0, str(folder))
    mapped = (folder / "type_map.raw").is_file() and not names[0].startswith("Type_")
    if not mapped or (any(map(str.isdecimal, named)) and not all(name in chemical_symbols for name in names)):
        return list(map(str, data["atom_types"]))
    return [names[index] for index in data["atom_types"]]


def _systems(folder: Path, arrays: list[Path]) -> list[dict[str, Any]]:
    try:
        import dpdata
    except ImportError:
        raise InputError(
            f"{folder}: reading DeePMD data needs dpdata. Install it with: pip install 'aiida-gnep[dpdata]'"
        ) from None
    names = {path.stem for path in arrays or folder.glob("*.raw")}
    labelled = "energy" in names
    if names & {"force", "virial"} and not labelled:
        raise InputError(f"{folder}: it has forces or virials but no energies. Add them, or remove the other labels.")
    try:
        with warnings.catch_warnings(action="ignore"):
            _check_sets(arrays)
            if "real_atom_types" in names:
                reader = dpdata.format.Format.get_formats()["deepmd/npy/mixed"]()
                systems = (reader.from_labeled_system_mix if labelled else reader.from_system_mix)(str(folder))
                return list(systems)
            kind = dpdata.LabeledSystem if labelled else dpdata.System
            return [kind(str(folder), fmt="deepmd/npy" if arrays else "deepmd/raw").data]
    except Exception as error:  # dpdata fails in every way, assertions included.
        detail = str(error)[:200] or type(error).__name__
        raise InputError(f"{folder}: it cannot be read as DeePMD data ({detail}). Check that it is complete.") from None


def _check_end(path: Path) -> None:
    with open_text(path) as stream:
        end = "".join(deque(stream, 3))
    if end[-1:].strip():
        try:
            check_last_number(end.split()[-50:], str(path))
        except InputError:
            raise
        except ValueError:
            pass  # A word that is no number is refused when the file is read.


def _check_sets(arrays: list[Path]) -> None:
    """Refuses sets with a gap. dpdata joins each kind of array by itself, which would shift labels to other frames."""
    lengths: dict[Path, dict[str, int]] = {}
    for path in arrays:
        with path.open("rb") as file:
            if file.read(6) != np.lib.format.MAGIC_PREFIX:
                raise ValueError(f"{path.name} is no NumPy array, and a pickle is never opened")
        lengths.setdefault(path.parent, {})[path.name] = len(np.load(path, mmap_mode="r", allow_pickle=False))
    for name, found in lengths.items():
        if len(set(found.values())) > 1 or found.keys() != {path.name for path in arrays}:
            raise ValueError(f"{name.name} lacks an array of another set, or its arrays differ in length")
