"""CPU time to read and write extended XYZ, and to unpack a stored dataset, beside another install of this package.

The two take turns on the same files, and the least time of each counts. They must read the same numbers.
"""

import argparse
import hashlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pygnep

FILE_BYTES = 12e6
ROUNDS = 3
OWN = Path(__file__).parents[1] / "examples/sbte/train.xyz"


def seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def measure(path: Path, others: bool) -> dict[str, float | str]:
    """Runs in each install."""
    logging.disable(logging.WARNING)
    pygnep.read_frames(OWN)  # For the imports.
    start = time.process_time()
    frames = pygnep.read_frames(path)
    read = time.process_time() - start
    digest = hashlib.sha256()
    for frame in frames:
        arrays = (frame.numbers, frame.positions, frame.cell, frame.pbc, frame.forces, frame.virial)
        digest.update(b"".join(array.tobytes() for array in arrays if array is not None))
        digest.update(repr((frame.energy, frame.weight, frame.info, frame.origin)).encode())
    found: dict[str, float | str] = {
        "digest": digest.hexdigest(),
        "atoms": sum(map(len, frames)),
        "frames": len(frames),
    }
    found["read"] = read
    if others:
        os.environ["AIIDA_PATH"] = str(path.parent)  # Loading the profile would change the user's default.
        from aiida import load_profile
        from aiida.plugins import DataFactory
        from aiida.storage.sqlite_temp import SqliteTempBackend

        load_profile(SqliteTempBackend.create_profile("benchmark"))
        found["write"] = seconds(lambda: pygnep.write_extxyz(path.with_name("written.xyz"), frames))
        found["get_frames"] = seconds(DataFactory("gnep.dataset").from_frames(frames).store().get_frames)
    return found


def compare(name: str, text: bytes, python: str, folder: Path, others: bool = False) -> None:
    path = folder / "train.xyz"
    path.write_bytes(text * max(1, round(FILE_BYTES / len(text))))
    command = [__file__, str(path), "--measure", *["--others"] * others]
    rounds = [
        [json.loads(subprocess.check_output([each, *command])) for each in (python, sys.executable)]
        for _ in range(ROUNDS)
    ]
    theirs, ours = zip(*rounds, strict=True)
    if theirs[0]["digest"] != ours[0]["digest"]:
        raise SystemExit(f"{name}: the two installs read different frames.")
    atoms = ours[0]["atoms"]
    for step in ("read", "write", "get_frames") if others else ("read",):
        before, now = (1e6 * min(each[step] for each in runs) / atoms for runs in (theirs, ours))
        print(f"| {name} | {atoms / ours[0]['frames']:.0f} | {step} | {before:.2f} | {now:.2f} | {before / now:.1f} |")


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("sets", type=Path, help="a folder of data sets, each a folder with a train.xyz")
    options.add_argument("--python", help="the Python of the other install")
    for hidden in ("--measure", "--others"):
        options.add_argument(hidden, action="store_true", help=argparse.SUPPRESS)
    arguments = options.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.sets, arguments.others)))
        return
    if not arguments.python:
        options.error("--python is needed")
    print("| Set | Atoms a frame | Step | The other, µs an atom | This one | Ratio |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for path in sorted(arguments.sets.glob("*/train.xyz")):
            text = path.read_bytes().rstrip() + b"\n"
            compare(path.parent.name, text, arguments.python, Path(folder), others=path.parent.name == "carbon")
        compare("examples/sbte, with 17 digits", OWN.read_bytes(), arguments.python, Path(folder))


if __name__ == "__main__":
    main()
