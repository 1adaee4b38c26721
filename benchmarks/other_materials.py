"""Runs the README's campaign on alloys, a molecular liquid and a sheet, and tests each potential with ASE alone.

    python benchmarks/other_materials.py FOLDER [--materials alloy sheet] [--seeds 1] [--calculator MODULE:CLASS]

The test is MD of a cell twice as large at the highest temperature, in a new ordering if it is an alloy. It counts as
stable if no two atoms come too close and, in a liquid or a sheet, every atom keeps its bonds.
"""

import argparse
from importlib import import_module
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk, molecule, mx2
from ase.md.langevin import Langevin
from ase.neighborlist import natural_cutoffs, neighbor_list
from three_lines import campaign

from pygnep import NEPCalculator

PICOSECONDS, FRAMES, ORDERINGS = 10, 4, 8


def alloy(lattice: Atoms, elements: str) -> Atoms:
    lattice.symbols = np.random.default_rng(1).permutation(np.resize(elements.split(), len(lattice)))
    return lattice


def ethanol() -> Atoms:
    """Returns four molecules at the liquid's density, turned at random until none touches another."""
    rng, sites = np.random.default_rng(1), bulk("Cu", a=7.3, cubic=True)
    while True:
        liquid = Atoms(cell=sites.cell, pbc=True)
        for site in sites.positions:
            one = molecule("CH3CH2OH")
            one.euler_rotate(*rng.uniform(0, 360, 3), center="COP")
            one.translate(site - one.positions.mean(axis=0))
            liquid += one
        first, second = neighbor_list("ij", liquid, 2.0)
        if (first // len(one) == second // len(one)).all():
            return liquid


def sheet() -> Atoms:
    layer = mx2("MoS2")
    layer.pbc = (True, True, False)
    return layer


# Each has its structure and its temperatures.
MATERIALS = {
    "alloy": (alloy(bulk("Cu", a=3.85, cubic=True).repeat(2), "Ni Cu Pd Ag Pt Au"), [300, 1000]),
    "many": (
        alloy(bulk("W", a=3.1, cubic=True).repeat((2, 2, 4)), "Al Ti V Cr Fe Co Ni Cu Zr Nb Mo Hf Ta W"),
        [300, 1000],
    ),
    "liquid": (ethanol(), [300, 400]),
    "sheet": (sheet(), [300, 1000]),
}
ALLOYS = ("alloy", "many")


def reordered(structure: Atoms, rng: np.random.Generator) -> Atoms:
    atoms = structure.copy()
    atoms.numbers = rng.permutation(atoms.numbers)
    return atoms


def ordering_error(structure: Atoms, potential, reference) -> float:
    """Returns the energy RMSE in meV/atom on slightly rattled orderings that the campaign was not given."""
    rng, errors = np.random.default_rng(7), []
    for _ in range(ORDERINGS):
        atoms = reordered(structure, rng)
        atoms.rattle(0.03, rng=rng)
        errors.append((potential.get_potential_energy(atoms) - reference.get_potential_energy(atoms)) / len(atoms))
    return 1000 * float(np.sqrt(np.mean(np.square(errors))))


def bonds(atoms: Atoms, stretch: float) -> set[tuple[int, int]]:
    return set(zip(*neighbor_list("ij", atoms, natural_cutoffs(atoms, stretch)), strict=True))


def md_test(name: str, potential, reference) -> tuple[bool, float]:
    """Returns whether the MD was stable, and the force RMSE in meV/A on a few of its frames."""
    (structure, temperatures), rng = MATERIALS[name], np.random.default_rng(7)
    atoms = structure.repeat((5, 5, 1) if name == "sheet" else (2, 1, 1))
    atoms = reordered(atoms, rng) if name in ALLOYS else atoms
    kept, step = set() if name in ALLOYS else bonds(atoms, 1.15), 0.5 if name == "liquid" else 2
    atoms.calc, errors = potential, []
    md = Langevin(atoms, step * units.fs, temperature_K=max(temperatures), friction=0.02, fixcm=False, rng=rng)
    for _ in range(FRAMES):
        md.run(round(1000 * PICOSECONDS / FRAMES / step))
        if bonds(atoms, 0.6) or not kept <= bonds(atoms, 1.4):
            return False, np.nan
        errors.append(atoms.get_forces() - reference.get_forces(atoms.copy()))
    return True, 1000 * float(np.sqrt(np.mean(np.square(errors))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--materials", nargs="+", default=list(MATERIALS), choices=MATERIALS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--calculator", default="sevenn.calculator:SevenNetCalculator")
    arguments = parser.parse_args()
    module, _, attribute = arguments.calculator.partition(":")
    reference = getattr(import_module(module), attribute)()
    print("material seed verdict | atoms | stable | MD forces | other orderings")
    for name in arguments.materials:
        structure, temperatures = MATERIALS[name]
        for seed in arguments.seeds:
            folder, loop = arguments.folder.resolve() / f"{name}_{seed}", {"temperatures": temperatures, "seed": seed}
            verdict, atoms = campaign(folder, "structure.xyz", structure, arguments.calculator, **loop)
            potential = NEPCalculator(folder / "results" / "nep.txt")
            stable, forces = md_test(name, potential, reference)
            orderings = f"{ordering_error(structure, potential, reference):.2f}" if name in ALLOYS else ""
            print(f"{name} {seed} {verdict} | {atoms} | {stable} | {forces:.0f} | {orderings}", flush=True)


if __name__ == "__main__":
    main()
