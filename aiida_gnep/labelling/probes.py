"""Makes the small cells on which the precision of a DFT code's settings is tested."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_gnep.labelling.engine import get_engine
from aiida_gnep.labelling.kpoints import dispersing_axes, is_metal
from aiida_gnep.labelling.oxidation import is_stoichiometric
from aiida_gnep.labelling.plan import placements_of
from pygnep.frames import Frame
from pygnep.structures.cells import geometry, supercell, thicknesses

SMALL = 16
"""Atoms. A larger cell gets one finer mesh, not two."""
_RATTLE = 0.05
_MOST_CELLS = 3


def probe_cells(frames: Sequence[Frame], seed: int) -> list[Frame]:
    """Returns small rattled bulk cells with many elements: one, and more for other elements or for a metal."""

    def rank(frame: Frame) -> tuple[Any, ...]:
        return not _is_bulk(frame), max(len(frame), SMALL), -len(set(frame.symbols)), len(frame)

    whole = [frame for frame in frames if is_stoichiometric(frame)] or frames
    first, *others = sorted((_unrepeated(geometry(frame)) for frame in whole), key=rank)
    cells = [first]
    for frame in others:
        has_more = not {name for cell in cells for name in cell.symbols}.issuperset(frame.symbols)
        if has_more or (_is_bulk(frame) and is_metal(frame) and not any(map(is_metal, cells))):
            cells.append(frame)
    return [_rattled(cell, seed) for cell in cells[:_MOST_CELLS]]


def _is_bulk(frame: Frame) -> bool:
    return bool(frame.pbc.all() and dispersing_axes(frame).all())


def _rattled(cell: Frame, seed: int) -> Frame:
    # One atom has no force on it.
    cell = supercell(cell, 2) if cell.pbc.all() else cell
    shifts = np.random.default_rng(seed).normal(0, _RATTLE, (len(cell), 3))
    return replace(cell, positions=cell.positions + shifts, info={"config_type": "precision"}, origin="")


def _unrepeated(frame: Frame) -> Frame:
    """Returns the cell of which this one is a plain repetition, magnetic order included."""
    if not frame.pbc.all():
        return frame
    fractions = frame.positions @ np.linalg.inv(frame.cell)
    kinds = np.column_stack([frame.numbers, np.zeros(len(frame)) if frame.moments is None else frame.moments])

    def images(atom: int, shift: np.ndarray) -> np.ndarray:
        apart = fractions - fractions[atom] - shift
        return (np.abs(apart - np.rint(apart)).max(axis=1) < 1e-5) & (kinds == kinds[atom]).all(axis=1)

    for axis, step in enumerate(np.eye(3)):
        for count in (count for count in range(len(frame), 1, -1) if len(frame) % count == 0):
            if all(images(atom, step / count).any() for atom in range(len(frame))):
                first = (fractions[:, axis] + 1e-4) % 1 < 1 / count
                atoms = frame.to_atoms()[first]
                atoms.cell[axis] /= count
                return _unrepeated(Frame.from_atoms(atoms))
    return frame


def thicknesses_of(settings: Mapping[str, Any], frames: Sequence[Frame]) -> list[float]:
    """Returns the distinct thicknesses of the structures as the code gets them, along directions without vacuum."""
    placed = (placement.placed for placement in placements_of(get_engine(settings), frames))
    return sorted(
        {value for each in placed for value in thicknesses(each.cell)[dispersing_axes(each)].round(6).tolist()}
    )


def sampled_lengths(settings: Mapping[str, Any], frame: Frame) -> list[float]:
    """Returns, for each direction without vacuum, the thickness (Å) of the supercell that the k-mesh amounts to."""
    engine = get_engine(settings)
    placed = engine.place(frame).placed
    return (np.array(engine.mesh(placed)) * thicknesses(placed.cell))[dispersing_axes(placed)].tolist()
