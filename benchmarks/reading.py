"""CPU time to read extended XYZ, with all checks, beside ASE. The two take turns, and the least time of each counts."""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import ase.io

import pygnep

FILE_BYTES = 6e6
ROUNDS = 4
OWN = Path(__file__).parents[1] / "examples/sbte/train.xyz"


def seconds(read: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()
    read(path)
    return time.process_time() - start


def compare(name: str, text: bytes, folder: Path) -> None:
    path = folder / "train.xyz"
    path.write_bytes(text * max(1, round(FILE_BYTES / len(text))))
    frames = pygnep.read_frames(path)
    atoms = sum(map(len, frames))
    readers = (pygnep.read_frames, lambda file: ase.io.read(file, ":"))
    rounds = [[seconds(read, path) for read in readers] for _ in range(ROUNDS)]
    ours, theirs = (1e6 * min(times) / atoms for times in zip(*rounds, strict=True))
    print(f"| {name} | {atoms / len(frames):.0f} | {ours:.1f} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("sets", type=Path, help="a folder of data sets, each a folder with a train.xyz")
    sets = options.parse_args().sets
    logging.disable(logging.WARNING)
    print("| Set | Atoms a frame | µs an atom | Times as fast as ASE |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        for file in sorted(sets.glob("*/train.xyz")):
            compare(f"`{file.parent.name}`", file.read_bytes().rstrip() + b"\n", Path(scratch))
        compare("`examples/sbte`, with 17 digits", OWN.read_bytes(), Path(scratch))
