"""What the benchmarks share: their options, the silicon model, and training through the command line."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pygnep.training.gnep_in import format_gnep_in

SILICON = {"type": "Si", "cutoff": [5, 5], "n_max": [8, 8], "basis_size": [8, 8], "l_max": 4, "neuron": 50}
SEEDS = (1, 2, 3)
PYGNEP = (sys.executable, "-m", "pygnep")
KINDS = ("energy", "force", "virial")


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("sets", type=Path, help="a folder of data sets, each a folder with train.xyz and test.xyz")
    options.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    return options


class Cost(NamedTuple):
    """What a whole process and its children used, start-up included."""

    cpu: float
    wall: float
    memory: int
    """The peak memory, in bytes."""


def cost_of(command: Sequence[Any]) -> Cost:
    started = time.perf_counter()
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - started, 1024 * usage.ru_maxrss)


def cpu_seconds_of(command: Sequence[Any]) -> float:
    return cost_of(command).cpu


def output_of(command: Sequence[Any], environment: Mapping[str, str] | None = None) -> str:
    return subprocess.check_output([str(word) for word in command], env=environment, text=True)


@contextmanager
def folder_with(data: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        for file in ("train.xyz", "test.xyz"):
            shutil.copyfile(data / file, Path(name) / file)
        yield Path(name)


def fit(data: Path, keywords: Mapping[str, Any] | str, device: str, threads: int = 1) -> dict[str, Any]:
    """Returns result.json of a fit, with its times, loss.out and nep.txt. Keywords given as text are a nep.in."""
    with folder_with(data) as folder:
        if isinstance(keywords, str):
            (folder / "nep.in").write_text(keywords)
        else:
            (folder / "gnep.in").write_text(format_gnep_in(keywords))
        started = time.perf_counter()
        cpu = cpu_seconds_of([*PYGNEP, "train", folder, "--device", device, "--threads", threads])
        return json.loads((folder / "result.json").read_text()) | {
            "cpu_seconds": cpu,
            "wall_seconds": time.perf_counter() - started,
            "loss": np.loadtxt(folder / "loss.out", ndmin=2),
            "nep": (folder / "nep.txt").read_text(),
        }


def median_errors(results: Iterable[Mapping[str, Any]], measure: str = "rmse", part: str = "test") -> np.ndarray:
    """Returns the median errors of energy (meV/atom), force (meV/angstrom) and virial (meV/atom)."""
    return 1e3 * np.median(
        [[result["errors"][part][f"{kind}_{measure}"] for kind in KINDS] for result in results], axis=0
    )


def median_of(results: Iterable[Mapping[str, Any]], key: str) -> float:
    return statistics.median(result[key] for result in results)


def triple(errors: Sequence[float] | np.ndarray) -> str:
    return "{:.2f} / {:.1f} / {:.1f}".format(*errors)
