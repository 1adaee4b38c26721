"""Tiny stand-ins for the data files that the release's scripts and campaign files name."""

import shutil

from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.io import read, write


def crystal(seed=None):
    atoms = bulk("Cu", a=3.71, cubic=True)
    atoms.symbols[0] = "Au"
    if seed is not None:
        atoms.set_cell(atoms.cell * (0.96 + 0.01 * (seed % 9)), scale_atoms=True)
        atoms.rattle(0.1, seed=seed)
    return atoms


def labelled(frames, calculator=EMT):
    for atoms in frames:
        atoms.calc = calculator()
        atoms.get_forces()
    return frames


def scaled(atoms):
    frames = [atoms.copy() for _ in range(7)]
    for step, frame in enumerate(frames):
        frame.set_cell(atoms.cell * (0.97 + 0.01 * step), scale_atoms=True)
    return frames


def shaken(atoms, seeds):
    frames = [atoms.copy() for _ in seeds]
    for seed, frame in zip(seeds, frames, strict=True):
        frame.rattle(0.1, seed=seed)
    return frames


def lay_out(copies, folder):
    """The release's files, in their own folders and with data beside them."""
    shutil.copytree(copies, folder, dirs_exist_ok=True)
    demo, sbte = folder / "examples" / "demo", folder / "examples" / "sbte"
    write(folder / "scripts" / "slurm" / "cu3au.xyz", crystal())
    write(demo / "train.xyz.gz", [crystal(seed) for seed in range(100, 110)], format="extxyz")
    write(demo / "test.xyz.gz", [crystal(seed) for seed in (112, 114)], format="extxyz")
    write(demo / "liquid.xyz.gz", shaken(crystal().repeat(2), range(10)), format="extxyz")

    def pair_potential():
        return LennardJones(sigma=2.7, epsilon=0.3, rc=6)

    for name in ("Sb2Te", "Sb2Te3"):
        write(sbte / f"eos_{name}.xyz", labelled(scaled(read(sbte / "dft" / f"{name}.xyz")), pair_potential))
    for name, seeds in (("train", range(4)), ("test", (4, 5)), ("aimd", range(6, 16))):
        write(sbte / f"{name}.xyz", labelled(shaken(read(sbte / "dft" / "Sb8Te12.xyz"), seeds), pair_potential))
    (sbte / "aimd").mkdir()
    for name, cell in (("Sb2Te", "Sb12Te6"), ("Sb2Te3", "Sb8Te12")):
        for piece in range(1, 5):
            seeds = range(20 * piece, 20 * piece + 5)
            write(sbte / "aimd" / f"{name}_{piece}.xyz", shaken(read(sbte / "dft" / f"{cell}.xyz"), seeds))
