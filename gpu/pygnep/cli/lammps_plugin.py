"""``pygnep lammps-plugin``."""

from pathlib import Path

import click

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command("lammps-plugin")
@click.option("--lmp", metavar="COMMAND", help="Your LAMMPS program, after its launcher if any.  [default: lmp]")
@click.option("--source", type=_FOLDER, help="Its source tree or headers, if they are not beside it.")
@click.option("--mpi", type=_FOLDER, help="The folder with the mpi.h of its MPI, if that is not found.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=".", help="The plugin's folder.")
def command(lmp: str | None, source: Path | None, mpi: Path | None, out: Path) -> None:
    """Build `pair_style nep` for your LAMMPS, and print the plugin's path.

    CXX names the compiler. The plugin is for this processor's instructions, unless PYGNEP_SIMD is avx2 or portable.
    """
    from pygnep.backends.kernels import instruction_set
    from pygnep.lammps_plugin.build import build_plugin, find_compiler
    from pygnep.lammps_plugin.installation import find_headers, find_lammps, find_mpi_headers

    compiler, lammps = find_compiler(), find_lammps(lmp)
    headers = find_headers(lammps, source)
    includes = [headers, *find_mpi_headers(lammps, headers, mpi)]
    click.echo(
        f"Building for {lammps.command[-1]}: LAMMPS {lammps.version}, {lammps.mpi}, {instruction_set()} instructions.",
        err=True,
    )
    plugin = build_plugin(lammps, compiler, includes, out)
    click.echo("It passed a trial run. Start a LAMMPS input with 'plugin load' and this path:", err=True)
    click.echo(plugin)
