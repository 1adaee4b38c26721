"""The output of Quantum ESPRESSO's pw.x.

ASE reads the structures. Its own reader takes a step's first energy, which may be an early iteration's, and accepts
steps that did not converge.
"""

import re
from collections import Counter
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from pygnep.formats.atom_types import symbol_in
from pygnep.formats.codes.run import NUMBER, Geometry, Output, elements, last, sections, table
from pygnep.formats.levels import OFF, Level, any_of, applied_field, hubbard_keys, net_charge
from pygnep.formats.reading import BOHR, HARTREE, Reading
from pygnep.formats.text import leading_letters, parse_float

ESPRESSO_START = r"^ *Program PWSCF\b"
_RYDBERG = HARTREE / 2
_SUMMARY = "bravais-lattice index"
_SITE = r"^ *\d+ +(\S+) +(?=tau\()"
_DISPERSIONS = {
    "D3": "DFT-D3",
    "XDM": r"\bXDM\b",
    "MBD": "Many-Body Dispersion",
    "TS": "TS-vdW",
    "D2": "Dispersion Correction",
}


def read_espresso(path: Path) -> Reading:
    from ase.io import espresso

    output, banner = Output(path, "Quantum ESPRESSO"), ""
    geometry: Geometry | None = None
    numbers = cell = alat = None
    threshold = np.inf
    for text in sections(path, rf"{ESPRESSO_START}|{_SUMMARY}|^(CELL_PARAMETERS|ATOMIC_POSITIONS)"):
        lines = text.splitlines(keepends=True)
        has_scf = bool(re.search(r"^ +Self-consistent Calculation|^!+ +total energy", text, re.MULTILINE))
        output.steps += has_scf
        with output.guarded():
            if re.match(ESPRESSO_START, text):
                banner, geometry, numbers = text, None, None
                output.start_run({})
            elif lines and _SUMMARY in lines[0]:
                geometry = numbers = None
                species, labels = _species(text), re.findall(_SITE, text, re.MULTILINE)
                start = espresso.parse_pwo_start(re.sub(_SITE, " 1 H ", text, flags=re.MULTILINE).splitlines(True))
                labels = labels[: len(start["atoms"])]
                symbols = {label: _element(label, species) for label in (*labels, *species)}
                numbers, cell, alat = elements([symbols[label] for label in labels]), start["cell"], start["alat"]
                geometry = Geometry(numbers, start["atoms"].positions, cell)
                # The last step of a vc-relax has a summary of its own, which says less.
                output.add_to_level(_level(banner + text, symbols) | {"charge": _charge(text, species, labels)})
                stated = re.search(rf"^ *(?:scf )?convergence threshold\s*=\s*({NUMBER})", text, re.MULTILINE)
                threshold = parse_float(stated[1]) if stated else np.inf
            elif numbers is not None and text.startswith("CELL_PARAMETERS"):
                geometry = cell = None
                cell = espresso.get_cell_parameters(lines[:4])[0]
            elif numbers is not None and cell is not None and text.startswith("ATOMIC_POSITIONS"):
                geometry = None
                card = espresso.get_atomic_positions(lines[: len(numbers) + 1], len(numbers), cell, alat)
                geometry = Geometry(numbers, np.reshape([atom[1] for atom in card], (len(numbers), 3)), cell)
            if output.level.get("field", OFF) == OFF:
                output.level["field"] = _field(text)
            if has_scf:
                _add_step(output, text, geometry, threshold)
        if "JOB DONE" in text:
            output.mark_finished()
    return output.finish()


def _add_step(output: Output, text: str, geometry: Geometry | None, threshold: float) -> None:
    energies = list(re.finditer(rf"^!+ +total energy\s*=\s*({NUMBER}) Ry", text, re.MULTILINE))
    text = text[energies[-1].start() :] if energies else text
    # With scf_must_converge off, pw.x claims convergence all the same.
    accuracy = re.search(rf"estimated scf accuracy\s*<\s*({NUMBER})", text[:400]) if energies else None
    if "convergence NOT achieved" in text or (accuracy and parse_float(accuracy[1]) > 1.5 * threshold):
        output.reject_unconverged("electron_maxstep")
    elif energies and "now go back to refine exchange" in text:
        output.reject("the run stopped before its exact exchange had converged. Run it again.")
    elif not energies or not re.search("convergence has been achieved|Forces acting|^!!", text):
        output.reject_truncated()
    else:
        count = len(geometry.numbers) if geometry else 1
        forces = table(text, "Forces acting on atoms.*Ry/au.*", r" *atom +\d+ type +\d+ +force = *", count)
        pressure = table(text, r"total +stress +\(Ry/bohr\*\*3\).*", " *", 3)
        output.add(
            geometry,
            parse_float(energies[-1][1]) * _RYDBERG,  # The free energy, where there is smearing.
            None if forces is None else forces * _RYDBERG / BOHR,
            None if pressure is None else pressure * _RYDBERG / BOHR**3,
        )


def _species(summary: str) -> dict[str, tuple[float, str]]:
    """Maps each label to its valence and the element that its pseudopotential names."""
    block = re.search(r"atomic species +valence +mass +pseudopotential\n((?:.*\S.*\n)+)", summary)
    found = re.findall(rf"^ *(\S+) +({NUMBER}) +\S+ +([A-Za-z]*) *\(", block[1] if block else "", re.MULTILINE)
    return {label: (parse_float(valence), element) for label, valence, element in found}


def _element(label: str, species: dict[str, tuple[float, str]]) -> str:
    """Returns the element of a label, which may be any word.

    Old pseudopotentials name no element, or give 'ca' for carbon.
    """
    from ase.io.espresso import label_to_symbol

    element = species.get(label, (0, ""))[1]
    if element.capitalize() in chemical_symbols[1:] and (element[0].isupper() or not symbol_in(label)):
        return element.capitalize()
    return str(label_to_symbol(label))


def _charge(summary: str, species: dict[str, tuple[float, str]], labels: list[str]) -> str | float:
    electrons, counts = last(rf"number of electrons\s*=\s*({NUMBER})", summary), Counter(labels)
    if not electrons or not counts.keys() <= species.keys():
        return OFF
    return net_charge(parse_float(electrons), [species[label][0] for label in counts], list(counts.values()))


def _field(text: str) -> str:
    """Describes the applied field. A dipole correction is a sawtooth potential too, but has no amplitude."""
    fields = []
    if berry := re.search(r"Using Berry phase electric field\n((?:.*\S.*\n){1,4})", text):
        direction = last(r"Direction *: *(\d)", berry[1])
        strengths = re.findall(r"(?:Intensity.*:|^) *(-?\d*\.\d+)$", berry[1], re.MULTILINE)
        fields.append(
            applied_field(map(parse_float, strengths), "Ry a.u." + (direction and f" along axis {direction}"))
        )
    for pattern, unit in ((r"E field amplitude.*:", "Ha a.u., sawtooth"), (r"^ *field strength.*=", "Ry a.u., ESM")):
        fields.append(applied_field([parse_float(last(rf"{pattern} *({NUMBER})", text, "0"))], unit))
    return any_of(*fields, "of a gate" if "Adding charged plate" in text else OFF)


def _level(header: str, symbols: dict[str, str]) -> Level:
    header = header.split("Self-consistent Calculation")[0]
    # The name has several spellings. Its indices are the same in all, but newer versions add zeros.
    name, indices = re.findall(r"Exchange-correlation\s*=\s*([^(\n]*)\s*(?:\(([\d\s]*)\))?", header)[-1]
    name = " ".join(name.upper().split())
    hubbard = re.findall(rf"^ *U\((\S+?)\) *= *({NUMBER})", header, re.MULTILINE)
    if old := re.search(r"atomic species +L +U\b.*\n((?: *\w+ +\d +\S.*\n)+)", header):
        hubbard += [(line.split()[0], line.split()[2]) for line in old[1].splitlines()]
    dispersion = next((name for name, pattern in _DISPERSIONS.items() if re.search(pattern, header)), OFF)
    level: Level = {
        "functional": {"1434": "PBE", "11": "PZ", "14108": "PBESOL"}.get("".join(indices.split()).rstrip("0"), name),
        "ecutwfc": parse_float(last(rf"kinetic-energy cutoff\s*=\s*({NUMBER})", header)),
        "exact_exchange": last(rf"EXX-fraction\s*=\s*({NUMBER})", header, OFF),
        "vdw": dispersion,
        "hubbard": "with J or V"
        if re.search(r"Full (?:LDA|DFT)\+U|Hubbard V param|^ *[JV]0?\(", header, re.M)
        else OFF,
        "spin": "noncollinear" if "Noncollinear" in header else "collinear" if "Starting magnetic" in header else OFF,
        "spin_orbit": "yes" if "with spin-orbit" in header else OFF,
        "solvent": "yes" if re.search("Environ Module|3D-RISM", header) else OFF,
    }
    treatments = [
        (symbols.get(label.partition("-")[0], leading_letters(label)), f"U = {parse_float(u):.2f} eV")
        for label, u in hubbard
    ]
    treatments = [treatment for treatment in treatments if treatment[1] != "U = 0.00 eV"]
    files: dict[str, set[str]] = {}
    for element, file in re.findall(r"PseudoPot\. # *\d+ for +(\w+) +read from file:?\s*(\S+)", header):
        files.setdefault(element, set()).add(Path(file).name)
    for element, names in files.items():
        level |= {f"potential_{element}": " or ".join(sorted(names)), f"hubbard_{element}": OFF}
    return level | hubbard_keys(treatments)
