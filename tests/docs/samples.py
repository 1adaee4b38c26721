"""The files that the manual's examples name. To use another name in a page, make that file here."""

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from ase.units import GPa

from pygnep.formats.nep_txt import format_nep
from tests.builders import label_with, random_model
from tests.pygnep.formats.samples import vasprun

CRYSTAL = bulk("Al", a=4.0, cubic=True)


def write_samples(folder):
    write(folder / "crystal.cif", CRYSTAL)
    write(folder / "train.xyz", _rattled(range(12)))
    write(folder / "test.xyz", _rattled(range(12, 15)))
    write(folder / "old.xyz", _rattled(range(15, 25)))
    write(folder / "aimd.xyz", _rattled(range(25, 45), repeat=2))
    for piece in (1, 2, 3):
        write(folder / f"aimd_{piece}.xyz", _rattled(range(50 * piece, 50 * piece + 3), repeat=2))
    write(folder / "eos.xyz", [_labelled(_scaled(ratio)) for ratio in np.linspace(0.97, 1.03, 5)])
    write(folder / "from_outcar.xyz", [_with_stress_of_vasp(atoms) for atoms in _rattled(range(3))])
    (folder / "nep89.txt").write_text(format_nep(random_model(["Al", "Cu"], 1)))
    (folder / "runs/md").mkdir(parents=True)
    (folder / "runs/md/vasprun.xml").write_text(vasprun([label_with(EMT(), each) for each in _rattled(range(45, 48))]))


def _scaled(ratio):
    atoms = CRYSTAL.copy()
    atoms.set_cell(CRYSTAL.cell * ratio, scale_atoms=True)
    return atoms


def _rattled(seeds, repeat=1):
    frames = [CRYSTAL.repeat(repeat) for _ in seeds]
    for atoms, seed in zip(frames, seeds, strict=True):
        atoms.rattle(0.15, seed=seed)
    return [_labelled(atoms) for atoms in frames]


def _labelled(atoms):
    atoms.calc = EMT()
    labels = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces(), "stress": atoms.get_stress()}
    atoms.calc = SinglePointCalculator(atoms, **labels)
    return atoms


def _with_stress_of_vasp(atoms):
    atoms.info["dft_stress"] = -atoms.calc.results.pop("stress")[[0, 1, 2, 5, 3, 4]] * 10 / GPa
    return atoms
