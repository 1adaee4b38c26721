"""Formats that are not read, but are named in the refusal, with a way to one that is."""

import re
from collections.abc import Sequence
from pathlib import Path

from pygnep.errors import InputError

_WITH_ASE = "Turn it into extended XYZ, as a recent ASE does with 'ase convert -i {} FILE out.xyz'."
# How each starts, its name, and the way to a format that is read.
FOREIGN_BINARY = (
    (
        r"\A\x89HDF",
        "an HDF5 file, such as VASP's vaspout.h5",
        "Give the run's vasprun.xml or OUTCAR. If it is DeePMD data, unpack it with "
        "'dpdata FILE -i deepmd/hdf5 -o deepmd/npy -O out'.",
    ),
    (r"\ACDF[\x01\x02\x05]", "a NetCDF file", _WITH_ASE.format("netcdftrajectory")),
    (r"\A(?s:.{4})CORD", "a DCD trajectory", "Have the run write XYZ, or use 'ase convert -i cp2k-dcd FILE out.xyz'."),
    (r"\APK\x03\x04", "a ZIP archive, such as NumPy's .npz", "Unpack it, or save its structures as extended XYZ."),
    (r"\A\x93NUMPY", "a NumPy array", "If it is DeePMD data, give the folder that holds type.raw."),
)
FOREIGN_TEXT = (
    (
        r"\A(?:\s*#.*)*\s*begin\b.*\n(?:.*\n){0,8}[ \t]*(?:lattice|atom)[ \t]+[-+.\d]",
        "the input.data of n2p2 or RuNNer",
        _WITH_ASE.format("runnerdata") + " ASE takes its numbers to be in hartree and bohr.",
    ),
    (r"<(?:\w+:)?espresso\b", "the XML of Quantum ESPRESSO", "Give the text output of pw.x."),
    (r"^ *BEGIN header\b", "a .md or .geom file of CASTEP", "Give the run's .castep file."),
    (r"^ *Entering Gaussian System", "an output of Gaussian", _WITH_ASE.format("gaussian-out")),
    (r"\* O   R   C   A \*", "an output of ORCA", _WITH_ASE.format("orca-output")),
    (r"^\.Version \S+ of ABINIT", "an output of ABINIT", _WITH_ASE.format("abinit-out")),
    (r"^ +\|__ \|  _\|___\|_____\|", "an output of GPAW", _WITH_ASE.format("gpaw-out")),
    (r"\ALAMMPS \(", "a log of LAMMPS", "Give a dump or a data file of the run."),
)


def refuse_foreign(path: Path, head: str, formats: Sequence[tuple[str, str, str]]) -> None:
    for pattern, name, fix in formats:
        if re.search(pattern, head, re.MULTILINE):
            raise InputError(f"{path}: this is {name}, which is not read. {fix}")
