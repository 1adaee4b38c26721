"""From force constants to bands and a density of states, with phonopy. Imaginary frequencies are negative THz."""

import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pygnep.frames import Frame
from pygnep.structures.crystal import TOLERANCE
from pygnep.validation.crystal.permutations import composed_permutations
from pygnep.validation.crystal.symmetry import fractions_of, vacuum_axes

Segment = Mapping[str, Any]
"""A straight part of a path: its ``points`` in reduced coordinates, and the ``labels`` of its ends."""

_POINTS_PER_INVERSE_ANGSTROM = 150
_MESH_LENGTH = 40.0
_DOS_POINTS = 200


def phonopy_of(crystal: Frame, matrix: np.ndarray, masses: Sequence[float] | None = None) -> Any:
    """The rows of ``matrix`` give the supercell's vectors. Its forces are those of whoever used it last."""
    parts = (crystal.numbers, crystal.cell, fractions_of(crystal), matrix, masses, crystal.moments)
    return _phonopy_of(*(None if part is None else tuple(np.ravel(part).tolist()) for part in parts))


@lru_cache(maxsize=2)  # The symmetry of a supercell takes longer than all its forces.
def _phonopy_of(numbers: Any, cell: Any, fractions: Any, matrix: Any, masses: Any, moments: Any) -> Any:
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    cell, fractions, matrix = (np.reshape(part, (-1, 3)) for part in (cell, fractions, matrix))
    atoms = PhonopyAtoms(
        numbers=numbers, cell=cell, scaled_positions=fractions, masses=masses, magnetic_moments=moments
    )
    with warnings.catch_warnings(), composed_permutations():
        warnings.simplefilter("ignore")  # Of a supercell with less symmetry, which only costs more displacements.
        return Phonopy(atoms, matrix.T, primitive_matrix=np.eye(3))


def supercell_at_rest(crystal: Frame, matrix: np.ndarray) -> Frame:
    """Returns the supercell in phonopy's order of atoms. Checks that take it from here share one label of it."""
    from phonopy.structure.atoms import PhonopyAtoms
    from phonopy.structure.cells import get_supercell

    unit = PhonopyAtoms(
        numbers=crystal.numbers,
        cell=crystal.cell,
        scaled_positions=fractions_of(crystal),
        magnetic_moments=crystal.moments,
    )
    cell = get_supercell(unit, matrix.T)
    numbers, moments = np.array(cell.numbers, int), cell.magnetic_moments
    return Frame(numbers, np.array(cell.positions), np.array(cell.cell), crystal.pbc, moments=moments)


def standard_path(crystal: Frame) -> list[Segment]:
    """That of Hinuma and others (seekpath), in the crystal's own reciprocal basis. It never crosses a vacuum."""
    import seekpath

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of lattices on the border between two kinds, where either path will do.
        found = seekpath.get_path_orig_cell((crystal.cell, fractions_of(crystal), crystal.numbers), symprec=TOLERANCE)
    segments: list[Segment] = []
    empty = vacuum_axes(crystal)
    for ends in found["path"]:
        start, end = (np.array(found["point_coords"][name]) for name in ends)
        if np.abs([start[empty], end[empty]]).max(initial=0) < 1e-6:
            length = np.linalg.norm(np.linalg.solve(crystal.cell, end - start))
            points = np.linspace(start, end, 2 + round(_POINTS_PER_INVERSE_ANGSTROM * length))
            segments.append({"labels": [label_of(name) for name in ends], "points": points.round(8).tolist()})
    return segments or [gamma_alone()]


def gamma_alone() -> Segment:
    return {"labels": ["Γ", "Γ"], "points": [[0.0, 0.0, 0.0]]}


def label_of(name: str) -> str:
    """Returns a point's label, given in seekpath's or TeX's spelling."""
    for word, letter in {"GAMMA": "Γ", "SIGMA": "Σ", "DELTA": "Δ", "LAMBDA": "Λ"}.items():
        name = name.replace(word, letter).replace(word.capitalize(), letter)
    return "".join(letter for letter in name.replace("mathrm", "") if letter.isalnum())


def frequencies_at(phonopy: Any, points: Any) -> np.ndarray:
    return np.array(phonopy.run_qpoints(np.reshape(points, (-1, 3))).frequencies)


def points_of(path: Sequence[Segment]) -> np.ndarray:
    return np.concatenate([segment["points"] for segment in path])


def spectrum(phonopy: Any, path: Sequence[Segment]) -> dict[str, Any]:
    """The bands along the path, the density of states, and the lowest mode on the path or the mesh."""
    points = points_of(path)
    bands = frequencies_at(phonopy, points)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That the mesh is adapted to the symmetry.
        mesh = phonopy.run_mesh(_MESH_LENGTH, is_gamma_center=True)
    everywhere, lowest = np.vstack([points, mesh.qpoints]), np.concatenate([bands[:, 0], mesh.frequencies[:, 0]])
    low, high = min(lowest.min(), 0.0), max(bands.max(), mesh.frequencies.max(), 0.01)
    width = (high - low) / 80
    edges = np.linspace(low - 4 * width, high + 4 * width, _DOS_POINTS)
    dos = phonopy.run_total_dos(width, edges[0], edges[-1], edges[1] - edges[0], use_tetrahedron_method=False)
    return {
        "path": list(path),
        "bands": bands.round(5).tolist(),
        "gamma": frequencies_at(phonopy, [0, 0, 0])[0].round(5).tolist(),
        "dos": {"frequencies": dos.frequency_points.round(5).tolist(), "states": dos.dos.round(6).tolist()},
        "lowest": float(lowest.min()),
        "lowest_at": everywhere[lowest.argmin()].tolist(),
        "highest": float(high),
    }
