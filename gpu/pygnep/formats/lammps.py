"""LAMMPS data and dump files, through ASE. Where they lack elements or units, none is guessed in silence."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from pygnep.errors import InputError
from pygnep.formats.atom_types import named_types, numbers_of_types, symbol_in
from pygnep.formats.checks import check_frame
from pygnep.formats.codes.run import last, sections
from pygnep.formats.extxyz.atoms import atomic_number
from pygnep.formats.last_number import check_last_number
from pygnep.formats.reading import Reading, ReadOptions, UnusableError
from pygnep.formats.text import parse_float, read_text
from pygnep.formats.units import LAMMPS_UNITS, known_size
from pygnep.frames import Frame

DUMP_START = r"\A\s*ITEM: (?:TIMESTEP|UNITS|TIME)\b"
DATA_START = r"(?s)\A(?=.{0,4000}^[ \t]*\d+[ \t]+atoms\b).{0,4000}[ \t](?:xlo[ \t]+xhi|avec)\b"

# Length, energy and pressure, in angstrom and eV.
_UNITS = {
    name: (known_size(length, "length"), known_size(energy, "energy"), known_size(pressure, "stress"))
    for name, (energy, length, pressure) in LAMMPS_UNITS.items()
}
_MASS_TOLERANCE = 0.06
_STRESS_ORDER = [0, 3, 4, 3, 1, 5, 4, 5, 2]  # From xx yy zz xy xz yz.


def read_lammps_data(path: Path, options: ReadOptions) -> Reading:
    from ase.io.lammpsdata import read_lammps_data as read

    reading, text = Reading(), read_text(path)
    length = _units(last(r"\bunits *=? *(\w+)", text.partition("\n")[0]), options, path, reading)[0]
    with _through_ase(path):
        masses = _section(text, "Masses")
        count = int(last(r"^\s*(\d+)\s+atom types", text))
        labels = {row[0]: row[1] for row in _section(text, "Atom Type Labels")}
        rows = _section(text, "Atoms")
        atoms = read(_numbered(text, rows, labels), Z_of_type=dict.fromkeys(range(1, min(count, 10_000) + 1), 1))
        types = [str(number) for number in atoms.arrays["type"]]
        found = {kind: _symbol_of_type(kind, masses, labels) for kind in set(types)}
        if not text[-1].isspace() and text.split()[-len(rows[-1]) :] == rows[-1] and "." in rows[-1][-1]:
            check_last_number([word for row in rows for word in row[-3:]], str(path))
    named = named_types(options, 1, str(path))
    found |= {kind: named[label] for kind, label in labels.items() if label in named}
    numbers = _numbers(types, found, options, str(path), reading)
    frame = Frame(numbers, atoms.positions * length, atoms.cell.array * length, np.ones(3, bool), origin=str(path))
    reading.frames.append(check_frame(frame))
    return reading


def _numbered(text: str, rows: list[list[str]], labels: dict[str, str]) -> io.StringIO:
    """Returns the header and the atoms, with numbers for the labels of types, which ASE reads in no section."""
    title, _, rest = text.partition("\n")
    header = re.split(r"^[ \t]*[A-Z]", rest, maxsplit=1, flags=re.MULTILINE)[0]
    heading = re.findall(r"^[ \t]*Atoms[ \t]*(?:#.*)?$", rest, re.MULTILINE)[0]
    number_of = {label: kind for kind, label in labels.items()}
    atoms = "".join(" ".join(number_of.get(word, word) for word in row) + "\n" for row in rows)
    return io.StringIO(f"{title}\n{header}\n{heading}\n\n{atoms}")


def read_lammps_dump(path: Path, options: ReadOptions) -> Reading:
    reading = Reading()
    parts = sections(path, "ITEM: TIMESTEP", iter)
    stated, index = "", 0
    for text in parts:
        stated = last(r"ITEM: UNITS\s+(\w+)", text, stated)
        if "ITEM: TIMESTEP" not in text:
            continue
        index += 1
        origin = f"{path}, frame {index}"
        heading, _, body = text.partition("ITEM: ATOMS")[2].partition("\n")
        rows = [line.split() for line in body.partition("ITEM:")[0].split("\n") if line.strip()]
        if not rows or str(len(rows)) != last(r"NUMBER OF ATOMS\s+(\d+)", text) or _is_cut(text, heading, rows):
            reading.rejected.append(UnusableError(f"{origin}: it is truncated."))
            continue
        if any(len(row) != len(heading.split()) for row in rows):
            raise InputError(f"{origin}: an atom's line does not have the columns of 'ITEM: ATOMS'. Fix the frame.")
        columns = dict(zip(heading.split(), zip(*rows, strict=True), strict=True))
        frame = _dumped_frame(text, columns, origin, options, _units(stated, options, path, reading), reading)
        if stated or options.lammps_units:
            frame = _labelled(frame, columns, options, _UNITS[stated or options.lammps_units or ""], reading)
        elif "fx" in columns or options.energy_key or options.stress_key:
            reading.notice(
                "lammps_labels",
                f"{path}: its forces and other labels were not read, since it does not state their units. "
                "Name them, like 'pygnep convert --lammps-units metal'.",
            )
        reading.frames.append(check_frame(frame))
    if any(frame.forces is not None or frame.energy is not None for frame in reading.frames):
        reading.levels[str(path)] = {"engine": "lammps"}
    return reading


def _is_cut(text: str, heading: str, rows: list[list[str]]) -> bool:
    """Says whether a frame's last line lacks columns, or ends the file within a number."""
    names = heading.split()
    if len(rows[-1]) < len(names):
        return True
    if text.endswith("\n") or names[-1] in ("element", "typelabel", "type", "id"):
        return False
    width = 3 if re.fullmatch("[fv]?zs?u?", names[-1]) and len(names) > 3 else 1
    try:
        check_last_number([word for row in rows for word in row[-width:]], "", forces=names[-3:] == ["fx", "fy", "fz"])
    except ValueError:
        return True
    return False


def _order(columns: dict[str, tuple[str, ...]]) -> np.ndarray:
    """Returns the order of the atoms by their IDs, as ASE gives them."""
    return np.argsort(np.array(columns.get("id", range(len(next(iter(columns.values()))))), int))


def _dumped_frame(
    text: str,
    columns: dict[str, tuple[str, ...]],
    origin: str,
    options: ReadOptions,
    units: tuple[float, float, float],
    reading: Reading,
) -> Frame:
    from ase.io.lammpsrun import read_lammps_dump_text

    with _through_ase(origin):
        # ASE gets the geometry alone: it would take types for atomic numbers, and invent an energy of 0.
        kept = {name: values for name, values in columns.items() if re.fullmatch("id|[xyz]s?u?", name)}
        lines = (" ".join([*row, "H\n"]) for row in zip(*kept.values(), strict=True))
        geometry = f"{text.partition('ITEM: ATOMS')[0]}ITEM: ATOMS {' '.join(kept)} element\n{''.join(lines)}"
        atoms = read_lammps_dump_text(io.StringIO(geometry))
        types = next((columns[name] for name in ("type", "typelabel", "element", "mass") if name in columns), None)
        if types is None:
            raise InputError(f"{origin}: no column tells its elements. Dump the column element, type or mass too.")
        names = dict(zip(types, columns.get("element", ()), strict=False))
        masses = dict(zip(types, map(parse_float, columns.get("mass", ())), strict=False))
        # Without 'dump_modify element', LAMMPS calls every atom C.
        if set(names.values()) <= {"C"} and (masses or len(names) != 1 or "typelabel" in columns):
            names = dict(zip(types, columns.get("typelabel", types), strict=True))
        found = {kind: _symbol_of_label(names[kind], masses.get(kind)) for kind in set(types)}
        named = named_types(options, 1, origin)
        found |= {kind: named[name] for kind, name in names.items() if name in named and not name.isdecimal()}
        order = _order(columns)
    numbers = _numbers([types[index] for index in order], found, options, origin, reading)
    periodic = re.search(r"BOX BOUNDS.* ([pfsm]{2}) ([pfsm]{2}) ([pfsm]{2})", text)
    pbc = np.array([word == "pp" for word in periodic.groups()]) if periodic else np.ones(3, bool)
    info = {"timestep": str(atoms.info["timestep"])}
    return Frame(numbers, atoms.positions * units[0], atoms.cell.array * units[0], pbc, info=info, origin=origin)


def _labelled(
    frame: Frame,
    columns: dict[str, tuple[str, ...]],
    options: ReadOptions,
    units: tuple[float, float, float],
    reading: Reading,
) -> Frame:
    def values(names: list[str]) -> np.ndarray:
        if missing := [name for name in names if name not in columns]:
            raise InputError(f"{frame.origin}: it has no column '{missing[0]}'. Its columns are {' '.join(columns)}.")
        with _through_ase(frame.origin):
            return np.array([columns[name] for name in names], float).T[_order(columns)]

    length, energy, pressure = units
    if "fx" in columns:
        frame = replace(frame, forces=values(["fx", "fy", "fz"]) * energy / length)
    if options.energy_key:
        frame = replace(frame, energy=float(values([options.energy_key]).sum() * energy))
    if key := options.stress_key or options.virial_key:
        # 'compute stress/atom' gives a stress, positive under tension, times a volume.
        total = values([f"{key}[{index}]" for index in range(1, 7)]).sum(axis=0)
        frame = replace(frame, virial=-total[_STRESS_ORDER].reshape(3, 3) * pressure * length**3)
        reading.notice("lammps_stress", f"{frame.origin}: {key} is right only from 'compute stress/atom NULL virial'.")
    if frame.forces is not None or frame.energy is not None:
        reading.notice(
            "lammps_labels",
            f"{frame.origin}: the labels are those of the potential that LAMMPS ran, with any forces of its fixes. "
            "Their convergence and level of theory cannot be checked.",
        )
    return frame


def _units(stated: str, options: ReadOptions, path: Path, reading: Reading) -> tuple[float, float, float]:
    name = stated or options.lammps_units
    if options.lammps_units not in (None, name):
        raise InputError(f"{path}: it states 'units {stated}', not {options.lammps_units}. Leave out --lammps-units.")
    if not name:
        reading.notice(
            "lammps_units",
            f"{path}: it states no units. Lengths were read as angstrom, as in 'units metal' and 'units real'.",
        )
    elif name not in _UNITS:
        raise InputError(f"{path}: 'units {name}' is not supported. Write it in one of {', '.join(_UNITS)}.")
    return _UNITS[name or "metal"]


def _numbers(
    types: list[str], found: dict[str, str | None], options: ReadOptions, place: str, reading: Reading
) -> np.ndarray:
    """Returns the atomic numbers that the option names, or else the file.

    A plain list that contradicts the file is probably in another order.
    """
    given = named_types(options, 1, place)
    if all(kind.isdecimal() for kind in types) and any(map(str.isdecimal, given)):
        wrong = [kind for kind, symbol in sorted(found.items()) if symbol and given.get(kind, symbol) != symbol]
        if wrong and "=" not in (options.elements or ""):
            by_type = ",".join(f"{kind}={symbol}" for kind, symbol in given.items())
            raise InputError(
                f"{place}: by its mass or name, atom type {wrong[0]} is {found[wrong[0]]}, but --elements makes it "
                f"{given[wrong[0]]}. Correct the list, or insist with --elements {by_type}."
            )
        return numbers_of_types(types, options, 1, place)
    numbers = numbers_of_types((found.get(kind) or kind for kind in types), options, 1, place)
    named = {kind: symbol for kind, symbol in sorted(found.items()) if symbol and symbol != kind}
    if named:
        listed = ", ".join(f"{kind} is {symbol}" for kind, symbol in named.items())
        reading.notice("lammps_elements", f"{place}: by the masses or names of its atom types, {listed}.")
    return numbers


def _section(text: str, name: str) -> list[list[str]]:
    match = re.search(rf"^[ \t]*{name}[ \t]*(?:#.*)?\n\s*((?:.*\S.*\n?)+)", text, re.MULTILINE)
    return [line.replace("#", " # ").split() for line in match[1].splitlines()] if match else []


def _symbol_of_type(kind: str, masses: list[list[str]], labels: dict[str, str]) -> str | None:
    """Finds a type's element from its label and its line under Masses, whose comment may name the element too."""
    for first, mass, *comment in masses:
        if first in (kind, labels.get(kind)):
            return _symbol_of_label(
                labels.get(kind) or "".join(comment[1:] if len(comment) == 2 else []), parse_float(mass)
            )
    return _symbol_of_label(labels.get(kind, ""), None)


def _symbol_of_label(label: str, mass: float | None) -> str | None:
    """Returns a label's element.

    A mass that is another element's overrules the label, unless it may be an isotope's, such as deuterium's.
    """
    symbol = symbol_in(label)
    if mass is None:
        return symbol if symbol and label.startswith(symbol) else None
    if symbol and abs(mass - (usual := atomic_masses[atomic_number(symbol)])) < max(2.1, 0.03 * usual):
        return symbol
    return _symbol_of_mass(mass) or (label if label == symbol else None)


def _symbol_of_mass(mass: float) -> str | None:
    """Returns the one element that fits a mass, or None.

    A mass of exactly 1 is a placeholder more often than hydrogen.
    """
    close = np.flatnonzero(np.abs(atomic_masses[1:95] - mass) < _MASS_TOLERANCE) + 1
    return chemical_symbols[close[0]] if len(close) == 1 and mass != 1 else None


@contextmanager
def _through_ase(place: object) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # ASE's readers fail in every way, assertions included.
        detail = str(error)[:200] or type(error).__name__
        raise InputError(
            f"{place}: it cannot be read as LAMMPS writes it ({detail}). Check that it is complete, and that a data "
            "file names its style, like 'Atoms # charge'."
        ) from None
