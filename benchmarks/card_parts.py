"""One part of ``card.py``, in a process of its own. The last line that it prints goes into the table."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
SEEDS = (1, 2, 3, 4)
GNEP_SECONDS = 35
TINY_MODEL = {"cutoff": [5, 4], "n_max": [3, 2], "basis_size": [5, 4], "l_max": 3, "neuron": 8}
GNEP_MODEL = {"cutoff": [8, 4], "n_max": [4, 4], "basis_size": [8, 8], "l_max": 4, "neuron": 30}
"""These are gnep's defaults."""


class Size(NamedTuple):
    frames: int | None
    repeat: tuple[int, int, int]
    """The large set is made of supercells, whose labels follow exactly from those of the cells."""
    model: Mapping[str, Any]
    epochs: int
    search: Mapping[str, Any]
    gnep_epochs: int


SIZES = {
    "tiny": Size(10, (1, 1, 1), TINY_MODEL, 2, TINY_MODEL | {"lambda_f": 1, "epoch": 1, "optimizer": "adam"}, 2),
    "small": Size(None, (1, 1, 1), GNEP_MODEL, 100, {}, 100),
    "large": Size(None, (3, 2, 2), GNEP_MODEL, 30, {}, 50),
}


def write_sets(source: Path, size: Size, folder: Path) -> list[str]:
    """Writes train.xyz and test.xyz, and returns their elements."""
    from ase.data import chemical_symbols

    from pygnep import Frame, read_frames, write_extxyz

    sets = {name: read_frames(source / name)[: size.frames] for name in ("train.xyz", "test.xyz")}
    # gnep keeps energies in single precision, so the elements' own energies are taken out for both programs.
    counts = np.array([np.bincount(frame.numbers, minlength=len(chemical_symbols)) for frame in sets["train.xyz"]])
    offsets = np.linalg.lstsq(counts, [frame.energy for frame in sets["train.xyz"]])[0]
    copies = int(np.prod(size.repeat))

    def supercell(frame: Frame) -> Frame:
        return replace(
            Frame.from_atoms(frame.to_atoms() * size.repeat),
            energy=copies * (frame.energy - offsets[frame.numbers].sum()),
            forces=np.tile(frame.forces, (copies, 1)),
            virial=None if frame.virial is None else copies * frame.virial,
        )

    for name, frames in sets.items():
        write_extxyz(folder / name, list(map(supercell, frames)))
    print(f"The training set has {len(counts)} frames and {copies * counts.sum():,} atoms.")
    return [chemical_symbols[number] for number in np.flatnonzero(counts.any(axis=0))]


class Benchmark:
    """Its tasks take a device, and return their seconds and the RMSE of the test forces, in eV/Å."""

    def __init__(self, source: Path, size: Size, folder: Path) -> None:
        self.size, self.folder = size, folder
        self.elements = write_sets(source, size, folder)

    def _folder_with(self, keywords: Mapping[str, Any]) -> Path:
        from pygnep.training.gnep_in import format_gnep_in

        folder = Path(tempfile.mkdtemp(dir=self.folder))
        for name in ("train.xyz", "test.xyz"):
            (folder / name).symlink_to(self.folder / name)
        # gnep wants the elements first.
        types = f"type {len(self.elements)} {' '.join(self.elements)}\n"
        (folder / "gnep.in").write_text(types + format_gnep_in(keywords))
        return folder

    def _train(self, device: str, keywords: Mapping[str, Any]) -> tuple[float, Path]:
        from pygnep import train

        folder, started = self._folder_with({"seed": SEEDS[0], **keywords}), time.perf_counter()
        train(folder, device=device)
        return time.perf_counter() - started, folder

    def warm_up(self, device: str) -> Path:
        """Imports the trainer and compiles the kernels, which a user does once and not for each fit."""
        return self._train(device, {**self.size.model, "epoch": 1, "batch": 8})[1]

    def fit(self, device: str) -> tuple[float, float]:
        self.warm_up(device)
        seconds, folder = self._train(device, {**self.size.model, "epoch": self.size.epochs})
        return seconds, _test_errors(folder)["force_rmse"]

    def _run_committee(self, device: str, keywords: Mapping[str, Any], fit: bool) -> tuple[float, Path]:
        from pygnep.training.committee import REQUEST_FILE, train_committee

        folder = self._folder_with(keywords)
        request = {"format_version": 1, "seeds": SEEDS, "fit": fit, "search": None, "drop_outgrown": False}
        (folder / REQUEST_FILE).write_text(json.dumps(request))
        started = time.perf_counter()
        train_committee(folder, device, None, None)
        return time.perf_counter() - started, folder

    def search(self, device: str) -> tuple[float, float]:
        """Times the search alone, and gives its first guess's held-out error. A card compiles in an earlier search."""
        keywords = {"architecture": "auto", "seed": SEEDS[0], **self.size.search}
        if device == "cuda":
            print(
                f"cuda {self._run_committee(device, keywords, fit=False)[0]:.2f} s, with the compilation of each size"
            )
        seconds, folder = self._run_committee(device, keywords, fit=False)
        return seconds, json.loads((folder / "search.json").read_text())["trials"][0]["force_rmse"]

    def committee(self, device: str) -> tuple[float, float]:
        from pygnep.training.committee import member_folder

        self.warm_up(device)
        seconds, folder = self._run_committee(device, {**self.size.model, "epoch": self.size.epochs}, fit=True)
        return seconds, max(_test_errors(folder / member_folder(seed))["force_rmse"] for seed in SEEDS)

    def prediction(self, device: str) -> tuple[float, float]:
        """Predicts both sets with one model for both devices, so their errors must agree."""
        from pygnep import read_frames
        from pygnep.backends.predict import predict
        from pygnep.formats.nep_txt import read_nep

        model = read_nep(self.warm_up("cpu") / "nep.txt")
        train, test = (read_frames(self.folder / name) for name in ("train.xyz", "test.xyz"))
        predict(model, test[:1], device=device)
        started = time.perf_counter()
        predicted = predict(model, [*test, *train], device=device)
        seconds = time.perf_counter() - started
        misses = np.concatenate([ours.forces - true.forces for ours, true in zip(predicted, test, strict=False)])
        return seconds, float(np.sqrt(np.mean(misses**2)))

    def race(self, gnep: Path) -> None:
        """Doubles our epochs until neither test error exceeds gnep's last. Both clocks are those of loss.out."""
        folder = self._folder_with({**self.size.model, "epoch": self.size.gnep_epochs})
        with suppress(subprocess.TimeoutExpired):
            subprocess.run([gnep], cwd=folder, check=True, timeout=GNEP_SECONDS)
        epochs, *_, energy, force, _, _, seconds = _last_epoch(folder)
        theirs = (
            f"gnep {seconds:.2f} s for {epochs:.0f} of {self.size.gnep_epochs} epochs "
            f"({1e3 * energy:.1f} meV/atom, {1e3 * force:.0f} meV/Å)"
        )
        print(theirs)
        self.warm_up("cuda")
        for epochs in (2**power for power in range(1, 12)):
            folder = self._train("cuda", {**self.size.model, "epoch": epochs})[1]
            errors, ours = _test_errors(folder), _last_epoch(folder)[-1]
            if errors["energy_rmse"] <= energy and errors["force_rmse"] <= force:
                print(f"{theirs}, ours {ours:.2f} s for {epochs}: {seconds / ours:.1f} times as fast")
                return
            print(f"{theirs}, which ours has not reached in {ours:.2f} s for {epochs}")
        sys.exit(1)


def _test_errors(folder: Path) -> dict[str, float]:
    result = json.loads((folder / "result.json").read_text())
    if "errors" not in result:
        sys.exit(result["message"])
    return result["errors"]["test"]


def _last_epoch(folder: Path) -> list[float]:
    """Returns the last whole row of loss.out."""
    *rows, _ = (folder / "loss.out").read_text().split("\n")
    if not rows:
        sys.exit("No epoch was finished.")
    return list(map(float, rows[-1].split()))


def compare(task: Callable[[str], tuple[float, float]]) -> None:
    """The CPU goes first, so that its time is known even if the card hangs."""
    from pygnep.backends.choice import default_threads

    cpu_seconds, cpu_error = task("cpu")
    print(cpu := f"cpu x {default_threads()} {cpu_seconds:.2f} s")
    seconds, error = task("cuda")
    errors = f"test forces {1e3 * error:.1f} and {1e3 * cpu_error:.1f} meV/Å"
    print(f"cuda {seconds:.2f} s, {cpu}: {cpu_seconds / seconds:.1f} times as fast; {errors}")


def self_test(emulated: bool) -> None:
    from pygnep.cli import main
    from pygnep.training import selftest
    from pygnep.training.defaults import architecture_of
    from pygnep.training.settings import TrainSettings

    if emulated:
        shape = architecture_of(TrainSettings(**TINY_MODEL), ("Cu", "Au"))
        selftest.WORKLOAD = selftest.Workload(shape, 8, (1, 1, 1), 4, (1,), 0.0)
    main(["selftest", "--device", "cuda"])


def emulate(folder: Path) -> None:
    """This must come before anything imports CuPy, as vesin does. So pygnep is imported late in this file."""
    sys.path.insert(0, str(ROOT))
    from tests.pygnep.backends.cuda import stand_in

    folder.mkdir(parents=True, exist_ok=True)
    stand_in.install(folder).reset()


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("part", choices=["selftest", "fit", "committee", "prediction", "search", "race"])
    options.add_argument("--size", choices=SIZES, default="small")
    options.add_argument("--data", type=Path, default=ROOT / "examples/sbte")
    options.add_argument("--gnep", type=Path)
    options.add_argument("--emulate", type=Path)
    arguments = options.parse_args()
    if arguments.emulate:
        emulate(arguments.emulate)
    if arguments.part == "selftest":
        self_test(bool(arguments.emulate))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            benchmark = Benchmark(arguments.data, SIZES[arguments.size], Path(scratch))
            if arguments.part == "race":
                benchmark.race(arguments.gnep)
            else:
                compare(getattr(benchmark, arguments.part))
