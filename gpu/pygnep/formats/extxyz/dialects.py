"""Headers of programs that write XYZ in units of their own, put into the keys that any extended XYZ may have."""

import re

from ase.geometry import cellpar_to_cell

from pygnep.errors import InputError
from pygnep.formats.labels import LabelFinder, is_label_key, numbers_of
from pygnep.formats.text import quoted
from pygnep.formats.units import LAMMPS_UNITS

Entries = list[tuple[str, str]]

_IPI_CELL = re.compile(r"#\s*CELL[({\[](\w+)[)}\]]:((?:\s+[-+.\d]\S*)*)")
_IPI_UNIT = re.compile(r"(\w+)\{([^}]*)\}")
_LAMMPS_STARTS = (["Timestep", "pbc", "Lattice"], ["Timestep", "Time", "pbc"])


def with_stated_units(entries: Entries, origin: str) -> Entries:
    """Turns i-PI's comment into a lattice and units. Any other comment that speaks of bohr is refused."""
    if [key for key, _ in entries] != ["comment"]:
        return entries
    comment = entries[0][1]
    if cell := _IPI_CELL.match(comment):
        return _from_ipi(cell[1], cell[2], dict(_IPI_UNIT.findall(comment, cell.end())), origin)
    if re.search(r"(?<![/\w])bohrs?\b", comment, re.IGNORECASE):
        raise InputError(
            f"{origin}: its comment, {quoted(comment)}, speaks of bohr. Replace it with the unit of the positions: "
            "length_unit=bohr or length_unit=angstrom."
        )
    return entries


def _from_ipi(form: str, cell: str, units: dict[str, str], origin: str) -> Entries:
    if other := units.keys() - {"cell", "positions", "x_centroid"}:
        raise InputError(f"{origin}: this file of i-PI holds {other.pop()}. Give the file of positions.")
    cell_unit, position_unit = units.get("cell"), units.get("positions") or units.get("x_centroid")
    if form != "abcABC" or not cell_unit or not position_unit:
        raise InputError(
            f"{origin}: this comment of i-PI does not settle the cell and the units. Write it like "
            "'# CELL(abcABC): 5.1 5.1 5.1 90 90 90 positions{angstrom} cell{angstrom}'."
        )
    try:
        lattice = cellpar_to_cell(numbers_of("CELL", cell, (6,), origin))
    except AssertionError:
        raise InputError(f"{origin}: no cell has the angles that CELL gives. Correct them.") from None
    return [
        ("Lattice", " ".join(map(repr, lattice.ravel().tolist()))),
        ("positions_unit", position_unit.replace("atomic_unit", "bohr")),
        ("cell_unit", cell_unit.replace("atomic_unit", "bohr")),
    ]


def is_from_lammps(keys: list[str]) -> bool:
    """Says whether ``dump extxyz`` wrote these keys.

    ASE may have saved them again, without having computed an energy of its own.
    """
    energies = {key.lower() for key in keys if is_label_key(key) and key.lower().endswith("energy")}
    if keys[:3] in _LAMMPS_STARTS:
        return energies <= {"energy"}
    return {"Timestep", "Potential_energy"} <= set(keys) and not energies


def from_lammps(entries: Entries, finder: LabelFinder, origin: str) -> tuple[Entries, bool]:
    """Returns the keys with their units, and whether those are known, without which no label may be read."""
    given, name = dict(entries), finder.options.lammps_units
    kept = [entry for entry in entries if entry[0] != "Potential_energy" and entry[0].lower() != "stress"]
    if not name:
        problem = (
            f"{origin}: LAMMPS wrote it in the units of its run, which it does not state, so its labels cannot be "
            "read. Name them, like 'pygnep convert --lammps-units metal'."
        )
        if finder.named:
            raise InputError(problem)
        finder.reading.notice("lammps_labels", problem)
        return kept, False
    energy, length, pressure = LAMMPS_UNITS[name]
    kept += [("energy_unit", energy), ("length_unit", length)]
    if "Potential_energy" in given:
        kept.append((finder.named.get("energy", "energy"), given["Potential_energy"]))
    for key, value in entries:
        if key.lower() == "stress":
            if numbers_of("Temperature", given.get("Temperature", "1"), (1,), origin)[0]:
                message = f"{origin}: LAMMPS's Stress includes the kinetic term, so it is no label and was not read."
                finder.reading.notice("lammps_stress", message)
            else:
                sign = -1 if finder.options.stress_positive == "tension" else 1
                stress = sign * numbers_of(key, value, (6, 9), origin)
                kept += [(key, " ".join(map(repr, stress.tolist()))), ("stress_unit", pressure)]
    return kept, True
