"""Prints the CPU seconds of a force call on silicon, through ASE. Needs only the calculator that is named.

The arguments are the calculator, a nep.txt, and optionally the cubic cells along an edge. The default gives 512 atoms.
"""

import sys
import time
from importlib import import_module

import numpy as np
from ase.build import bulk

CALCULATORS = {
    "pygnep": ("pygnep", "NEPCalculator", {"device": "cpu", "threads": 1}, 200),
    "pygnep, skin=0": ("pygnep", "NEPCalculator", {"device": "cpu", "threads": 1, "skin": 0}, 200),
    "nep-adapters": ("nep_adapters.ase", "NepAseCalculator", {}, 20),
    "calorine": ("calorine.calculators", "CPUNEP", {}, 5),
}

if __name__ == "__main__":
    module, name, options, calls = CALCULATORS[sys.argv[1]]
    calculator, means = getattr(import_module(module), name)(sys.argv[2], **options), []
    repeat = int(sys.argv[3]) if len(sys.argv) > 3 else 4
    for _ in range(5):
        # A random walk, so that the searches for neighbours are counted too.
        atoms, rng = bulk("Si", cubic=True) * repeat, np.random.default_rng(0)
        atoms.rattle(0.1, rng=rng)
        atoms.calc = calculator
        atoms.get_forces()
        steps = rng.normal(0, 0.02, (calls, len(atoms), 3))
        started = time.process_time()
        for step in steps:
            atoms.positions += step
            atoms.get_forces()
        means.append((time.process_time() - started) / calls)
    print(min(means))
