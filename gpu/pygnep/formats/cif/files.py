"""Structures from a CIF, which must agree with what it states of them."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.cell import Cell
from ase.data import atomic_numbers, covalent_radii
from vesin import NeighborList

from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.formats.cif.agreement import (
    formula_problem,
    has_fractional_formula,
    has_stated_size,
    hydrogen_problem,
    require_agreement,
    size_problem,
)
from pygnep.formats.cif.block import MOST_OCCUPANCY, Block, Site, parsed_blocks, sites_of
from pygnep.formats.cif.ordering import SAME_ATOM, Average, ordered_cells
from pygnep.formats.cif.symmetry import LISTED, Operations, listed_operations, named_operations
from pygnep.formats.moments import starting_moments
from pygnep.formats.reading import Reading, ReadOptions, UnusableError
from pygnep.formats.text import read_text
from pygnep.frames import Frame

_SPLIT_SITE = 0.5
"""Two places that are closer than this, in angstrom, cannot both have an atom."""
_NEAR = 4.0
_BONDED, _SQUEEZED = 1.05, 0.88
"""These are fractions of the sum of two covalent radii, and of the closest contact in the roomiest setting."""
_CELL_TAGS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")


def read_cif(path: Path, options: ReadOptions | None = None) -> Reading:
    reading, options = Reading(), options or ReadOptions()
    text = read_text(path).encode("ascii", errors="replace").decode()
    head, *blocks = re.split(r"^[ \t]*(?=data_)", text, flags=re.MULTILINE | re.IGNORECASE)
    for part in blocks or [f"data_\n{head}"]:
        if re.search(r"_atom_site[_.](fract|cartn)_x", part, re.IGNORECASE):
            origin, whole = f"{path}, frame {len(reading.frames) + 1}", part.rstrip() + "\n"
            block = next(parsed_blocks(whole, origin), None)
            if not (block and block.unknown_positions()):
                reading.frames += map(check_frame, _read_block(whole, origin, options, reading))
            elif block.column("_atom_site_label", "_atom_site_type_symbol"):
                reading.rejected.append(UnusableError(f"{path}, {part.split()[0]}: its atoms have no coordinates."))
    if not reading.frames:
        raise InputError(f"{path}: this CIF lists no atomic positions. Download the entry with its coordinates.")
    return reading


def _read_block(text: str, origin: str, options: ReadOptions, reading: Reading) -> list[Frame]:
    problem = "its syntax is broken."
    for block in parsed_blocks(text, origin, orders_sites=options.ordered_atoms is not None):
        try:
            frame = _structure(block, _as_ase_reads_it(text, origin), reading)
            return ordered_cells(block, frame, options, reading) if isinstance(frame, Average) else [frame]
        except InputError:
            raise
        except ValueError as error:
            problem = str(error)
    raise InputError(f"{origin}: it cannot be read as a CIF: {problem} Check that the file is complete.")


def _as_ase_reads_it(text: str, origin: str) -> Frame | None:
    """Returns ASE's structure.

    Labels are reused by geometry, so wherever ASE is right, its order and images of the atoms are kept.
    """
    from ase.io.cif import read_cif as read

    try:
        with warnings.catch_warnings(action="ignore"):
            (atoms,) = read(io.StringIO(text), index=slice(None))
            return Frame.from_atoms(atoms, origin)
    except Exception:  # ASE's readers fail in every way, assertions included.
        return None


def _structure(block: Block, from_ase: Frame | None, reading: Reading) -> Frame:
    parameters = [block.number(f"_cell_{tag}") for tag in _CELL_TAGS]
    fractions, positions = block.vectors("_atom_site_fract_"), block.vectors("_atom_site_cartn_")
    if parameters == [None] * 6 and positions is not None:
        sites = sites_of(block, positions)
        if any(site.occupancy < 1 for site in sites):
            raise InputError(
                f"{block.origin}: its sites are partly occupied, but it has no cell to repeat. Give one molecule."
            )
        numbers = np.array([atomic_numbers[site.symbol] for site in sites])
        molecule = np.array([site.fractions for site in sites])
        frame = Frame(numbers, molecule, np.zeros((3, 3)), np.zeros(3, bool), origin=block.origin)
        require_agreement(block, frame, formula_problem(block, frame))
        return frame
    if None in parameters:
        raise ValueError(f"_cell_{_CELL_TAGS[parameters.index(None)]} is missing or no number.")
    try:
        cell = Cell.new(parameters).array
    except AssertionError:
        raise ValueError("no cell has these angles.") from None
    if fractions is None and positions is not None:
        fractions = positions @ np.linalg.inv(cell)
    if fractions is None or not (sites := sites_of(block, fractions)):
        raise ValueError("it lists no atomic positions.")

    if any(site.occupancy < 1 for site in sites):
        from_ase = None  # It keeps the main element of each site.
    frame, problem = _best_setting(block, sites, cell, from_ase)
    moments = None if frame.moments is None else starting_moments([("magmoms", frame.moments)], block.origin, reading)
    order = _order_in(frame, from_ase)
    require_agreement(block, frame, problem)
    if from_ase and order is not None:
        return replace(from_ase, moments=None if moments is None else moments[order])
    return replace(frame, moments=moments)


def _best_setting(
    block: Block, sites: list[Site], cell: np.ndarray, from_ase: Frame | None
) -> tuple[Frame, str | None]:
    """Returns the structure that agrees best with what the file states, and what still disagrees."""
    listed = listed_operations(block)
    candidates = [_expanded(block, sites, cell, listed)] if listed else []
    # A list that lacks operations of the named group shows in the formula, or in ASE's adding of them.
    if not candidates or candidates[0][1] or (from_ase and len(from_ase) > len(candidates[0][0])):
        named = named_operations(block, cell)
        fuller = [setting for setting in named if not listed or _is_part_of(listed, setting)]
        candidates += [_expanded(block, sites, cell, setting) for setting in fuller]
    if not candidates:
        raise InputError(
            f"{block.origin}: its space group is unknown, or does not fit its number or cell. "
            "List the operations in a loop of _space_group_symop_operation_xyz."
        )

    def rank(candidate: tuple[Frame, str | None]) -> tuple[bool, bool, bool]:
        frame, problem = candidate
        return (
            "overlap" in (problem or ""),
            bool(problem),
            bool(hydrogen_problem(block, frame) or size_problem(block, frame)),
        )

    best = [candidate for candidate in candidates if rank(candidate) == min(map(rank, candidates))]
    best = _with_room_for_atoms(best)
    frame, problem = next((each for each in best if _order_in(each[0], from_ase) is not None), best[0])
    if problem and ("overlap" in problem or (has_fractional_formula(block) and not isinstance(frame, Average))):
        raise block.disorder(problem, orderable=False)
    if not problem:
        _require_one_setting(block, frame, [other for other, _ in best], [other for other, _ in candidates])
    return replace(frame, info={}), problem


def _require_one_setting(block: Block, frame: Frame, fitting: list[Frame], tried: list[Frame]) -> None:
    """Refuses a file that leaves its setting open.

    A symbol or number means the standard axes, unless those do not fit. There is no standard origin.
    """
    name = frame.info["setting"]
    standard = next((each for each in tried if each.info["setting"] != LISTED), None)
    for other in fitting:
        other_name = other.info["setting"]
        is_open = other_name.partition(":")[0] == name.partition(":")[0] or standard not in fitting
        if LISTED not in (name, other_name) and is_open and _differ(frame, other):
            raise InputError(
                f"{block.origin}: its space group could be {name} or {other_name}, which give different structures. "
                "Write the right one as its symbol, or list the operations in _space_group_symop_operation_xyz."
            )


def _contacts(frame: Frame) -> np.ndarray:
    """Returns the distances between near atoms over the sums of their covalent radii, in order."""
    search = NeighborList(cutoff=_NEAR, full_list=False)
    first, second, distances = search.compute(frame.positions, frame.cell, True, "ijd")
    radii = covalent_radii[frame.numbers]
    return np.sort((distances / (radii[first] + radii[second]))[distances > SAME_ATOM])


def _with_room_for_atoms(candidates: list[tuple[Frame, str | None]]) -> list[tuple[Frame, str | None]]:
    """Drops the settings that squeeze atoms together where another does not."""
    if len(candidates) == 1:
        return candidates
    closest = [_contacts(frame).min(initial=_BONDED) for frame, _ in candidates]
    return [each for each, ratio in zip(candidates, closest, strict=True) if ratio >= _SQUEEZED * max(closest)]


def _differ(one: Frame, other: Frame) -> bool:
    """Says whether two structures differ by more than a translation or a rotation."""
    if one is other or len(one) != len(other):
        return one is not other
    contacts, others = _contacts(one), _contacts(other)
    return contacts.shape != others.shape or not np.allclose(contacts, others, atol=1e-3)


def _is_part_of(few: Operations, many: Operations) -> bool:
    turns = np.abs(few.rotations[:, None] - many.rotations).max(axis=(2, 3))
    shifts = np.abs((few.shifts[:, None] - many.shifts + 0.5) % 1 - 0.5).max(axis=2)
    return len(few.shifts) < len(many.shifts) and bool((turns + shifts < 1e-3).any(axis=1).all())


def _distances(fractions: np.ndarray, point: np.ndarray, cell: np.ndarray) -> np.ndarray:
    steps = fractions - point
    return np.linalg.norm((steps - np.rint(steps)) @ cell, axis=1)


def _expanded(block: Block, sites: list[Site], cell: np.ndarray, operations: Operations) -> tuple[Frame, str | None]:
    """Applies the symmetry operations to the sites. The frame's moments are vectors."""
    lengths = np.linalg.norm(cell, axis=1)
    vectors = block.vectors("_atom_site_moment_crystalaxis_")
    stated = {} if vectors is None else dict(zip(block.column("_atom_site_moment_label"), vectors, strict=True))
    # A moment is an axial vector.
    turns = operations.rotations * (operations.time_signs * np.linalg.det(operations.rotations))[:, None, None]
    symbols: list[str] = []
    fractions, moments, shares, problem = np.empty((0, 3)), [], np.empty(0), None
    miscount = None
    for site in sites:
        before = len(symbols)
        images = (operations.rotations @ site.fractions + operations.shifts) % 1
        for image, moment in zip(images, turns @ (stated.get(site.label, np.zeros(3)) / lengths) @ cell, strict=True):
            distances = _distances(fractions, image, cell)
            if len(distances) and distances.min() < _SPLIT_SITE:
                here, near = distances <= SAME_ATOM, distances < _SPLIT_SITE
                other = symbols[distances.argmin()]
                if here[before:].any() or (
                    here.any() and other == site.symbol and site.occupancy == 1 == shares[here].min()
                ):
                    continue
                if site.occupancy + max(shares[here].sum(), shares[near].max()) > MOST_OCCUPANCY:
                    problem = f"{site.symbol} and {other} overlap, {distances.min():.2f} A apart"
                    problem += ", with occupancies of over 1 in all" if block.orders_sites else ""
                    continue
            fractions, shares = np.vstack([fractions, image]), np.append(shares, site.occupancy)
            symbols.append(site.symbol)
            moments.append(moment)
        if not _fits_multiplicity(site, len(symbols) - before, operations, cell):
            miscount = f"the site {site.label} gives {len(symbols) - before} atoms, but states {site.multiplicity}"
    numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
    frame = Frame(numbers, fractions @ cell, cell, np.ones(3, bool), origin=block.origin)
    if any(site.occupancy < 1 for site in sites):
        frame = Average(**vars(frame), occupancies=shares)
    frame = replace(frame, info={"setting": operations.name}, moments=np.array(moments) if stated else None)
    return frame, problem or formula_problem(block, frame) or (None if has_stated_size(block, frame) else miscount)


def _fits_multiplicity(site: Site, atoms: int, operations: Operations, cell: np.ndarray) -> bool:
    # Some programs write 1 for every site, SHELX the order of its symmetry, and others count on hexagonal axes.
    is_rhombohedral = np.ptp(np.linalg.norm(cell, axis=1)) < 1e-3 and abs(cell[0] @ cell[1]) > 1e-3
    return not atoms or site.multiplicity in (
        None,
        1,
        atoms,
        len(operations.shifts) / atoms,
        3 * atoms if is_rhombohedral else 1,
    )


def _order_in(frame: Frame, other: Frame | None) -> np.ndarray | None:
    """Returns each atom of the other frame as its index in the first, or None if they are not the same structure."""
    if other is None or len(other) != len(frame) or not np.allclose(other.cell, frame.cell):
        return None
    fractions = frame.positions @ np.linalg.inv(frame.cell)
    order: list[int] = []
    for number, point in zip(other.numbers, other.positions @ np.linalg.inv(frame.cell), strict=True):
        distances = np.where(frame.numbers == number, _distances(fractions, point, frame.cell), np.inf)
        distances[order] = np.inf
        order.append(int(distances.argmin()))
        if distances.min() > SAME_ATOM:
            return None
    return np.array(order)
