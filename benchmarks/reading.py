"""CPU time to read extended XYZ and OUTCARs, with all checks, beside ASE. They take turns, and the best run counts."""

import argparse
import logging
import re
import tempfile
import time
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

import ase.io
import numpy as np

import pygnep

FILE_BYTES, OUTCAR_BYTES = 6e6, 68e6
ROUNDS, SMALL_FILE_ROUNDS = 4, 200
OWN = Path(__file__).parents[1] / "examples/sbte/train.xyz"


def seconds(read: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()
    read(path)
    return time.process_time() - start


def repeated(frames: bytes) -> bytes:
    return (frames.rstrip() + b"\n") * max(1, round(FILE_BYTES / len(frames)))


def lengthened(outcar: bytes) -> bytes:
    """Repeats all ionic steps but the last, so a single point stays as it is."""
    starts = [match.start() for match in re.finditer(rb"\n-+ Iteration +\d+\( +1\)", outcar)]
    steps = outcar[starts[0] : starts[-1]]
    return outcar[: starts[0]] + steps * round(OUTCAR_BYTES / max(len(steps), 1)) + outcar[starts[-1] :]


def widened(outcar: Path, repeat: int) -> bytes:
    """Returns the output for a supercell, which has larger counts, cells, virials and tables of forces."""
    text, cell = outcar.read_text(), ase.io.read(outcar).cell
    shifts = np.pad(np.indices([repeat] * 3).reshape(3, -1).T @ cell, ((0, 0), (0, 3)))

    def times(factor: int) -> Callable[[re.Match[str]], str]:
        return lambda found: re.sub(r"-?\d[\d.]*", lambda number: f" {Decimal(number[0]) * factor:f}", found[0])

    def table(found: re.Match[str]) -> str:
        rows = (np.loadtxt(found[2].splitlines(), ndmin=2)[:, None] + shifts).reshape(-1, 6)
        return found[1] + "".join("".join(f"{value:14.6f}" for value in row) + "\n" for row in rows)

    text = re.sub(r"(NIONS =|ions per type =|\n  Total  ).*", times(repeat**3), text)
    # The stated volume has too few digits to be multiplied.
    text = re.sub(r"volume of cell :.*", "", text)
    text = re.sub(r"direct lattice vectors.*(\n.*){3}", times(repeat), text)
    return re.sub(r"(TOTAL-FORCE.*\n -+\n)((?: +-?\d.*\n)+)", table, text).encode()


def compare(name: str, text: bytes, path: Path) -> None:
    path.write_bytes(text)
    frames = pygnep.read_frames(path)
    atoms = sum(map(len, frames))
    readers = (pygnep.read_frames, lambda file: ase.io.read(file, ":"))
    rounds = [
        [seconds(read, path) for read in readers] for _ in range(ROUNDS if len(text) > 1e6 else SMALL_FILE_ROUNDS)
    ]
    ours, theirs = (1e6 * min(times) / atoms for times in zip(*rounds, strict=True))
    print(f"| {name} | {atoms / len(frames):.0f} | {ours:.1f} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("sets", type=Path, help="a folder of data sets, each a folder with a train.xyz")
    options.add_argument("outcars", type=Path, nargs="*", help="OUTCARs, whose ionic steps are repeated to 68 MB")
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    print("| Set | Atoms a frame | µs an atom | Times as fast as ASE |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        xyz, outcar = Path(scratch, "train.xyz"), Path(scratch, "OUTCAR")
        for file in sorted(arguments.sets.glob("*/train.xyz")):
            compare(f"`{file.parent.name}`", repeated(file.read_bytes()), xyz)
        compare("`examples/sbte`, with 17 digits", repeated(OWN.read_bytes()), xyz)
        for file in arguments.outcars:
            for repeat in (1, 5):
                compare(f"OUTCAR of `{file.parent.name}`", lengthened(widened(file, repeat)), outcar)
