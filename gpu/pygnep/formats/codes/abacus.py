"""The log of ABACUS, ``OUT.*/running_*.log``, with the files that hold its later structures.

dpdata takes the structure from an input that may have changed since, and can pair a step with another's energy
after one that did not converge.
"""

import math
import re
from pathlib import Path

import numpy as np

from pygnep.formats.atom_types import symbol_of_species
from pygnep.formats.codes.abacus_structures import (
    LoggedRun,
    Step,
    dumped_steps,
    elements_of_labels,
    read_dump,
    read_stru,
)
from pygnep.formats.codes.run import NUMBER, VECTOR, Geometry, Output, last, rows, sections, table, vectors
from pygnep.formats.levels import OFF, Level, any_of, applied_field, net_charge
from pygnep.formats.reading import BOHR, PRESSURE_UNITS, Reading
from pygnep.formats.text import existing, leading_letters, parse_float, read_text

ABACUS_START = r"(?s)\A.{0,3000}(?:WELCOME TO ABACUS|ABACUS v\d).*(?i:READING GENERAL INFORMATION)"
_HEADER = " *(?i:READING GENERAL INFORMATION)"
_STRUCTURE = r"^ *(?:DIRECT|CARTESIAN) COORDINATES"
_CONVERGED = "charge density convergence is achieved|#SCF IS CONVERGED#"
_UNCONVERGED = "(?i:convergence has not been achieved)|SCF IS NOT CONVERGED"
_MD_HEADING = r"STEP OF MOLECULAR DYNAMICS *: *(\d+)"
_LABEL, _POTENTIAL = r"^ *atom label *= *(\S+)", r"pseudopotential file (?:is|=) *(\S+) *\n"
_NO = ("0", "false", "f", "no")


def read_abacus(path: Path) -> Reading:
    output = Output(path, "ABACUS")
    settings, runs = _settings(path, output.reading), _logged_runs(path)
    header, count, scale, geometry, cell = "", 1, np.nan, None, None
    species: dict[str, str] = {}
    dumped: list[Step | str | None] | None = None
    before_run, has_new_cell = 0, False
    for text in sections(path, f"{_HEADER}|{_STRUCTURE}|{_CONVERGED}|{_UNCONVERGED}"):
        with output.guarded():
            if re.match(_HEADER, text):
                header, geometry, cell, before_run = text, None, None, output.steps
                output.start_run(_level_of_settings(settings))
                count = _atoms(header)
            elif re.match(_STRUCTURE, text):
                geometry = None
                scale = BOHR * parse_float(last(rf"(?i)lattice constant \(Bohr\)\s*=\s*({NUMBER})", header))
                cell = _latest_cell(text, scale, cell)
                if output.steps == before_run:
                    species = _species(header + text)
                    output.level["charge"] = _charge(header + text, settings)
                geometry = _structure(text, count, cell, scale, species)
                output.add_to_level(_level(header + text))
            elif header:
                output.steps += 1
                current, geometry = geometry, None
                stated_cell, has_new_cell = cell if has_new_cell else None, "Lattice vectors:" in text
                if dumped is None:
                    dumped = _dumped(path, runs, count, species, output.reading)
                # Each run overwrites these files.
                if not current and output.runs == len(runs) and settings.get("out_stru") not in _NO:
                    name = f"STRU_ION{output.steps - before_run - 1}_D"
                    current = _saved_structure(path.with_name(name), species, count, stated_cell, output.reading)
                _add_step(output, text, count, current, dumped[output.steps - 1] if dumped else Step(None, None, None))
                cell = _latest_cell(text, scale, cell)
            if output.level.get("field", OFF) == OFF:
                output.level["field"] = _field(text)
        if re.search(r"Total +Time *:", text):
            output.mark_finished()
    return output.finish()


def _atoms(header: str) -> int:
    return int(last(r"(?i)TOTAL ATOM NUMBER\s*=\s*(\d+)", header, "1"))


def _forces(text: str, count: int) -> np.ndarray | None:
    return table(text, r"TOTAL-FORCE \(eV/Angstrom\).*", r" *[A-Za-z]\S* +", count)


def _logged_runs(path: Path) -> list[LoggedRun]:
    runs: list[LoggedRun] = []
    count = 1
    for text in sections(path, f"{_HEADER}|{_CONVERGED}|{_UNCONVERGED}"):
        if re.match(_HEADER, text):
            runs.append(LoggedRun())
            count = _atoms(text)
        elif runs:
            try:
                runs[-1].forces.append(_forces(text, count))
            except ValueError:
                runs[-1].forces.append(None)
        # The first heading comes before its step or, in older versions, after it.
        if runs and runs[-1].first_number is None and (match := re.search(_MD_HEADING, text)):
            runs[-1].first_number = int(match[1]) - max(len(runs[-1].forces) - 1, 0)
    return runs


def _dumped(
    log: Path, runs: list[LoggedRun], count: int, species: dict[str, str], reading: Reading
) -> list[Step | str | None]:
    """Returns the structure in ``MD_dump`` of each logged step, or nothing if there is no such file."""
    if not (log.name.startswith("running_md") and (path := existing(log.with_name("MD_dump")))):
        return []
    reading.files.add(path)
    dump = read_dump(path, count, species, reading)
    return dumped_steps(runs, dump) if dump else []


def _saved_structure(
    name: Path, species: dict[str, str], count: int, cell: np.ndarray | None, reading: Reading
) -> Geometry | None:
    """Reads the structure that a relaxation saves after a move.

    ``cell`` is the one that the log states for it, if any.
    """
    if not (path := existing(name)):
        return None
    reading.files.add(path)
    geometry = read_stru(path, species)
    if len(geometry.numbers) != count or (cell is not None and not np.allclose(geometry.cell, cell, 1e-4, 1e-4)):
        raise ValueError(f"{path.name} has other atoms or another cell than the log")
    return geometry


def _species(header: str) -> dict[str, str]:
    """Maps the letters of each label to the element of its pseudopotential."""
    labels, files = (re.findall(pattern, header, re.MULTILINE | re.IGNORECASE) for pattern in (_LABEL, _POTENTIAL))
    found = {leading_letters(label): symbol_of_species(label, file) for label, file in zip(labels, files, strict=False)}
    return {label: symbol for label, symbol in found.items() if symbol}


def _latest_cell(text: str, scale: float, before: np.ndarray | None) -> np.ndarray | None:
    lattice = table(text, r"Lattice vectors: \(Cartesian.*", " *", 3)
    return before if lattice is None else scale * lattice


def _structure(text: str, count: int, cell: np.ndarray | None, scale: float, species: dict[str, str]) -> Geometry:
    atoms = rows(text, f"{_STRUCTURE}.*", rf" *(?:tau[cd]_)?([A-Za-z]\S*) +{VECTOR}", count) or []
    if cell is None:
        raise ValueError("it prints no lattice vectors")
    positions = vectors(atoms) @ cell if text.lstrip().startswith("DIRECT") else vectors(atoms) * scale
    return Geometry(elements_of_labels([atom[0] for atom in atoms], species), positions, cell)


def _add_step(output: Output, text: str, count: int, geometry: Geometry | None, dumped: Step | str | None) -> None:
    if dumped is None:
        return
    if re.search(_UNCONVERGED, text.partition("\n")[0]):
        output.reject_unconverged("scf_nmax")
        return
    if not (energy := re.search(rf"(?:final etot is|#TOTAL ENERGY#) +({NUMBER}) +eV", text)):
        output.reject_truncated()
        return
    if isinstance(dumped, str):
        output.reject(dumped)
        return
    pressure = table(text, r"TOTAL-STRESS \((?:KBAR|kbar)\).*", " *", 3)
    step = Step(geometry, _forces(text, count), None if pressure is None else pressure * PRESSURE_UNITS["kbar"])
    step = step._replace(**{name: value for name, value in dumped._asdict().items() if value is not None})
    output.add(step.geometry, parse_float(energy[1]), step.forces, step.pressure)


def _charge(header: str, settings: dict[str, str]) -> str | float:
    valences, counts = (
        [parse_float(word) for word in re.findall(rf"(?i)^ *{name} *= *({NUMBER})", header, re.MULTILINE)]
        for name in ("valence electrons", "number of atoms? for this type")
    )
    added = parse_float(last(rf"nelec_delta: *= *({NUMBER})", header) or settings.get("nelec_delta", "0"))
    electrons = parse_float(settings.get("nelec", "0"))
    if not valences or len(valences) != len(counts):
        return f"nelec {electrons + added:g}" if electrons else net_charge(added)
    neutral = float(np.dot(valences, counts))
    # With nelec, the log does not count the electrons. Without the settings, only its bands show how many there are.
    bands = last(rf"(?i)^ *occupied (?:bands|electronic states) *= *({NUMBER})", header)
    is_counted = re.search("(?i)electron number of element|AUTOSET number of electrons", header)
    if not (settings or is_counted) and bands and parse_float(bands) not in (neutral, math.ceil(neutral / 2)):
        return "not zero"
    return net_charge((electrons or neutral) + added, valences, list(map(int, counts)))


def _field(text: str) -> str:
    amplitude = last(rf"(?i)Amplitu[dt]e of Efield \(Hartree\) *= *({NUMBER})", text, "0")
    return applied_field([parse_float(amplitude)], "Ha a.u.")


def _level(header: str) -> Level:
    functional = last(r"(?i)(?:exchange-correlation functional|functional Ex) *=(.*)", header)
    level: Level = {"functional": functional.upper()} if functional else {}
    if cutoff := last(rf"(?i)energy cutoff for wavefunc \(unit:Ry\) *= *({NUMBER})", header):
        level["ecutwfc"] = parse_float(cutoff)
    level["spin"] = {"2": "collinear", "4": "noncollinear"}.get(last(r"^ *(?i:nspin) *= *(\d)", header), OFF)
    labels = re.findall(_LABEL, header, re.MULTILINE | re.IGNORECASE)
    for kind, pattern in (("potential", _POTENTIAL), ("basis", r"orbital file: *(\S+)")):
        files = re.findall(pattern, header, re.IGNORECASE)
        level |= {f"{kind}_{label}": Path(file).name for label, file in zip(labels, files, strict=False)}
    return level


def _settings(log: Path, reading: Reading) -> dict[str, str]:
    """Reads the copy of all settings that ABACUS writes beside its log."""
    path = existing(log.with_name("INPUT.info")) or existing(log.with_name("INPUT"))
    if path is None:
        return {}
    reading.files.add(path)
    return dict(re.findall(r"^(\w+)[ \t]+([^#\n]*[^#\s])", read_text(path).lower(), re.MULTILINE))


def _level_of_settings(found: dict[str, str]) -> Level:
    if not found:
        return {}
    amplitude = parse_float(found.get("efield_amp", "0")) if found.get("efield_flag", "0") not in _NO else 0
    gate = OFF if found.get("gate_flag", "0") in _NO else "of a gate"
    level: Level = {
        "field": any_of(applied_field([amplitude], "Ha a.u."), gate),
        "solvent": OFF if found.get("imp_sol", "0") in _NO else "yes",
        "basis": found.get("basis_type", "pw"),
        "method": found.get("esolver_type", "ksdft"),
        "vdw": found.get("vdw_method", OFF),
        "spin_orbit": "yes" if found.get("lspinorb") in ("1", "true") else OFF,
        "hubbard": OFF if found.get("dft_plus_u", "0") in _NO else found.get("hubbard_u", "on"),
    }
    if found.get("dft_functional", "default") != "default":
        level["functional"] = found["dft_functional"].upper()
    return level
