"""NEP89, cut to two elements: how far its predictions are from the whole file's, and the cost of fine-tuning it."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import cost_of, median_errors, parser, triple

from pygnep import read_frames, write_extxyz
from pygnep.backends.predict import predict
from pygnep.formats.nep_txt import read_nep
from pygnep.model import cut_to_elements

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--prior", type=Path, required=True, help="NEP89")
    arguments = options.parse_args()
    frames = read_frames(arguments.sets / "gete/train.xyz")
    frames = [frames[index] for index in np.random.default_rng(1).permutation(len(frames))[:100]]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_extxyz(folder / "train.xyz", frames)
        shutil.copyfile(arguments.sets / "gete/test.xyz", folder / "test.xyz")
        shutil.copyfile(arguments.prior, folder / "prior.txt")
        (folder / "gnep.in").write_text("type 2 Ge Te\ninitial_model prior.txt\nseed 1\n")
        # Before the whole file is loaded here, since a child's peak memory starts from that of its parent.
        cost = cost_of([sys.executable, "-m", "pygnep", "train", folder, "--device", arguments.device, "--threads", 1])
        result = json.loads((folder / "result.json").read_text())
    print(
        f"{sum(map(len, frames))} atoms, {result['settings']['epoch']} epochs: {cost.cpu:.0f} CPU s, "
        f"peak {cost.memory / 1e6:.0f} MB, test errors {triple(median_errors([result]))}"
    )
    whole = read_nep(arguments.prior)
    sides = [
        predict(model, frames[:10], device="cpu", threads=1) for model in (whole, cut_to_elements(whole, ["Ge", "Te"]))
    ]
    for kind in ("energy", "forces", "virial"):
        gap = max(np.abs(getattr(one, kind) - getattr(other, kind)).max() for one, other in zip(*sides, strict=True))
        print(f"The largest difference in {kind}: {gap:.1e}")
