"""The pair term has the form of GPUMD's flexible ZBL, and is fitted to the forces before the networks are.

Networks that meet a shorter distance than they have seen may answer anything. With this term beneath them, they only
have to learn a small and smooth rest, and the repulsion goes on rising where the data ends.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from pygnep.backends.cpu import repulsion_alone
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.zbl import UNIVERSAL_SCREENING
from pygnep.frames import Frame
from pygnep.model import Architecture, Zbl
from pygnep.training.splitting import even_sample

_SAMPLE_ATOMS = 10_000
_FREE_AMPLITUDES = [6, 8]
"""These columns hold the two slowest exponentials. The others are the nuclei's repulsion, which no data reaches."""
_CONTACT = 0.7  # of the sum of two covalent radii
_LEAST_SHARE, _MOST_SHARE = 0.2, 1.2
"""The force at the contact distance stays within these shares of the universal ZBL force."""
_PULL_TO_UNIVERSAL = 0.3  # eV/angstrom; it decides for pairs of elements that the data never brings close


def with_pair_term(architecture: Architecture, frames: Sequence[Frame]) -> Architecture:
    """Returns the architecture with a pair term fitted to ``frames``, which fades out at the angular cutoff."""
    from scipy.optimize import lsq_linear

    reach = architecture.pair_cutoffs[1][np.triu_indices(len(architecture.elements))]
    universal = np.array([[0, outer, *UNIVERSAL_SCREENING] for outer in reach])
    sample, dimers = even_sample(frames, _SAMPLE_ATOMS), _dimers_in_contact(architecture.elements, reach)
    near = replace(architecture, cutoff_radial=architecture.cutoff_angular)
    pairs, labels = build_pairs(near, [*dimers, *sample], "float64"), np.concatenate([f.forces for f in sample])

    def forces(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the force that pushes each dimer apart, and the sample's force components."""
        found = repulsion_alone(_with_table(near, table), pairs).forces
        return found[1 : 2 * len(dimers) : 2, 0], found[2 * len(dimers) :].ravel()

    pushes, of_universal = forces(universal)
    columns, changes = [], []
    for pair in range(len(universal)):
        (third_push, third), (fourth_push, fourth) = (forces(_alone(universal, pair, at)) for at in _FREE_AMPLITUDES)
        # The unknowns are the third amplitude and the force in contact, so that plain bounds rule out a hole.
        change = np.array([[fourth_push[pair], 0], [-third_push[pair], pushes[pair]]]) / fourth_push[pair]
        columns.append(np.column_stack([third, fourth]) @ change)
        changes.append(change)
    design = np.vstack([np.hstack(columns), _PULL_TO_UNIVERSAL * np.eye(2 * len(universal))])
    wanted = np.r_[labels.ravel() - of_universal, np.zeros(2 * len(universal))]
    bounds = _LEAST_SHARE - 1, np.tile([np.inf, _MOST_SHARE - 1], len(universal))
    solution = lsq_linear(design, wanted, bounds, method="bvls").x

    table = universal.copy()
    table[:, _FREE_AMPLITUDES] *= 1 + np.einsum("pij,pj->pi", changes, solution.reshape(-1, 2))
    # As nep.txt will have them, so that the written potential has this very architecture.
    return _with_table(architecture, np.array([[float(f"{value:.6g}") for value in row] for row in table]))


def _with_table(architecture: Architecture, table: np.ndarray) -> Architecture:
    return replace(architecture, zbl=Zbl(0, 0, table=tuple(table.ravel().tolist())))


def _alone(table: np.ndarray, pair: int, amplitude: int) -> np.ndarray:
    single = table.copy()
    single[:, 2::2] = 0
    single[pair, amplitude] = table[pair, amplitude]
    return single


def _dimers_in_contact(elements: Sequence[str], reach: np.ndarray) -> list[Frame]:
    dimers = []
    for pair, outer in zip(combinations_with_replacement(elements, 2), reach, strict=True):
        numbers = np.array([atomic_numbers[element] for element in pair])
        distance = _CONTACT * min(covalent_radii[numbers].sum(), outer)
        dimers.append(Frame(numbers, np.array([[0, 0, 0], [distance, 0, 0]]), np.zeros((3, 3)), np.zeros(3, bool)))
    return dimers
