"""Runs TorchNEP and neppo, in a Python of their own, with the settings that they are compared at."""

import argparse
import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import cpu_seconds_of, folder_with, median_errors, output_of

import pygnep
from pygnep.training.gnep_in import format_gnep_in


class Run(NamedTuple):
    seconds_per_epoch: float
    """The lower quartile, which leaves out compilation, checkpoints and disturbances, all in TorchNEP's favour."""
    test_errors: np.ndarray


def add_option(options: argparse.ArgumentParser) -> None:
    options.add_argument("--torchnep", required=True, metavar="PYTHON", help="a Python with torch, numpy and torchnep")


def _nep_in(architecture: Mapping[str, Any]) -> str:
    flags = [*np.atleast_1d(architecture["l_max"]).tolist(), 0, 0][:3]
    return format_gnep_in({**architecture, "l_max": flags}) + "batch 8\n"


def neppo_seconds_per_epoch(python: str, data: Path, architecture: Mapping[str, Any], epochs: int) -> float:
    """The lower quartile, as for TorchNEP."""
    with folder_with(data) as folder:
        (folder / "nep.in").write_text(_nep_in(architecture))
        times = output_of([python, Path(__file__).with_name("neppo_run.py"), folder, epochs])
    return float(np.quantile(np.array(times.split(), float), 0.25))


def run(python: str, data: Path, architecture: Mapping[str, Any], epochs: int, mode: str) -> Run:
    with folder_with(data) as folder:
        (folder / "nep.in").write_text(_nep_in(architecture) + f"stage2 1\nepoch {epochs}\n")
        cpu_seconds_of([python, Path(__file__).with_name("torchnep_run.py"), folder, mode])
        times = json.loads((folder / mode / "epoch_times.json").read_text())
        if len(times) != epochs:
            raise RuntimeError(f"TorchNEP printed {len(times)} epochs, not {epochs}.")

        shutil.copyfile(folder / mode / "nep_final.txt", folder / "nep.txt")
        (folder / "test.xyz").replace(folder / "train.xyz")
        (folder / "gnep.in").write_text("prediction 1\n")
        errors = median_errors([pygnep.train(folder, device="cpu", threads=1)], part="train")
    return Run(float(np.quantile(np.diff(times), 0.25)), errors)
