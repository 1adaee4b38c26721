"""Extended XYZ: read as people write it, written so that GPUMD's trainers and ASE both read it."""

import gzip
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.checks import MAX_ATOMS, check_frame
from pygnep.formats.extxyz import header
from pygnep.formats.extxyz.atoms import Lines, read_atoms
from pygnep.formats.extxyz.dialects import from_lammps, is_from_lammps, with_stated_units
from pygnep.formats.extxyz.layout import OWN_KEYS, Layout, Layouts, signature
from pygnep.formats.labels import Entries, LabelFinder, is_label_key, outlives_reading
from pygnep.formats.last_number import CutNumberError
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.formats.text import UNREADABLE, atomic_path, open_text, quoted, unreadable_notice
from pygnep.frames import Frame

_MOST_LAYOUTS = 1000
_FRAMES_PER_GROUP = 100
_COUNT = re.compile(r"\s*\+?([0-9]{1,30})(?:\.0*)?\s*(?:#.*\s*)?")
# GPUMD compares virial and stress to 1e-3 eV in single precision, which a larger virial could fail by rounding.
_MAX_VIRIAL_BESIDE_STRESS = 500.0


def read_extxyz(path: str | Path) -> list[Frame]:
    """Returns every frame, checked. A file without frames is refused."""
    return load_extxyz(path, ReadOptions()).logged_frames()


def load_extxyz(path: str | Path, options: ReadOptions) -> Reading:
    with open_text(path) as stream:
        return _load(stream, str(path), options)


def _load(stream: TextIO, source: str, options: ReadOptions) -> Reading:
    reading = Reading()
    finder = LabelFinder(options, reading)
    frames = iter_extxyz(stream, source, finder)
    try:
        while _add_checked(itertools.islice(frames, _FRAMES_PER_GROUP), reading):
            pass
    except CutNumberError as error:
        reading.rejected.append(error)
    reading.require_frames(source)
    finder.require_named_keys(source)
    return reading


def _add_checked(frames: Iterable[Frame], reading: Reading) -> int:
    """Reads all the frames and then checks them, which is a fifth faster than taking turns. Returns their number."""
    group: list[Frame] = []
    try:
        group.extend(frames)
    finally:
        # Also when a later frame cannot be read, so that the first fault is the one that is named.
        reading.frames += map(check_frame, group)
    return len(group)


def iter_extxyz(stream: Iterator[str], source: str, finder: LabelFinder | None = None) -> Iterator[Frame]:
    """Yields frames without ``check_frame``, so that a run that exploded can still be looked at."""
    finder = finder or LabelFinder(ReadOptions(), Reading())
    lines = Lines(stream, source)
    layouts: Layouts = {}
    for index in itertools.count(1):
        if (frame := _next_frame(lines, index, finder, layouts)) is None:
            return
        yield frame


def _next_frame(lines: Lines, index: int, finder: LabelFinder, layouts: Layouts) -> Frame | None:
    if not (line := lines.next_filled()):
        return None
    place = f"{lines.source}, frame {index}"
    if not (match := _COUNT.fullmatch(line)):
        fix = "The frame before may have more atoms than it declares." if index > 1 else "Is this extended XYZ?"
        raise InputError(f"{place} (line {lines.number}): expected the number of atoms, not {quoted(line)}. {fix}")
    count = int(match[1])
    if not 0 < count <= MAX_ATOMS:
        raise InputError(
            f"{place} (line {lines.number}): it declares {count:,} atoms; a frame holds 1 to {MAX_ATOMS:,}."
        )
    return _read_frame(lines, count, place, finder, layouts)


def _header_line(lines: Lines, origin: str) -> str:
    """Returns the line after the count. An empty one is plain XYZ's comment, unless the real header follows it."""
    line = "".join(lines.take(1))
    if not line.endswith("\n"):
        raise InputError(f"{origin}: the file is truncated before the frame's atoms. Remove the last frame.")
    if line.isspace():
        following = lines.next_filled()
        if "=" in following:
            return following
        lines.put_back([following] if following else [])
    return line


def _read_frame(lines: Lines, count: int, place: str, finder: LabelFinder, layouts: Layouts) -> Frame:
    origin = f"{place} (line {lines.number})"
    line = _header_line(lines, origin)
    if UNREADABLE in line:
        finder.reading.notice("code_page", unreadable_notice(origin))
    entries, has_units = with_stated_units(header.split_header(line, origin), origin), True
    if is_from_lammps([key for key, _ in entries]):
        entries, has_units = from_lammps(entries, finder, origin)
    values = header.single_values(entries, origin)
    cell, pbc = header.cell_and_pbc(values, origin)
    kind = signature(entries)
    layout = layouts.get(kind) or Layout(entries, values, finder, origin)
    if len(layouts) < _MOST_LAYOUTS:
        layouts[kind] = layout

    numbers, arrays = read_atoms(lines, count, layout.columns, layout.vectors, place, layout.extras)
    positions, *forces = arrays[: len(layout.vectors)]
    moments = layout.moments(arrays[len(layout.vectors) :], origin, finder.reading)

    given = dict(entries)
    info = {key: given[key] for key in layout.info}
    weight = finder.weight(values["weight"], origin) if "weight" in values else 1.0
    frame = Frame(numbers, positions, cell, pbc, weight=weight, info=info, origin=origin, moments=moments)
    if not has_units:
        return replace(frame, origin=f"{origin}, a dump of LAMMPS whose labels need --lammps-units")
    labels: Entries = [*entries, *zip(layout.forces.values(), forces, strict=True)]
    return finder.labelled(frame, labels + [(name, None) for name in layout.unread])


def _numbers(values: np.ndarray) -> str:
    return " ".join(map(repr, np.asarray(values, dtype=float).ravel().tolist()))


def _format_frame(frame: Frame) -> str:
    keys = [f'Lattice="{_numbers(frame.cell)}"'] if frame.cell.any() else []
    arrays = {"pos:R:3": frame.positions, "forces:R:3": frame.forces, "initial_magmoms:R:1": frame.moments}
    columns = {name: values for name, values in arrays.items() if values is not None}
    keys.append(f"Properties=species:S:1:{':'.join(columns)}")
    if frame.energy is not None:
        keys.append(f"energy={float(frame.energy)!r}")
    if frame.virial is not None:
        volume = frame.volume
        if not volume or np.abs(frame.virial).max() <= _MAX_VIRIAL_BESIDE_STRESS:
            keys.append(f'virial="{_numbers(frame.virial)}"')
        if volume:
            # Fourteen digits survive the trip through the virial, so a second write gives the same text.
            stress = " ".join(f"{value:.14g}" for value in (0.0 - frame.virial.astype(float) / volume).ravel())
            keys.append(f'stress="{stress}"')
    if frame.weight != 1:
        keys.append(f"weight={float(frame.weight)!r}")
    keys.append(f'pbc="{" ".join("T" if periodic else "F" for periodic in frame.pbc)}"')
    for key, value in frame.info.items():
        if key.lower() not in OWN_KEYS and not is_label_key(key) and outlives_reading(key, str(value)):
            keys.append(f"{header.quote(key)}={header.quote(str(value))}")
    table = np.column_stack(list(columns.values()))
    row = " %r" * table.shape[1] + "\n"
    atoms = (row.join(frame.symbols) + row) % tuple(table.ravel().tolist())
    return f"{len(frame)}\n{' '.join(keys)}\n{atoms}"


def format_extxyz(frames: Iterable[Frame]) -> str:
    """Returns the frames as text, with every digit. ASE reads energy, forces and stress as calculator results."""
    return "".join(map(_format_frame, frames))


def write_extxyz(path: str | Path, frames: Iterable[Frame]) -> None:
    """Writes the whole file or nothing, and compresses it if the name ends in ``.gz``."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        chunks = (_format_frame(frame).encode(errors="replace") for frame in frames)
        if Path(path).suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as compressed:
                compressed.writelines(chunks)
        else:
            file.writelines(chunks)
