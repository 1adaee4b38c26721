"""Finds this machine's CP2K, and checks that its data files have a basis set and a pseudopotential for each element."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from ase.data import atomic_numbers, chemical_symbols

from aiida_gnep.calculations.codes import local_dft_code
from aiida_gnep.labelling.cp2k.elements import POTENTIAL_FILE, potential_file
from aiida_gnep.labelling.cp2k.settings import Cp2kSettings
from pygnep.errors import InputError

_BASIS_FILE, _LANTHANIDE_BASIS_FILE = "BASIS_MOLOPT", "BASIS_MOLOPT_UCL"
_LANTHANIDES = frozenset(chemical_symbols[57:72])
# In every CP2K, the files above have these two for each element up to Rn, and for no other.
_STOCK_NAMES = ("DZVP-MOLOPT-SR-GTH", "GTH-PBE")
_HEADING = re.compile(r"^[ \t]*([A-Za-z]{1,2})[ \t]+([^#\n]*[A-Za-z][^#\n]*)", re.MULTILINE)
_DATA_VARIABLE = re.compile(r"CP2K_DATA_DIR=[\"']?([^\s\"';]+)")


def local_cp2k_code() -> orm.InstalledCode:
    """Returns the code for the CP2K on this machine's PATH."""
    return local_dft_code("cp2k")


def basis_files(elements: Collection[str]) -> str | list[str]:
    return _BASIS_FILE if _LANTHANIDES.isdisjoint(elements) else [_BASIS_FILE, _LANTHANIDE_BASIS_FILE]


def check_data(settings: Cp2kSettings, code: orm.AbstractCode, elements: Sequence[str]) -> None:
    """Reads the files of a CP2K on this machine. Of any other, only what every CP2K lacks can be refused."""
    folder = data_folder(code)
    needs = (
        ("basis set", "BASIS_SET", "BASIS_SET_FILE_NAME", basis_files(elements), "*BASIS*"),
        (
            "pseudopotential",
            "POTENTIAL",
            "POTENTIAL_FILE_NAME",
            potential_file(settings.pseudopotential),
            "*POTENTIAL*",
        ),
    )
    for noun, keyword, file_keyword, stock, pattern in needs:
        files = _listed(settings.raw(file_keyword) or stock)
        known = _names_in([folder / name for name in files]) if folder else None
        for element in elements:
            name = _orbital_name(settings.kind(element, keyword))
            if name is None or settings.kind(element, file_keyword):
                continue
            if known is None:
                if not (files == _listed(stock) and name in _STOCK_NAMES and atomic_numbers[element] > 86):
                    continue
            elif name in known[element]:
                continue
            fix = f"Choose another with kinds: {{{element}: {{{keyword.lower()}: NAME}}}}"
            if known and known[element]:
                fix += f", from {', '.join(sorted(known[element])[:12])}"
            others = sorted(folder.glob(pattern)) if folder else []
            holder = next((path.name for path in others if name in (_names_in([path]) or {}).get(element, ())), "FILE")
            raise InputError(
                f"Labelling settings: CP2K's {' or '.join(files)} has no {noun} {name} for {element}. {fix}. Or name "
                f"a file that has it, with parameters: {{force_eval: {{dft: {{{file_keyword.lower()}: {holder}}}}}}}."
            )


def data_folder(code: orm.AbstractCode) -> Path | None:
    """Returns where a package, conda or a build from source keeps the data of a CP2K on this machine."""
    computer = code.computer
    if not isinstance(code, orm.InstalledCode) or computer is None or computer.transport_type != "core.local":
        return None
    script = f"{computer.get_prepend_text()}\n{code.prepend_text}"
    named = _DATA_VARIABLE.findall(script)[-1:] or list(filter(None, [os.environ.get("CP2K_DATA_DIR")]))
    above = Path(str(code.filepath_executable)).resolve().parents[1:3]
    beside = [top / place for top in above for place in ("share/cp2k/data", "share/cp2k", "data")]
    return next((folder for folder in map(Path, named or beside) if (folder / POTENTIAL_FILE).is_file()), None)


def _names_in(paths: Sequence[Path]) -> dict[str, set[str]] | None:
    """Returns the names in CP2K's data files by element, or None if one is missing, as a job may provide it."""
    names = defaultdict(set)
    for path in paths:
        try:
            text = path.read_text(errors="replace")
        except OSError:
            return None
        for element, aliases in _HEADING.findall(text):
            names[element.capitalize()].update(aliases.upper().split())
    return names


def _orbital_name(value: Any) -> str | None:
    """Returns the name to look up in the data files, or None for a section or a potential in its own file."""
    for entry in value if isinstance(value, list) else [value]:
        *kind, name = (entry.upper().split() if isinstance(entry, str) else None) or ["NONE"]
        if kind in ([], ["ORB"], ["GTH"]) and name != "NONE":
            return name
    return None


def _listed(value: Any) -> list[str]:
    return [str(item) for item in value] if isinstance(value, list) else [str(value)]
