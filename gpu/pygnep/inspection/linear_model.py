"""A potential that is linear in its weights, so that one solve fits it. The checks of labels compare them with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from math import factorial, prod
from typing import Any

import numpy as np
from ase.data import covalent_radii

from pygnep.backends.neighbors import build_pairs
from pygnep.frames import Frame
from pygnep.inspection.geometry import is_condensed
from pygnep.model import Architecture

ROWS, COLUMNS = np.triu_indices(3)
"""These index the six components of a virial."""

_CUTOFF = 5.0
_KNOTS = np.linspace(0.5, _CUTOFF, 19)
_ONE_ELEMENT = Architecture(("H",), (_CUTOFF,), (_CUTOFF,), (0, 0), (0, 0), 0, 1)
_MOST_KINDS = 6
_FEWEST_FRAMES = 12
_LARGEST_FRAME = 3000
_SHELLS = np.array([1.35, 1.7, 2.1])
"""Each many-body term reaches this many bond lengths."""
_POWERS = np.array(sorted((each for each in product(range(5), repeat=3) if sum(each) <= 4), key=sum))
_MULTIPLICITY = np.array([factorial(sum(each)) / prod(map(factorial, each)) for each in _POWERS.tolist()])
_WEIGHT_SPREAD = 10.0
"""A weight that no force constrains may be about this large, in eV or eV/A."""


@dataclass(frozen=True)
class Terms:
    """These are what each weight adds to one frame's energy per atom, its forces, and its six virials per atom."""

    energy: np.ndarray
    forces: np.ndarray
    virial: np.ndarray


class ForceFit:
    """This fits the linear model to the forces alone, and knows how far they leave its weights open."""

    def __init__(self, frames: Sequence[Frame], many_body: bool) -> None:
        squares = np.array([np.mean(np.square(frame.forces)) for frame in frames])  # type: ignore[arg-type]
        # A few violent frames must not decide the fit.
        self.weights = 1 / (0.1 + squares) / np.mean(1 / (0.1 + squares))
        self._normal: Any = 0
        self._target: Any = 0
        energies, virials = [], []
        for frame, terms, weight in zip(frames, terms_of(frames, many_body), self.weights, strict=True):
            share = weight / len(frames) / len(terms.forces)
            self._normal += share * (terms.forces.T @ terms.forces)
            self._target += share * (terms.forces.T @ np.ravel(frame.forces))  # type: ignore[arg-type]
            energies.append(terms.energy)
            virials.append(terms.virial)
        self.energy_terms, self.virial_terms = np.array(energies), np.array(virials)
        self._square = float(np.mean(self.weights * squares))
        inverse = np.linalg.inv(self._normal + np.diag(1e-6 * np.diag(self._normal) + 1e-8))
        best = inverse @ self._target
        misfit = max(self._square - 2 * best @ self._target + best @ self._normal @ best, 0.0)
        # Generalised cross-validation, since many weights can fit few forces and know nothing.
        spare = max(1 - np.vdot(inverse, self._normal) / _independent_forces(frames), 0.0)
        self.misfit = float(misfit / spare**2 if misfit < self._square * spare**2 else self._square)
        """This is the mean square error to expect of forces that were not fitted."""

    def predict(self, terms: np.ndarray, trust: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and covariance of the quantities that have these terms.

        The model's errors are systematic, so that more atoms would not lessen them. All the forces therefore count as
        only ``trust`` independent measurements.
        """
        precision = trust / (self.misfit + 1e-4 * self._square + 1e-7)
        prior = np.eye(len(self._target)) / (_WEIGHT_SPREAD**2 * max(self._square, 1))
        solved = np.linalg.solve(precision * self._normal + prior, np.c_[precision * self._target, terms.T])
        return terms @ solved[:, 0], terms @ solved[:, 1:]


def _independent_forces(frames: Sequence[Frame]) -> int:
    return max(sum(3 * len(frame) - 3 for frame in frames), 1)


def spread_sample(frames: Sequence[Frame], atoms: int) -> list[int]:
    """Returns the indices of frames with forces, at even steps, that have about ``atoms`` atoms in all.

    Lone atoms and dimers are left out, since no simple model spans them and condensed matter.
    """
    usable = np.flatnonzero(is_condensed(frames)).tolist() if frames else []
    usable = [index for index in usable if frames[index].forces is not None and len(frames[index]) <= _LARGEST_FRAME]
    if not usable:
        return []
    # A small cell takes longer than its atoms suggest.
    size = np.mean([max(len(frames[index]), 40) for index in usable])
    count = min(len(usable), max(_FEWEST_FRAMES, int(atoms / size)))
    return [usable[place] for place in np.linspace(0, len(usable) - 1, count).astype(int)]


def terms_of(frames: Sequence[Frame], many_body: bool) -> Iterator[Terms]:
    """Yields each frame's terms: a pair potential for each two kinds of atom, and perhaps densities and bond angles."""
    elements = np.unique(np.concatenate([frame.numbers for frame in frames]))
    # Elements of like size share a kind if there are many, or too few forces to tell them apart.
    count = min(len(elements), _MOST_KINDS)
    while count > 2 and len(_KNOTS) * count * (count + 1) > _independent_forces(frames):
        count -= 1
    kind_of = np.zeros(elements.max() + 1, int)
    kind_of[elements[np.argsort(covalent_radii[elements])]] = np.arange(len(elements)) * count // len(elements)
    tables = [pairs_of(frame) for frame in frames]
    if many_body:
        bond = np.median([_bond_length(pairs[3], len(frame)) for frame, pairs in zip(frames, tables, strict=True)])
    for frame, pairs in zip(frames, tables, strict=True):
        parts = [_pair_terms(kind_of[frame.numbers], count, *pairs)]
        if many_body:
            parts.append(_many_body_terms(kind_of[frame.numbers], count, np.minimum(bond * _SHELLS, _CUTOFF), *pairs))
        energy, forces, virial = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        yield Terms(energy / len(frame), forces, virial / len(frame))


def _bond_length(distances: np.ndarray, atoms: int) -> float:
    """Returns the distance within which an atom has two neighbours, on average."""
    return float(np.sort(distances)[2 * atoms - 1]) if len(distances) >= 2 * atoms else _CUTOFF


def pairs_of(frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Returns each pair both ways round, from the trainer's own search: the two atoms, the vector, and its length."""
    table = build_pairs(_ONE_ELEMENT, [replace(frame, numbers=np.ones(len(frame), int))], "float64")
    first = np.repeat(np.arange(len(frame)), np.diff(table.bounds[::2]))
    return first, first + table.neighbor, table.vectors, np.linalg.norm(table.vectors, axis=1)


def _pair_terms(
    kinds: np.ndarray, count: int, first: np.ndarray, second: np.ndarray, vectors: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the terms of a unit repulsion at each knot but the last, which falls to nothing at the next knot."""
    knots, step = len(_KNOTS), _KNOTS[1] - _KNOTS[0]
    size = knots * count * (count + 1) // 2
    low, high = np.minimum(kinds[first], kinds[second]), np.maximum(kinds[first], kinds[second])
    place = np.clip((distances - _KNOTS[0]) / step, 0, knots - 1.000001)
    column, share = (high * (high + 1) // 2 + low) * knots + place.astype(int), place % 1

    def summed(values: np.ndarray, rows: np.ndarray | int = 0, height: int = 1) -> np.ndarray:
        index, total = rows * size + column, height * size
        return np.bincount(index, values * (1 - share), total) + np.bincount(index + 1, values * share, total)

    directions = vectors / distances[:, None]
    forces = np.stack([-summed(each, first, len(kinds)).reshape(-1, size) for each in directions.T], axis=1)
    virial = np.array([summed(each) for each in (vectors[:, ROWS] * directions[:, COLUMNS]).T]) / 2
    # A knot's energy is its repulsion, integrated from the pair's distance outwards.
    within = np.bincount(column, minlength=size).reshape(-1, knots)
    closer = (within.cumsum(axis=1) - within).ravel()
    energy = closer + np.bincount(column, (1 - share) ** 2 / 2, size) - np.bincount(column + 1, share**2 / 2, size)
    kept = np.arange(size) % knots < knots - 1
    return step / 2 * energy[kept], forces.reshape(-1, size)[:, kept], virial[:, kept]


def _many_body_terms(
    kinds: np.ndarray,
    count: int,
    reaches: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    vectors: np.ndarray,
    distances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the terms of the root of each shell's density, and of powers of the cosine between two bonds."""
    near = distances < reaches[-1]
    first, second, vectors, distances = first[near], second[near], vectors[near], distances[near, None]
    atoms, directions = len(kinds), vectors / distances
    inside = np.maximum(1 - distances / reaches, 0)
    radial, slope = inside**2, -2 * inside / reaches
    powers = directions[:, :, None] ** np.arange(5)
    x, y, z = (powers[:, axis, _POWERS[:, axis]] for axis in range(3))
    dx, dy, dz = (powers[:, axis, _POWERS[:, axis] - 1] * _POWERS[:, axis] for axis in range(3))
    monomials = np.stack([x * y * z, dx * y * z, x * dy * z, x * y * dz], axis=1)

    def summed(values: np.ndarray, rows: np.ndarray, height: int) -> np.ndarray:
        width = prod(values.shape[1:])
        index = (rows[:, None] * width + np.arange(width)).ravel()
        return np.bincount(index, values.ravel(), height * width).reshape(height, *values.shape[1:])

    moments = summed(radial[:, :, None] * monomials[:, None, 0], first, atoms)
    density = np.sqrt(moments[:, :, 0] + 1e-4)
    energies = [density - 1e-2]
    gradients = [(slope / (2 * density[first]))[:, :, None] * directions[:, None]]
    one, other = np.array(list(combinations_with_replacement(range(len(reaches)), 2))).T
    for order in range(5):
        own = _POWERS.sum(axis=1) == order
        weighted = moments[:, :, own] * _MULTIPLICITY[own]
        energies.append((weighted[:, one] * moments[:, other][:, :, own]).sum(axis=2))
        contracted = weighted[first] @ monomials[:, :, own].mT
        along = contracted[:, :, :1] * directions[:, None]
        across = (contracted[:, :, 1:] - order * along) / distances[:, None]
        gradients.append(
            sum(
                slope[:, a, None] * along[:, b] + radial[:, a, None] * across[:, b]
                for a, b in ((one, other), (other, one))
            )
        )
    gradient, kind = np.concatenate(gradients, axis=1), kinds[first]
    forces = summed(gradient, first * count + kind, atoms * count) - summed(
        gradient, second * count + kind, atoms * count
    )
    virial = -summed(gradient[:, :, ROWS] * vectors[:, None, COLUMNS], kind, count)
    energy = summed(np.concatenate(energies, axis=1), kinds, count)
    return energy.ravel(), forces.reshape(atoms, -1, 3).mT.reshape(3 * atoms, -1), virial.reshape(-1, 6).T
