"""The output of FHI-aims. ASE's reader is deprecated, accepts unconverged steps and drops a relaxation's last one."""

import re
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from pygnep.formats.codes.run import NUMBER, VECTOR, Geometry, Output, elements, last, rows, sections, table, vectors
from pygnep.formats.levels import OFF, Level, any_of, applied_field, net_charge
from pygnep.formats.reading import Reading
from pygnep.formats.text import parse_float

AIMS_START = r"^ *Invoking FHI-aims|^ *\| Number of spin channels +:"
_SCF_START = "Begin self-consistency loop"
_OWN_STRUCTURE = "[Aa]tomic structure.* used in the preceding time step"
_STRESS = r"Analytical stress tensor - Symmetrized|Numerical stress tensor"


def read_aims(path: Path) -> Reading:
    output = Output(path, "FHI-aims")
    first = geometry = strained_stress = None
    constrained = straining = False
    for text in sections(path, f"Invoking FHI-aims|{_SCF_START}"):
        with output.guarded():
            if _SCF_START not in text.partition("\n")[0]:
                first = geometry = None
                if "Atomic structure:" in text:
                    output.start_run(_level(text))
                    first = geometry = _first_structure(text)
                    constrained, straining = "Found relaxation constraint for atom" in text, False
            elif straining or "numerical_stress.f90" in text:
                # A numerical stress takes SCF runs of strained cells, and then the unstrained one again.
                strained_stress = table(text, _STRESS, r" *\| +[xyz] +", 3)
                straining = strained_stress is None
            elif first and ("restarting mixer" not in text or "cycle converged" in text or "NOT CONVERGE" in text):
                output.steps += 1
                # MD prints a step's structure after its forces; a relaxation prints the next one's.
                current, geometry = geometry, None
                current = _later_structure(text, _OWN_STRUCTURE, current or first) or current
                _add_step(output, text, current, strained_stress, constrained)
                geometry = _later_structure(text, "Updated atomic structure", current or first)
                strained_stress = None
        if "Have a nice day" in text:
            output.mark_finished()
    return output.finish()


def _add_step(
    output: Output, text: str, geometry: Geometry | None, stress: np.ndarray | None, constrained: bool
) -> None:
    results = text.partition("Self-consistency cycle converged")[2]
    energy = re.search(rf"\| Electronic free energy\s*:\s*({NUMBER}) eV", results)
    if "DID NOT CONVERGE" in text or (not results and "Energy and forces in a compact form" in text):
        output.reject_unconverged("sc_iter_limit")
    elif not energy:
        output.reject_truncated()
    else:
        count = len(geometry.numbers) if geometry else 1
        forces = table(results, r"Total atomic forces.*\[eV/Ang\]:", r" *\| *\d+ +", count)
        if stress is None:
            # Older versions print it within the last iteration, before they announce convergence.
            since = text.partition("Self-consistency cycle converged")[0].rpartition("Begin self-consistency iter")[2]
            tables = (table(part, _STRESS, r" *\| +[xyz] +", 3) for part in (results, since))
            stress = next((found for found in tables if found is not None), None)
        # The stress is in eV/A^3 and positive under tension.
        output.add(geometry, parse_float(energy[1]), forces, None if stress is None else -stress, constrained)


def _first_structure(header: str) -> Geometry:
    count = int(last(r"\| Number of atoms\s*:\s*(\d+)", header))
    atoms = rows(header, r"\| Atomic structure:", rf" *\| *\d+: Species +(\S+) +{VECTOR}", count) or []
    cell = table(header, r"\| Unit cell:", r" *\| *", 3)
    nuclei = _nuclei(header)
    numbers = elements([nuclei.get(atom[0], atom[0]) for atom in atoms])
    return Geometry(numbers, vectors(atoms), np.zeros((3, 3)) if cell is None else cell)


def _nuclei(header: str) -> dict[str, str]:
    """Returns the element of each species, whose name may be anything."""
    _, *parts = re.split(r"^ *(?:species|Reading configuration options for species) +(\S+)", header, flags=re.MULTILINE)
    found = {}
    for name, block in zip(parts[::2], parts[1::2], strict=True):
        charge = re.search(r"^[ |]*(?:nucleus|Found nuclear charge *:) +(\d+)\.?0*(?:\s|#)", block, re.MULTILINE)
        if charge and 0 < int(charge[1]) < len(chemical_symbols):
            found[name] = chemical_symbols[int(charge[1])]
    return found


def _later_structure(text: str, heading: str, before: Geometry) -> Geometry | None:
    if not (match := re.search(heading, text)):
        return None
    block = re.split(r"-{20}|Fractional coordinates|Next atomic structure", text[match.end() :])[0]
    positions, cell = (re.findall(rf"^ *{word} +{VECTOR}", block, re.MULTILINE) for word in ("atom", "lattice_vector"))
    if len(positions) != len(before.numbers) or len(cell) not in (0, 3):
        raise ValueError("a structure is truncated or damaged")
    return Geometry(before.numbers, vectors(positions), vectors(cell) if cell else before.cell)


def _level(header: str) -> Level:
    from_libxc = " ".join(re.findall(r"selected libxc functional (\S+)", header))
    charge = last(rf"^ *(?:Charged system requested: Charge =|charge) +({NUMBER})", header, "0")
    field = re.findall(rf"^ *homogeneous_field +{VECTOR}", header, re.MULTILINE)
    embedded = re.search(rf"^ *multipole +{VECTOR}", header, re.MULTILINE)
    level: Level = {
        "charge": net_charge(-parse_float(charge)),
        "field": any_of(applied_field(vectors(field).ravel(), "V/A"), "of multipoles" if embedded else OFF),
        "solvent": last(r"^ *solvent +(\w+)", header, OFF).lower(),
        "functional": from_libxc or last(r"^ *XC: (?:Using|Running) (.*?)\.?$", header),
        "spin": "collinear" if last(r"Number of spin channels\s*:\s*(\d)", header) == "2" else OFF,
        "relativity": last(r"Scalar relativistic treatment of kinetic energy: (.*?)\.?$", header, OFF),
        "vdw": last(r"^ *(vdw_correction_hirshfeld|many_body_dispersion\w*|d3|xdm)\b", header, OFF),
    }
    for label, block in re.findall(r"^ *species +(\S+)(.*?)(?=^ *species |\Z)", header, re.MULTILINE | re.DOTALL):
        level[f"hubbard_{label}"] = last(r"^ *(plus_u +[^#\n]*)", block, OFF)
    return {key: value for key, value in level.items() if value != ""}
