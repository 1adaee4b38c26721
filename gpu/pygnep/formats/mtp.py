"""The ``.cfg`` files of MLIP, the program for moment tensor potentials. They are in eV and angstrom."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.atom_types import numbers_of_types
from pygnep.formats.checks import check_frame
from pygnep.formats.labels import numbers_of
from pygnep.formats.reading import SIX_COMPONENTS, Reading, ReadOptions, UnusableError
from pygnep.formats.text import open_text, quoted, without_invisibles
from pygnep.frames import Frame

CFG_START = r"\A(?:\s*#.*)*\s*BEGIN_CFG\b"
_KEYWORD = re.compile(r"(size|supercell|atomdata|energy|(?:plus|minus)?stress|feature)\b:?", re.IGNORECASE)
_VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")

_Fields = dict[str, list[str]]


def read_cfg(path: Path, options: ReadOptions) -> Reading:
    reading = Reading()
    block: list[str] | None = None
    origin = ""
    with open_text(path) as stream:
        for number, raw in enumerate(stream, 1):
            line = without_invisibles(raw).partition("#")[0].strip()
            if block is None and line and "BEGIN_CFG".startswith(line) and (line == "BEGIN_CFG" or raw[-1] != "\n"):
                block, origin = [], f"{path}, frame {len(reading.frames) + 1} (line {number})"
            elif line == "BEGIN_CFG" or (block is None and line):
                expected = "BEGIN_CFG" if block is None else "END_CFG"
                raise InputError(f"{path}, line {number}: expected {expected}, not {quoted(line)}. Fix the frame.")
            elif block is not None and line == "END_CFG":
                reading.frames.append(check_frame(_frame(block, origin, options, reading)))
                block = None
            elif block is not None and line:
                block.append(line)
    if block is not None:
        reading.rejected.append(UnusableError(f"{origin}: the file is truncated before this frame's END_CFG."))
    return reading.note_unchecked(path)


def _fields(block: list[str], origin: str) -> tuple[_Fields, dict[str, str]]:
    """Returns the words after each keyword, wherever the lines break, and the features."""
    fields: _Fields = {}
    features: dict[str, str] = {}
    words: list[str] | None = None
    for line in block:
        match = _KEYWORD.match(line)
        if match and match[1].lower() == "feature":
            name, *value = line[match.end() :].split() or [""]
            features[name], words = " ".join(value), None
        elif match and match[1].lower() not in fields:
            words = fields[match[1].lower()] = line[match.end() :].split()
        elif match or words is None:
            raise InputError(f"{origin}: {quoted(line)} is repeated or out of place. Fix the frame.")
        else:
            words += line.split()
    return fields, features


def _frame(block: list[str], origin: str, options: ReadOptions, reading: Reading) -> Frame:
    fields, features = _fields(block, origin)

    def numbers(key: str, *sizes: int) -> np.ndarray:
        return numbers_of(key.title(), " ".join(fields.get(key, [])), sizes, origin)

    lattice = numbers("supercell", 0, 3, 6, 9).reshape(-1, 3)
    cell = np.vstack([lattice, np.zeros((3 - len(lattice), 3))])
    words = fields.get("atomdata", [])
    width = next((len(line[len("atomdata:") :].split()) for line in block if line.lower().startswith("atomdata")), 0)
    names, count = [word.lower() for word in words[:width]], numbers("size", 1)[0]
    if "type" not in names or len(words) != width * (count + 1):
        raise InputError(f"{origin}: AtomData needs a column 'type', and all its columns for each of {count:g} atoms.")
    columns = {name: words[width + index :: width] for index, name in enumerate(names)}

    def vectors(prefix: str) -> np.ndarray | None:
        if not any(prefix + axis in columns for axis in "xyz"):
            return None
        texts = ((prefix + axis, " ".join(columns.get(prefix + axis, []))) for axis in "xyz")
        return np.transpose([numbers_of(name, text, (int(count),), origin) for name, text in texts])

    positions, fractions = vectors("cartes_"), vectors("direct_")
    if positions is None:
        if fractions is None or len(lattice) < 3:
            raise InputError(f"{origin}: AtomData has no positions. Give the columns cartes_x, cartes_y and cartes_z.")
        positions = fractions @ cell
    if unread := fields.keys() & {"stress", "minusstress"}:
        reading.notice(
            "cfg_stress",
            f"{origin}: '{unread.pop()}' was not read, since programs disagree on its sign. If it is the virial in eV, "
            "positive under compression, rename it PlusStress.",
        )
    frame = Frame(
        numbers_of_types(columns["type"], options, 0, origin),
        positions,
        cell,
        np.arange(3) < len(lattice),
        float(numbers("energy", 1)[0]) if "energy" in fields else None,
        vectors("f"),
        _virial(fields["plusstress"], origin) if "plusstress" in fields else None,
        info=features,
        origin=origin,
    )
    if "mtp" not in features.get("EFS_by", "").lower():
        return frame
    reading.notice(
        "cfg_model",
        f"{origin}: its labels are a potential's, not reference labels, and were not read. To train on them all the "
        "same, remove the lines 'Feature EFS_by'.",
    )
    return replace(frame, energy=None, forces=None, virial=None, origin=f"{origin}, whose model labels are not read")


def _virial(words: list[str], origin: str) -> np.ndarray:
    """Reads PlusStress, which is the virial in eV, in the order that its heading gives."""
    order = ["".join(sorted(word.lower())) for word in words[:6]]
    if sorted(order) != sorted(_VOIGT):
        raise InputError(f"{origin}: PlusStress must name its six components, like {' '.join(_VOIGT)}.")
    values = numbers_of("PlusStress", " ".join(words[6:]), (6,), origin)
    return values[[order.index(name) for name in _VOIGT]][SIX_COMPONENTS["voigt"]].reshape(3, 3)
