"""The steps of ABACUS whose structures are not in its log."""

import re

import numpy as np
import pytest
from ase import units

from pygnep.formats.readers import files_behind, read_source
from tests.builders import emt_frames
from tests.pygnep.formats.codes import outputs
from tests.pygnep.formats.samples import assert_same_frames

FRAMES = emt_frames(7, seed=1, elements=("Cu",), repeat=(1, 1, 1))


def rows(vectors, start=""):
    return "".join(start + " ".join(f"{value:.10f}" for value in vector) + "\n" for vector in vectors)


def log(frames, first=None, forces=True):
    """With only its first structure, and headings that count from ``first``."""
    head, *steps = outputs.abacus(frames).split("\nDIRECT COORDINATES")
    text = f"{head}\nDIRECT COORDINATES"
    for index, step in enumerate(steps):
        step = step[step.index(" Lattice vectors") :] if index else step
        heading = "" if first is None else f" STEP OF MOLECULAR DYNAMICS : {first + index}\n"
        text += step.replace(" charge density", f"{heading} charge density") + "\n"
    return text if forces else text.replace("TOTAL-FORCE", "")


def dump(numbers):
    text = ""
    for number in numbers:
        frame = FRAMES[number]
        text += f"MDSTEP: {number}\nLATTICE_CONSTANT: 1.0 Angstrom\nLATTICE_VECTORS\n{rows(frame.cell)}"
        text += f"INDEX LABEL POSITION FORCE\n{rows(np.hstack([frame.positions, frame.forces]), '0 Cu ')}\n"
    return text.rstrip()


@pytest.mark.parametrize(
    ("text", "dumped", "expected"),
    [
        (log(FRAMES[:3], 0) + log(FRAMES[2:], 2), [0, 1, 2, 2, 3, 4, 5, 6], range(7)),
        (log(FRAMES[:3], 0, False) + log(FRAMES[2:], 2, False), [0, 1, 2, 2, 3, 4, 5, 6], range(7)),
        (log(FRAMES[:3], 1, False) + log(FRAMES[2:], 3, False), [0, 1, 2, 2, 3, 4, 5, 6], range(7)),
        (log(FRAMES[:5], 0) + log(FRAMES[2:], 0), [0, 1, 2, 3, 4, 2, 3, 4, 5, 6], range(7)),
        (log(FRAMES[:4]) + log(FRAMES[3:]), [0, 2, 4, 6], [0, 2, 4, 6]),
        (log(FRAMES[4:], 4), range(7), [4, 5, 6]),
    ],
    ids=["restart", "no forces", "headings from 1", "headings start again", "every second step", "log replaced"],
)
def test_restarted_dynamics_gives_every_step_once(tmp_path, text, dumped, expected):
    (tmp_path / "running_md.log").write_text(text)
    (tmp_path / "MD_dump").write_text(dump(dumped))
    reading = read_source(tmp_path)
    assert_same_frames(reading.frames, [FRAMES[number] for number in expected], tolerance=1e-6)
    assert reading.remarks() == []


def test_the_dump_of_another_run_gives_no_frames(tmp_path):
    (tmp_path / "running_md.log").write_text(log(FRAMES[4:], 0))
    (tmp_path / "MD_dump").write_text(dump(range(3)))
    reading = read_source(tmp_path)
    assert not reading.frames
    assert "another run" in reading.remarks()[0]


@pytest.mark.parametrize("mode", ["Direct", "Cartesian"])
def test_a_relaxation_saves_the_next_structure_after_each_step(tmp_path, mode):
    path = tmp_path / "running_cell-relax.log"
    path.write_text(log(FRAMES[:3]))
    for number, frame in enumerate(FRAMES[1:4], 1):
        positions = frame.positions @ np.linalg.inv(frame.cell) if mode == "Direct" else frame.positions / units.Bohr
        text = f"LATTICE_CONSTANT\n1.0\n\nLATTICE_VECTORS\n{rows(frame.cell / units.Bohr)}\nATOMIC_POSITIONS\n{mode}\n"
        text += f"\nCu #label\n0 #magnetism\n4 #number of atoms\n{rows(positions)}"
        (tmp_path / f"STRU_ION{number}_D").write_text(text)
    assert_same_frames(read_source(path).frames, FRAMES[:3], tolerance=1e-6)
    assert {file.name for file in files_behind(path)} == {path.name, "STRU_ION1_D", "STRU_ION2_D"}

    stale = tmp_path / "STRU_ION2_D"
    stale.write_text(re.sub(r"\n1.0\n", "\n1.1\n", stale.read_text()))
    assert "another cell than the log" in read_source(path).remarks()[0]
    (tmp_path / "INPUT").write_text("out_stru 0")
    assert len(read_source(path).frames) == 1
