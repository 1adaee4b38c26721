"""The symmetry operations of a CIF: those that it lists, or those of the settings that its symbol could mean."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.cif.block import Block, measured
from pygnep.formats.text import quoted

LISTED = "the listed operations"
_TERM = r"([+-]?)(\d*\.?\d+(?:/\d+)?)?\*?([xyz])?"
_MONOCLINIC = range(3, 16)
_FIRST_CUBIC = 195
_WITH_DOUBLE_GLIDE = (39, 41, 64, 67, 68)
_SETTING_OF_SUFFIX = {"s": "1", "z": "2"}  # ICSD's marks for the two origins.


class Operations(NamedTuple):
    name: str
    rotations: np.ndarray
    shifts: np.ndarray
    time_signs: np.ndarray
    """The sign is -1 where an operation reverses magnetic moments."""


def _parse(name: str, texts: Sequence[str]) -> Operations:
    matrices, signs = np.zeros((len(texts), 3, 4)), np.ones(len(texts))
    for index, text in enumerate(texts):
        # Some files have an operation's number in its column.
        parts = re.sub(r"""^\d+\s+(?=['"])|[\s'"]""", "", text.lower()).split(",")
        if len(parts) not in (3, 4):
            raise ValueError(f"{quoted(text)} is no symmetry operation.")
        signs[index] = int(parts[3]) if len(parts) == 4 else 1
        for row, part in enumerate(parts[:3]):
            for term in re.findall(r"[+-]?[^+-]+", part):
                if not (match := re.fullmatch(_TERM, term)):
                    raise ValueError(f"{quoted(text)} is no symmetry operation.")
                matrices[index, row, "xyz1".index(match[3] or "1")] += measured(match[1] + (match[2] or "1"))
    if not np.allclose(np.abs(np.linalg.det(matrices[:, :, :3])), 1):
        raise ValueError("a symmetry operation changes the volume.")
    return Operations(name, matrices[:, :, :3], matrices[:, :, 3], signs)


def listed_operations(block: Block) -> Operations | None:
    if magnetic := block.column("_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_xyz"):
        first = _parse(LISTED, magnetic)
        second = _parse(LISTED, block.column("_space_group_symop_magn_centering_xyz") or ["x,y,z"])
        rotations = (second.rotations[:, None] @ first.rotations).reshape(-1, 3, 3)
        shifts = (first.shifts @ second.rotations.transpose(0, 2, 1) + second.shifts[:, None]).reshape(-1, 3)
        return Operations(LISTED, rotations, shifts, np.outer(second.time_signs, first.time_signs).ravel())
    if texts := block.column("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"):
        return _parse(LISTED, texts)
    if any("ssg" in tag for tag in block.tags):
        raise InputError(f"{block.origin}: the structure is modulated. Give a commensurate supercell.")
    return None


def named_operations(block: Block, cell: np.ndarray) -> list[Operations]:
    """Returns the operations of each setting that fits the space group's name and the cell.

    The usual setting comes first, and no name means P1.
    """
    hall = block.text("_space_group_name_hall", "_symmetry_space_group_name_hall")
    symbol = block.text("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_ref")
    number = block.number("_space_group_it_number") or block.number("_symmetry_int_tables_number")
    if not hall and _squeezed(symbol) in ("", "p1") and number in (None, 1):
        return [_parse("P1", ["x,y,z"])]
    from pymatgen.symmetry.groups import SpaceGroup

    table = [entry for entry in SpaceGroup.SYMM_OPS if number in (None, entry["number"])]
    found = [entry for entry in table if entry["hall"].lower().split() == hall.lower().replace("_", " ").split()]
    table = [entry for entry in table if "(" not in entry["universal_h_m"]]
    code = block.text("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    found = found or _with_symbol(table, symbol, code) or (table if number else [])
    settings = [_parse(entry["universal_h_m"], entry["symops"]) for entry in found]
    return [setting for setting in settings if _keeps_lengths(setting.rotations, cell @ cell.T)]


def _keeps_lengths(rotations: np.ndarray, metric: np.ndarray) -> bool:
    return bool(np.abs(rotations.transpose(0, 2, 1) @ metric @ rotations - metric).max() < 5e-3 * metric.max())


def _squeezed(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol.lower())


def _with_symbol(table: list[dict[str, Any]], symbol: str, code: str) -> list[dict[str, Any]]:
    # The full symbol 'P 21/n 21/m 21/a' names the axes as well as the planes.
    lattice, *axes = symbol.partition(":")[0].split() or [""]
    planes = [axis.rpartition("/")[2] for axis in axes]
    suffix = symbol[len(symbol.partition(":")[0]) :]
    for spelling in ([symbol], [lattice, *planes, suffix], [lattice, *axes[:1], *planes[1:], suffix]):
        match = re.fullmatch(r"(.+?)(?::(.*)|([shrz])r?|originchoice([12]))?", _squeezed("".join(spelling)))
        if not match:
            break
        setting = match[2] or match[3] or match[4] or code.lower()
        setting = _SETTING_OF_SUFFIX.get(setting, setting)
        if found := [entry for entry in table if _names(entry, match[1])]:
            return [entry for entry in found if entry["universal_h_m"].lower().endswith(f":{setting}")] or found
    return []


def _names(entry: dict[str, Any], name: str) -> bool:
    own = _squeezed(entry["hermann_mauguin"])
    if entry["number"] in _MONOCLINIC:
        return name in (own, re.sub(r"^(.)(?:1(.+)1|11(.+)|(.+)11)$", r"\1\2\3\4", own))
    if entry["number"] in _WITH_DOUBLE_GLIDE:
        # Older symbols have a, b or c where newer ones have e.
        old, new = (bool(re.fullmatch(one.replace("e", "[abce]"), other)) for one, other in ((own, name), (name, own)))
        return old or new
    return name == own or (entry["number"] >= _FIRST_CUBIC and name == re.sub("(?<=[a-z])-3", "3", own))
