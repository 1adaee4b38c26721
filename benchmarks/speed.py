"""Training throughput against TorchNEP, force evaluation against calorine, and the gain from a second thread."""

import tempfile
import time
from pathlib import Path

import numpy as np
import rival
from ase.build import bulk
from ase.calculators.calculator import Calculator
from calorine.calculators import CPUNEP
from common import SILICON, fit, parser

from pygnep import NEPCalculator


def seconds_per_epoch(result: dict) -> float:
    """The lower quartile, as for TorchNEP. Ours include the errors on the test set."""
    return float(np.quantile(np.diff(result["loss"][:, -1]), 0.25))


def seconds_per_force_call(calculator: Calculator, calls: int) -> float:
    """The mean over a random walk of 512 atoms, so that the searches for neighbours are counted too."""
    atoms, rng = bulk("Si", cubic=True) * 4, np.random.default_rng(0)
    atoms.rattle(0.1, rng=rng)
    atoms.calc = calculator
    atoms.get_forces()
    steps = rng.normal(0, 0.02, (calls, len(atoms), 3))
    started = time.perf_counter()
    for step in steps:
        atoms.positions += step
        atoms.get_forces()
    return (time.perf_counter() - started) / calls


if __name__ == "__main__":
    options = parser(__doc__)
    rival.add_option(options)
    arguments = options.parse_args()
    data, keywords = arguments.sets / "si-mlearn", SILICON | {"batch": 8, "epoch": 60}

    theirs = {
        mode: rival.run(arguments.torchnep, data, SILICON, 8, mode).seconds_per_epoch for mode in ("eager", "compiled")
    }
    print("TorchNEP, seconds an epoch: " + ", ".join(f"{mode} {value:.2f}" for mode, value in theirs.items()))
    for optimizer in ("adam", "soap"):
        results = [fit(data, keywords | {"optimizer": optimizer}, arguments.device, threads) for threads in (1, 2)]
        one, two = map(seconds_per_epoch, results)
        print(f"{optimizer}: {one:.4f} s, {min(theirs.values()) / one:.1f}x TorchNEP; two threads {one / two:.2f}x one")

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "nep.txt"
        path.write_text(results[0]["nep"])
        calorine = seconds_per_force_call(CPUNEP(str(path)), 30)
        print(f"calorine: {1e3 * calorine:.1f} ms for the forces")
        for skin in (1.0, 0.0):
            ours = seconds_per_force_call(NEPCalculator(path, device=arguments.device, threads=1, skin=skin), 200)
            print(f"skin {skin}: {1e3 * ours:.2f} ms, {calorine / ours:.1f}x calorine")
