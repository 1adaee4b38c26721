"""Labels those frames of the test set that ../test.xyz still lacks, a few at a time, so a run may be stopped.

In this folder: verdi run label_tests.py

The frames owe nothing to the loop: they are from the reference dynamics, and crystals of seeds that it does not use.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml
from aiida.plugins import DataFactory, WorkflowFactory

from aiida_gnep import local_cp2k_code, run_locally
from pygnep import Frame, Recipe, read_frames, starting_structures, write_extxyz

TEST_SET = Path("../test.xyz")
FRAMES_OF_A_PIECE = {"aimd.xyz": 5, "aimd/Sb2Te3_*.xyz": 2, "aimd/Sb2Te_*.xyz": 3}
SEEDS = range(100, 106)
ONLY_RATTLED = {"strained": 0, "rattled": 2, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}
AT_A_TIME = 4
CAMPAIGN = yaml.safe_load(Path("campaign.yaml").read_text())


def wanted() -> list[Frame]:
    frames = []
    for name in ("Sb2Te3", "Sb2Te"):
        (crystal,) = read_frames(f"{name}.xyz")
        for seed in SEEDS:
            frames += starting_structures(crystal, Recipe(seed=seed, atoms=len(crystal), **ONLY_RATTLED))[1:]
    for pattern, count in FRAMES_OF_A_PIECE.items():
        for piece in map(read_frames, sorted(Path("..").glob(pattern))):
            step = len(piece) // count
            frames += [replace(frame, info={"config_type": "aimd"}) for frame in piece[step - 1 :: step]]
    return frames


def labelled(frames: list[Frame]) -> list[Frame]:
    bare = [replace(frame, energy=None, forces=None, virial=None) for frame in frames]
    builder = WorkflowFactory("gnep.label").get_builder_from_protocol(
        local_cp2k_code(),
        DataFactory("gnep.dataset").from_frames(bare),
        "cp2k",
        CAMPAIGN["protocol"],
        CAMPAIGN["reference"]["overrides"],
    )
    return run_locally(builder).outputs.dataset.get_frames()


def is_among(frame: Frame, others: list[Frame]) -> bool:
    return any(len(other) == len(frame) and np.allclose(other.positions, frame.positions) for other in others)


# A label that is there already must come out again, or this CP2K or these defaults are another level of theory.
known = min(read_frames("../train.xyz"), key=len)
if (gap := abs(labelled([known])[0].energy - known.energy) / len(known)) > 1e-4:
    raise SystemExit(f"A known label is off by {1e3 * gap:.2f} meV/atom, so new ones cannot be mixed with the old.")

done = read_frames(TEST_SET) if TEST_SET.exists() else []
missing = [frame for frame in wanted() if not is_among(frame, done)]
for first in range(0, len(missing), AT_A_TIME):
    done += labelled(missing[first : first + AT_A_TIME])
    write_extxyz(TEST_SET, done)
    print(f"{TEST_SET} has {len(done)} frames.", flush=True)
