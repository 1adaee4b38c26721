"""Training and force evaluation on one core, against the peers; and the gain from a second thread."""

import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rival
from common import SILICON, fit, output_of, parser

from pygnep.backends.kernels import available_instruction_sets


def seconds_per_epoch(data: Path, keywords: Mapping[str, Any], device: str) -> float:
    """Returns the CPU time of an epoch, from that of 30 more epochs."""
    short, long = (fit(data, {**keywords, "epoch": epochs}, device) for epochs in (2, 32))
    return (long["cpu_seconds"] - short["cpu_seconds"]) / 30


def training(arguments: Any) -> None:
    data, keywords = arguments.sets / "si-mlearn", SILICON | {"batch": 8}
    times = {
        f"ours, {name}": seconds_per_epoch(data, keywords | {"optimizer": name}, arguments.device)
        for name in ("soap", "adam")
    }
    if arguments.peers:
        times["neppo"] = rival.neppo_seconds_per_epoch(arguments.peers, data, SILICON, 4)
        times["TorchNEP, compiled"] = rival.run(arguments.peers, data, SILICON, 8, "compiled").seconds_per_epoch
    for name, seconds in times.items():
        print(f"{name}: {seconds:.4f} s an epoch, {seconds / times['ours, soap']:.2f}x ours", flush=True)


def threads(arguments: Any) -> None:
    """Measures wall time, so the machine must be idle."""
    keywords = SILICON | {"batch": 8, "epoch": 40}
    results = [fit(arguments.sets / "si-mlearn", keywords, arguments.device, count) for count in (1, 2) * 3]
    times = [np.quantile(np.diff(result["loss"][:, -1]), 0.25) for result in results]
    one, two = min(times[::2]), min(times[1::2])
    print(f"Two threads train {one / two:.2f}x as fast as one")


def forces(arguments: Any) -> None:
    cases = [(f"ours, {name}", sys.executable, "pygnep", name) for name in available_instruction_sets()]
    cases += [("ours, skin=0", sys.executable, "pygnep, skin=0", "")]
    cases += [(name, arguments.peers, name, "") for name in ("nep-adapters", "calorine")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "nep.txt"
        path.write_text(fit(arguments.sets / "si-mlearn", SILICON | {"epoch": 20}, "cpu")["nep"])
        times = {
            label: float(
                output_of(
                    [python, Path(__file__).with_name("force_call.py"), kind, path],
                    os.environ | {"PYGNEP_SIMD": instruction_set, "OMP_NUM_THREADS": "1"},
                )
            )
            for label, python, kind, instruction_set in cases
            if python
        }
    for label, seconds in times.items():
        ratio = f", {times['nep-adapters'] / seconds:.2f}x nep-adapters" if arguments.peers else ""
        print(f"{label}: {1e3 * seconds:.2f} ms for the forces{ratio}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (training, threads, forces)}
    options = parser(__doc__)
    options.add_argument("--peers", metavar="PYTHON", help="a Python with torchnep, neppo, nep-adapters and calorine")
    options.add_argument("--only", choices=parts, nargs="+")
    arguments = options.parse_args()
    for name in arguments.only or parts:
        parts[name](arguments)
