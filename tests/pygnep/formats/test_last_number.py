"""A whole file needs no last line end, and a cut one is told from it wherever its other numbers allow."""

from dataclasses import replace

import numpy as np
import pytest

from pygnep.formats.readers import read_source
from pygnep.frames import Frame
from tests.pygnep.formats.samples import assert_same_frames, copy_run, outcar
from tests.pygnep.formats.test_properties import as_extxyz, as_train_in

FORMS = {
    "shortest": repr,
    "rounded": lambda value: repr(round(value, 8)),
    "typed": lambda value: repr(round(value, 2)),
    "general": "{:g}".format,
    "fixed": "{:.8f}".format,
}


def frame(seed, atoms=4, last=None):
    """Its forces cancel, as real ones do."""
    rng = np.random.default_rng(seed)
    forces = rng.normal(size=(atoms, 3))
    forces[-1, 2] = last or forces[-1, 2]
    forces[0] -= forces.sum(axis=0)
    positions = 2.0 * np.arange(atoms)[:, None] + rng.random((atoms, 3))
    return Frame(np.full(atoms, 14), positions, 20 * np.eye(3), np.ones(3, bool), rng.normal(), forces)


@pytest.mark.parametrize("write", [as_extxyz, as_train_in])
@pytest.mark.parametrize("form", FORMS)
def test_a_whole_last_frame_is_kept(read, write, form):
    for seed in range(20):
        text = write([frame(99), frame(seed, 2 + seed % 4, last=0.5 * (seed == 0))], FORMS[form])
        reading, whole = read(text.rstrip()), read(text)
        assert_same_frames(reading.frames, whole.frames, tolerance=0)
        assert reading.remarks() == whole.remarks()


@pytest.mark.parametrize("write", [as_extxyz, as_train_in])
@pytest.mark.parametrize("last", [-0.7312345678901234, 3.1234567890123e-07])
def test_a_cut_that_matters_is_seen(read, write, last):
    text = write([frame(1), frame(2, last=last)], repr).rstrip()
    for lost in range(1, len(text.split()[-1])):
        reading = read(text[:-lost]) if text[-lost - 1] not in "e-" else None
        if reading and not reading.rejected:
            assert reading.frames[1].forces[-1, 2] == pytest.approx(last, abs=1e-11)
        elif reading:
            assert len(reading.frames) == 1


def test_a_last_element_is_doubted_only_beside_a_longer_one(read):
    text = "2\nProperties=pos:R:3:species:S:1\n0 0 0 {}\n2 0 0 S"
    assert read(text.format("O")).frames[0].symbols == ["O", "S"]
    assert len(read(text.format("O") + "\n" + text.format("Si")).frames) == 1


def test_outputs_and_tables_of_dft_codes(read, tmp_path):
    assert read(outcar([replace(frame(1), virial=np.eye(3))]).rstrip()).remarks() == []
    run = copy_run("named", tmp_path)
    whole = read_source(run)
    for path in run.iterdir():
        path.write_text(path.read_text().rstrip())
    assert_same_frames(read_source(run).frames, whole.frames)
    assert read_source(run).remarks() == whole.remarks()
