"""Seeded models and labelled frames for tests."""

from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

from pygnep.backends.choice import create_engine
from pygnep.backends.predict import Evaluator
from pygnep.frames import Frame
from pygnep.model import Architecture, Model

NO_DEFAULT_CHECKS = {kind: [] for kind in ("eos", "elastic", "phonons", "vacancies", "surfaces", "md_frames")}
"""A `validation` block with these keys keeps a campaign to the checks that its test is about."""


def random_frame(elements, seed, atoms=8, pbc=True, volume_per_atom=16.0):
    """A triclinic cell of atoms at least 1.3 angstrom apart, some of them outside it. All elements occur that fit."""
    rng = np.random.default_rng(seed)
    cell = np.eye(3) + rng.uniform(-0.25, 0.25, (3, 3))
    cell *= (atoms * volume_per_atom / np.linalg.det(cell)) ** (1 / 3)
    placed = Atoms(cell=cell, pbc=True)
    while len(placed) < atoms:
        trial = placed + Atoms(elements[len(placed) % len(elements)], [rng.uniform(-0.3, 1.3, 3) @ cell])
        if len(placed) == 0 or trial.get_distances(-1, range(len(placed)), mic=True).min() > 1.3:
            placed = trial
    placed.pbc = pbc
    return Frame.from_atoms(placed)


def random_model(elements, seed, cutoff=(5.0, 4.0), **architecture):
    """Random weights, scaled so that the neurons are neither linear nor saturated at condensed densities."""
    sizes = {"n_max": (3, 2), "basis_size": (5, 4), "l_max": 4, "neurons": 7}
    radii = {"cutoff_radial": (cutoff[0],) * len(elements), "cutoff_angular": (cutoff[1],) * len(elements)}
    shape = Architecture(elements=tuple(elements), **(sizes | radii | architecture))
    rng = np.random.default_rng(seed)
    parameters = rng.normal(0, 0.4, shape.parameter_count)
    model = Model(shape, parameters, np.ones(shape.descriptor_size), rng.uniform(-6, -2, len(elements)), (200, 100))
    engine = create_engine(shape, "cpu", 1, "float64")
    (descriptors,) = Evaluator(model, engine).describe([random_frame(elements, seed, atoms=max(8, len(elements)))])
    return replace(model, scaler=0.5 / np.abs(descriptors).max(axis=0))


def label_with(calculator, atoms):
    atoms.calc = calculator
    return replace(
        Frame.from_atoms(atoms),
        energy=atoms.get_potential_energy(),
        forces=atoms.get_forces(),
        virial=-atoms.get_volume() * atoms.get_stress(voigt=False),
    )


def displaced_frames(count, seed, lattices=(3.59,), moved=2, width=0.02, repeat=2):
    """Phonon data: supercells of copper with a few atoms off their sites, labelled with ASE's EMT."""
    rng, frames = np.random.default_rng(seed), []
    for lattice in np.resize(lattices, count):
        atoms = bulk("Cu", a=lattice, cubic=True) * repeat
        atoms.positions[rng.choice(len(atoms), moved, replace=False)] += rng.normal(0, width, (moved, 3))
        atoms.wrap()
        frames.append(label_with(EMT(), atoms))
    return frames


def emt_frames(count, seed, elements=("Cu", "Au"), repeat=(2, 1, 1), rattle=0.25):
    """Strained and rattled fcc alloys of random composition, labelled with ASE's EMT."""
    rng = np.random.default_rng(seed)
    frames = []
    while len(frames) < count:
        atoms = bulk("Cu", a=3.6, cubic=True) * repeat
        atoms.symbols = rng.choice(elements, len(atoms), p=rng.dirichlet(np.ones(len(elements))))
        lattice = np.mean([bulk(symbol, cubic=True).cell[0, 0] for symbol in atoms.symbols])
        strain = np.eye(3) * rng.uniform(0.95, 1.12) + rng.uniform(-0.04, 0.04, (3, 3))
        atoms.set_cell(atoms.cell @ strain * lattice / 3.6, scale_atoms=True)
        atoms.positions += rng.normal(0, rng.uniform(0.02, rattle), (len(atoms), 3))
        if (atoms.get_all_distances(mic=True) + 9 * np.eye(len(atoms))).min() > 1.7:
            frames.append(label_with(EMT(), atoms))
    return frames


FRAGILE_CALCULATOR = """
import faulthandler, os, sys
from pathlib import Path
from ase.calculators.emt import EMT

HERE = Path(__file__).parent

class Fragile(EMT):
    def __init__(self, model):
        super().__init__()
        self.scale = float(Path(model).read_text())

    def calculate(self, atoms, *arguments):
        if len(atoms) == 3:
            faulthandler.disable()
            exec(os.environ.get("DEATH", ""))
        super().calculate(atoms, *arguments)
        offset = float((HERE / "offset.txt").read_text()) + float(os.environ.get("SHIFT", 0))
        self.results = {name: self.scale * value for name, value in self.results.items()}
        self.results["energy"] = self.results["free_energy"] = self.results["energy"] + offset
        with open(HERE / "ledger", "a") as ledger:
            print(atoms.positions.sum(), file=ledger)
"""
"""The source of EMT times one file plus another. It runs $DEATH for three atoms, and notes each frame in a ledger."""
