"""Finds a user's LAMMPS, what it was built with, and the headers that match it."""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pygnep.errors import InputError

OLDEST_RELEASE = 20230802
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_VERSION = rf"\d+ (?:{'|'.join(_MONTHS)})\w* \d{{4}}"
_SECONDS_TO_ANSWER = 300


@dataclass(frozen=True)
class Lammps:
    """A LAMMPS program, as its ``-help`` describes it."""

    command: tuple[str, ...]
    """The program's absolute path, after a launcher such as ``srun`` if it needs one."""
    version: str
    mpi: str
    """The family whose ``mpi.h`` it needs: "Open MPI", "no MPI", or "MPICH", which Intel's and Cray's follow too."""
    integers: str
    """The macro that sets the size of atom IDs."""
    standard: int
    """The C++ standard's year, such as 17."""

    @property
    def date(self) -> int:
        """Returns the version as LAMMPS's own number, such as 20250722."""
        day, month, year = self.version.split()
        return 10_000 * int(year) + 100 * (_MONTHS.index(month[:3]) + 1) + int(day)

    @property
    def folder(self) -> Path:
        return Path(self.command[-1]).resolve().parent


def run_program(command: Sequence[str], folder: Path | None = None) -> tuple[bool, str]:
    """Returns whether the program succeeded, and all that it printed."""
    # An installed copy of the plugin would take the place of the one that is being tested.
    environment = {name: value for name, value in os.environ.items() if name != "LAMMPS_PLUGIN_PATH"}
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=_SECONDS_TO_ANSWER,
        )
    except subprocess.TimeoutExpired:
        return False, f"It did not end within {_SECONDS_TO_ANSWER} s."
    return done.returncode == 0, done.stdout


def last_lines(output: str) -> str:
    return "\n".join(output.strip().splitlines()[-12:])


def find_lammps(command: str | None) -> Lammps:
    """Returns the LAMMPS that ``command`` starts. The default is ``lmp``, on the PATH or beside ``pygnep``."""
    words = _command_words(command)
    _, text = run_program([*words, "-help", "-log", "none"])
    if not (version := re.search(rf"Parallel Simulator - ({_VERSION})", text)):
        raise InputError(
            f"'{shlex.join(words)} -help' did not answer as LAMMPS does:\n{last_lines(text)}\n"
            "Load its MPI library (for the PyPI wheel, pip install mpich), or give its launcher: --lmp 'srun -n 1 lmp'."
        )
    mpi = re.search(r"^MPI v.*", text, re.MULTILINE)
    standard = re.search(r"C\+\+ standard: \D*(\d\d)", text)
    lammps = Lammps(
        command=words,
        version=version[1],
        mpi=_family(mpi[0] if mpi else "", open_mpi="Open MPI", stubs="STUBS"),
        integers="LAMMPS_BIGBIG" if "-DLAMMPS_BIGBIG" in text else "LAMMPS_SMALLBIG",
        standard=int(standard[1]) if standard else 11,
    )
    if lammps.date < OLDEST_RELEASE:
        raise InputError(f"{words[-1]} is LAMMPS {lammps.version}. Use the release of 2 Aug 2023 or a later one.")
    if "PLUGIN" not in text.partition("Installed packages:")[2].split():
        raise InputError(f"{words[-1]} cannot load plugins. Build LAMMPS with -D PKG_PLUGIN=on.")
    return lammps


def _command_words(command: str | None) -> tuple[str, ...]:
    launcher: list[str] = []
    if command is None:
        name = "lmp"
    elif Path(command).is_file():
        name = str(Path(command).absolute())
    else:
        try:
            *launcher, name = shlex.split(command)
        except ValueError:
            raise InputError(f"--lmp {command!r} is not a command. Give the path of LAMMPS's program.") from None
    if not (program := shutil.which(name) or shutil.which(name, path=sysconfig.get_path("scripts"))):
        raise InputError(
            f"There is no LAMMPS program '{name}'. Name yours with --lmp, or get one with: pip install lammps mpich"
        )
    return (*launcher, str(Path(program).absolute()))


def _family(text: str, *, open_mpi: str, stubs: str) -> str:
    if re.search(open_mpi, text):
        return "Open MPI"
    return "no MPI" if re.search(stubs, text) else "MPICH"


def find_headers(lammps: Lammps, source: Path | None) -> Path:
    """Returns the folder of LAMMPS's headers: in ``source``, or else in the installation or tree of its program."""
    prefix = lammps.folder.parent
    roots = [source] if source else [lammps.folder, prefix, *sorted(prefix.glob("lib*/python*/*-packages/lammps"))]
    folders = [root / below for root in roots for below in ("", "src", "include/lammps")]
    headers = next((folder for folder in folders if (folder / "lmptype.h").is_file()), None)
    if headers is None:
        place = f"in {source}" if source else f"beside {lammps.command[-1]}"
        raise InputError(
            f"LAMMPS's headers are not {place}. Give --source the folder with the source of LAMMPS {lammps.version}."
        )
    stamp = headers / "version.h"  # Installed headers lack it.
    if stamp.is_file() and (found := re.search(_VERSION, _text_of(stamp))) and found[0] != lammps.version:
        raise InputError(
            f"{headers} is LAMMPS {found[0]}, but {lammps.command[-1]} is {lammps.version}. "
            "Give --source the folder that the program was built from."
        )
    return headers.absolute()


def find_mpi_headers(lammps: Lammps, headers: Path, given: Path | None) -> list[Path]:
    """Returns the include folders of an MPI of LAMMPS's family: ``given``, or else the first such that is found."""
    others = []
    for folders in [[given, given / "include"]] if given else _mpi_candidates(lammps, headers):
        if header := next((folder / "mpi.h" for folder in folders if (folder / "mpi.h").is_file()), None):
            family = _family(_text_of(header), open_mpi=r"define\s+OPEN_MPI\b", stubs=r"define\s+MPI_STUBS\b")
            if family == lammps.mpi:
                return [folder.absolute() for folder in folders]
            others.append(f"{header} is for {family}")
    found = others[0] if others else "no mpi.h was found"
    fix = (
        "Give --source LAMMPS's source, whose src/STUBS has the one that it needs."
        if lammps.mpi == "no MPI"
        else "Load the MPI that it was built with, or give --mpi the folder of that one's mpi.h."
    )
    raise InputError(f"{lammps.command[-1]} uses {lammps.mpi}, but {found}. {fix}")


def _mpi_candidates(lammps: Lammps, headers: Path) -> Iterator[list[Path]]:
    if lammps.mpi == "no MPI":
        yield [headers / "STUBS"]
    yield [lammps.folder.parent / "include"]
    for wrapper in filter(None, map(shutil.which, ("mpicxx", "mpicc"))):
        yield [Path(folder) for folder in re.findall(r'(?:^|\s)-I"?([^\s"]+)', run_program([wrapper, "-show"])[1])]
    yield [Path(sysconfig.get_path("data"), "include")]


def _text_of(header: Path) -> str:
    return header.read_text(encoding="utf-8", errors="replace")
