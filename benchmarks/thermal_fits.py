"""Thermal properties of fits to VASP's supercells, with nothing set, as phonopy and phono3py find them.

SETS holds si-expansion and nacl, from the examples of those two programs. The result is the error in per cent.
"""

import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from committee import balanced
from common import SEEDS, parser
from phono3py import Phono3py
from phonopy import Phonopy, PhonopyQHA
from phonopy.structure.atoms import PhonopyAtoms

from pygnep import Frame, NEPCalculator, read_frames, train, write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.model import Model
from pygnep.training.splitting import choose_held_out

VASP_EXPANSION = np.array([3.23e-6, 5.20e-6])  # 1/K, at 300 and 900 K
VASP_CONDUCTIVITY = 8.45  # W/m/K at 300 K, from 64-atom cells, on a mesh of 11, without Born charges


def cells_in(folder: Path, pattern: str) -> list[Frame]:
    with tempfile.TemporaryDirectory() as name, tarfile.open(next(folder.glob("vasprun_xmls.tar.*"))) as packed:
        packed.extractall(name, filter="data")
        return [frame for path in sorted(Path(name).rglob(pattern)) for frame in read_frames(path)]


def potentials(frames: Sequence[Frame], seed: int) -> Iterator[tuple[str, Model]]:
    with tempfile.TemporaryDirectory() as name:
        write_extxyz(Path(name) / "train.xyz", frames)
        (Path(name) / "gnep.in").write_text(f"seed {seed}\n")
        train(name, device="cpu", threads=1)
        yield "pygnep train", read_nep(Path(name) / "nep.txt")
    held = choose_held_out(frames, 0.1, seed, trajectories=True)
    sets = {"train": [f for i, f in enumerate(frames) if i not in held], "validation": [frames[i] for i in held]}
    yield "campaign", balanced(sets, range(4 * seed - 3, 4 * seed + 1), 1).potential


def for_phonopy(atoms: Atoms) -> PhonopyAtoms:
    return PhonopyAtoms(atoms.get_chemical_symbols(), cell=atoms.cell[:], positions=atoms.positions)


def forces_on(cells: Sequence[PhonopyAtoms], calculator: NEPCalculator) -> np.ndarray:
    return np.array([calculator.get_forces(Atoms(c.symbols, c.positions, cell=c.cell, pbc=True)) for c in cells])


def expansion_error(calculator: NEPCalculator, frames: Sequence[Frame]) -> np.ndarray:
    crystals = [bulk("Si", a=volume ** (1 / 3) / 2, cubic=True) for volume in sorted(f.volume for f in frames)]
    tables = []
    for crystal in crystals:
        phonons = Phonopy(for_phonopy(crystal), [2, 2, 2], primitive_matrix="F")
        phonons.generate_displacements(distance=0.01)
        phonons.forces = forces_on(phonons.supercells_with_displacements, calculator)
        phonons.produce_force_constants(calculate_full_force_constants=False)
        phonons.run_mesh([12, 12, 12], is_mesh_symmetry=False)
        phonons.run_thermal_properties(t_max=1000, t_step=50)
        tables.append(phonons.thermal_properties)
    qha = PhonopyQHA(
        [crystal.get_volume() / 4 for crystal in crystals],
        [calculator.get_potential_energy(crystal) / 4 for crystal in crystals],
        temperatures=tables[0].temperatures,
        free_energy=np.transpose([table.free_energy for table in tables]),
        cv=np.transpose([table.heat_capacity for table in tables]),
        entropy=np.transpose([table.entropy for table in tables]),
    )
    return 100 * (np.array(qha.thermal_expansion)[[6, 18]] / 3 / VASP_EXPANSION - 1)


def conductivity_error(calculator: NEPCalculator, frames: Sequence[Frame]) -> np.ndarray:
    crystal = bulk("NaCl", "rocksalt", a=frames[0].volume ** (1 / 3) / 2, cubic=True)
    phonons = Phono3py(for_phonopy(crystal), [2, 2, 2], primitive_matrix="F")
    phonons.generate_displacements(distance=0.03)
    phonons.forces = forces_on(phonons.supercells_with_displacements, calculator)
    phonons.produce_fc3(is_compact_fc=True)
    # Rounding leaves the acoustic modes at Gamma slightly above zero, and they would then scatter every phonon.
    phonons.symmetrize_fc3()
    phonons.symmetrize_fc2()
    phonons.mesh_numbers = [11, 11, 11]
    phonons.init_phph_interaction()
    phonons.run_thermal_conductivity(temperatures=[300])
    return 100 * (phonons.thermal_conductivity.kappa[0, :, 0] / VASP_CONDUCTIVITY - 1)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    options.add_argument("--only", choices=["si-expansion", "nacl"])
    arguments = options.parse_args()
    cases = {"si-expansion": ("vasprun.xml-*", expansion_error), "nacl": ("vasprun-0*", conductivity_error)}
    for case in [arguments.only] if arguments.only else cases:
        pattern, error = cases[case]
        cells = cells_in(arguments.sets / case, pattern)
        for seed in arguments.seeds:
            taken = cells[10 * (seed - 1) : 10 * seed] if case == "nacl" else cells
            for way, model in potentials(taken, seed):
                found = error(NEPCalculator(model, device="cpu", threads=1), taken)
                print(f"{case}, seed {seed}, {way}: {found.round(1)} %", flush=True)
