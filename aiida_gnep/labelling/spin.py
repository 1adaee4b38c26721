"""Decides, for any engine, whether spin is needed and from which magnetic moments it starts."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from ase.data import covalent_radii

from aiida_gnep.labelling.oxidation import oxidation_states
from pygnep.frames import Frame, elements_of, formula_of
from pygnep.inspection.geometry import pairs_within
from pygnep.inspection.magnetism import MAGNETIC_ELEMENTS

NOISE = 0.1
"""Moments below this, which a spin-polarised run leaves on any atom, are none."""

# These have a moment in some compounds, such as CuO and SrRuO3, but none in these oxidation states.
_CLOSED_SHELL_IONS = {"Ti": {4}, "Cu": {1}, "Mo": {6}, "Ru": {8}, "Rh": {3}, "Re": {7}, "Os": {8}, "Ir": {3}}
_OXIDISERS = frozenset({"O", "F", "Cl", "Br"})
_CLOSED_SHELL_ATOMS = frozenset(
    {"He", "Ne", "Ar", "Kr", "Xe", "Rn", "Be", "Mg", "Ca", "Sr", "Ba", "Zn", "Cd", "Hg", "Pd"}
)
_MONOVALENT = frozenset({"H", "Li", "Na", "K", "Rb", "Cs", "Cu", "Ag", "Au", "F", "Cl", "Br", "I"})
_TRIVALENT = frozenset({"N", "P", "As", "Sb", "Bi"})
_BONDED = 1.5
"""Times the sum of two covalent radii."""
_LARGEST_MOLECULE = 30
SMALL_MOMENT = 0.6
"""The Materials Project's starting moment for an element that is rarely magnetic."""
_HIGH_SPIN = 5.0


def has_moments(frame: Frame) -> bool:
    return frame.moments is not None and bool(np.abs(frame.moments).max(initial=0) >= NOISE)


def starting_moments(frame: Frame, by_element: Mapping[str, float]) -> np.ndarray:
    """Returns the frame's own moments (μB), or those given by element, or high spin for magnetic elements."""
    if frame.moments is not None and has_moments(frame):
        return frame.moments
    return np.array(
        [by_element[name] if name in by_element else _default_moment(name) for name in frame.symbols], float
    )


@cache
def _default_moment(element: str) -> float:
    from pymatgen.io.vasp.sets import MPRelaxSet

    known = MPRelaxSet.CONFIG["INCAR"]["MAGMOM"]
    # Most lanthanides are listed only as ions.
    listed = float(known.get(element, known.get(f"{element}3+", SMALL_MOMENT)))
    # A moment falls more readily than it rises, and the list starts cobalt and the actinides low.
    return _HIGH_SPIN if element in MAGNETIC_ELEMENTS and listed == SMALL_MOMENT else listed


def magnetic_elements(frames: Sequence[Frame]) -> list[str]:
    """Returns the elements that are usually magnetic, and those whose ions have an open d shell in these compounds."""
    salts = [frame for frame in frames if _OXIDISERS.intersection(frame.symbols)]
    return [
        name
        for name in elements_of(frames)
        if name in MAGNETIC_ELEMENTS
        or (name in _CLOSED_SHELL_IONS and oxidation_states(name, salts) - _CLOSED_SHELL_IONS[name])
    ]


def open_shell_notices(placed: Sequence[Frame], magnetic: Sequence[str]) -> list[str]:
    """Returns notices for structures that are denied spin. ``magnetic`` are the elements that would have had it."""
    notices = []
    fix = "Set spin: auto in a new campaign"
    if magnetic:
        notices.append(f"Spin is off, although {', '.join(magnetic)} can be magnetic here. {fix}.")
    found = [
        {formula_of([frame.symbols[atom] for atom in atoms]) for atoms in pieces}
        for frame in placed
        if (pieces := open_shells(frame))
    ]
    if found:
        notices.append(
            f"Spin is off, but {len(found)} structures hold lone atoms or molecules that can have unpaired electrons "
            f"({', '.join(sorted(set().union(*found)))}), whose energies may then be 1 eV or more too high. "
            f"{fix}, or leave them out (for a crystal, with dimers: 0)."
        )
    return notices


def _fragments(frame: Frame) -> list[np.ndarray]:
    """Returns the atoms of each lone atom or small molecule that is not bonded to its own periodic image."""
    from ase.geometry.dimensionality.rank_determination import RDA
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    radii = _BONDED * covalent_radii[frame.numbers]
    first, second, vectors = pairs_within(frame, 2 * radii.max())
    images = np.rint((vectors - frame.positions[second] + frame.positions[first]) @ np.linalg.inv(frame.cell))
    bonded = np.linalg.norm(vectors, axis=1) < radii[first] + radii[second]
    links = coo_array((np.ones(bonded.sum()), (first[bonded], second[bonded])), shape=(len(frame),) * 2)
    if np.bincount(connected_components(links, directed=False)[1]).max() > _LARGEST_MOLECULE:
        return []
    graph = RDA(len(frame))
    for one, other, image in zip(first[bonded], second[bonded], images[bonded].astype(int).tolist(), strict=True):
        graph.insert_bond(one, other, tuple(image))
    graph.check()
    components, dimensions = graph.get_components()
    return [np.flatnonzero(components == label) for label, rank in dimensions.items() if rank == 0]


def open_shells(frame: Frame) -> list[np.ndarray]:
    """Returns the atoms of each lone atom or molecule that can have unpaired electrons, in a periodic frame."""
    fragments = _fragments(frame)
    # In a solid, such pieces are ions.
    if sum(map(len, fragments)) < len(frame):
        return []
    found = []
    for atoms in fragments:
        piece = frame.to_atoms()[atoms]
        names = set(piece.symbols)
        paired = names <= _MONOVALENT or names <= _TRIVALENT or names == {"C", "O"}
        if piece.numbers.sum() % 2 or not (
            len(atoms) > 2 or names <= _CLOSED_SHELL_ATOMS or (len(atoms) == 2 and paired)
        ):
            found.append(atoms)
    return found
