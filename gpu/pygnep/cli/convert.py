"""``pygnep convert``."""

from pathlib import Path
from typing import Any

import click

from pygnep.cli.corrections import correction_options, take_correction
from pygnep.cli.read_options import allow_mixed_levels, read_options
from pygnep.errors import InputError


@click.command("convert")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The file to write."
)
@read_options
@correction_options
@allow_mixed_levels
@click.option(
    "--order-sites", is_flag=True, help="Turn a CIF with partly occupied sites into random, ordered supercells."
)
@click.option(
    "--atoms",
    "ordered_atoms",
    type=click.IntRange(1, 5000),
    help="With --order-sites: their largest size; 32 by default.",
)
@click.option(
    "--cells", "ordered_cells", type=click.IntRange(1, 1000), help="With --order-sites: how many; 4 by default."
)
@click.option(
    "--seed", "ordering_seed", type=click.IntRange(0, 2**31 - 1), help="With --order-sites: the seed; 1 by default."
)
def command(files: tuple[Path, ...], output: Path, allow_mixed_levels: bool, order_sites: bool, **options: Any) -> None:
    """Turn DFT outputs or loose extended XYZ into a clean train.xyz.

    FILE is an output of VASP, CP2K, Quantum ESPRESSO, ABACUS, CASTEP or FHI-aims, or a folder of such runs; extended
    XYZ, or data of ASE, DeePMD, MTP, LAMMPS or an old GPUMD; or a structure file. A file may be compressed. Steps
    that did not converge or finish are left out, each with its reason.
    """
    from pygnep.formats.extxyz.files import write_extxyz
    from pygnep.formats.readers import read_sources
    from pygnep.formats.reading import ORDERED_ATOMS, ReadOptions
    from pygnep.inspection.soundness import require_sound, sources_at

    correction = take_correction(options)
    options = {name: value for name, value in options.items() if value is not None}
    if order_sites:
        options.setdefault("ordered_atoms", ORDERED_ATOMS)
    elif options.keys() & {"ordered_atoms", "ordered_cells", "ordering_seed"}:
        raise click.UsageError("--atoms, --cells and --seed say how to order a CIF. Add --order-sites.")
    reading, paths = read_sources(files, ReadOptions(**options))
    reading.require_frames(files[0]).level_of_theory(allow_mixed_levels)
    if output.exists() and any(file.samefile(output) for file in reading.files):
        raise InputError(f"{output}: this is one of the inputs, and would be lost. Give the output another name.")
    reading.frames = correction.applied_to_all(reading.frames)
    if len(paths) > 1:
        # Once they are joined, one file's mistake can no longer be mended.
        require_sound(sources_at(paths, reading.frames, ReadOptions(**options)))
    write_extxyz(output, reading.frames)
    for remark in reading.remarks():
        click.echo(remark, err=True)
    click.echo(f"Wrote {output}: {reading.describe()}.")
