"""Cuts a small periodic cell out of a large structure, so that DFT can label the surroundings of one atom."""

from itertools import combinations, count, product

import numpy as np
from ase.symbols import symbols2numbers
from scipy.spatial import KDTree

from pygnep.formats.checks import periodic_box
from pygnep.frames import Frame
from pygnep.structures.cells import geometry, thicknesses
from pygnep.structures.materials import molecules

MOST_ATOMS = 100
_ATOMS = 64
"""A cut aims at this size. Its centre then keeps two shells of neighbours."""
_VOLUMES = (0.7, 1.3)
_PROBES, _TRANSLATIONS = 24, 40
_CORE, _MARGIN = 0.35, 0.65
"""In fractions of the small cell from its centre, atoms are kept up to the first, and may be taken up to the second."""
_PUSHES = 40
_LONE_CONTACT = 3.0  # angstrom; between the images of a molecule that has no neighbour
_MOST_OVERLAP, _GROWTH = 0.1, 0.02
"""While pushes leave two atoms closer than their contact by more than the first, the cell grows by the second."""
_SEMIMETALS = symbols2numbers(["As", "Se", "Sb", "Te"])
"""What these alone form in a melt or a glass is no molecule."""


def excerpt(frame: Frame, centre: int) -> Frame:
    """Returns a cell of at most ``MOST_ATOMS`` atoms around atom ``centre``, or the frame itself if it is that small.

    The atoms near the centre keep their places. The others are chosen and nudged so that opposite faces fit together.
    A molecule is taken whole or not at all, and keeps its shape, since its pieces would be radicals.
    """
    if len(frame) <= MOST_ATOMS:
        return geometry(frame)
    atoms, points = _surroundings(frame, centre)
    cell = _best_cell(frame.numbers[atoms], points)
    atoms, points, units = _in_units(frame, atoms, points)
    sizes, fractions = np.bincount(units), points @ np.linalg.inv(cell)
    middles = np.column_stack([np.bincount(units, column) / sizes for column in fractions.T])
    # The weights of all images of a point add up to one, so a crystal gets its exact count.
    weights = np.clip((_MARGIN - np.abs(middles)) / (_MARGIN - _CORE), 0, 1).prod(axis=1)[units]
    is_core = (np.bincount(units, np.abs(fractions).max(axis=1) >= _CORE) == 0)[units] | (units == 0)
    near = (weights > 0) | is_core
    atoms, points, weights, is_core = atoms[near], points[near], weights[near], is_core[near]
    numbers, units = frame.numbers[atoms], np.unique(units[near], return_inverse=True)[1]
    local = np.bincount(numbers, weights, frame.numbers.max() + 1)
    quota = _quota(local, np.bincount(frame.numbers), np.bincount(units)[units].mean())
    contact = _contact_distances(numbers, points, units)
    kept = _filled(numbers, points, units, cell, is_core, quota, contact)
    positions, cell = _pushed_apart(points[kept], units[kept], cell, ~is_core[kept], contact[np.ix_(kept, kept)])
    moments = None if frame.moments is None else frame.moments[atoms[kept]]
    return Frame(numbers[kept], positions + cell.sum(axis=0) / 2, cell, np.ones(3, bool), moments=moments)


def _in_units(frame: Frame, atoms: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Completes the molecules of the surroundings, and returns their atoms, their places and the unit of each.

    A unit is a molecule or a single atom. The units are numbered from the centre outwards.
    """
    molecule, positions = molecules(frame, MOST_ATOMS)
    is_in_one = (molecule >= 0) & np.isin(molecule, molecule[~np.isin(frame.numbers, _SEMIMETALS)])
    molecule = np.where(is_in_one, molecule, -1 - np.arange(len(frame)))
    # Each image of a molecule is found through that one of its atoms which comes nearest to the centre.
    leads = np.isin(atoms, atoms[np.unique(molecule[atoms], return_index=True)[1]])
    atoms, points = atoms[leads], points[leads]
    present = np.flatnonzero(np.isin(molecule, molecule[atoms]))
    units, members = np.nonzero(molecule[atoms, None] == molecule[present])
    order = np.lexsort((present[members] != atoms[units], units))
    units, members = units[order], present[members[order]]
    return members, points[units] + (positions[members] - positions[atoms[units]]), units


def _surroundings(frame: Frame, centre: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the atoms and periodic images around the centre and their places relative to it, the nearest first."""
    box, points = periodic_box(frame), frame.positions - frame.positions[centre]
    points = points - (np.rint(points @ np.linalg.inv(box)) * frame.pbc) @ box
    radius = 1.8 * _edge(np.sort(np.linalg.norm(points, axis=1)))
    counts = np.floor(radius / thicknesses(box) + 0.5).astype(int) * frame.pbc
    shifts = np.array(list(product(*(range(-each, each + 1) for each in counts)))) @ box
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


def _quota(local: np.ndarray, whole: np.ndarray, unit_size: float) -> np.ndarray:
    """Returns how many atoms of each element to take: whole formula units, if the local counts are close to those.

    That keeps the cell of an ionic compound neutral. The counts scatter more if the atoms come ``unit_size`` at a time.
    """
    local = local * min(1, (MOST_ATOMS - np.count_nonzero(local)) / local.sum())
    formula = whole // np.gcd.reduce(whole)
    exact = formula * round(local.sum() / formula.sum())
    is_close = (np.abs(exact - local) <= np.sqrt(unit_size * local) + 0.5).all() and 0 < exact.sum() <= MOST_ATOMS
    return exact if is_close else np.rint(local).astype(int)


def _contact_distances(numbers: np.ndarray, points: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Returns, for each two atoms, the shortest distance of their elements between units of the uncut structure."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    distances[units[:, None] == units] = np.inf
    kinds = np.unique(numbers, return_inverse=True)[1]
    # Rare elements may never meet here, so no pair asks for much more room than an atom's nearest neighbour has.
    shortest = np.full(
        (kinds.max() + 1,) * 2, np.nan_to_num(1.3 * np.median(distances.min(axis=1)), posinf=_LONE_CONTACT)
    )
    np.minimum.at(shortest, (kinds[:, None], kinds), distances)
    return shortest[kinds[:, None], kinds]


def _filled(
    numbers: np.ndarray,
    points: np.ndarray,
    units: np.ndarray,
    cell: np.ndarray,
    is_core: np.ndarray,
    quota: np.ndarray,
    contact: np.ndarray,
) -> list[int]:
    """Takes the core, and then always the unit that has most room among those taken, until the quota is met."""
    kept: list[int] = []
    starts = np.unique(units, return_index=True)[1]
    counts, is_core = np.add.reduceat(np.eye(len(quota), dtype=int)[numbers], starts), is_core[starts]
    room, wanted = np.where(is_core, np.inf, np.finfo(float).max), quota.copy()
    while True:
        is_wanted = np.isinf(room) | (counts <= np.maximum(wanted, 0)).all(axis=1)
        choices = np.where(is_wanted & (len(kept) + counts.sum(axis=1) <= MOST_ATOMS), room, 0)
        if not choices.any():
            return kept
        members = np.flatnonzero(units == (unit := choices.argmax()))
        kept += members.tolist()
        wanted -= counts[unit]
        gaps = np.linalg.norm(_shortest(points - points[members, None], cell), axis=2) / contact[members]
        room = np.where(is_core, room, np.minimum(room, np.minimum.reduceat(gaps.min(axis=0), starts)))
        room[unit] = 0


def _pushed_apart(
    points: np.ndarray, units: np.ndarray, cell: np.ndarray, is_free: np.ndarray, contact: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moves the free units until no two atoms are much closer than their contact distance.

    Returns the places and the cell, which has grown if the units did not fit.
    """
    is_same_unit = units[:, None] == units
    for push in count(1):
        direct = points[:, None] - points
        images = np.rint(direct @ np.linalg.inv(cell))
        vectors = direct - images @ cell
        distances = np.where(is_same_unit & ~images.any(axis=2), np.inf, np.linalg.norm(vectors, axis=2))
        overlaps = np.maximum(contact / np.maximum(distances, 1e-3) - 1, 0)
        if overlaps.max() < (0.02 if push <= _PUSHES else _MOST_OVERLAP) or push > 20 * _PUSHES:
            break
        moves = is_same_unit @ np.einsum("ij,ijk->ik", overlaps, vectors) / np.sqrt(is_same_unit.sum(axis=1))[:, None]
        points = points + 0.5 * is_free[:, None] * moves
        if push > _PUSHES and push % 4 == 0:
            # It grows most across the faces at which the atoms collide.
            crowding = np.einsum("ij,ijk->k", overlaps, np.abs(images)) + 1e-9
            cell = cell * (1 + _GROWTH * crowding / crowding.max())[:, None]
    return points, cell


def _shortest(vectors: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Returns the nearest periodic image of each vector that is shorter than half the cell's thickness."""
    return vectors - np.rint(vectors @ np.linalg.inv(cell)) @ cell
