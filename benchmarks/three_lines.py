"""Runs the README's campaign on crystals, and measures its potentials' properties with ASE and phonopy alone.

    python benchmarks/three_lines.py FOLDER [--crystals Si MgO] [--seeds 1 2 3] [--calculator MODULE:CLASS]

The reference is SevenNet-0, from the package `sevenn`. Each method relaxes its own lattice, vacancy and (110) slab.
A finished campaign in FOLDER is measured again but not rerun, and the reference's values are kept there.
"""

import argparse
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk, surface
from ase.filters import FrechetCellFilter
from ase.io import write
from ase.md.langevin import Langevin
from ase.optimize import BFGS
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from pygnep import NEPCalculator

# Each has its experimental lattice, and the repeats of that cell that make about 64 sites.
CRYSTALS = {
    "Si": (bulk("Si", "diamond", 5.431, cubic=True), (2, 2, 2)),
    "MgO": (bulk("MgO", "rocksalt", 4.212, cubic=True), (2, 2, 2)),
    "NaCl": (bulk("NaCl", "rocksalt", 5.640, cubic=True), (2, 2, 2)),
    "Al": (bulk("Al", "fcc", 4.050, cubic=True), (2, 2, 4)),
    "Mg": (bulk("Mg", "hcp", 3.209, c=5.211), (4, 4, 2)),
    "GaN": (bulk("GaN", "wurtzite", 3.189, c=5.185, u=0.377), (3, 3, 2)),
    "Cu": (bulk("Cu", "fcc", 3.615, cubic=True), (2, 2, 4)),
}
TEMPERATURES = [600, 1500]
STRAIN = 0.005
COLUMNS = ("atoms", "lattice", "stiffness", "phonons", "vacancy", "surface", "hot forces")
# A label that was reused has the key of the one that was computed, and counts once.
COUNT_ATOMS = """
from aiida import load_profile, orm
load_profile()
query = orm.QueryBuilder().append(orm.Data, filters={"attributes": {"has_key": "label_keys"}})
labels = (zip(each.base.attributes.get("label_keys"), each.get_frames()) for each in query.all(flat=True))
print(sum({key: len(frame) for pairs in labels for key, frame in pairs}.values()))
"""


def relaxed(atoms: Atoms, calculator, cell: bool = False, force: float = 0.01) -> Atoms:
    atoms = atoms.copy()
    atoms.calc = calculator
    if not BFGS(FrechetCellFilter(atoms) if cell else atoms, logfile=None).run(fmax=force, steps=100):
        print(f"A relaxation of {atoms.get_chemical_formula()} did not converge.", file=sys.stderr)
    return atoms


def stiffness(crystal: Atoms, calculator) -> np.ndarray:
    rows = []
    for first, second in ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)):
        stresses = []
        for sign in (1, -1):
            strain, cell = np.eye(3), crystal.copy()
            strain[first, second] += sign * STRAIN / 2
            strain[second, first] += sign * STRAIN / 2
            cell.set_cell(crystal.cell @ strain, scale_atoms=True)
            stresses.append(relaxed(cell, calculator, force=5e-4).get_stress())
        rows.append((stresses[0] - stresses[1]) / (2 * STRAIN) / units.GPa)
    return np.array(rows)


def frequencies(crystal: Atoms, repeats, calculator) -> np.ndarray:
    unit = PhonopyAtoms(
        crystal.get_chemical_symbols(), cell=crystal.cell, scaled_positions=crystal.get_scaled_positions()
    )
    phonopy = Phonopy(unit, np.diag(repeats), primitive_matrix="P", symprec=1e-3)
    phonopy.generate_displacements(distance=0.02)
    phonopy.forces = [
        calculator.get_forces(Atoms(each.symbols, each.positions, cell=each.cell, pbc=True))
        for each in phonopy.supercells_with_displacements
    ]
    phonopy.produce_force_constants()
    phonopy.run_mesh([4, 4, 4], is_mesh_symmetry=False)
    return phonopy.mesh.frequencies


def properties(name: str, calculator) -> dict:
    start, repeats = CRYSTALS[name]
    crystal = relaxed(start, calculator, cell=True, force=2e-4)
    per_atom = crystal.get_potential_energy() / len(crystal)
    # A compound loses its first atom and the farthest of the other element, as a Schottky pair.
    defect = crystal.repeat(repeats)
    others = np.flatnonzero(defect.numbers != defect.numbers[0])
    del defect[[0, others[defect.get_distances(0, others, mic=True).round(2).argmax()]] if len(others) else 0]
    # Rounding would deal the atoms of a plane on the cell's boundary to either face.
    shifted = crystal.copy()
    shifted.translate(0.01 * crystal.cell.array.sum(axis=0))
    slab = surface(shifted, (1, 1, 0), 4, vacuum=7, periodic=True)
    excess = [relaxed(each, calculator).get_potential_energy() - per_atom * len(each) for each in (defect, slab)]
    return {
        "lattice": crystal.cell.lengths().tolist(),
        "stiffness": stiffness(crystal, calculator).tolist(),
        "phonons": frequencies(crystal, repeats, calculator).tolist(),
        "vacancy": excess[0],
        "surface": excess[1] / (2 * np.linalg.norm(np.cross(*slab.cell[:2]))),
    }


def hot_force_error(name: str, potential, reference) -> float:
    """Returns the force RMSE in meV/A on three frames of the potential's MD at the highest temperature."""
    start, repeats = CRYSTALS[name]
    atoms, errors = start.repeat(repeats), []
    atoms.calc = potential
    md = Langevin(
        atoms, 2 * units.fs, temperature_K=max(TEMPERATURES), friction=0.05, fixcm=False, rng=np.random.default_rng(7)
    )
    md.run(600)
    for _ in range(3):
        md.run(300)
        errors.append(atoms.get_forces() - reference.get_forces(atoms.copy()))
    return 1000 * float(np.sqrt(np.mean(np.square(errors))))


def errors(ours: dict, theirs: dict) -> list[float]:
    """Returns the errors in per cent. A stiffness counts against at least C11 / 4, and phonons against the highest."""
    miss = {key: np.subtract(ours[key], theirs[key]) for key in theirs}
    scale = np.maximum(np.abs(theirs["stiffness"]), theirs["stiffness"][0][0] / 4)
    return [
        100 * np.abs(miss["lattice"] / theirs["lattice"]).max(),
        100 * np.abs(miss["stiffness"] / scale).max(),
        100 * np.sqrt(np.mean(miss["phonons"] ** 2)) / np.max(theirs["phonons"]),
        *(100 * abs(miss[key] / theirs[key]) for key in ("vacancy", "surface")),
    ]


def campaign(folder: Path, file: str, structure: Atoms, calculator: str, **loop) -> tuple[str, int]:
    """Starts from the structure in a file of that name. Returns the verdict, and the atoms labelled for any purpose."""
    environment, tools = os.environ | {"AIIDA_PATH": str(folder)}, Path(sys.executable).parent
    if not (folder / "results" / "summary.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write(folder / file, structure)
        content = {"reference": {"calculator": calculator}, "active_learning": {"structures": [file], **loop}}
        (folder / "campaign.yaml").write_text(json.dumps(content))
        with (folder / "log.txt").open("w") as log:
            command = [tools / "aiida-gnep", "run", "campaign.yaml", "--out", "results"]
            subprocess.run(command, cwd=folder, env=environment, stdout=log, stderr=log, check=True)
    atoms = int(subprocess.check_output([sys.executable, "-c", COUNT_ATOMS], env=environment))
    return json.loads((folder / "results" / "summary.json").read_text())["verdict"], atoms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--crystals", nargs="+", default=list(CRYSTALS)[:5], choices=CRYSTALS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--calculator", default="sevenn.calculator:SevenNetCalculator")
    arguments = parser.parse_args()
    module, _, attribute = arguments.calculator.partition(":")
    reference, folder = getattr(import_module(module), attribute)(), arguments.folder.resolve()
    print("crystal seed verdict", *COLUMNS, sep=" | ")
    for name in arguments.crystals:
        rows = []
        for seed in arguments.seeds:
            loop = {"temperatures": TEMPERATURES, "seed": seed}
            verdict, atoms = campaign(
                folder / f"{name}_{seed}", "crystal.cif", CRYSTALS[name][0], arguments.calculator, **loop
            )
            if not (kept := folder / f"{name}.json").exists():
                kept.write_text(json.dumps(properties(name, reference)))
            potential = NEPCalculator(folder / f"{name}_{seed}" / "results" / "nep.txt", precision="float64")
            found = errors(properties(name, potential), json.loads(kept.read_text()))
            rows.append([atoms, *found, hot_force_error(name, potential, reference)])
            print(f"{name} {seed} {verdict}", *(f"{each:.4g}" for each in np.round(rows[-1], 2)), sep=" | ", flush=True)
        print(f"{name} median", *(f"{each:.4g}" for each in np.median(rows, axis=0).round(2)), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
