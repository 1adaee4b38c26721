"""Files that ASE reads for us. The formats are listed here, so none that could hold a pickle is ever opened."""

import json
import re
import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import ase.db
import ase.io
import numpy as np
from ase import Atoms

from pygnep.errors import InputError
from pygnep.formats.atom_types import symbol_in, symbol_of_species
from pygnep.formats.checks import check_frame
from pygnep.formats.labels import Entries, LabelFinder
from pygnep.formats.moments import starting_moments
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.formats.text import is_compressed, leading_letters, open_bytes, read_text
from pygnep.frames import Frame

_BINARY_FORMATS = ("traj", "db")
_LABELLED_FORMATS = (*_BINARY_FORMATS, "json")


def read_with_ase(path: Path, file_format: str, options: ReadOptions) -> Reading:
    reading = Reading()
    finder = LabelFinder(options, reading)
    for index, (atoms, extras) in enumerate(_structures(path, file_format), start=1):
        frame = check_frame(Frame.from_atoms(atoms, f"{path}, frame {index}"))
        _refuse_partial_occupancy(atoms, frame.origin)
        results = atoms.calc.results if atoms.calc else {}
        columns = [item for item in (*atoms.arrays.items(), *results.items()) if np.shape(item[1])[:1] == (len(atoms),)]
        moments = starting_moments(columns, frame.origin, reading)
        # For an input that states no moments ASE gives zeros, and Quantum ESPRESSO's are fractions of the valence.
        if file_format in _LABELLED_FORMATS or (file_format != "espresso-in" and moments is not None and moments.any()):
            frame = replace(frame, moments=moments)
        if file_format in _LABELLED_FORMATS:
            frame = check_frame(_labelled(frame, atoms, extras, finder))
        reading.frames.append(frame)
    if file_format in _LABELLED_FORMATS:
        finder.require_named_keys(path)
    return reading


def _structures(path: Path, file_format: str) -> Iterator[tuple[Atoms, dict[str, Any]]]:
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        plain = Path(scratch, "structures")
        if file_format not in _BINARY_FORMATS:
            plain.write_text(_for_ase(read_text(path), file_format, path), encoding="ascii", errors="replace")
        elif is_compressed(path):
            with open_bytes(path) as source, plain.open("wb") as target:
                shutil.copyfileobj(source, target)
        else:
            plain = path
        try:
            if file_format in ("db", "json"):
                yield from _rows(plain, file_format)
            else:
                for atoms in ase.io.iread(plain, ":", file_format, parallel=False, do_not_split_by_at_sign=True):
                    yield atoms, {}
        except Exception as error:  # ASE's readers fail in every way, assertions included.
            detail = str(error).replace(str(plain), path.name)[:200] or type(error).__name__
            raise InputError(
                f"{path}: ASE cannot read it in the format '{file_format}' ({detail}). Check that it is complete."
            ) from None


def _for_ase(text: str, file_format: str, path: Path) -> str:
    """Returns the text, without what ASE would misread in silence."""
    if file_format == "proteindatabank" and (unit := re.search(r"^TITLE.*\b(\w+\{(?!angstrom)\S*\})", text, re.M)):
        raise InputError(f"{path}: i-PI wrote it with {unit[1]}. Have it write angstrom, or use its format xyz.")
    if file_format == "espresso-in":
        species = re.findall(r"^[ \t]*([A-Za-z]\S*)[ \t]+(\d+\.?\d*)\S*[ \t]+([^\s=]*[A-Za-z]{2}\S*)", text, re.M)
        for label, mass, potential in species:
            symbol = symbol_of_species(label, potential, float(mass))
            if symbol and symbol != symbol_in(leading_letters(label)):
                text = re.sub(rf"^([ \t]*){re.escape(label)}(?=[ \t]+[^\s=])", rf"\1{symbol}_{label}", text, flags=re.M)
    return text.rstrip() + "\n"


def _rows(path: Path, file_format: str) -> Iterator[tuple[Atoms, dict[str, Any]]]:
    # ASE would add its tables to any other SQLite file.
    if file_format == "db":
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as connection:
            connection.execute("SELECT 1 FROM systems LIMIT 1")
    elif "ids" not in json.loads(path.read_text()):
        raise ValueError("it is no ASE database")
    for row in ase.db.connect(path.absolute(), type=file_format, use_lock_file=False, serial=True).select():
        yield row.toatoms(), {**row.key_value_pairs, **row.data}


def _labelled(frame: Frame, atoms: Atoms, extras: dict[str, Any], finder: LabelFinder) -> Frame:
    # Stored results are what the calculator gave; Atoms.get_forces would zero them on fixed atoms.
    results = dict(atoms.calc.results) if atoms.calc else {}
    scalars = atoms.info | extras
    info = {
        key: str(value)
        for key, value in scalars.items()
        if isinstance(value, str | int | float | np.number) and not finder.is_label(key)
    }
    weight = next((key for key in info if key.lower() == "weight"), None)
    frame = replace(frame, weight=finder.weight(info.pop(weight), frame.origin) if weight else 1.0, info=info)
    entries: Entries = [*results.items(), *scalars.items(), *atoms.arrays.items()]
    return finder.labelled(frame, entries)


def _refuse_partial_occupancy(atoms: Atoms, origin: str) -> None:
    for site in atoms.info.get("occupancy", {}).values():
        if len(site) > 1 or any(isinstance(share, float) and share < 0.99 for share in site.values()):
            raise InputError(f"{origin}: a site is partly occupied ({site}). Give an ordered supercell.")
