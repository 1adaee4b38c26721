"""What a campaign with only ``data`` makes of its labels, on whole sets and on few frames.

Each potential is kept in the cache folder, so a run that is stopped goes on where it was.
"""

import argparse
import json
import time
from itertools import product
from pathlib import Path

import numpy as np
from committee import balanced
from melts import LIQUIDS, melt

from pygnep import read_frames
from pygnep.backends.choice import create_engine
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.formats.text import write_text
from pygnep.frames import elements_of
from pygnep.model import cut_to_elements
from pygnep.training.fitting import values_of
from pygnep.training.labelled import LabelledSet
from pygnep.training.splitting import choose_held_out

WHOLE = ("si-mlearn", "mosi2n4", "cspbi3", "gete", "si-gap18-diamond", "carbon")
FEW = ("si-mlearn", "cspbi3", "gete")
MEMBERS = 4


def measure(arguments: argparse.Namespace, name: str, size: int, seed: int, way: str) -> dict:
    """``size`` 0 is the whole set. The seed decides the subset, the split and the members."""
    path = arguments.cache / f"{name}_{size}_{seed}_{way}.json"
    if path.exists():
        return json.loads(path.read_text())
    frames, test = (read_frames(arguments.sets / name / file) for file in ("train.xyz", "test.xyz"))
    if size:
        frames = [frames[index] for index in sorted(np.random.default_rng(seed).permutation(len(frames))[:size])]
    held = choose_held_out(frames, 0.1, seed, trajectories=True)
    sets = {
        "train": [f for index, f in enumerate(frames) if index not in held],
        "validation": [frames[i] for i in held],
    }
    seeds = range(MEMBERS * (seed - 1) + 1, MEMBERS * seed + 1)
    prior = cut_to_elements(read_nep(arguments.prior), elements_of(frames)) if way == "prior" else None
    started = time.process_time()
    trained = balanced(sets, seeds, 1, prior)
    model, seconds = trained.potential, time.process_time() - started
    engine = create_engine(model.architecture, "cpu", 1)
    data = LabelledSet(model.architecture, test, engine.precision)
    found = data.errors(values_of(model, engine, data)) | {"cpu_seconds": seconds, "search": trained.search}
    write_text(path.with_suffix(".txt"), format_nep(model))
    write_text(path, json.dumps(found))
    return found


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("sets", type=Path, help="a folder of data sets, each a folder with train.xyz and test.xyz")
    options.add_argument("cache", type=Path)
    options.add_argument("--prior", type=Path, help="NEP89")
    options.add_argument("--sizes", type=int, nargs="+", default=[0], help="numbers of frames; 0 is the whole set")
    options.add_argument("--only", nargs="+", choices=WHOLE)
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options.add_argument("--melt", action="store_true", help="run the first seed's silicon and GeTe as liquids")
    arguments = options.parse_args()
    arguments.cache.mkdir(exist_ok=True)
    ways = ["ours", "prior"] if arguments.prior else ["ours"]
    print(f"Test RMSE of energy (meV/atom) / force (meV/A), medians over the seeds: {', '.join(ways)}")
    rows = []
    for size, name in product(arguments.sizes, arguments.only or WHOLE):
        if size and name not in (arguments.only or FEW):
            continue
        runs = [[measure(arguments, name, size, seed, way) for seed in arguments.seeds] for way in ways]
        rows.append(
            [1e3 * np.median([[run["energy_rmse"], run["force_rmse"]] for run in each], axis=0) for each in runs]
        )
        ours = runs[0]
        mae, seconds = (
            np.median([[run[key] for key in keys] for run in ours], axis=0)
            for keys in (("energy_mae", "force_mae"), ("cpu_seconds",))
        )
        errors = "  ".join(f"{energy:7.2f} / {force:6.1f}" for energy, force in rows[-1])
        print(
            f"{name:18}{size or 'all':>4} {errors}",
            f"MAE {1e3 * mae[0]:.2f} / {1e3 * mae[1]:.1f}, {seconds[0]:.0f} CPU s",
            flush=True,
        )
        if arguments.melt and not size and name in LIQUIDS:
            potential = arguments.cache / f"{name}_0_{arguments.seeds[0]}_ours.txt"
            print("  " + melt(potential, *LIQUIDS[name]), flush=True)
    ratios = np.exp(np.log(np.array(rows) / np.array(rows)[:, :1]).mean(axis=0))
    for way, (energy, force) in list(zip(ways, ratios, strict=True))[1:]:
        print(f"{way} against {ways[0]}, geometric mean: energy {energy - 1:+.1%}, force {force - 1:+.1%}")


if __name__ == "__main__":
    main()
