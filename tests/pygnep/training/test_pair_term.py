from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from pygnep.backends.cpu import repulsion_alone
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.zbl import UNIVERSAL_SCREENING
from pygnep.frames import Frame
from pygnep.model import Zbl
from pygnep.training.pair_term import with_pair_term
from tests.builders import emt_frames, random_model

BARE = random_model(["Cu", "Au"], 1).architecture
FRAMES = emt_frames(10, seed=1)


def forces_of(architecture, frames):
    return repulsion_alone(architecture, build_pairs(architecture, frames, "float64")).forces


def test_a_pair_potential_of_its_own_form_is_found_again():
    table = np.array([[0, 4, *UNIVERSAL_SCREENING]] * 3)
    table[:, [6, 8]] *= [[1.2, 0.5], [1.5, -0.2], [0.8, 1.0]]
    true = replace(BARE, zbl=Zbl(0, 0, table=tuple(table.ravel())))
    frames = [replace(frame, forces=forces_of(true, [frame])) for frame in FRAMES]
    unseen = emt_frames(3, seed=2)
    miss = forces_of(with_pair_term(BARE, frames), unseen) - forces_of(true, unseen)
    assert miss.std() < 0.03 * forces_of(true, unseen).std()


def test_it_explains_most_of_the_forces_of_a_metal():
    unseen = emt_frames(5, seed=2)
    labels = np.concatenate([frame.forces for frame in unseen])
    assert (forces_of(with_pair_term(BARE, FRAMES), unseen) - labels).std() < 0.3 * labels.std()


@pytest.mark.parametrize("factor", [1, -1, -30])
def test_close_atoms_repel_each_other_whatever_the_labels_say(factor):
    fitted = with_pair_term(BARE, [replace(frame, forces=factor * frame.forces) for frame in FRAMES])
    for pair in combinations_with_replacement(BARE.elements, 2):
        contact = 0.7 * sum(covalent_radii[atomic_numbers[element]] for element in pair)
        dimers = [Frame.from_atoms(Atoms(pair, [[0, 0, 0], [r, 0, 0]])) for r in np.linspace(0.2, contact, 30)]
        assert (forces_of(fitted, dimers)[1::2, 0] > 0).all()
