"""Frames from ``vasprun.xml``."""

from pathlib import Path
from xml.etree import ElementTree
from xml.parsers.expat import errors

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.reading import TRUNCATED, Reading
from pygnep.formats.text import open_bytes
from pygnep.formats.vasp.level import INCAR_TAGS, TAGS
from pygnep.formats.vasp.numbers import number, table
from pygnep.formats.vasp.run import FORCE_FIELD_SKIPPED, KBAR, Run, Step, unreadable

_BULKY_ELEMENTS = ("eigenvalues", "dos", "projected")
_ENERGY = "energy/i[@name='e_fr_energy']"
_SAME_ENERGY = 1e-3
_EARLY_ENDS = (errors.XML_ERROR_NO_ELEMENTS, errors.XML_ERROR_UNCLOSED_TOKEN, errors.XML_ERROR_PARTIAL_CHAR)


def read_vasprun(path: Path) -> Reading:
    return parse_vasprun(path).reading()


def parse_vasprun(path: Path) -> Run:
    parser = _Parser(Run(path, str(path)))
    with open_bytes(path) as stream:
        if b"<!DOCTYPE" in stream.peek(4096):
            raise InputError(f"{path}: this XML declares a document type, which VASP never does. Check the path.")
        try:
            for _, element in ElementTree.iterparse(stream):
                parser.take(element)
        except ElementTree.ParseError as error:
            parser.run.broken = _why_broken(error)
        except (ValueError, LookupError) as error:
            raise unreadable(f"{path}, ionic step {len(parser.run.steps) + 1}", error) from None
    if not parser.run.steps and not parser.run.broken:
        parser.run.broken = "VASP ended without printing its forces and energy."
    if parser.run.tags.is_on("ML_LMLFF"):
        parser.run.notices["vasp_mlff"] = f"{path}: {FORCE_FIELD_SKIPPED}"
    return parser.run


def _why_broken(error: ElementTree.ParseError) -> str:
    cause, line = errors.messages.get(error.code), error.position[0]
    if cause in _EARLY_ENDS:
        return TRUNCATED
    if cause == errors.XML_ERROR_JUNK_AFTER_DOC_ELEMENT:
        return f"more follows the run's end at line {line}, as if files were joined. Give each run its own file."
    return f"the XML is damaged at line {line} ({cause}), and nothing after that was read. Give the OUTCAR instead."


class _Parser:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.weights = np.zeros(0)
        self.magnetization: float | None = None

    def take(self, element: ElementTree.Element) -> None:
        if element.tag in ("incar", "parameters"):
            self._take_tags(element)
        elif element.tag == "kpoints" and not self.weights.size:
            self.weights = np.array([number(row.text or "") for row in element.findall("varray[@name='weights']/v")])
        elif element.tag == "atominfo":
            self._take_atoms(element)
        elif element.tag == "calculation":
            step = _step(element, self.run.tags.number("PSTRESS"))
            step.magnetization, self.magnetization = self.magnetization, None
            self._compare_with_scf(step, element)
            self.run.steps.append(step)
        elif element.tag == "eigenvalues" and self.magnetization is None:
            self.magnetization = _magnetization(element, self.weights)
        if element.tag == "calculation" or element.tag in _BULKY_ELEMENTS:
            element.clear()

    def _compare_with_scf(self, step: Step, calculation: ElementTree.Element) -> None:
        """Finds the SCF iteration that gave the step's energy. Any that follow it are those of a linear response.

        If none did, the energy has a dispersion term, of which VASP 5 says nothing else.
        """
        try:
            energies = np.array([number(item.text or "*") for item in calculation.findall(f"scstep/{_ENERGY}")])
        except ValueError:
            return
        if (
            step.energy is None
            or len(energies) != step.scf_steps
            or not np.isfinite([*energies[-1:], step.energy]).all()
        ):
            return
        same = np.flatnonzero(np.abs(energies - step.energy) < _SAME_ENERGY)
        if same.size:
            step.scf_steps = int(same[-1]) + 1
        elif energies.size and not self.run.steps:
            self.run.shows_dispersion = True

    def _take_tags(self, element: ElementTree.Element) -> None:
        wanted = (*TAGS, "ENMAX", "ML_LMLFF", *(INCAR_TAGS if element.tag == "incar" else ()))
        tags = self.run.tags
        # The response functions have a NELM of their own, further down.
        for item in reversed(list(element.iter())):
            name, words = item.get("name", "").strip().upper(), (item.text or "").split()
            # Among the parameters, some versions give a list for the first type of ion alone.
            if name in wanted and words and not (item.tag == "v" and len(words) < len(tags.get(name, "").split())):
                tags.state(name, " ".join(words))

    def _take_atoms(self, element: ElementTree.Element) -> None:
        rows = element.findall("array[@name='atomtypes']/set/rc")
        self.run.counts = [int(row[0].text or "") for row in rows]
        self.run.potentials = [(row[-1].text or "").strip() or (row[1].text or "") for row in rows]
        self.run.tags["ZVAL"] = " ".join((row[-2].text or "").strip() for row in rows)
        stated = element.findtext("atoms")
        if stated and int(stated) != sum(self.run.counts):
            raise ValueError(f"the atoms of each type add up to {sum(self.run.counts)}, not {int(stated)}")


def _magnetization(eigenvalues: ElementTree.Element, weights: np.ndarray) -> float | None:
    """Returns the moment that the two spins' occupations give.

    The XML states none, and only its last step has occupations.
    """
    spins = eigenvalues.findall("array/set/set")
    if len(spins) != 2 or not weights.size or any(len(spin) != len(weights) for spin in spins):
        return None
    try:
        up, down = (
            np.array([sum(float((band.text or "").split()[-1]) for band in point) for point in spin]) for spin in spins
        )
    except (ValueError, IndexError):
        return None
    return float(weights @ (up - down))


def _step(calculation: ElementTree.Element, external_pressure: float) -> Step:
    def array(path: str, rows: int | None = None) -> np.ndarray | None:
        lines = [row.text or "" for row in calculation.findall(f"{path}/v")]
        if lines and len(lines) != (rows or len(lines)):
            raise ValueError(f"a tensor has {len(lines)} rows")
        return table(lines, 3) if lines else None

    step = Step(len(calculation.findall("scstep")))
    try:
        cell = array("structure/crystal/varray[@name='basis']", 3)
        fractions = array("structure/varray[@name='positions']")
        energy = calculation.findtext(_ENERGY)
        step.cell, step.forces = cell, array("varray[@name='forces']")
        step.pressure = array("varray[@name='stress']", 3)
        if cell is not None and fractions is not None and energy is not None and np.isfinite(cell).all():
            volume = abs(np.linalg.det(cell))
            stated = number(calculation.findtext("structure/crystal/i[@name='volume']") or "*")
            if abs(abs(stated) - volume) > 0.01 + 1e-6 * volume:
                raise ValueError(f"its cell has a volume of {volume:.2f} A^3, where {stated:.2f} is stated")
            step.positions = fractions @ cell
            # Here, unlike in OUTCAR, the energy includes PSTRESS x volume.
            step.energy = number(energy) - external_pressure * KBAR * volume
    except ValueError as error:
        step.damage = str(error)
    return step
