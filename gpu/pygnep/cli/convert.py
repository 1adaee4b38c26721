"""``pygnep convert``."""

from pathlib import Path
from typing import Any

import click

from pygnep.cli.read_options import allow_mixed_levels, read_options
from pygnep.errors import InputError


@click.command("convert")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The file to write."
)
@read_options
@click.option("--scale-energy", metavar="FACTOR", help="Multiply the energies, as by 27.2114 or 1*atoms.")
@click.option("--scale-forces", metavar="FACTOR", help="Multiply the forces, as by -1 or 51.4221.")
@click.option("--scale-virial", metavar="FACTOR", help="Multiply the virials and stresses, as by -1*volume.")
@click.option("--shift-energy", metavar="SHIFT", help="Add this many eV for each atom: 0.3, or Cu=0.3,Au=-0.1.")
@click.option("--reorder-shear", is_flag=True, help="Fix nine components that were made of six in VASP's order.")
@click.option("--periodic", is_flag=True, help="Make those frames periodic that fill their cell or have a stress.")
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
    from pygnep.inspection.corrections import Correction, Factor, parse_shifts
    from pygnep.inspection.soundness import require_sound, sources_at

    factors = [options.pop(f"scale_{label}") for label in ("energy", "forces", "virial")]
    energy, forces, virial = (Factor() if text is None else Factor.parse(text) for text in factors)
    shifts = {} if (text := options.pop("shift_energy")) is None else parse_shifts(text)
    correction = Correction(energy, forces, virial, shifts, options.pop("periodic"), options.pop("reorder_shear"))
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
        # Once they are joined, one file's mistake cannot be corrected.
        require_sound(sources_at(paths, reading.frames, ReadOptions(**options)))
    write_extxyz(output, reading.frames)
    for remark in reading.remarks():
        click.echo(remark, err=True)
    click.echo(f"Wrote {output}: {reading.describe()}.")
