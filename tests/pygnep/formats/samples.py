"""Small files to read, and the frames they hold."""

import io
import shutil
from pathlib import Path

import numpy as np
import pytest

from pygnep.errors import InputError
from pygnep.formats.extxyz import files
from pygnep.formats.reading import ReadOptions

CP2K_RUNS = Path(__file__).parent / "cp2k"
"""Outputs of CP2K 2023.1 for two H atoms and one He, on a very coarse grid, without their banners and timings."""

SIX = [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]
OUTCAR_END = " General timing and accounting informations for this job:\n"
LATTICE = 'Lattice="5.0 0.0 0.0 0.5 4.0 0.0 0.0 0.25 6.0"'
PROPERTIES = "Properties=species:S:1:pos:R:3:forces:R:3"
VIRIAL = 'virial="12.0 6.0 -2.4 6.0 24.0 1.2 -2.4 1.2 -36.0"'
STRESS = 'stress="-0.1 -0.05 0.02 -0.05 -0.2 -0.01 0.02 -0.01 0.3"'
CLEAN = f"""3
{LATTICE} {PROPERTIES} energy=-12.5 {VIRIAL} pbc="T T T"
Si 0.0 0.125 0.25 0.5 -0.25 0.0015
Si 1.5 1.375 1.25 -0.5 0.125 0.0
O 2.75 2.5 3.5 0.0 0.125 -0.0015
"""


def edited(*changes, text=CLEAN):
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def edit_file(path, *changes):
    path.write_text(edited(*changes, text=path.read_text()))


def copy_run(name, folder):
    return Path(shutil.copytree(CP2K_RUNS / name, folder / name))


def assert_same_frames(found, expected, tolerance=1e-12):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        assert one.symbols == other.symbols
        assert one.pbc.tolist() == other.pbc.tolist()
        for name in ("positions", "cell", "energy", "forces", "virial", "weight"):
            a, b = getattr(one, name), getattr(other, name)
            assert (a is None) == (b is None), name
            if a is not None:
                np.testing.assert_allclose(a, b, rtol=1e-13, atol=tolerance, err_msg=name)


def refusal(function, *arguments):
    with pytest.raises(InputError) as caught:
        function(*arguments)
    return str(caught.value)


def vasprun(frames, scf_steps=None, encut=400, external_pressure=0.0, settings=""):
    """The parts of a vasprun.xml that hold labels, for frames whose atoms are sorted by element."""

    def varray(name, rows):
        return (
            f'<varray name="{name}">'
            + "".join(f"<v>{x:.12f} {y:.12f} {z:.12f}</v>\n" for x, y, z in rows)
            + "</varray>"
        )

    types = "".join(f"<rc><c>{n}</c><c>X</c><c>1</c><c>1</c><c>{title}</c></rc>" for title, n in _potentials(frames[0]))
    text = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<modeling><parameters><i name="ENMAX">{encut}</i><i name="NELM">20</i><i name="PSTRESS">{external_pressure}</i>
<i name="ISIF">2</i><i name="ICHARG">2</i><separator name="response functions"><i name="NELM">1</i></separator>
{settings}</parameters><atominfo><atoms>{len(frames[0])}</atoms>
<array name="atomtypes"><set>{types}</set></array></atominfo>
"""
    for frame, count in zip(frames, scf_steps or [9] * len(frames), strict=True):
        enthalpy = frame.energy + external_pressure * frame.volume / 1602.176634
        text += f"""<calculation>{"<scstep/>" * count}<structure><crystal>{varray("basis", frame.cell)}
<i name="volume">{frame.volume:.8f}</i></crystal>
{varray("positions", frame.positions @ np.linalg.inv(frame.cell))}</structure>{varray("forces", frame.forces)}
{varray("stress", frame.virial / frame.volume * 1602.176634)}
<energy><i name="e_fr_energy">{enthalpy:.12f}</i><i name="e_0_energy">0.5</i></energy></calculation>
"""
    return text + "</modeling>\n"


def outcar(frames, scf_steps=None, settings="", energy_first=False):
    """Likewise for an OUTCAR, in its fixed-width formats. No SCF steps make a step of VASP's force field."""
    potentials = _potentials(frames[0])
    text = " vasp.6.3.0 20Jan22 complex\n executed on LinuxGNU\n"
    text += "".join(f" POTCAR:    {title}\n" for title, _ in potentials) * 2
    counts = [count for _, count in potentials]
    text += f" Dimension of arrays:\n   NEDOS =    301   number of ions     NIONS ={len(frames[0]):7d}\n"
    text += "   ions per type =            " + "".join(f"{count:4d}" for count in counts[:10]) + "\n"
    if counts[10:]:
        text += " Dimension of arrays:\n"
        for names in (("NKPTS", "NKDIM", "NBANDS"), ("NEDOS", "NIONS"), ("LDIM", "SUM 2l+1 LMDIM")):
            text += "".join(f"   {name} =" + (f"{counts.pop(10):7d}" if counts[10:] else "") for name in names) + "\n"
    text += f"   ENCUT  =  400.0 eV\n   NELM   =     20;   NELMIN=  2\n{settings}\n"
    for number, (frame, count) in enumerate(zip(frames, scf_steps or [9] * len(frames), strict=True), start=1):
        ml = "" if count else "ML "
        text += "".join(f"----- Iteration {number:6d}({step:4d})  -----\n" for step in range(1, count + 1))
        text += "----- aborting loop because EDIFF is reached -----\n" * bool(count)
        energy = f"  {ml}FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n  -----\n"
        energy += f"  free  energy {ml}  TOTEN  = {frame.energy:18.8f} eV\n"
        text += energy * energy_first + f"  {ml}FORCE on cell =-STRESS\n"
        text += "  Total " + "".join(f"{value:12.5f}" for value in frame.virial[SIX]) + "\n"
        text += "  in kB " + "".join(f"{value:12.5f}" for value in frame.virial[SIX] / frame.volume * 1602.176634)
        text += f"\n  volume of cell : {frame.volume:11.2f}\n"
        text += "      direct lattice vectors                 reciprocal lattice vectors\n"
        text += "".join("   " + "".join(f"{value:13.9f}" for value in (*row, 0, 0, 0)) + "\n" for row in frame.cell)
        text += f" POSITION          TOTAL-FORCE (eV/Angst) {'(ML)' * bool(ml)}\n -----\n"
        for position, force in zip(frame.positions, frame.forces, strict=True):
            text += "".join(f"{value:13.5f}" for value in position) + "".join(f"{v:14.6f}" for v in force) + "\n"
        text += " -----\n    total drift: " + "".join(f"{value:14.6f}" for value in frame.forces.sum(axis=0)) + "\n"
        text += energy * (not energy_first)
    return text + OUTCAR_END


def ml_ab(frames):
    def block(heading, *rows, rule="="):
        return f"{rule * 50}\n     {heading}\n{'-' * 50}\n" + "".join(f"  {row}\n" for row in rows)

    def lines(table):
        return ["  ".join(f"{value:.15E}" for value in row) for row in table]

    text = " 1.0 Version\n" + block("The number of configurations", len(frames), rule="*")
    for number, frame in enumerate(frames, start=1):
        groups = [f"{symbol} {frame.symbols.count(symbol)}" for symbol in dict.fromkeys(frame.symbols)]
        diagonal, others = lines(frame.virial[SIX].reshape(2, 3) / frame.volume * 1602.176634)
        text += f"{'*' * 50}\n     Configuration num. {number:6d}\n" + block("System name", "The number of atoms")
        text += block("The number of atoms", len(frame)) + block("Atom types and atom numbers", *groups, rule="*")
        text += block("CTIFOR", "2.0E-003") + block("Primitive lattice vectors (ang.)", *lines(frame.cell))
        text += block("Atomic positions (ang.)", *lines(frame.positions)) + block("Total energy (eV)", frame.energy)
        text += block("Forces (eV ang.^-1)", *lines(frame.forces))
        text += block("Stress (kbar)", "XX YY ZZ", "-" * 50, diagonal, "-" * 50, "XY YZ ZX", "-" * 50, others)
    return text


def xdatcar(frames, variable_cell=False, separator="Direct configuration={:6d}"):
    text = ""
    for number, frame in enumerate(frames, start=1):
        if variable_cell or number == 1:
            symbols = list(dict.fromkeys(frame.symbols))
            text += "title\n           1\n" + "".join(" {:12.6f}{:12.6f}{:12.6f}\n".format(*row) for row in frame.cell)
            text += "   ".join(symbols) + "\n" + "".join(f"{frame.symbols.count(s):6d}" for s in symbols) + "\n"
        text += separator.format(number) + "\n"
        text += "".join(
            "{:12.8f}{:12.8f}{:12.8f}\n".format(*row) for row in frame.positions @ np.linalg.inv(frame.cell)
        )
    return text


def _potentials(frame):
    return [(f"PAW_PBE {symbol}_pv 01Jan2000", frame.symbols.count(symbol)) for symbol in dict.fromkeys(frame.symbols)]


def parse_extxyz(text, source):
    """Does what `read_extxyz` does, for text that messages call `source`."""
    return files._load(io.StringIO(text, newline=None), source, ReadOptions()).logged_frames()
