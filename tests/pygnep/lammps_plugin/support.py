"""Runs the LAMMPS of the PyPI wheel, with the plugin, on a structure."""

import os
import subprocess
import sysconfig
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.io import write

BIN = Path(sysconfig.get_path("scripts"))
BAR_PER_EV_AND_CUBIC_ANGSTROM = 1.6021765e6  # as in LAMMPS's metal units

# LAMMPS's orders of a tensor's components, as places in a flat 3 x 3 matrix.
_FROM_SIX, _FROM_NINE = [0, 3, 4, 3, 1, 5, 4, 5, 2], [0, 3, 4, 6, 1, 5, 7, 8, 2]
_MEASURE = """
compute energy all pe/atom
compute six all stress/atom NULL pair
compute nine all centroid/stress/atom NULL pair
compute pressure all pressure NULL pair
thermo_style custom step pe c_pressure[*]
dump atoms all custom 1 atoms.dump id type x y z fx fy fz c_energy c_six[*] c_nine[*]
dump_modify atoms sort id format float %.17g
{run}
print "$(pe) $(vol) $(lx) $(ly) $(lz) $(xy) $(xz) $(yz) {pressure}" file totals.txt
"""


class Result(NamedTuple):
    """The state at the end of a run. Virials are in eV, and positive under compression."""

    atoms: Atoms
    energy: float
    virial: np.ndarray
    forces: np.ndarray
    energies: np.ndarray
    virials: np.ndarray
    centroid_virials: np.ndarray


def upright(frame):
    """Returns the frame as atoms in a cell that is turned as LAMMPS wants it."""
    atoms = frame.to_atoms()
    atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)
    atoms.wrap()
    return atoms


class Session:
    def __init__(self, plugin, folder):
        self.plugin, self.folder = plugin, folder

    def start(self, atoms, types, commands, ranks=1, before=""):
        """Returns the finished process. ``types`` has the element of each LAMMPS type."""
        write(self.folder / "atoms.data", atoms, "lammps-data", specorder=types, masses=True, force_skew=True)
        script = f'plugin load "{self.plugin}"\nunits metal\n{before}\nread_data atoms.data\n{commands}\n'
        (self.folder / "lammps.in").write_text(script)
        launcher = [BIN / "mpiexec", "-n", str(ranks)] if ranks > 1 else []
        return subprocess.run(
            [*launcher, BIN / "lmp", "-in", "lammps.in", "-log", "none"],
            cwd=self.folder,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=600,
        )

    def run(self, atoms, types, commands, **options):
        done = self.start(atoms, types, commands, **options)
        assert done.returncode == 0, done.stdout

    def error(self, atoms, types, commands, **options):
        """Returns the message of a run that must fail."""
        done = self.start(atoms, types, commands, **options)
        assert done.returncode == 1, done.stdout
        return next(line for line in done.stdout.splitlines() if line.startswith("ERROR"))

    def measure(self, atoms, types, commands, run="run 0", **options):
        pressure = " ".join(f"$(c_pressure[{index}])" for index in range(1, 7))
        self.run(atoms, types, commands + _MEASURE.format(run=run, pressure=pressure), **options)
        energy, volume, lx, ly, lz, xy, xz, yz, *pressure = np.loadtxt(self.folder / "totals.txt")
        table = np.loadtxt((self.folder / "atoms.dump").read_text().splitlines()[-len(atoms) :], ndmin=2)
        _, numbers, positions, forces, energies, six, nine = np.split(table, [1, 2, 5, 8, 9, 15], axis=1)
        symbols = [types[int(number) - 1] for number in numbers.ravel()]
        return Result(
            atoms=Atoms(symbols, positions, cell=[[lx, 0, 0], [xy, ly, 0], [xz, yz, lz]], pbc=True),
            energy=energy,
            virial=np.array(pressure)[_FROM_SIX].reshape(3, 3) * volume / BAR_PER_EV_AND_CUBIC_ANGSTROM,
            forces=forces,
            energies=energies.ravel(),
            virials=-six[:, _FROM_SIX].reshape(-1, 3, 3) / BAR_PER_EV_AND_CUBIC_ANGSTROM,
            centroid_virials=-nine[:, _FROM_NINE].reshape(-1, 3, 3) / BAR_PER_EV_AND_CUBIC_ANGSTROM,
        )
