"""The neighbour list that follows a cell, against a new search and a pair table for each geometry."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from pygnep.backends import kernels
from pygnep.backends.choice import create_engine
from pygnep.backends.moving_cell import CpuCell
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.predict import Evaluator
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.model import ELEMENTS, Zbl
from tests.builders import random_frame, random_model
from tests.oracle import Oracle, repulsion
from tests.pygnep.backends.test_prediction import awkward_frames


def cell_of(model, threads=1, precision="float64", skin=1.0):
    return CpuCell(Evaluator(model, create_engine(model.architecture, "cpu", threads, precision)), skin)


def assert_as_from_a_table(cell, model, frame, tolerance=1e-11):
    table = build_pairs(model.architecture, [frame], "float64")
    expected = Evaluator(model, create_engine(model.architecture, "cpu", 1, "float64")).evaluate(table)
    for found, wanted in zip(cell.evaluate(frame), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=tolerance * max(1, np.abs(wanted).max()), rtol=0)


def strained(frame, strain):
    return replace(frame, positions=frame.positions + frame.positions @ strain, cell=frame.cell + frame.cell @ strain)


def crystal(elements, repeat, seed=0):
    atoms, rng = bulk("Cu", a=3.9, cubic=True) * repeat, np.random.default_rng(seed)
    atoms.symbols = rng.choice(elements, len(atoms))
    atoms.rattle(0.15, rng=rng)
    return Frame.from_atoms(atoms)


@pytest.mark.parametrize("frame", awkward_frames())
def test_awkward_geometry(frame):
    model = random_model(["Si", "O", "C", "H"], 3)
    assert_as_from_a_table(cell_of(model), model, frame, 1e-9)


@pytest.mark.parametrize("instruction_set", kernels.available_instruction_sets())
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-11), ("float32", 3e-5)])
@pytest.mark.parametrize(("types", "threads"), [(1, 1), (2, 3), (19, 2)])
def test_the_list_outlasts_moves_and_strains(monkeypatch, instruction_set, precision, tolerance, types, threads):
    monkeypatch.setenv("PYGNEP_SIMD", instruction_set)
    elements, rng = ELEMENTS[10 : 10 + types], np.random.default_rng(types)
    cutoffs = {"cutoff_radial": tuple(np.linspace(4.8, 4, types)), "cutoff_angular": tuple(np.linspace(3, 4, types))}
    model = random_model(elements, 1, l_max=2, zbl=Zbl(1.3, 2.6, 1.0), **cutoffs)
    cell, frame = cell_of(model, threads, precision, skin=0.7), crystal(elements, (3, 3, 5))
    for _ in range(16):
        frame = strained(frame, rng.normal(0, 0.006, (3, 3)) - 0.004 * np.eye(3))
        frame.positions[:] += rng.normal(0, 0.02, frame.positions.shape)
        assert_as_from_a_table(cell, model, frame, tolerance)
    assert 2 <= cell.compiled.searches <= 5


@pytest.mark.parametrize("strain", [-0.02 * np.eye(3), [[0, 0.05, 0], [0, 0, 0], [0, 0, 0]]], ids=["squeeze", "shear"])
def test_strain_alone_brings_a_new_search_in_time(strain):
    model = random_model(["Cu"], 2, l_max=1)
    cell, frame = cell_of(model, skin=0.3), crystal(["Cu"], (2, 2, 2))
    for _ in range(10):
        frame = strained(frame, np.array(strain))
        assert_as_from_a_table(cell, model, frame)


def test_a_large_cell_far_from_the_origin_keeps_single_precision_on_several_threads():
    model, frame = random_model(["Cu", "Au"], 3, l_max=2), crystal(["Cu", "Au"], (4, 4, 70))
    cell, frame = cell_of(model, 3, "float32"), replace(frame, positions=frame.positions + 5000)
    cell.evaluate(frame)
    frame.positions[:] += np.random.default_rng(3).normal(0, 0.05, frame.positions.shape)
    assert_as_from_a_table(cell, model, strained(frame, 0.01 * np.eye(3)), 1e-5)
    assert cell.compiled.searches == 1


def test_whichever_thread_takes_a_share_the_bytes_are_the_same():
    model, frame = random_model(["Cu", "Au"], 3, l_max=2), crystal(["Cu", "Au"], (4, 4, 40))
    # The sparse half is soon done, so its threads go on to the other's shares.
    frame.positions[:, 2] += 3 * np.maximum(frame.positions[:, 2] - frame.cell[2, 2] / 2, 0)
    frame.cell[2, 2] *= 2.5
    cells = [cell_of(model, 4, "float32") for _ in range(3)]
    found = {b"".join(part.tobytes() for part in cell.evaluate(frame)) for cell in cells for _ in range(5)}
    assert len(found) == 1
    assert_as_from_a_table(cells[0], model, frame, 1e-5)


def test_many_elements_with_zbl_match_the_oracle():
    elements = ELEMENTS[5:24]
    table = np.outer(np.linspace(0.8, 1.3, 190), [1.2, 2.2, 0.2, 3, 0.5, 1, 0.3, 0.4, 0.03, 0.2])
    model = random_model(elements, 4, l_max=2, zbl=Zbl(0, 0, table=tuple(table.ravel())))
    frame = random_frame(elements, 4, atoms=22, volume_per_atom=9)
    _, expected, _ = map(np.add, Oracle(model, frame).evaluate(), repulsion(model.architecture, frame))
    np.testing.assert_allclose(cell_of(model).evaluate(frame).forces, expected, atol=1e-9)
    assert_as_from_a_table(cell_of(model), model, frame)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": np.full((2, 3), 0.2)}, "atoms 1 and 2 coincide"),
        ({"positions": np.array([[np.nan, 0, 0], [0.4, 0, 0]])}, "not a finite number"),
        ({"cell": np.zeros((3, 3))}, "no volume"),
        ({"cell": 0.01 * np.eye(3)}, "over 20000 neighbours"),
        ({"numbers": np.array([14, 32])}, "atom 2 is Ge"),
    ],
)
def test_a_bad_geometry_is_named_and_does_no_lasting_harm(change, message):
    model = random_model(["Si"], 0)
    cell, frame = (
        cell_of(model),
        Frame.from_atoms(Atoms("Si2", [[0, 0, 0], [0.4, 0, 0]], cell=[6] * 3, pbc=True), "a.xyz"),
    )
    cell.evaluate(frame)
    with pytest.raises(InputError, match=f"a.xyz: .*{message}"):
        cell.evaluate(replace(frame, **change))
    assert_as_from_a_table(cell, model, frame)
