"""Trains with TorchNEP on one core and records the CPU time at which each epoch ends. Needs torchnep, not pygnep."""

import json
import re
import sys
import time
from pathlib import Path

import torch
from torchnep import train_nep


class EpochClock:
    """Stands in for the standard output, where TorchNEP prints a line after each epoch."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def write(self, text: str) -> None:
        if re.match(r"\s*(\[\w+\]\s*)?Epoch\s+\d+", text):
            self.times.append(time.process_time())

    def flush(self) -> None:
        pass

    def isatty(self) -> bool:
        return False


if __name__ == "__main__":
    folder, mode = Path(sys.argv[1]), sys.argv[2]
    torch.set_num_threads(1)
    sys.stdout = clock = EpochClock()
    train_nep(
        str(folder / "nep.in"),
        str(folder / "train.xyz"),
        output_dir=str(folder / mode),
        device="cpu",
        use_compile=mode == "compiled",
        run_seed=1,
        restart=False,
    )
    (folder / mode / "epoch_times.json").write_text(json.dumps(clock.times))
