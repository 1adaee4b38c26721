"""CASTEP's ``.castep`` file. ASE reads only the last run in it, and leaves dispersion out of the energy."""

import re
from pathlib import Path

import numpy as np

from pygnep.formats.codes.run import NUMBER, VECTOR, Geometry, Output, elements, last, rows, sections, table, vectors
from pygnep.formats.levels import OFF, Level, applied_field, net_charge
from pygnep.formats.reading import Reading
from pygnep.formats.text import parse_float
from pygnep.formats.units import known_size

CASTEP_START = r"^ *\|.*(?:Welcome to|Materials Studio).*CASTEP"
_SCF_END = re.compile(r"^ *(?:Final|Current total) energy\b.*=", re.MULTILINE)
_FIELD = re.compile(rf"External (?:electric field|E-?field)([^\d\n]*?)\s+(?:-{{5,}}\s+)?{VECTOR}", re.IGNORECASE)
_UNCONVERGED = re.compile(r"not reached the ground ?state|minimi[sz]ation did not converge|Current total energy", re.I)


def read_castep(path: Path) -> Reading:
    output = Output(path, "CASTEP")
    cell = numbers = fractions = None
    count = 0
    for text in sections(path, rf"{CASTEP_START}|^ *Unit Cell *$|Fractional coordinates of atoms"):
        count = int(last(r"Total number of ions in cell\s*=\s*(\d+)", text, str(count)))
        has_scf = bool(_SCF_END.search(text))
        output.steps += has_scf
        with output.guarded():
            if re.match(CASTEP_START, text):
                cell = fractions = None
                output.start_run(_level(text))
            elif text.lstrip().startswith("Unit Cell"):
                cell = None
                lattice = table(text, "Real Lattice.*", " *", 3)
                if lattice is not None:
                    cell = lattice * known_size(last(r"Real Lattice *\((.*?)\)", text), "length")
            elif "Fractional coordinates of atoms" in text:
                fractions = None
                atoms = rows(text, "Fractional coordinates.*", rf" *x +(\S+) +\d+ +{VECTOR}", count) or []
                numbers, fractions = elements([atom[0] for atom in atoms]), vectors(atoms)
                if files := re.search(r"Files used for pseudopotentials: *\n((?:.*\S.*\n)+)", text):
                    pairs = re.findall(r"^ *(\S+) +(\S+) *$", files[1], re.MULTILINE)
                    output.level |= {f"potential_{label}": name for label, name in pairs}
                    output.level["hubbard"] = "yes" if "Hubbard U" in text else OFF
            if field := _FIELD.search(text):
                output.level["field"] = applied_field(map(parse_float, field.groups()[1:]), field[1].strip(" :()"))
            geometry = None
            if cell is not None and numbers is not None and fractions is not None:
                geometry = Geometry(numbers, fractions @ cell, cell)
            if has_scf:
                _add_step(output, text, geometry, count)
            elif geometry:
                # A relaxation prints its forces after the final structure.
                output.amend(geometry, _forces(text, count), _pressure(text))
        if re.search(r"^(Finalisation|Total) time +=", text, re.MULTILINE):
            output.mark_finished()
    return output.finish()


def _add_step(output: Output, text: str, geometry: Geometry | None, count: int) -> None:
    # The finite-basis correction runs lower cutoffs first. Any later SCF is of a structure that is not printed.
    ends = [match.start() for match in _SCF_END.finditer(text)]
    own = max(1, text.count("Calculating total energy with cut-off")) - 1
    if own >= len(ends):
        output.reject_truncated()
        return
    if len(ends) > own + 1:
        output.reading.notice(
            "unprinted", f"{output.place}: further SCF runs follow whose structures are not printed, and were not read."
        )
    start, end = [0, *(text.index("\n", end) for end in ends)][own], [*ends, len(text)][own + 1]
    if _UNCONVERGED.search(text[start:end]):
        output.reject_unconverged("max_scf_cycles")
        return
    text = text[ends[own] : end]
    forces = _forces(text, count)
    constrained = forces is None and "cons'd" in text
    output.add(geometry, _energy(text), forces, _pressure(text), constrained)


def _energy(text: str) -> float:
    """Returns the free energy that the forces belong to, with dispersion and without the finite-basis correction."""

    def printed(name: str, default: float) -> float:
        match = re.search(rf"{name}.*= *({NUMBER}) +(\S+)", text)
        return parse_float(match[1]) * known_size(match[2], "energy") if match else default

    plain = printed("Final energy", np.nan)
    dispersion = printed("Dispersion corrected final energy", plain) - plain
    return printed("Dispersion corrected final free energy", printed("Final free energy", plain) + dispersion)


def _forces(text: str, count: int) -> np.ndarray | None:
    for block in re.split(r"\*+ [A-Za-z ]*Forces \*+", text)[1:]:
        if "cons'd" not in "".join(block.split("\n")[: count + 8]):
            found = table(block.replace("(mixed)", ""), r"\A", r" *\* +\S+ +\d+ +", count)
            assert found is not None
            return found * known_size(re.findall(r"Cartesian components \((.*)\)", block)[0], "forces")
    return None


def _pressure(text: str) -> np.ndarray | None:
    """Returns the pressure tensor, which is minus CASTEP's stress."""
    stress = table(text, r"\*+ [A-Za-z ]*Stress Tensor \*+", r" *\* +[xyz] +", 3)
    if stress is None:
        return None
    return -stress * known_size(re.findall(r"Stress Tensor \*+[\s*]*Cartesian components \((.*)\)", text)[0], "stress")


def _level(header: str) -> Level:
    level: Level = {
        "charge": net_charge(-parse_float(last(rf"net charge of system\s*:\s*({NUMBER})", header, "0"))),
        "field": OFF,
        "functional": last(r"using functional\s*:(.*)", header),
        "cutoff": last(r"plane wave basis set cut-off\s*:(.*)", header) or last(r"basis set accuracy\s*:(.*)", header),
        "vdw": last(r"SEDC with\s*:(.*)", header, OFF),
        "spin": "collinear" if "as spin-polari" in header else OFF,
        "spin_orbit": "yes" if last(r"spin-orbit coupling\s*:(.*)", header) == "on" else OFF,
    }
    return {key: value for key, value in level.items() if value}
