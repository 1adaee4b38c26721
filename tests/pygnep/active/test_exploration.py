from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.morse import MorsePotential

from pygnep import Frame
from pygnep.active.exploration import gather, plan_runs, replays, starting_cells
from pygnep.active.settings import LoopSettings
from pygnep.errors import InputError
from pygnep.simulation.builtin import run_job
from pygnep.simulation.job import Job
from pygnep.simulation.results import RunResult, stack

COPPER = Frame.from_atoms(bulk("Cu", cubic=True), "cu.cif")
SETTINGS = LoopSettings(temperatures=[500], atoms=8, time=0.06, frames=6)
(CELL,) = starting_cells([COPPER], SETTINGS)


def at_distance(distance):
    positions = CELL.positions.copy()
    positions[1] = positions[0] + [0, distance / 2**0.5, distance / 2**0.5]
    return replace(CELL, positions=positions)


def gathered(frames, status="finished", settings=SETTINGS):
    rows = [{"time": 10.0 * step, "positions": f.positions, "cell": f.cell} for step, f in enumerate(frames, 1)]
    result = RunResult(CELL.numbers, CELL.pbc, status, frames=stack(rows))
    return gather({"structure 1 at 500 K": result}, [CELL], settings, 3)


def test_there_is_a_run_for_each_condition_and_new_velocities_in_each_round():
    settings = LoopSettings(temperatures=[300, 900, 300], pressures=[0, 5], time=2, frames=50)
    first, second = (plan_runs([CELL, CELL], settings, number) for number in (1, 2))
    conditions = {(run.structure, run.stages[0].temperature, run.stages[0].pressure) for run in first}
    assert conditions == {(cell, kelvin, gpa) for cell in (0, 1) for kelvin in (300, 900) for gpa in (0, 5)}
    assert len(first) == 8
    assert {(run.stages[0].kind, run.time_at(0, run.stages[0].steps)) for run in first} == {("npt", 2000)}
    assert len({run.seed for run in first + second}) == 16
    assert plan_runs([CELL, CELL], settings, 1) == first
    assert plan_runs([CELL], SETTINGS, 1)[0].stages[0].kind == "nvt"


def test_unphysical_frames_are_dropped_and_the_rest_say_where_they_are_from():
    swollen = replace(CELL, cell=CELL.cell * 1.5, positions=CELL.positions * 1.5)
    pool = gathered([CELL, at_distance(1.5), swollen, at_distance(2.0), CELL, CELL])
    assert (len(pool.frames), pool.unphysical, pool.before_blow_up) == (4, 2, [])
    assert pool.summary()["stable"]
    assert pool.frames[1].info == {"time_fs": "40", "round": "3", "run": "structure 1 at 500 K"}
    assert pool.frames[1].energy is None
    assert gathered([at_distance(2.0)] * 6, settings=SETTINGS.model_copy(update={"min_distance": 2.1})).unphysical == 6


def test_the_last_sound_frames_before_a_blow_up_are_marked():
    pool = gathered([CELL, at_distance(2.2), at_distance(1.9), at_distance(1.4)], "collapsed")
    assert [pool.frames[index].info["time_fs"] for index in pool.before_blow_up] == ["30", "20"]
    assert (pool.summary()["stable"], pool.summary()["survived"]) == (False, 0.5)


def test_a_run_that_blows_up_before_its_first_frame_is_replayed_with_close_frames():
    settings = SETTINGS.model_copy(update={"time": 1, "frames": 10})
    runs, hole = plan_runs([CELL], settings, 3), MorsePotential(r0=2.55, epsilon=-0.3, rho0=4)
    first = dict(run_job(Job(runs=tuple(runs)), [CELL], [hole]))
    assert [(each.status == "finished", len(each.structures())) for each in first.values()] == [(False, 0)]
    pool = gather(dict(run_job(Job(runs=tuple(replays(runs, first))), [CELL], [hole])), [CELL], settings, 3)
    assert len(pool.before_blow_up) == 2 and 0 < pool.summary()["survived"] < 0.1
    assert replays(runs, {run.name: RunResult(CELL.numbers, CELL.pbc) for run in runs}) == []


def test_a_run_that_ends_trapped_in_a_hole_is_not_stable():
    pool = gathered([CELL] * 3 + [at_distance(1.5)] * 3)
    assert (pool.runs[0]["status"], pool.before_blow_up) == ("unphysical", [2, 1])


@pytest.mark.parametrize("frames", [[], [at_distance(1.4)] * 2], ids=["no frame", "all unphysical"])
def test_a_run_that_leaves_nothing_is_replaced_by_rattled_copies_of_its_start(frames):
    pool = gathered(frames, "runaway")
    moved = [np.abs(frame.positions - CELL.positions).max() for frame in pool.frames]
    assert len(moved) >= 4
    assert 0 < min(moved) < max(moved) < 0.7
    assert pool.summary()["survived"] == 0


def test_short_bonds_of_the_given_structure_count_as_physical():
    dimer = Frame.from_atoms(Atoms("Cr2", [(0, 0, 0), (1.68, 0, 0)], cell=[9] * 3))
    assert len(starting_cells([dimer], SETTINGS)[0]) == 2


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (replace(COPPER, cell=np.zeros((3, 3))), {}, "cu.cif has no cell"),
        (replace(COPPER, pbc=np.array([True, True, False])), {"pressures": (0,)}, "not periodic"),
        (replace(COPPER, positions=COPPER.positions / 10), {}, "Check its units"),
        (COPPER, {"min_distance": 3}, "closer than min_distance"),
        (Frame.from_atoms(bulk("Cu")), {"atoms": 1}, "Raise atoms"),
    ],
)
def test_a_structure_that_cannot_start_is_refused(frame, changes, message):
    with pytest.raises(InputError, match=message):
        starting_cells([frame], SETTINGS.model_copy(update=changes))


@pytest.mark.parametrize("distance", [2.4, 0.5])
def test_moments_follow_their_atoms_through_the_supercell_and_the_run(distance):
    (cell,) = starting_cells([replace(COPPER, moments=np.array([1.0, -1, 2, 0]))], SETTINGS)
    rows = [{"time": 10.0, "positions": at_distance(distance).positions, "cell": cell.cell}]
    result = RunResult(cell.numbers, cell.pbc, "finished", frames=stack(rows))
    pool = gather({"structure 1 at 500 K": result}, [cell], SETTINGS, 1)
    assert {tuple(frame.moments) for frame in pool.frames} == {(1, -1, 2, 0) * 2}


def candidate(temperature, distance=2.3):
    return replace(at_distance(distance), energy=-1.0, info={"md_temperature": temperature, "md_pressure": "40"})


def test_physical_candidates_join_the_pool_and_a_few_run_at_their_own_conditions():
    cells = starting_cells([COPPER], SETTINGS, [candidate("900", 0.9), *(candidate(str(1000 + n)) for n in range(7))])
    runs = plan_runs(cells, SETTINGS, 1)
    names = [f"candidate {n + 1} at {1000 + n} K, 40 GPa" for n in (0, 2, 4, 6)]
    assert [run.name for run in runs] == ["structure 1 at 500 K", *names]
    rows = stack([{"time": 1.0, "positions": CELL.positions, "cell": CELL.cell}])
    pool = gather({run.name: RunResult(CELL.numbers, CELL.pbc, frames=rows) for run in runs}, cells, SETTINGS, 1)
    assert [frame.info["run"] for frame in pool.frames].count("candidates") == 7
    assert all(frame.energy is None for frame in pool.frames)


@pytest.mark.parametrize(("frame", "message"), [(candidate("hot"), "md_temperature"), (candidate("9", 0.9), "closer")])
def test_unusable_candidates_are_refused(frame, message):
    with pytest.raises(InputError, match=message):
        starting_cells([COPPER], SETTINGS, [frame])
