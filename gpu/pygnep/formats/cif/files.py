"""Structures from a CIF, checked against the formula, multiplicities and volume that it states."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.cell import Cell
from ase.data import atomic_numbers

from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.formats.cif.block import MOST_OCCUPANCY, Block, Site, parsed_blocks, sites_of
from pygnep.formats.cif.ordering import SAME_ATOM, Average, amounts_in, ordered_cells
from pygnep.formats.cif.symmetry import Operations, listed_operations, named_operations
from pygnep.formats.moments import starting_moments
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.formats.text import read_text
from pygnep.frames import Frame

_SPLIT_SITE = 0.5
"""In angstrom. Two places that are closer cannot both have an atom."""
_CELL_TAGS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")


def read_cif(path: Path, options: ReadOptions | None = None) -> Reading:
    reading, options = Reading(), options or ReadOptions()
    text = read_text(path).encode("ascii", errors="replace").decode()
    head, *blocks = re.split(r"^[ \t]*(?=data_)", text, flags=re.MULTILINE | re.IGNORECASE)
    for part in blocks or [f"data_\n{head}"]:
        if re.search(r"_atom_site[_.](fract|cartn)_x", part, re.IGNORECASE):
            origin = f"{path}, frame {len(reading.frames) + 1}"
            reading.frames += map(check_frame, _read_block(part.rstrip() + "\n", origin, options, reading))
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
    """Labels are reused by geometry, so wherever ASE is right, its order and images of the atoms are kept."""
    from ase.io.cif import read_cif as read

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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
        return Frame(numbers, molecule, np.zeros((3, 3)), np.zeros(3, bool), origin=block.origin)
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
    frame, problem = _best_setting(block, sites, cell, from_ase, reading)
    moments = None if frame.moments is None else starting_moments([("magmoms", frame.moments)], block.origin, reading)
    order = _order_in(frame, from_ase)
    stated = block.number("_cell_volume")
    if stated and abs(stated / frame.volume - 1) > 0.01:
        problem = f"its cell has a volume of {frame.volume:.5g} A^3, but it states {stated:g}"
    if problem and order is None:
        raise InputError(f"{block.origin}: {problem}. Check its cell, sites and space group.")
    if problem := problem or _lesser_problem(block, frame):
        reading.notice(f"cif_{len(reading.frames)}", f"{block.origin}: {problem}. Check the structure before using it.")
    if from_ase and order is not None:
        return replace(from_ase, moments=None if moments is None else moments[order])
    return replace(frame, moments=moments)


def _best_setting(
    block: Block, sites: list[Site], cell: np.ndarray, from_ase: Frame | None, reading: Reading
) -> tuple[Frame, str | None]:
    """The structure that agrees best with what the file states, and what still disagrees."""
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
        return "overlap" in (problem or ""), bool(problem), bool(_lesser_problem(block, frame))

    best = [candidate for candidate in candidates if rank(candidate) == min(map(rank, candidates))]
    frame, problem = next((each for each in best if _order_in(each[0], from_ase) is not None), best[0])
    if problem and ("overlap" in problem or (_has_fractional_formula(block) and not isinstance(frame, Average))):
        raise block.disorder(problem, orderable=False)
    if others := [other.info["setting"] for other, _ in best if _order_in(other, frame) is None]:
        reading.notice(
            f"cif_setting_{len(reading.frames)}",
            f"{block.origin}: its symmetry was read as {frame.info['setting']}, but could be {', '.join(others[:3])}. "
            "Check the structure, or list all operations in _space_group_symop_operation_xyz.",
        )
    return replace(frame, info={}), problem


def _is_part_of(few: Operations, many: Operations) -> bool:
    turns = np.abs(few.rotations[:, None] - many.rotations).max(axis=(2, 3))
    shifts = np.abs((few.shifts[:, None] - many.shifts + 0.5) % 1 - 0.5).max(axis=2)
    return len(few.shifts) < len(many.shifts) and bool((turns + shifts < 1e-3).any(axis=1).all())


def _distances(fractions: np.ndarray, point: np.ndarray, cell: np.ndarray) -> np.ndarray:
    steps = fractions - point
    return np.linalg.norm((steps - np.rint(steps)) @ cell, axis=1)


def _expanded(block: Block, sites: list[Site], cell: np.ndarray, operations: Operations) -> tuple[Frame, str | None]:
    """The frame's moments are vectors."""
    lengths = np.linalg.norm(cell, axis=1)
    vectors = block.vectors("_atom_site_moment_crystalaxis_")
    stated = {} if vectors is None else dict(zip(block.column("_atom_site_moment_label"), vectors, strict=True))
    # A moment is an axial vector.
    turns = operations.rotations * (operations.time_signs * np.linalg.det(operations.rotations))[:, None, None]
    symbols: list[str] = []
    fractions, moments, shares, problem = np.empty((0, 3)), [], np.empty(0), None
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
                    problem += ", with occupancies of over 1 in all" * block.orders_sites
                    continue
            fractions, shares = np.vstack([fractions, image]), np.append(shares, site.occupancy)
            symbols.append(site.symbol)
            moments.append(moment)
        # Programs that write every atom with a multiplicity of 1 mean nothing by it.
        if not problem and site.multiplicity not in (None, 1, len(symbols) - before) and len(symbols) > before:
            problem = f"the site {site.label} gives {len(symbols) - before} atoms, but states {site.multiplicity}"
    numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
    frame = Frame(numbers, fractions @ cell, cell, np.ones(3, bool), origin=block.origin)
    if any(site.occupancy < 1 for site in sites):
        frame = Average(**vars(frame), occupancies=shares)
    frame = replace(frame, info={"setting": operations.name}, moments=np.array(moments) if stated else None)
    return frame, problem or _formula_problem(block, frame, with_hydrogen=False)


def _formula_problem(block: Block, frame: Frame, with_hydrogen: bool) -> str | None:
    """Compares proportions. X-ray structures often lack their hydrogen, which is a lesser problem."""
    formula, counts = block.formula(), amounts_in(frame)
    symbols = sorted({*formula, *counts} - (set() if with_hydrogen else {"H"}))
    stated, found = (np.array([amounts.get(symbol, 0) for symbol in symbols]) for amounts in (formula, counts))
    # Occupancies and the formula are rounded apart, which a dopant's share shows most.
    slack = 0.005 * stated.sum() * found.sum() * isinstance(frame, Average)
    if not stated.any() or np.allclose(stated * found.sum(), found * stated.sum(), rtol=0.01, atol=slack + 1e-8):
        return None
    made = " ".join(f"{symbol}{count:.5g}" for symbol, count in sorted(counts.items()))
    return f"its sites give {made}, but its formula is {block.text('_chemical_formula_sum')}"


def _has_fractional_formula(block: Block) -> bool:
    return any(count % 1 for symbol, count in block.formula().items() if symbol != "H")


def _lesser_problem(block: Block, frame: Frame) -> str | None:
    if problem := _formula_problem(block, frame, with_hydrogen=True):
        return problem
    units, size = block.number("_cell_formula_units_z"), sum(block.formula().values())
    # pymatgen writes the whole cell's formula, whatever Z is.
    atoms = sum(amounts_in(frame).values())
    if units and size and abs(size - atoms) > 1e-6 and abs(units * size / atoms - 1) > 0.01:
        return f"its sites give {atoms:.5g} atoms, but its formula and Z = {units:g} give {units * size:g}"
    return None


def _order_in(frame: Frame, other: Frame | None) -> np.ndarray | None:
    """For each atom of the other frame its index in the first; None if they are not the same structure."""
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
