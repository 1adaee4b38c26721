"""Time and peak memory of training: up to 1.3 million atoms, with 16 elements, and on 10,000 frames of an alloy."""

import json
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.build import bulk
from common import PYGNEP, SILICON, Cost, cost_of, median_errors, parser, triple

from pygnep.backends.predict import predict
from pygnep.formats.extxyz.files import format_extxyz, read_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.model import Model, cut_to_elements
from pygnep.training.gnep_in import format_gnep_in

SHORT_FIT = {name: value for name, value in SILICON.items() if name != "type"} | {"batch": 8, "epoch": 5}
ALLOY = {"Pd": 3.89, "Cu": 3.61, "Ni": 3.52, "P": 3.6}  # the lattice constant that each brings to an fcc cell


class Fit(NamedTuple):
    cost: Cost
    loss: np.ndarray
    result: dict[str, Any]

    @property
    def epoch(self) -> float:
        """The wall time of the quickest epoch, in seconds."""
        return np.diff(self.loss[:, -1]).min()

    def __str__(self) -> str:
        return (
            f"{self.epoch:.2f} s an epoch, {self.cost.cpu:.0f} CPU s in all, peak {self.cost.memory / 2**30:.2f} GiB, "
            f"force RMSE {1e3 * self.loss[0, 3]:.0f} to {1e3 * self.loss[-1, 3]:.0f} meV/A"
        )


def measure(files: dict[str, Iterable[str]], keywords: dict, device: str) -> Fit:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part, texts in files.items():
            with (folder / f"{part}.xyz").open("w") as file:
                file.writelines(texts)
        (folder / "gnep.in").write_text(format_gnep_in(keywords))
        cost = cost_of([*PYGNEP, "train", name, "--device", device, "--threads", 1, "--quiet"])
        return Fit(cost, np.loadtxt(folder / "loss.out"), json.loads((folder / "result.json").read_text()))


def atoms(arguments: Any) -> None:
    frames = read_extxyz(arguments.sets / "si-mlearn/train.xyz")
    for copies in (10, 100):
        fit = measure({"train": [format_extxyz(frames)] * copies}, SHORT_FIT | {"epoch": 3}, arguments.device)
        print(f"{copies * sum(map(len, frames))} atoms: {fit}", flush=True)


def elements(arguments: Any) -> None:
    """Silicon's labels on atoms renamed at random: the worst case, since every atom has neighbours of most elements."""
    frames, rng = read_extxyz(arguments.sets / "si-mlearn/train.xyz"), np.random.default_rng(0)
    texts = {
        count: format_extxyz([replace(frame, numbers=rng.integers(14, 14 + count, len(frame))) for frame in frames])
        for count in (1, 4, 16)
    }
    tries = [
        {count: measure({"train": [text] * 10}, SHORT_FIT, arguments.device) for count, text in texts.items()}
        for _ in range(3)
    ]
    fits = {count: min((each[count] for each in tries), key=lambda fit: fit.epoch) for count in texts}
    for count, fit in fits.items():
        print(f"{count} elements: {fit.epoch / fits[1].epoch:.2f}x one; {fit}", flush=True)


def alloy_frames(teacher: Model, count: int, seed: int) -> Iterable[str]:
    """Strained and rattled fcc cells of 108 atoms, of every composition."""
    rng, lattice = np.random.default_rng(seed), bulk("Cu", a=1, cubic=True) * 3
    for _ in range(count // 100):
        frames = []
        for _ in range(100):
            cell = lattice.copy()
            symbols = rng.choice(list(ALLOY), len(cell), p=rng.dirichlet([1, 1, 1, 0.5]))
            strain = np.eye(3) * rng.uniform(0.97, 1.05) + rng.uniform(-0.02, 0.02, (3, 3))
            cell.set_cell(cell.cell @ strain * np.mean([ALLOY[symbol] for symbol in symbols]), scale_atoms=True)
            cell.symbols = symbols
            cell.rattle(rng.uniform(0.03, 0.15), rng=rng)
            frames.append(Frame.from_atoms(cell))
        yield format_extxyz(predict(teacher, frames, device="cpu", threads=1))


def alloy(arguments: Any) -> None:
    if not arguments.teacher:
        print("The alloy needs --teacher.")
        return
    teacher = cut_to_elements(read_nep(arguments.teacher), list(ALLOY))
    files = {"train": alloy_frames(teacher, 10_000, 1), "test": alloy_frames(teacher, 200, 2)}
    fit = measure(files, {"seed": 1}, arguments.device)
    print(f"10000 frames of PdCuNiP: {len(fit.loss)} epochs, {fit}; test errors {triple(median_errors([fit.result]))}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (atoms, elements, alloy)}
    options = parser(__doc__)
    options.add_argument("--teacher", type=Path, help="a nep.txt with Pd, Cu, Ni and P, such as NEP89")
    options.add_argument("--only", choices=parts, nargs="+")
    arguments = options.parse_args()
    for name in arguments.only or parts:
        parts[name](arguments)
