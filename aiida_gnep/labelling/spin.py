"""Magnetism, whatever the code: whether it is needed, where it starts, and whether it ended as expected."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from aiida_gnep.calculations.placement import MAGNETIC_FLAG, MAGNETIC_RESULTS
from pygnep.frames import Frame, elements_of, formula_of
from pygnep.inspection.geometry import pairs_within

# V to Ni, Ce to Yb, and U to Cf.
MAGNETIC_ELEMENTS = frozenset(chemical_symbols[number] for number in (*range(23, 29), *range(58, 71), *range(92, 99)))
UNUSUAL = "unusual"

# These have a moment in some compounds, such as CuO and SrRuO3, and in many others none.
_SOMETIMES_MAGNETIC = frozenset({"Ti", "Cu", "Mo", "Ru", "Rh", "Re", "Os", "Ir"})
_OXIDISERS = frozenset({"O", "F", "Cl", "Br"})
_CLOSED_SHELL_ATOMS = frozenset(
    {"He", "Ne", "Ar", "Kr", "Xe", "Rn", "Be", "Mg", "Ca", "Sr", "Ba", "Zn", "Cd", "Hg", "Pd"}
)
_MONOVALENT = frozenset({"H", "Li", "Na", "K", "Rb", "Cs", "Cu", "Ag", "Au", "F", "Cl", "Br", "I"})
_TRIVALENT = frozenset({"N", "P", "As", "Sb", "Bi"})
_BONDED = 1.5
"""Times the sum of two covalent radii."""
_LARGEST_MOLECULE = 30
_NOISE = 0.1
"""Moments below this, which a spin-polarised run leaves on any atom, are none."""
_OTHER_ELEMENTS = 0.6
"""The Materials Project's starting moment for an element that it does not list."""
_LEAST_DIFFERENCE, _SHARE_OF_MOMENT = 0.2, 0.3
_FEWEST_TO_COMPARE = 3


def has_moments(frame: Frame) -> bool:
    return frame.moments is not None and bool(np.abs(frame.moments).max(initial=0) >= _NOISE)


def starting_moments(frame: Frame, by_element: Mapping[str, float]) -> np.ndarray:
    """The frame's own, or else those given by element, or else the Materials Project's."""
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
    return float(known.get(element, known.get(f"{element}3+", _OTHER_ELEMENTS)))


def open_shell_notices(placed: Sequence[Frame]) -> list[str]:
    """For structures that are to be labelled without spin."""
    notices = []
    elements = elements_of(placed)
    cure = "Set spin: true, at about twice the cost"
    if magnetic := [name for name in elements if name in MAGNETIC_ELEMENTS]:
        notices.append(f"The spin setting is not on, although {', '.join(magnetic)} is usually magnetic. {cure}.")
    elif _OXIDISERS.intersection(elements) and (some := [name for name in elements if name in _SOMETIMES_MAGNETIC]):
        notices.append(
            f"Spin is off, but some compounds of {', '.join(some)} are magnetic. If yours is: {cure.lower()}."
        )
    found = [names for frame in placed if (names := _open_shells(frame))]
    if found:
        notices.append(
            f"Spin is off, but {len(found)} structures hold lone atoms or molecules that can have unpaired electrons "
            f"({', '.join(sorted(set().union(*found)))}), whose energies may then be 1 eV or more too high. "
            f"{cure}, or leave them out (for a crystal, with dimers: 0)."
        )
    return notices


def _fragments(frame: Frame) -> list[np.ndarray]:
    """The atoms of each lone atom or molecule. What is large, or bonded to its own periodic image, is neither."""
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


def _open_shells(frame: Frame) -> set[str]:
    fragments = _fragments(frame)
    # In a solid, such pieces are ions.
    if sum(map(len, fragments)) < len(frame):
        return set()
    found = set()
    for atoms in fragments:
        piece = frame.to_atoms()[atoms]
        names = set(piece.symbols)
        paired = names <= _MONOVALENT or names <= _TRIVALENT or names == {"C", "O"}
        if piece.numbers.sum() % 2 or not (
            len(atoms) > 2 or names <= _CLOSED_SHELL_ATOMS or (len(atoms) == 2 and paired)
        ):
            found.add(formula_of(piece.symbols))
    return found


def final_moments(frame: Frame) -> tuple[float, float] | None:
    """The net and the absolute moment for each magnetic atom. Where only one is known, it stands for both."""
    try:
        known = [abs(float(frame.info[key])) for key in MAGNETIC_RESULTS if key in frame.info]
    except ValueError:
        return None
    carriers = sum(name in MAGNETIC_ELEMENTS for name in frame.symbols) or len(frame)
    return (known[0] / carriers, known[-1] / carriers) if known else None


def usual_moment(frames: Sequence[Frame]) -> float | None:
    """The median absolute moment for each magnetic atom."""
    known = [moments[1] for frame in frames if (moments := final_moments(frame))]
    return float(np.median(known)) if known else None


def unusual_states(frames: Sequence[Frame]) -> list[int]:
    """The indices of labels whose moment is far from the median of those with the same elements."""
    groups: dict[tuple[str, ...], dict[int, tuple[float, float]]] = defaultdict(dict)
    for index, frame in enumerate(frames):
        # A dimer's moment is rightly unlike a solid's.
        if (moments := final_moments(frame)) and frame.info.get("config_type") != "dimer":
            groups[tuple(elements_of([frame]))][index] = moments
    unusual = []
    for group in groups.values():
        if len(group) >= _FEWEST_TO_COMPARE:
            usual = np.median(list(group.values()), axis=0)
            limit = max(_LEAST_DIFFERENCE, _SHARE_OF_MOMENT * usual.max())
            unusual += [index for index, moments in group.items() if np.abs(moments - usual).max() > limit]
    return sorted(unusual)


def flag_unusual_states(frames: Sequence[Frame]) -> list[Frame]:
    flagged = list(frames)
    for index in unusual_states(frames):
        flagged[index] = replace(frames[index], info={**frames[index].info, MAGNETIC_FLAG: UNUSUAL})
    return flagged


def unusual_state_notices(frames: Sequence[Frame]) -> list[str]:
    numbers = [str(index + 1) for index, frame in enumerate(frames) if frame.info.get(MAGNETIC_FLAG) == UNUSUAL]
    if not numbers:
        return []
    listed = ", ".join(numbers[:10]) + (", ..." if len(numbers) > 10 else "")
    return [
        f"{len(numbers)} of {len(frames)} labels ended in a magnetic state unlike the rest (number {listed}). They are "
        f"kept, and marked {MAGNETIC_FLAG}={UNUSUAL}. A potential cannot tell two states of one geometry apart: if the "
        "geometry does not explain the change, give other starting moments."
    ]
