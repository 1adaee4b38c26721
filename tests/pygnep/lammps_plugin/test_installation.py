"""How ``pygnep lammps-plugin`` finds a LAMMPS and its headers, and what it says when it cannot."""

import pytest
from click.testing import CliRunner

from pygnep.cli import main
from pygnep.lammps_plugin.installation import find_headers, find_lammps, find_mpi_headers

HELP = """
Large-scale Atomic/Molecular Massively Parallel Simulator - 29 Aug 2024 - Update 1
C++ standard: C++20
MPI v3.1: Open MPI v4.1.4, package: Debian OpenMPI
-DLAMMPS_BIGBIG
Installed packages:

MANYBODY PLUGIN
"""


def program(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


def lammps_that_says(tree, text):
    return program(tree / "build/lmp", f"printf '%s' '{text}'")


def header(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Returns a stand-in for a built source tree. The only programs on the PATH are a compiler and Open MPI's."""
    tree = tmp_path / "my lammps"
    header(tree / "src/lmptype.h")
    header(tree / "src/version.h", '#define LAMMPS_VERSION "29 Aug 2024"\n')
    header(tree / "src/STUBS/mpi.h", "#define MPI_STUBS\n")
    header(tmp_path / "openmpi/mpi.h", "#define OPEN_MPI 1\n")
    header(tmp_path / "mpich/include/mpi.h", "#define MPICH 1\n")
    lammps_that_says(tree, HELP)
    program(tmp_path / "bin/mpicxx", f"echo g++ -I{tmp_path}/openmpi -lmpi")
    program(tmp_path / "bin/g++", "")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.chdir(tmp_path)
    return tree


def failure(*options, status=2):
    result = CliRunner().invoke(main, ["lammps-plugin", "--lmp", "my lammps/build/lmp", *options])
    assert result.exit_code == status, result.output
    return result.output


def test_a_source_tree_needs_only_its_program(tree, tmp_path):
    lammps = find_lammps("my lammps/build/lmp")
    assert (lammps.date, lammps.mpi, lammps.integers, lammps.standard) == (20240829, "Open MPI", "LAMMPS_BIGBIG", 20)
    assert find_headers(lammps, None) == tree / "src"
    assert find_mpi_headers(lammps, tree / "src", None) == [tmp_path / "openmpi"]


def test_a_serial_build_takes_its_own_stand_in_for_mpi(tree):
    lammps = find_lammps(str(lammps_that_says(tree, HELP.replace("Open MPI", "LAMMPS MPI STUBS for LAMMPS"))))
    assert find_mpi_headers(lammps, tree / "src", None) == [tree / "src/STUBS"]


def test_a_launcher_starts_the_program(tree, tmp_path):
    program(tmp_path / "bin/srun", 'shift 2; exec "$@"')
    assert find_lammps("srun -n 1 'my lammps/build/lmp'").command == ("srun", "-n", "1", str(tree / "build/lmp"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HELP.replace("PLUGIN", ""), "Build LAMMPS with -D PKG_PLUGIN=on"),
        (HELP.replace("2024", "2021"), "Use the release of 2 Aug 2023 or a later one"),
        (HELP.replace("29 Aug", "4 Feb"), "is 4 Feb 2024. Give --source the folder that the program was built from"),
        ("libmpi.so.12: cannot open shared object file", "shared object file\nLoad its MPI library"),
    ],
)
def test_an_unsuitable_lammps(tree, text, message):
    lammps_that_says(tree, text)
    assert message in failure()


def test_no_lammps(tree):
    assert "Name yours with --lmp, or get one with: pip install lammps mpich" in failure("--lmp", "lmp_absent")


def test_no_headers(tree):
    (tree / "src/lmptype.h").unlink()
    assert "Give --source the folder with the source of LAMMPS 29 Aug 2024" in failure()


def test_another_mpi(tree):
    assert "uses Open MPI, but mpich/include/mpi.h is for MPICH. Load the MPI" in failure("--mpi", "mpich")


def test_no_compiler(tree, tmp_path, monkeypatch):
    (tmp_path / "bin/g++").unlink()
    assert "There is no C++ compiler. Install or load g++" in failure()
    monkeypatch.setenv("CXX", "icpx")
    assert "CXX names 'icpx', which is not a program" in failure()


@pytest.mark.parametrize(
    ("compiler", "message"),
    [("echo 'error: too old' >&2; exit 1", "error: too old\nIt needs GCC or Clang"), ("", "compiled, but fails in")],
)
def test_a_failed_build_keeps_the_plugin_that_was_there(tree, tmp_path, compiler, message):
    program(tmp_path / "bin/g++", compiler)
    header(tmp_path / "out/nepplugin.so", "the old one")
    assert message in failure("--out", "out", status=1)
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["the old one"]


def test_a_lammps_with_the_older_strings_gets_a_second_build(tree, tmp_path):
    program(tmp_path / "bin/g++", f'echo "$@" >> {tmp_path}/calls')
    lammps_that_says(tree, HELP + "undefined symbol: _ZN9LAMMPS_NS5Error3oneERKNSt7__cxx1112basic_string")
    failure(status=1)
    builds = [line for line in (tmp_path / "calls").read_text().splitlines() if "pair_nep.cpp" in line]
    assert ["-D_GLIBCXX_USE_CXX11_ABI=0" in line for line in builds] == [False, True]
