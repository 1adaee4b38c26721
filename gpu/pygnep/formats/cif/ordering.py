"""Random, ordered supercells of a crystal whose sites are partly occupied."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from ase.data import covalent_radii
from vesin import NeighborList

from pygnep.errors import InputError
from pygnep.formats.cif.block import LEAST_FULL_OCCUPANCY, Block
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.frames import Frame, formula_of

SAME_ATOM = 0.15
"""Images of a site within this many angstrom are one atom with rounded coordinates, such as 0.33 for 1/3."""
_CONTACT = 0.7
"""Two partly empty places are never both filled if they are closer than this fraction of their covalent radii's sum."""
_EXACT = 0.005
_WORST = 0.05
"""Rounding may move an occupancy this far."""
_ATTEMPTS = 50

Repeats = tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Average(Frame):
    """A cell as diffraction sees it. A place has an entry for each element that may be there."""

    occupancies: np.ndarray


@dataclass(frozen=True)
class _Sublattice:
    """A sublattice is the places that have the same elements in the same shares."""

    entries: np.ndarray
    """This holds the index in the average cell of each place and share."""
    shares: np.ndarray

    def counts(self, cells: int) -> np.ndarray:
        """Returns whole numbers of atoms, by the largest remainders. Vacancies are rounded like an element."""
        places = cells * len(self.entries)
        shares = np.append(self.shares, 0 if self.is_full else 1 - self.shares.sum())
        wanted = (places * shares / shares.sum()).round(6)
        counts = wanted.astype(int)
        counts[np.argsort(counts - wanted, kind="stable")[: places - counts.sum()]] += 1
        return counts[:-1]

    @property
    def is_full(self) -> bool:
        return bool(self.shares.sum() >= LEAST_FULL_OCCUPANCY - 1e-9)


def amounts_in(frame: Frame) -> dict[str, float]:
    """Returns the mean number of atoms of each element."""
    amounts: dict[str, float] = defaultdict(float)
    shares = frame.occupancies if isinstance(frame, Average) else np.ones(len(frame))
    for symbol, share in zip(frame.symbols, shares.tolist(), strict=True):
        amounts[symbol] += share
    return dict(amounts)


def ordered_cells(block: Block, average: Average, options: ReadOptions, reading: Reading) -> list[Frame]:
    """Returns ordered supercells.

    Asking for more leaves the first ones as they were, and two that come out alike are given once.
    """
    if block.column("_atom_site_disorder_group"):
        raise InputError(
            f"{average.origin}: it has disorder groups, whose atoms come and go together, so it cannot be ordered "
            "site by site. Keep the atoms of one group, with an occupancy of 1."
        )
    sublattices = _sublattices(average)
    repeats = _best_repeats(average, sublattices, options.ordered_atoms or 1)
    supercell = Frame.from_atoms(average.to_atoms().repeat(repeats))
    exclusions, split = _exclusions(supercell, average, sublattices)
    made: dict[bytes, Frame] = {}
    for number in range(1, options.ordered_cells + 1):
        rng = np.random.default_rng([options.ordering_seed, number])
        draws = (_draw(sublattices, len(average), exclusions, rng) for _ in range(_ATTEMPTS))
        if (filled := next((draw for draw in draws if draw is not None), None)) is None:
            raise InputError(
                f"{average.origin}: no random filling of its sites keeps the atoms apart. Ask for another number of "
                "atoms, or give an ordered supercell."
            )
        frame = replace(
            supercell,
            numbers=supercell.numbers[filled],
            positions=supercell.positions[filled],
            moments=None if supercell.moments is None else supercell.moments[filled],
            info={"ordering": str(number), "ordering_seed": str(options.ordering_seed)},
            origin=f"{average.origin}, ordering {number}",
        )
        made.setdefault(filled.tobytes(), frame)
    frames = list(made.values())
    reading.notice(f"ordered_{len(reading.frames)}", _account(average, frames[0], repeats, split))
    return frames


def _account(average: Average, cell: Frame, repeats: Repeats, split: bool) -> str:
    size = " x ".join(map(str, repeats))
    words = f"{average.origin}: its sites were filled at random, as {formula_of(cell.symbols)} in {size} cells."
    stated = {symbol: amount * math.prod(repeats) for symbol, amount in amounts_in(average).items()}
    if any(abs(amount - cell.symbols.count(symbol)) > 0.05 for symbol, amount in stated.items()):
        amounts = ", ".join(f"{amount:.2f} {symbol}" for symbol, amount in stated.items())
        words += f" That is rounded from {amounts}, so check the charges if it is ionic."
    return words + (" Some sites are too close to be filled together: check the bonds." if split else "")


def _sublattices(average: Average) -> list[_Sublattice]:
    fractions, left = average.positions @ np.linalg.inv(average.cell), np.arange(len(average))
    places = defaultdict(list)
    while len(left):
        steps = fractions[left] - fractions[left[0]]
        here = np.linalg.norm((steps - np.rint(steps)) @ average.cell, axis=1) <= SAME_ATOM
        contents = sorted((average.numbers[each], round(average.occupancies[each], 4), each) for each in left[here])
        places[tuple(content[:2] for content in contents)].append([content[2] for content in contents])
        left = left[~here]
    return [_Sublattice(np.array(entries), average.occupancies[entries[0]]) for entries in places.values()]


def _rounding(average: Average, sublattices: list[_Sublattice], cells: int) -> tuple[int, float]:
    """Returns the atoms in so many cells, and the largest error of an occupancy, infinite if an element is lost."""
    counts = [each.counts(cells) for each in sublattices]
    present, error = set(), 0.0
    for each, count in zip(sublattices, counts, strict=True):
        present |= set(average.numbers[each.entries[0][count > 0]])
        error = max(error, np.abs(count / (cells * len(each.entries)) - each.shares).max())
    return int(np.concatenate(counts).sum()), error if present == set(average.numbers) else math.inf


def _best_repeats(average: Average, sublattices: list[_Sublattice], atoms: int) -> Repeats:
    """Returns the thickest supercell that fits, unless one that is nearly as thick has the exact composition."""
    most = max(1, math.ceil(atoms / max(average.occupancies.sum(), 0.1)))
    rounded = {cells: _rounding(average, sublattices, cells) for cells in range(1, most + 1)}
    errors = {
        cells: error for cells, (size, error) in rounded.items() if error <= _WORST and (size <= atoms or cells == 1)
    }
    if not errors:
        larger = (_rounding(average, sublattices, cells) for cells in range(most, most + 1000))
        enough = next((f"at least {size}" for size, error in larger if error <= _WORST), "more")
        raise InputError(
            f"{average.origin}: a supercell of up to {atoms} atoms cannot hold its occupancies. Ask for {enough}, with "
            "--atoms or order_sites: {atoms: ...}."
        )
    widths = 1 / np.linalg.norm(np.linalg.inv(average.cell), axis=0)
    thickness: dict[Repeats, list[float]] = {
        repeats: sorted((widths * repeats).round(3).tolist())
        for first in range(1, most + 1)
        for second in range(1, most // first + 1)
        for repeats in product([first], [second], range(1, most // (first * second) + 1))
        if math.prod(repeats) in errors
    }
    enough_width = 2 / 3 * max(thickness.values())[0]

    def score(repeats: Repeats) -> tuple[bool, float, float, list[float]]:
        error, (thinnest, *others) = errors[math.prod(repeats)], thickness[repeats]
        return error <= _EXACT and thinnest >= enough_width, thinnest, -max(error, _EXACT), others

    return max(thickness, key=score)


def _exclusions(supercell: Frame, average: Average, sublattices: list[_Sublattice]) -> tuple[list[list[int]], bool]:
    """Returns for each entry those that it excludes, and whether any of them is at another place."""
    partly_empty = np.zeros(len(average), bool)
    exclusions: list[list[int]] = [[] for _ in range(len(supercell))]
    for sublattice in sublattices:
        partly_empty[sublattice.entries] = not sublattice.is_full
        for start, place in product(range(0, len(supercell), len(average)), sublattice.entries):
            for entry in place:
                exclusions[start + entry] += (start + place).tolist()
    loose = np.flatnonzero(np.resize(partly_empty, len(supercell)))
    if not len(loose):
        return exclusions, False
    radii = _CONTACT * covalent_radii[supercell.numbers[loose]]
    search = NeighborList(cutoff=2 * radii.max(), full_list=True)
    first, second, distances = search.compute(supercell.positions[loose], supercell.cell, True, "ijd")
    close = distances < radii[first] + radii[second]
    for one, other in zip(loose[first[close]].tolist(), loose[second[close]].tolist(), strict=True):
        exclusions[one].append(other)
    return exclusions, bool((distances[close] > SAME_ATOM).any())


def _draw(
    sublattices: list[_Sublattice], size: int, exclusions: list[list[int]], rng: np.random.Generator
) -> np.ndarray | None:
    """Draws the entries of the supercell that are filled.

    Returns None if those that came first leave no room for the rest.
    """
    filled, shut = np.zeros((2, len(exclusions)), bool)
    starts = np.arange(0, len(exclusions), size)
    # The fullest go first, since they have the least choice.
    for sublattice in sorted(sublattices, key=lambda each: -each.shares.sum()):
        for entries, count in zip(sublattice.entries.T, sublattice.counts(len(starts)), strict=True):
            free = (entry for entry in rng.permutation(np.add.outer(starts, entries).ravel()) if not shut[entry])
            for _ in range(count):
                if (entry := next(free, None)) is None:
                    return None
                filled[entry], shut[exclusions[entry]] = True, True
    return filled
