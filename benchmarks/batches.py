"""The default batch of a large set against a batch of 128 atoms for 50 epochs, on held-out training frames."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase.build import bulk
from common import KINDS, parser, triple

from pygnep.backends.choice import create_engine
from pygnep.backends.predict import predict, weights_of
from pygnep.formats.extxyz.files import read_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.training.defaults import architecture_of, with_defaults
from pygnep.training.labelled import LabelledSet
from pygnep.training.settings import TrainSettings
from pygnep.training.trainer import Trainer

JOINED_SETS = ("carbon", "cspbi3", "gete", "si-gap18-diamond")
RUNS = ("default", "small", "short")


def alloys(teacher: Path) -> tuple[list[Frame], list[Frame]]:
    """10,000 and 500 strained and rattled fcc and bcc cells with up to two vacancies, labelled by a larger model."""
    model, rng, frames = read_nep(teacher), np.random.default_rng(0), []
    elements = model.architecture.elements
    cells = [bulk("X", "fcc", a=3.53, cubic=True) * (3, 3, 3), bulk("X", "bcc", a=2.82, cubic=True) * (4, 4, 3)]
    for index in range(10_500):
        atoms = cells[index % 2].copy()
        atoms.symbols = rng.choice(elements, len(atoms), p=rng.dirichlet([2] * len(elements)))
        del atoms[rng.choice(len(atoms), rng.integers(3), replace=False)]
        atoms.positions += rng.normal(0, rng.uniform(0.02, 0.2), (len(atoms), 3))
        strain = np.eye(3) * rng.uniform(0.97, 1.05) + rng.normal(0, 0.02, (3, 3))
        atoms.set_cell(atoms.cell @ strain, scale_atoms=True)
        frames.append(Frame.from_atoms(atoms))
    frames = predict(model, frames, device="cpu", threads=1)
    return frames[500:], frames[:500]


def joined(sets: Path) -> tuple[list[Frame], list[Frame]]:
    """Four sets of DFT labels as one, less every tenth training frame."""
    frames = [frame for name in JOINED_SETS for frame in read_extxyz(sets / name / "train.xyz")]
    return [frame for index, frame in enumerate(frames) if index % 10], frames[::10]


def compare(train: Sequence[Frame], held_out: Sequence[Frame], options: argparse.Namespace) -> None:
    elements = list(dict.fromkeys(symbol for frame in train for symbol in frame.symbols))
    if options.teacher:
        elements = list(read_nep(options.teacher).architecture.elements)
    shape = architecture_of(TrainSettings(cutoff=(5, 4)), elements)
    data, unseen = (LabelledSet(shape, frames, "float32") for frames in (train, held_out))
    small = max(1, round(128 / data.sizes.mean()))
    keywords = {"default": {}, "small": {"batch": small, "epoch": 50}, "short": {"epoch": 10}}
    print(
        f"{len(train)} frames, {data.sizes.sum()} atoms\n\n| Batch | Epochs | Errors | CPU seconds |\n|--:|--:|---|--:|"
    )
    for run in options.runs:
        started, engine = time.process_time(), create_engine(shape, options.device, 1)
        settings = with_defaults(TrainSettings(seed=1, **keywords[run]), train)
        trainer = Trainer(settings, shape, engine, {"train": data})
        while not trainer.finished:
            trainer.run_epoch()
        model = trainer.model()
        errors = unseen.errors(
            unseen.total(engine.load(unseen.pairs).predict(weights_of(model, engine)), model.offsets)
        )
        figures = triple([1e3 * errors[f"{kind}_rmse"] for kind in KINDS])
        print(f"| {settings.batch} | {settings.epoch} | {figures} | {time.process_time() - started:.0f} |", flush=True)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--teacher", type=Path, help="a nep.txt of fcc metals, to label a million atoms with")
    arguments.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    chosen = arguments.parse_args()
    compare(*(alloys(chosen.teacher) if chosen.teacher else joined(chosen.sets)), chosen)
