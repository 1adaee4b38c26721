"""The VASP runs of one folder, each read once, whichever files and copies hold it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.reading import Reading, UnusableError
from pygnep.formats.text import plain_name
from pygnep.formats.vasp.outcar import parse_outcar
from pygnep.formats.vasp.run import Run, Step
from pygnep.formats.vasp.vasprun import parse_vasprun

# In angstrom and eV. OUTCAR rounds positions, and the XML's energy went through PSTRESS x volume.
_SAME_POSITION = 1e-4
_SAME_ENERGY = 1e-3
_SAME_FORCE = 1e-3


def read_vasp_folder(vaspruns: list[Path], outcars: list[Path]) -> Reading:
    """Reads each run once.

    A whole vasprun.xml has more digits, so it is preferred. Otherwise the copy with the most steps is.
    """
    failures: dict[Path, InputError] = {}
    groups: list[list[Run]] = []
    for run in _runs(vaspruns, outcars, failures):
        group = next((group for group in groups if _same_run(group[0], run)), None)
        if group is None:
            groups.append([run])
        else:
            group.append(run)
    reading = Reading()
    for group in groups:
        best = max(group, key=lambda run: (run.path in vaspruns and not _flaw(run), len(run.steps), not _flaw(run)))
        if best.path in failures:
            reading.rejected.append(UnusableError(str(failures[best.path])))
            continue
        for other in group:
            if other.path in vaspruns and best.path in outcars:
                why = str(failures.get(other.path, f"{other.path}: {_flaw(other)}")).partition(". ")[0]
                reading.notice("vasp_xml", f"{why}. {best.path.name} was read instead.")
                reading.files.add(other.path)
            elif not _steps_agree(best, other):
                message = f"{other.path} starts like {best.path.name} but has other energies, and was not read."
                reading.notice("vasp_disagreement", message)
            elif best.path in vaspruns and other.path in outcars:
                differ = _disown_other_forces(best, other)
                if _complete_from(other, best) or differ:
                    reading.files.add(other.path)
        reading.extend(best.reading())
    return reading


def _runs(vaspruns: list[Path], outcars: list[Path], failures: dict[Path, InputError]) -> Iterator[Run]:
    for path in vaspruns + outcars:
        try:
            yield from [parse_vasprun(path)] if path in vaspruns else parse_outcar(path)
        except InputError as error:
            failures[path] = error
            yield Run(path, str(path), broken=str(error))


def _flaw(run: Run) -> str:
    return run.broken or next((f"a step is damaged: {step.damage}" for step in run.steps if step.damage), "")


def _dft_steps(run: Run) -> list[Step]:
    return [step for step in run.steps if step.scf_steps]


def _pairs(one: Run, other: Run) -> list[tuple[Step, Step]]:
    """Pairs the steps that both files hold in full."""
    pairs = zip(_dft_steps(one), _dft_steps(other), strict=False)
    return [pair for pair in pairs if all(s.positions is not None and s.energy is not None for s in pair)]


def _same_run(one: Run, other: Run) -> bool:
    """Says whether two files hold one run.

    Content decides, since files are renamed and a stale one may be left. Names only settle what it leaves open.
    """
    if one.path == other.path:
        return False
    names = {plain_name(run.path).replace("vasprun", "OUTCAR").replace(".xml", "") for run in (one, other)}
    pairs = _pairs(one, other)
    if not pairs:
        return len(names) == 1
    return one.counts == other.counts and _same_structure(*pairs[0]) and (len(names) == 1 or _steps_agree(one, other))


def _same_structure(one: Step, other: Step) -> bool:
    if one.positions is None or other.positions is None or one.positions.shape != other.positions.shape:
        return False
    shifts = one.positions - other.positions
    if one.cell is not None and np.isfinite(one.cell).all():
        shifts -= np.rint(shifts @ np.linalg.pinv(one.cell)) @ one.cell
    return not (np.abs(shifts) > _SAME_POSITION).any()


def _steps_agree(one: Run, other: Run) -> bool:
    return not any(abs((a.energy or 0) - (b.energy or 0)) > _SAME_ENERGY for a, b in _pairs(one, other))


def _disown_other_forces(vasprun: Run, outcar: Run) -> bool:
    """Marks the steps whose forces the two files disagree on, and says whether there are any."""
    found = False
    for step, told in _pairs(vasprun, outcar):
        if step.forces is None or told.forces is None or told.damage:
            continue
        if step.forces.shape != told.forces.shape or (np.abs(step.forces - told.forces) > _SAME_FORCE).any():
            step.doubt = f"{outcar.path.name} has the same energy but other forces. Name the file that you trust."
            found = True
    return found


def _complete_from(outcar: Run, vasprun: Run) -> bool:
    """Adds what only the OUTCAR tells, and says whether there was any."""
    # VASP 5 leaves these out of the XML.
    missing = {tag: value for tag, value in outcar.tags.items() if "VDW" in tag and tag not in vasprun.tags}
    added = bool(outcar.tags.number("IVDW") and missing)
    if added:
        vasprun.tags.update(missing)
    if outcar.tags.is_on("LSOL") and "LSOL" not in vasprun.tags:
        vasprun.tags["LSOL"], added = "T", True
    for told, step in _pairs(outcar, vasprun):
        # The XML counts the iterations of a linear response too.
        if told.scf_steps < step.scf_steps and step.scf_steps >= vasprun.tags.number("NELM", 60):
            step.scf_steps, added = told.scf_steps, True
        for name in ("interrupted", "unconverged", "magnetization", "absolute_magnetization"):
            value = getattr(told, name)
            if value is not None and value is not False:
                setattr(step, name, value)
                added = True
    return added
