"""Seeded random frames and damage: no traceback, no NaN, and no pair of coincident atoms gets through."""

import contextlib
import random
from dataclasses import replace

import numpy as np
import pytest

from pygnep.errors import InputError
from pygnep.formats.checks import MIN_DISTANCE, check_frame
from pygnep.formats.extxyz.files import format_extxyz
from pygnep.formats.readers import read_source
from pygnep.frames import Frame
from tests.pygnep.formats.samples import CLEAN, STRESS, copy_run, outcar, parse_extxyz, vasprun


def random_frame(rng, periodic=False):
    count = int(rng.integers(1, 9))
    cell = np.diag(rng.uniform(4, 9, 3)) + rng.uniform(-1, 1, (3, 3))
    pbc = np.ones(3, bool) if periodic else rng.random(3) < 0.6
    cell = cell if pbc.any() else np.zeros((3, 3))
    virial = rng.normal(0, 10 ** rng.uniform(-3, 3.5), (3, 3))
    labels = {"energy": rng.normal(0, 1e4), "forces": rng.normal(0, 3, (count, 3)), "virial": virial + virial.T}
    labels = {name: value for name, value in labels.items() if periodic or rng.random() < 0.8}
    return Frame(np.sort(rng.integers(1, 119, count)), rng.uniform(-9, 9, (count, 3)), cell, pbc, **labels)


def test_coincident_atoms_are_found_in_any_cell_and_image():
    rng, refused = np.random.default_rng(0), 0
    for _ in range(150):
        frame = random_frame(rng)
        step = rng.normal(size=3)
        step *= rng.uniform(0.5, 1.5) * MIN_DISTANCE / np.linalg.norm(step)
        # On a face of the cell half of the time.
        positions = frame.positions - frame.positions[0] * rng.integers(2)
        twin = positions[0] + step + (rng.integers(-2, 3, 3) * frame.pbc) @ frame.cell
        frame = replace(frame, numbers=np.r_[frame.numbers, 1], positions=np.vstack([positions, twin]), forces=None)
        if np.linalg.norm(step) < MIN_DISTANCE:
            with pytest.raises(InputError, match=f"atoms 1 and {len(frame)} coincide"):
                check_frame(frame)
            refused += 1
        else:
            check_frame(frame)
    assert 50 < refused < 100


def damaged(text, choose):
    start = choose(range(len(text)))
    filler = choose(["", " ", "\n", '"', "=", "-", "9" * 30, "nan", "*", ":", "e999", "\0", "é", "[", "&END"])
    return choose([text[:start], text[:start] + filler + text[start + choose([0, 1, 5, 60]) :]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    ["train.xyz", "vasprun.xml", "OUTCAR", "point/run.out", "point/run.inp", "md/h2he-pos-1.xyz", "md/h2he-1.cell"],
)
def test_damage_never_gives_a_traceback_or_a_nan(tmp_path, name):
    frames = parse_extxyz(CLEAN * 2, "clean")
    made = {
        "train.xyz": CLEAN + CLEAN.replace("pbc", f"{STRESS} pbc"),
        "vasprun.xml": vasprun(frames),
        "OUTCAR": outcar(frames),
    }
    path = source = tmp_path / name
    if name not in made:
        source = copy_run(path.parent.name, tmp_path)
    text, choose, outcomes = made.get(name) or path.read_text(), random.Random(name).choice, set()
    for _ in range(80):
        path.write_text(damaged(text, choose))
        found = []
        with contextlib.suppress(InputError):
            found = read_source(source).frames
        outcomes.add(len(found))
        assert "nan" not in format_extxyz(replace(frame, info={}) for frame in found)
    assert len(outcomes) > 1
