"""Compiles the plugin, and tries it in LAMMPS before it is handed over."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms

from pygnep.backends import kernels
from pygnep.backends.predict import predict
from pygnep.errors import GnepError, InputError
from pygnep.formats.nep_txt import format_nep
from pygnep.frames import Frame
from pygnep.lammps_plugin.installation import Lammps, last_lines, run_program
from pygnep.lammps_plugin.tables import tables_header, target_header
from pygnep.model import Architecture, Model

PLUGIN_NAME = "nepplugin.so"
"""LAMMPS loads the files in LAMMPS_PLUGIN_PATH whose names end in "plugin.so"."""
SOURCES = Path(kernels.__file__).with_name("lammps")

# These are the flags of the Python extension, in CMakeLists.txt.
_OPTIMISATION = ("-O3", "-fno-math-errno", "-fno-signed-zeros", "-ffp-contract=fast")
_FEATURES = {"portable": (), "avx2": ("avx2", "fma"), "avx512": ("avx2", "fma", "avx512f", "avx512dq", "avx512vl")}

_TRIAL = f"""\
plugin load ./{PLUGIN_NAME}
units metal
region box block 0 20 0 20 0 20
create_box 1 box
create_atoms 1 single 5 5 5
create_atoms 1 single 5 5 7
mass 1 28
pair_style nep single
pair_coeff * * nep.txt Si
run 0 post no
print "energy=$(pe)"
"""


def find_compiler() -> list[str]:
    """Returns the command in CXX, or else the system's C++ compiler."""
    if named := os.environ.get("CXX", "").split():
        if not shutil.which(named[0]):
            raise InputError(f"CXX names '{named[0]}', which is not a program. Set it to g++ or clang++.")
        return named
    if found := next(filter(shutil.which, ("g++", "c++", "clang++")), None):
        return [found]
    raise InputError("There is no C++ compiler. Install or load g++ or clang++, or name yours in CXX.")


def build_plugin(lammps: Lammps, compiler: Sequence[str], includes: Sequence[Path], out: Path) -> Path:
    """Builds the plugin in the folder ``out``, and returns its path. A plugin that fails replaces nothing.

    ``includes`` are the folders with the headers of LAMMPS and of its MPI.
    """
    out = out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    # Beside the result, since a cluster's /tmp may forbid programs or be unseen by the node that LAMMPS starts on.
    with tempfile.TemporaryDirectory(prefix=".nepplugin-", dir=out) as name:
        folder = Path(name)
        _compile(lammps, compiler, includes, folder)
        failure = _try_out(lammps, folder)
        # LAMMPS's help does not tell that it has GCC's older std::string, as the wheels before 2025 do.
        if failure and re.search("undefined symbol: .*cxx11", failure):
            _compile(lammps, [*compiler, "-D_GLIBCXX_USE_CXX11_ABI=0"], includes, folder)
            failure = _try_out(lammps, folder)
        if failure:
            raise GnepError(failure)
        return (folder / PLUGIN_NAME).replace(out / PLUGIN_NAME)


def _compile(lammps: Lammps, compiler: Sequence[str], includes: Sequence[Path], folder: Path) -> None:
    instruction_set = kernels.instruction_set()
    features = _FEATURES[instruction_set]
    (folder / "tables.h").write_text(tables_header())
    (folder / "target.h").write_text(target_header(lammps, instruction_set, features))
    common = [*compiler, f"-std=c++{max(lammps.standard, 17)}", "-fPIC", "-fvisibility=hidden", *_OPTIMISATION]
    common += [f"-D{macro}" for macro in (lammps.integers, "MPICH_SKIP_MPICXX", "OMPI_SKIP_MPICXX")]
    common += ["-iquote", str(folder), "-iquote", str(SOURCES), *(f"-I{include}" for include in includes)]
    vectors = [f"-m{feature}" for feature in features]
    if instruction_set == "avx512":
        vectors.append("-mprefer-vector-width=512")
    entry, style, plugin = (str(folder / name) for name in ("plugin.o", "pair_nep.o", PLUGIN_NAME))
    for command in (
        [*common, "-c", str(SOURCES / "plugin.cpp"), "-o", entry],
        [*common, *vectors, "-c", str(SOURCES / "pair_nep.cpp"), "-o", style],
        # LAMMPS and MPI are not linked: the program that loads the plugin has both.
        [*compiler, "-shared", entry, style, "-o", plugin],
    ):
        done = subprocess.run(command, capture_output=True, errors="replace")
        if done.returncode:
            errors = "\n".join([line for line in done.stderr.splitlines() if "error" in line][:5])
            raise GnepError(
                f"{shlex.join(compiler)} could not build the plugin:\n{errors or last_lines(done.stderr)}\n"
                f"It needs GCC or Clang with C++17, named in CXX, and the headers of LAMMPS {lammps.version}."
            )


def _try_out(lammps: Lammps, folder: Path) -> str | None:
    """Returns a message unless a dimer has our own energy. Headers of another build can compile and still be wrong."""
    architecture = Architecture(("Si",), (5.0,), (4.0,), n_max=(1, 1), basis_size=(1, 1), l_max=2, neurons=2)
    parameters = np.linspace(-0.5, 1, architecture.parameter_count)
    model = Model(architecture, parameters, np.ones(architecture.descriptor_size), np.array([-5.0]), (10, 10))
    (dimer,) = predict(model, [Frame.from_atoms(Atoms("Si2", [(5, 5, 5), (5, 5, 7)]))], device="cpu", threads=1)
    assert dimer.energy is not None
    (folder / "nep.txt").write_text(format_nep(model))
    (folder / "trial.in").write_text(_TRIAL)
    succeeded, output = run_program([*lammps.command, "-in", "trial.in", "-log", "none"], folder)
    energy = re.search(r"^energy=(-?\d\S*)", output, re.MULTILINE)
    if succeeded and energy and abs(float(energy[1]) - dimer.energy) < 1e-4:
        return None
    return (
        f"The plugin was compiled, but fails in {lammps.command[-1]}:\n{output.strip()}\n"
        "Build it with that program's own source (--source), MPI (--mpi) and compiler (CXX)."
    )
