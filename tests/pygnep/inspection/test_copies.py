"""The search for frames that are the same structure."""

from dataclasses import replace
from itertools import combinations, islice
from unittest import mock

import numpy as np
import pytest
from ase.build import bulk
from scipy.spatial.transform import Rotation

from pygnep.frames import Frame
from pygnep.inspection import geometry
from pygnep.inspection.geometry import first_occurrences
from tests.builders import random_frame

COPPER = Frame.from_atoms(bulk("Cu", a=3.7, cubic=True) * 2)


def ordering(sites):
    return replace(COPPER, numbers=np.where(np.isin(np.arange(32), sites), 79, 29))


def vacancies(sites):
    return replace(COPPER, numbers=COPPER.numbers[2:], positions=np.delete(COPPER.positions, sites, axis=0))


def displacements(sites):
    positions = COPPER.positions.copy()
    positions[sites, [0, 2]] += 0.01
    return replace(COPPER, positions=positions)


def strain(sites):
    factors = 1 + 2e-4 * np.array([*sites, 0])
    return replace(COPPER, cell=COPPER.cell * factors, positions=COPPER.positions * factors)


@pytest.mark.parametrize("make", [ordering, vacancies, displacements, strain])
def test_frames_on_one_lattice_are_compared_atom_by_atom_only_with_their_copies(make):
    frames = [make(sites) for sites in islice(combinations(range(32), 2), 200)]
    reversed_atoms = [replace(f, numbers=f.numbers[::-1], positions=f.positions[::-1]) for f in frames[:20]]
    with mock.patch.object(geometry, "_same_atoms", wraps=geometry._same_atoms) as comparison:
        firsts = first_occurrences([*frames, *reversed_atoms, *[frames[7]] * 30])
    assert firsts.tolist() == [*range(200), *range(20), *[7] * 30]
    assert comparison.call_count == 50


@pytest.mark.parametrize("pbc", [(True, True, True), (True, True, False), (False, True, False), (False, False, False)])
def test_a_rounded_copy_is_found_however_far_its_atoms_have_diffused(pbc):
    rng, frames = np.random.default_rng(0), []
    for seed in range(20):
        frame = replace(random_frame(("Cu", "Au"), seed, atoms=8), pbc=np.array(pbc), energy=None)
        frames.append(replace(frame, positions=frame.positions + rng.integers(-40, 40, (8, 3)) * pbc @ frame.cell))
    rounded = [replace(frame, cell=frame.cell.round(4), positions=frame.positions.round(4)) for frame in frames]
    assert first_occurrences([*frames, *rounded]).tolist() == [*range(20)] * 2


def test_orderings_of_equal_energy_are_copies_only_if_they_are_equivalent():
    distances = COPPER.to_atoms().get_all_distances(mic=True)[0].round(3)
    first, twin = np.flatnonzero(distances == distances[1])[:2]
    second = np.flatnonzero(distances == 3.7)[0]
    frames = [replace(ordering([0, site]), energy=-1.0) for site in (first, second, twin)]
    turn = Rotation.random(random_state=0).as_matrix()
    turned = replace(frames[1], cell=COPPER.cell @ turn, positions=(COPPER.positions @ turn + 0.3).round(4))
    assert first_occurrences([*frames, turned]).tolist() == [0, 1, 0, 1]
