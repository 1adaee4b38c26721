"""Every format of structures that is read: its name, how it is recognised, and its reader."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pygnep.errors import InputError
from pygnep.formats import lammps
from pygnep.formats.codes.abacus import ABACUS_START, read_abacus
from pygnep.formats.codes.aims import AIMS_START, read_aims
from pygnep.formats.codes.castep import CASTEP_START, read_castep
from pygnep.formats.codes.espresso import ESPRESSO_START, read_espresso
from pygnep.formats.cp2k.folder import read_cp2k_output, read_cp2k_trajectory
from pygnep.formats.cp2k.trajectory import is_cp2k_trajectory
from pygnep.formats.extxyz.files import load_extxyz
from pygnep.formats.foreign import FOREIGN_BINARY, FOREIGN_TEXT, refuse_foreign
from pygnep.formats.mtp import CFG_START, read_cfg
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.formats.text import open_bytes, open_text, plain_name, without_invisibles
from pygnep.formats.train_in import TRAIN_IN_START, read_train_in
from pygnep.formats.vasp.ml_ab import ML_AB_START, read_ml_ab
from pygnep.formats.vasp.outcar import read_outcar
from pygnep.formats.vasp.structures import XDATCAR_START, read_poscar, read_xdatcar
from pygnep.formats.vasp.vasprun import read_vasprun

_SNIFFED_CHARACTERS = 32_768
_PICKLE_STARTS = (b"PickleTrajectory", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")

Reader = Callable[[Path, ReadOptions], Reading]


@dataclass(frozen=True)
class Format:
    """A format is a kind of file, with its reader and the marks by which it is recognised.

    The first whose ``magic`` fits wins, or else the first whose ``content`` does, or else ``file_name`` decides.
    """

    name: str
    read: Reader
    magic: tuple[bytes, ...] = ()
    content: Callable[[str], object] | None = None
    """This tests the first characters of the text."""
    file_name: str | None = None
    """A pattern to find in the name, which is in lower case and without a suffix of compression."""
    has_companions: bool = False
    """Its reader may open files beside it."""


def _finds(pattern: str) -> Callable[[str], object]:
    return lambda head: re.search(pattern, head, re.MULTILINE)


def _without_options(read: Callable[[Path], Reading]) -> Reader:
    return lambda path, _: read(path)


def _with_ase(ase_format: str) -> Reader:
    def read(path: Path, options: ReadOptions) -> Reading:
        from pygnep.formats.ase_files import read_with_ase

        return read_with_ase(path, ase_format, options)

    return read


def _read_cif(path: Path, options: ReadOptions) -> Reading:
    from pygnep.formats.cif.files import read_cif

    return read_cif(path, options)


def _read_cp2k_trajectory(path: Path, _: ReadOptions) -> Reading:
    return read_cp2k_trajectory(path, formats_in(path.parent).get(CP2K, []))


def _has_properties(head: str) -> bool:
    return "properties" in [*head.lstrip().split("\n", 2), ""][1].lower()


VASPRUN = Format(
    "vasprun.xml", _without_options(read_vasprun), content=_finds(r"\A\s*<(\?xml[^>]*>\s*<)?(modeling|!DOCTYPE)")
)
OUTCAR = Format(
    "OUTCAR",
    _without_options(read_outcar),
    content=_finds(r"^ ?vasp\.\d\S* .*\n ?(.*\n)?.*executed on"),
    file_name="^outcar(?!.*xyz$)",
)
CP2K = Format(
    "CP2K output",
    _without_options(read_cp2k_output),
    content=_finds(r"^ (CP2K\| version string|DBCSR\| |ENERGY\| Total FORCE_EVAL)"),
    has_companions=True,
)
CP2K_TRAJECTORY = Format("CP2K trajectory", _read_cp2k_trajectory, content=is_cp2k_trajectory, has_companions=True)
OTHER_OUTPUTS = (
    Format("Quantum ESPRESSO output", _without_options(read_espresso), content=_finds(ESPRESSO_START)),
    Format("ABACUS log", _without_options(read_abacus), content=_finds(ABACUS_START), has_companions=True),
    Format("CASTEP output", _without_options(read_castep), content=_finds(CASTEP_START)),
    Format("FHI-aims output", _without_options(read_aims), content=_finds(AIMS_START)),
)
EXTXYZ = Format("extended XYZ", load_extxyz, content=_has_properties, file_name="xyz$")

FORMATS = (
    VASPRUN,
    OUTCAR,
    Format("ML_AB", _without_options(read_ml_ab), content=ML_AB_START.search),
    CP2K,
    CP2K_TRAJECTORY,
    *OTHER_OUTPUTS,
    Format("CIF", _read_cif, content=_finds(r"(?i)^[ \t]*_cell[_.]length_a\s"), file_name=r"\.m?cif$"),
    Format("MTP .cfg", read_cfg, content=_finds(CFG_START)),
    Format("GPUMD's old train.in", read_train_in, content=_finds(TRAIN_IN_START), file_name=r"^train\.in$"),
    Format("LAMMPS dump", lammps.read_lammps_dump, content=_finds(lammps.DUMP_START)),
    Format("LAMMPS data", lammps.read_lammps_data, content=_finds(lammps.DATA_START)),
    EXTXYZ,
    Format("ASE trajectory", _with_ase("traj"), magic=(b"- of Ulm", b"AFFormat")),
    Format("ASE database", _with_ase("db"), magic=(b"SQLite format 3",)),
    Format("ASE .json", _with_ase("json"), file_name=r"\.json$"),
    Format("PDB", _with_ase("proteindatabank"), file_name=r"\.pdb$"),
    Format("XSF", _with_ase("xsf"), file_name=r"\.xsf$"),
    Format("Quantum ESPRESSO .pwi", _with_ase("espresso-in"), file_name=r"\.pwi$"),
    Format("CASTEP .cell", _with_ase("castep-cell"), file_name=r"\.cell$"),
    Format("DFTB+ .gen", _with_ase("gen"), file_name=r"\.gen$"),
    Format("POSCAR", _without_options(read_poscar), file_name=r"\.vasp$|poscar|contcar"),
    Format("XDATCAR", _without_options(read_xdatcar), content=_finds(XDATCAR_START), file_name="xdatcar"),
    Format("FHI-aims geometry.in", _with_ase("aims"), file_name=r"geometry\.in"),
)


def recognise(path: Path) -> tuple[Format | None, str]:
    """Returns the format, and the first characters of a text file."""
    if path.exists() and not path.is_file():
        return EXTXYZ, ""  # A pipe can be read only once.
    with open_bytes(path) as stream:
        start = stream.read(16)
    if binary := next((each for each in FORMATS if start.startswith(each.magic)), None):
        return binary, ""
    refuse_foreign(path, start.decode("latin-1"), FOREIGN_BINARY)
    if start.startswith(_PICKLE_STARTS):
        raise InputError(
            f"{path}: this is a Python pickle, which could run code and is never opened. "
            "If you trust it, save it as extended XYZ with ASE."
        )
    with open_text(path, sample_bytes=4 * _SNIFFED_CHARACTERS) as text:
        head = without_invisibles(text.read(_SNIFFED_CHARACTERS))
    if not head:
        raise InputError(f"{path}: the file is empty, so it holds no structure. Check the path.")
    name = plain_name(path).lower()
    found = next((each for each in FORMATS if each.content and each.content(head)), None)
    if not found:
        refuse_foreign(path, head, FOREIGN_TEXT)
    found = found or next((each for each in FORMATS if each.file_name and re.search(each.file_name, name)), None)
    return found or (EXTXYZ if head.lstrip().partition("\n")[0].strip().isdigit() else None), head


def formats_in(folder: Path) -> dict[Format | None, list[Path]]:
    found: dict[Format | None, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and not path.name.startswith("."):
            try:
                found.setdefault(recognise(path)[0], []).append(path)
            except InputError:
                continue  # Wavefunctions and the like.
    return found
