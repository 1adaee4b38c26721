"""Cuts a small periodic cell out of a large structure, so that DFT can label the surroundings of one atom."""

from itertools import combinations, product

import numpy as np

from pygnep.formats.checks import periodic_box
from pygnep.frames import Frame
from pygnep.structures.cells import geometry, thicknesses

MOST_ATOMS = 100
_ATOMS = 64
"""A cut aims at this size. Its centre then keeps two shells of neighbours."""
_VOLUMES = (0.7, 1.3)
_PROBES, _TRANSLATIONS = 24, 40
_CORE, _MARGIN = 0.35, 0.65
"""In fractions of the small cell from its centre, atoms are kept up to the first, and may be taken up to the second."""
_PUSHES = 40


def excerpt(frame: Frame, centre: int) -> Frame:
    """Returns a cell of at most ``MOST_ATOMS`` atoms around atom ``centre``, or the frame itself if it is that small.

    The atoms near the centre keep their places. The others are chosen and nudged so that opposite faces fit together.
    """
    if len(frame) <= MOST_ATOMS:
        return geometry(frame)
    atoms, points = _surroundings(frame, centre)
    numbers = frame.numbers[atoms]
    cell = _best_cell(numbers, points)
    reach = np.abs(points @ np.linalg.inv(cell))
    # The weights of all images of a point add up to one, so a crystal gets its exact count.
    weights = np.clip((_MARGIN - reach) / (_MARGIN - _CORE), 0, 1).prod(axis=1)
    near = weights > 0
    atoms, points, numbers, is_core = atoms[near], points[near], numbers[near], reach[near].max(axis=1) < _CORE
    quota = _quota(np.bincount(numbers, weights[near], frame.numbers.max() + 1), np.bincount(frame.numbers))
    contact = _contact_distances(numbers, points)
    kept = _filled(numbers, points, cell, is_core, quota, contact)
    positions = _pushed_apart(points[kept], cell, ~is_core[kept], contact[np.ix_(kept, kept)])
    moments = None if frame.moments is None else frame.moments[atoms[kept]]
    return Frame(numbers[kept], positions + cell.sum(axis=0) / 2, cell, np.ones(3, bool), moments=moments)


def _surroundings(frame: Frame, centre: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the atoms and periodic images around the centre and their places relative to it, the nearest first."""
    box, points = periodic_box(frame), frame.positions - frame.positions[centre]
    points = points - (np.rint(points @ np.linalg.inv(box)) * frame.pbc) @ box
    radius = 1.8 * _edge(np.sort(np.linalg.norm(points, axis=1)))
    counts = np.floor(radius / thicknesses(box) + 0.5).astype(int) * frame.pbc
    shifts = np.array(list(product(*(range(-count, count + 1) for count in counts)))) @ box
    points = (points + shifts[:, None]).reshape(-1, 3)
    distances = np.linalg.norm(points, axis=1)
    order = np.flatnonzero(distances < radius)
    order = order[np.argsort(distances[order], kind="stable")]
    return order % len(frame), points[order]


def _edge(distances: np.ndarray) -> float:
    """Returns the edge of a cube that holds ``_ATOMS`` atoms, from the sorted distances of the atoms to its centre."""
    return float(distances[_ATOMS] * (4 * np.pi / 3) ** (1 / 3))


def _best_cell(numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Returns a thick cell of the translations that best map the structure onto itself: in a crystal, its lattice."""
    from scipy.spatial import KDTree

    distances = np.linalg.norm(points, axis=1)
    edge, common = _edge(distances), numbers == np.bincount(numbers).argmax()
    trials = points[common] - points[common][0]
    lengths = np.linalg.norm(trials, axis=1)
    trials = trials[(lengths > 0.65 * edge) & (lengths < 1.4 * edge) & (trials @ [1, 0.1, 0.01] > 0)]
    # A cube is there for a gas, or whatever else has no such translations.
    trials = np.vstack([edge * np.eye(3), trials])
    # In a fourth dimension, atoms of different elements are far apart.
    tree = KDTree(np.column_stack([points, edge * numbers]))
    moved = tree.data[:_PROBES] + np.pad(trials, ((0, 0), (0, 1)))[:, None]
    misses, nearest = tree.query(moved)
    trials[3:] += np.median(points[nearest] - moved[..., :3], axis=1)[3:]
    misfits = np.minimum(misses, edge / 4).mean(axis=1)
    best = np.union1d([0, 1, 2], np.argsort(misfits)[:_TRANSLATIONS])
    triples = np.array(list(combinations(best, 3)))
    cells = trials[triples]
    volumes = np.abs(np.linalg.det(cells))
    faces = np.linalg.norm(np.cross(cells, np.roll(cells, 1, axis=1)), axis=2)
    scores = volumes / np.maximum(faces.max(axis=1), 1e-9) - 2 * misfits[triples].sum(axis=1)
    fits = (volumes > _VOLUMES[0] * edge**3) & (volumes < _VOLUMES[1] * edge**3)
    cell = cells[np.where(fits, scores, -np.inf).argmax()]
    return cell * np.sign(np.linalg.det(cell))


def _quota(local: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Returns how many atoms of each element to take: whole formula units, if the local counts are close to those.

    That keeps the cell of an ionic compound neutral.
    """
    local = local * min(1, (MOST_ATOMS - np.count_nonzero(local)) / local.sum())
    unit = whole // np.gcd.reduce(whole)
    units = unit * round(local.sum() / unit.sum())
    is_close = (np.abs(units - local) <= np.sqrt(local) + 0.5).all() and 0 < units.sum() <= MOST_ATOMS
    return units if is_close else np.rint(local).astype(int)


def _contact_distances(numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Returns, for each two atoms, the shortest distance that their elements have in the uncut structure."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    np.fill_diagonal(distances, np.inf)
    kinds = np.unique(numbers, return_inverse=True)[1]
    # Rare elements may never meet here, so no pair asks for much more room than an atom's nearest neighbour has.
    shortest = np.full((kinds.max() + 1,) * 2, 1.3 * np.median(distances.min(axis=1)))
    np.minimum.at(shortest, (kinds[:, None], kinds), distances)
    return shortest[kinds[:, None], kinds]


def _filled(
    numbers: np.ndarray,
    points: np.ndarray,
    cell: np.ndarray,
    is_core: np.ndarray,
    quota: np.ndarray,
    contact: np.ndarray,
) -> list[int]:
    """Takes the core, and then always the atom that has most room among those taken, until the quota is met."""
    kept: list[int] = []
    room, wanted = np.where(is_core, np.inf, np.finfo(float).max), quota.copy()
    while len(kept) < MOST_ATOMS and (choices := np.where(np.isinf(room) | (wanted[numbers] > 0), room, 0)).any():
        kept.append(atom := int(choices.argmax()))
        wanted[numbers[atom]] -= 1
        gaps = np.linalg.norm(_shortest(points - points[atom], cell), axis=1) / contact[atom]
        room = np.where(is_core, room, np.minimum(room, gaps))
        room[atom] = 0
    return kept


def _pushed_apart(points: np.ndarray, cell: np.ndarray, is_free: np.ndarray, contact: np.ndarray) -> np.ndarray:
    """Moves the free atoms until no two are much closer than their contact distance."""
    for _ in range(_PUSHES):
        vectors = _shortest(points[:, None] - points, cell)
        distances = np.linalg.norm(vectors, axis=2) + np.diag(np.full(len(points), np.inf))
        overlaps = np.maximum(contact / distances - 1, 0)
        if overlaps.max() < 0.02:
            break
        points = points + 0.5 * is_free[:, None] * np.einsum("ij,ijk->ik", overlaps, vectors)
    return points


def _shortest(vectors: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Returns the nearest periodic image of each vector that is shorter than half the cell's thickness."""
    return vectors - np.rint(vectors @ np.linalg.inv(cell)) @ cell
