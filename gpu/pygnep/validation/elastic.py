"""The relaxed cell and the stiffness tensor with relaxed ions.

Tensors are in GPa, in Voigt's order (xx yy zz yz xz xy) and the axes of the given cell. The algebra is in Mandel's
form, whose factors of root two on the shear components make a rotation an orthogonal matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from ase import units
from pydantic import Field

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.structures.cells import supercell, vacuum_axes
from pygnep.structures.crystal import conventional_cell, space_group
from pygnep.training.aimed import STIFFNESS
from pygnep.validation.check import NOT_JUDGED, Aim, Figures, Finding, Judge, Matrix, Reference
from pygnep.validation.crystal.property import (
    CrystalResult,
    GeometryTolerances,
    Property,
    PropertyFigures,
    RelaxedCell,
    largest_strain,
    stability_finding,
)
from pygnep.validation.crystal.relaxation import PROBE, TIGHT, CrystalSettings, stress_of
from pygnep.validation.crystal.symmetry import Symmetry, lattice_of, shifts_between
from pygnep.validation.crystal.values import CONSTANTS

_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
_MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])
_SMALL_CONSTANT = 0.25
"""The error of Cij counts against at least this share of the root of Cii Cjj."""
_TRAINED_STRAINS, _MOST_TRAINED_PAIRS = (0.02, 0.005), 6
_MODULI = {"bulk_modulus": "the bulk modulus", "shear_modulus": "the shear modulus"}
_CELL_KEYS = ("a0", "lattice_constants", "volume_per_atom")


class ElasticSettings(CrystalSettings):
    strain: float = Field(default=0.007, ge=1e-4, le=0.05)
    """The norm of each strain. Raise it if DFT stresses are noisy."""


class ElasticTolerances(GeometryTolerances):
    lattice: float = Field(default=0.5, gt=0)
    """The error of the relaxed cell in its worst direction, in %."""
    stiffness: float = Field(default=10.0, gt=0)
    """The error of each elastic constant, and of the bulk and shear moduli, in %."""


class Stiffness(PropertyFigures):
    """One method's elastic figures. The moduli are Hill's averages, and need a stable crystal without a vacuum."""

    tensor: Matrix = []
    stress: list[float] = []
    lowest_eigenvalue: float = np.inf
    bulk_modulus: float | None = None
    shear_modulus: float | None = None
    youngs_modulus: float | None = None
    poisson_ratio: float | None = None
    # A reference has whichever of the rest were stated, or follow from its single points.
    constants: dict[str, float] = {}
    a0: float | None = None
    lattice_constants: list[float] = []
    volume_per_atom: float | None = None
    cell: Matrix = []

    @property
    def lengths(self) -> list[float]:
        """Returns the reference's lattice constants in increasing order, if it has any."""
        return sorted(self.lattice_constants or ([self.a0] * 3 if self.a0 else []))


class ElasticResult(CrystalResult[Stiffness]):
    spread: Stiffness | None


def fewest_strains(rotations: np.ndarray) -> list[np.ndarray]:
    """Returns unit strains whose images under the rotations span all strains: one if cubic, and at most six."""
    candidates = np.array([each for each in product((0, 1, -1), repeat=6) if each > (0,) * 6], float)
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    images = np.einsum("gij,cj->cgi", _in_mandel(rotations), candidates)
    coverage = images.transpose(0, 2, 1) @ images / len(rotations)
    chosen: list[int] = []
    while np.linalg.eigvalsh(covered := coverage[chosen].sum(axis=0))[0] < 0.01:
        # The determinant favours first the strain that reaches most new directions, and then an even reach.
        chosen.append(int(np.linalg.slogdet(covered + coverage + 1e-4 * np.eye(6))[1].round(2).argmax()))
    return [_tensor(candidates[index]) for index in chosen]


def stiffness(crystal: Frame, pairs: Sequence[Sequence[Frame]]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the stiffness and the crystal's own stress in Mandel's form, from pairs of opposite strains.

    The atoms need not be at rest for the method that gave the labels. The work of the forces that are left is taken
    off, so an error in the atoms' places counts only in the second order.
    """
    symmetry = Symmetry(crystal)
    turn, inverse = _in_mandel(symmetry.cartesian), np.linalg.inv(crystal.cell)
    strains, stresses, moves, forces, own_stress, own_forces = [], [], [], [], [], []
    for plus, minus in pairs:
        assert plus.forces is not None and minus.forces is not None
        strains.append(turn @ _vector(inverse @ (plus.cell - minus.cell)))
        stresses.append(turn @ _vector(stress_of(plus) - stress_of(minus)))
        moves.append(symmetry.images(shifts_between(minus, plus) @ crystal.cell))
        forces.append(symmetry.images(plus.forces - minus.forces))
        own_stress.append(turn @ _vector(stress_of(plus) + stress_of(minus)) / 2)
        own_forces.append(symmetry.images(plus.forces + minus.forces) / 2)
    fit = np.linalg.pinv(np.concatenate(strains))
    by_stress, by_move, by_force = (
        fit @ np.concatenate(each).reshape(fit.shape[1], -1) for each in (stresses, moves, forces)
    )
    work = by_move / crystal.volume / units.GPa
    tensor = by_stress - work @ by_force.T
    stress = np.mean(own_stress, axis=(0, 1)) - work @ np.mean(own_forces, axis=(0, 1)).ravel()
    return (tensor + tensor.T) / 2, stress


class Elastic(Property[Stiffness]):
    title = "Elasticity"
    settings = ElasticSettings
    tolerances = ElasticTolerances
    result = ElasticResult
    is_default = True
    force_tolerance = TIGHT / 10
    teaches = STIFFNESS

    def probes(self, crystal: Frame, reference: Reference, settings: ElasticSettings) -> list[Frame]:
        return [
            replace(
                _strained(crystal, sign * settings.strain * strain), info={PROBE: f"cell under strain {sign * n:+}"}
            )
            for n, strain in enumerate(fewest_strains(Symmetry(crystal).cartesian), 1)
            for sign in (1, -1)
        ]

    def figures(
        self, crystal: Frame, labelled: Sequence[Frame], settings: Any, expected: Stiffness | None
    ) -> Stiffness:
        named = {frame.info[PROBE]: frame for frame in labelled}
        wanted = [probe.info[PROBE] for probe in self.probes(crystal, [], settings)]
        if missing := [name for name in wanted if name not in named]:
            raise InputError(f"the {missing[0]} has no label")
        frames = [named[name] for name in wanted]
        tensor, stress = stiffness(crystal, list(zip(frames[::2], frames[1::2], strict=True)))
        resisted = _resisted_strains(crystal)
        softest = float(np.linalg.eigvalsh(resisted.T @ tensor @ resisted).min(initial=np.abs(tensor).sum()))
        voigt = (tensor / np.outer(_MANDEL, _MANDEL)).round(6) + 0.0
        bulk = shear = youngs = poisson = None
        if softest > 0 and resisted.shape[1] == 6:
            bulk, shear = _hill_averages(voigt * np.outer(_MANDEL, _MANDEL))
            youngs, poisson = 9 * bulk * shear / (3 * bulk + shear), (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
        return Stiffness(
            tensor=voigt.tolist(),
            stress=(stress / _MANDEL).tolist(),
            lowest_eigenvalue=softest,
            bulk_modulus=bulk,
            shear_modulus=shear,
            youngs_modulus=youngs,
            poisson_ratio=poisson,
        )

    def stated(self, values: Mapping[str, Any], structure: Frame | None, crystal: Frame, settings: Any) -> Stiffness:
        figures = {key: values[key] for key in (*_CELL_KEYS, *_MODULI) if key in values}
        constants = {key: values[key] for key in CONSTANTS if key in values}
        if not figures and not constants:
            raise InputError("The reference has no elastic values. Give some of a0, c11, c12, c44 or bulk_modulus.")
        group, axes = space_group(crystal)[1], conventional_cell(crystal).cell
        if "a0" in figures and group < 195:
            raise InputError("a0 is for a cubic crystal. Give lattice_constants: [a, b, c], or volume_per_atom.")
        aligned = np.abs(axes) / np.linalg.norm(axes, axis=1, keepdims=True) > 0.9999
        has_c_along_z, has_all_along_axes = aligned[2, 2] or not 75 <= group < 195, aligned.any(axis=1).all()
        if constants and group > 15 and not (has_c_along_z and (has_all_along_axes or 143 <= group < 195)):
            raise InputError(
                "Stated constants are taken in the axes of the structure, but its crystal axes do not lie along x, y "
                "and z, with c along z. Give the conventional cell as the structure."
            )
        return Stiffness(**figures, constants=constants)

    def spread(self, crystal: Frame, members: Sequence[Sequence[Frame]], settings: Any, result: Any) -> Figures:
        figures = [self.figures(crystal, frames, settings, None) for frames in members]
        values = {key: [getattr(each, key) for each in figures] for key in _MODULI}
        moduli: Any = {key: None if None in found else np.std(found) for key, found in values.items()}
        return Stiffness(tensor=np.std([each.tensor for each in figures], axis=0).round(6).tolist(), **moduli)

    def complete(self, result: ElasticResult, model: Stiffness, crystal: Frame, settings: Any) -> None:
        if vacuum_axes(crystal).any():
            result.notices.append("The cell has a vacuum, which its volume includes. Only strains along it count.")
        if not (result.relaxed and (expected := result.reference) and expected.tensor):
            return
        tensor, resisted = np.array(expected.tensor), _resisted_strains(crystal)
        # One step of Newton's method leads from the potential's relaxed cell to the reference's.
        excess = _MANDEL * (np.array(expected.stress) - model.stress)
        along = np.linalg.lstsq(resisted.T @ (tensor * np.outer(_MANDEL, _MANDEL)) @ resisted, resisted.T @ excess)[0]
        cell = result.relaxed.cell @ (np.eye(3) - _tensor(np.clip(resisted @ along, -0.3, 0.3)))
        expected.cell, expected.lattice_constants = cell.tolist(), lattice_of(cell, crystal)["lengths"]
        expected.volume_per_atom = float(abs(np.linalg.det(cell))) / len(crystal)
        counts = (resisted**2).sum(axis=1) > 0.5
        expected.constants = {
            name: float(tensor[place])
            for name, place in distinct_constants([tensor, model.tensor]).items()
            if counts[list(place)].all()
        }

    def findings(self, judge: Judge, result: ElasticResult, model: Stiffness) -> Iterator[Finding]:
        expected, softest = result.reference or Stiffness(), model.lowest_eigenvalue
        outcome = "is not stable under strain (Born)" if softest <= 0 else "meets Born's criteria of stability"
        text = f"the crystal {outcome}: the lowest eigenvalue of its stiffness is {softest:.3g} GPa"
        yield stability_finding(judge, "born", result, text, softest <= 0, expected.lowest_eigenvalue <= 0)
        assert result.relaxed is not None
        yield from _lattice_findings(judge, result.relaxed, expected)
        if errors := constant_errors(model.tensor, expected.constants):
            name = max(errors, key=lambda each: abs(errors[each]))
            ours, theirs = np.array(model.tensor)[CONSTANTS[name]], expected.constants[name]
            what = f"{name.upper()} is {ours:.1f} against {theirs:.1f} GPa, the worst of {len(errors)}, off by"
            yield judge.measure("stiffness", what, errors[name], "%")
        for key, name in _MODULI.items():
            ours, theirs = getattr(model, key), getattr(expected, key)
            if theirs and ours:
                what = f"{name} is {ours:.1f} against {theirs:.1f} GPa, off by"
                yield judge.measure("stiffness", what, 100 * (ours / theirs - 1), "%")
            elif theirs:
                yield judge.state("stiffness", NOT_JUDGED, f"{name} needs a stable crystal without a vacuum")

    def training_cells(self, crystal: Frame, settings: Any, aim: Aim) -> list[Frame]:
        """Returns the crystal at rest and under pairs of opposite strains, with no more atoms than two cells of MD."""
        rng, cell = np.random.default_rng(aim.seed), supercell(crystal, 2)
        pairs = min(max(aim.atoms // len(cell), 1), _MOST_TRAINED_PAIRS)
        strains = [size * _tensor(_unit(rng.normal(size=6))) for size in np.geomspace(*_TRAINED_STRAINS, pairs)]
        return [cell, *(_strained(cell, sign * strain) for strain in strains for sign in (1, -1))]


def distinct_constants(tensors: Sequence[Any]) -> dict[str, tuple[int, int]]:
    """Returns the names and places of the constants that are not zero, and repeat no earlier one, in all tensors."""
    stacked = np.array(tensors)
    noise = 1e-4 * np.abs(stacked).max()
    found: dict[str, tuple[int, int]] = {}
    for name, (row, column) in CONSTANTS.items():
        known = [0.0, *(np.abs(stacked[:, first, second]) for first, second in found.values())]
        if all(np.abs(np.abs(stacked[:, row, column]) - other).max() > noise for other in known):
            found[name] = row, column
    return found


def constant_errors(tensor: Sequence[Sequence[float]], expected: Mapping[str, float]) -> dict[str, float]:
    """Returns each constant's error in percent. One near zero must not fail for an error that no strain would feel."""
    errors = {}
    for name, value in expected.items():
        row, column = CONSTANTS[name]
        diagonal = [expected.get(f"c{index + 1}{index + 1}", tensor[index][index]) for index in (row, column)]
        scale = max(abs(value), _SMALL_CONSTANT * abs(diagonal[0] * diagonal[1]) ** 0.5, 1e-3)
        errors[name] = 100 * (tensor[row][column] - value) / scale
    return errors


def _lattice_findings(judge: Judge, relaxed: RelaxedCell, expected: Stiffness) -> Iterator[Finding]:
    if expected.lengths:
        # Settings of one space group differ in the order of their axes.
        ours, theirs = np.sort(relaxed.lengths), np.array(expected.lengths)
        worst = np.abs(ours / theirs - 1).argmax()
        error = ours[worst] / theirs[worst] - 1
        if expected.cell:
            error = np.copysign(largest_strain(np.array(relaxed.cell), np.array(expected.cell)), error)
        what = f"a lattice constant is {ours[worst]:.4f} against {theirs[worst]:.4f} Å, and the cell is off by"
        yield judge.measure("lattice", what, 100 * float(error), "%")
    elif volume := expected.volume_per_atom:
        what = f"the volume is {relaxed.volume_per_atom:.3f} against {volume:.3f} Å³/atom, so lengths are off by"
        yield judge.measure("lattice", what, 100 * ((relaxed.volume_per_atom / volume) ** (1 / 3) - 1), "%")


def _hill_averages(tensor: np.ndarray) -> tuple[float, float]:
    """Returns the bulk and shear moduli as the means of Voigt's and Reuss's bounds, from a tensor in Mandel's form."""

    def isotropic_part(matrix: np.ndarray) -> np.ndarray:
        dilation = matrix[:3, :3].sum() / 3
        return np.array([dilation, (np.trace(matrix) - dilation) / 5])

    bulk, shear = (isotropic_part(tensor) + 1 / isotropic_part(np.linalg.inv(tensor))) / 2
    return float(bulk / 3), float(shear / 2)


def _resisted_strains(crystal: Frame) -> np.ndarray:
    """Returns the strains that a crystal resists, as columns: all six, or those along a sheet or a wire."""
    along = np.linalg.qr(crystal.cell[~vacuum_axes(crystal)].T)[0]
    weights, strains = np.linalg.eigh(_in_mandel((along @ along.T)[None])[0])
    return strains[:, weights > 0.5]


def _strained(frame: Frame, strain: np.ndarray) -> Frame:
    return replace(frame, cell=frame.cell + frame.cell @ strain, positions=frame.positions + frame.positions @ strain)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def _vector(tensor: np.ndarray) -> np.ndarray:
    return _MANDEL * (tensor[..., _ROWS, _COLUMNS] + tensor[..., _COLUMNS, _ROWS]) / 2


def _tensor(vector: np.ndarray) -> np.ndarray:
    return (vector / _MANDEL)[[[0, 5, 4], [5, 1, 3], [4, 3, 2]]]


def _in_mandel(rotations: np.ndarray) -> np.ndarray:
    basis = np.array([_tensor(row) for row in np.eye(6)])
    return _vector(np.einsum("gia,kab,gjb->gkij", rotations, basis, rotations)).transpose(0, 2, 1)
