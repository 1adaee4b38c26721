"""A crystal's cell against temperature in the quasi-harmonic approximation, with every strain that symmetry allows."""

import warnings
from dataclasses import dataclass, replace
from itertools import chain, combinations, combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from ase import units

from pygnep.frames import Frame
from pygnep.validation.crystal import bands, relaxation
from pygnep.validation.crystal.relaxation import PROBE
from pygnep.validation.crystal.symmetry import Symmetry, chosen_supercell
from pygnep.validation.phonons import Phonons, PhononSettings, fitted
from pygnep.validation.thermal.dynamics import in_cell
from pygnep.validation.thermal.study import Steps, predictions

_STEP = 0.01
"""The cells are this strain apart. Their centre is as far from the static cell, since most crystals expand."""
_MESH_LENGTH = 50.0
_IMAGINARY, _ZERO = 0.2, 0.01
_THZ = 1e12 * units._hplanck / units._e
_GRUNEISEN = 2.0
_FARTHEST = 3.0
"""A minimum that is more steps than this from the centre is a guess."""


class State(NamedTuple):
    """A cell at a temperature: its strain from the static cell, and the derivative of that (1/K) with its error.

    The compliance (1/GPa) is 9 x 9, and turns a pressure tensor into the strain that would relieve it.
    """

    strain: np.ndarray
    expansion: np.ndarray
    error: np.ndarray
    compliance: np.ndarray
    classical_temperature: float
    """A classical crystal vibrates with as much energy at this temperature."""
    heat_capacity: float = 1.0
    """This is a share of the classical one."""


def strain_modes(crystal: Frame) -> np.ndarray:
    """Returns orthonormal strains that span those which keep the crystal's symmetry."""
    turns, each = Symmetry(crystal).cartesian, np.eye(9).reshape(9, 3, 3)
    kept = np.einsum("gia,nab,gjb->nij", turns, each + each.transpose(0, 2, 1), turns) / (2 * len(turns))
    # The projections of xx, xy, ... in turn give the same modes on every machine, which eigenvectors would not.
    modes: list[np.ndarray] = []
    for strain in kept:
        strain = strain - sum(np.vdot(mode, strain) * mode for mode in modes)
        modes += [strain / np.linalg.norm(strain)] if np.linalg.norm(strain) > 1e-3 else []
    return np.array(modes)


@dataclass
class FreeEnergy:
    """One potential's static stress and phonons at some strains, between which a polynomial interpolates."""

    crystal: Frame
    modes: np.ndarray
    points: np.ndarray
    gradients: list[np.ndarray]
    """These are the static energy's derivatives along the modes, in eV."""
    spectra: list[tuple[np.ndarray, np.ndarray]]
    """Each strain has its frequencies in THz, and the weights of their wave vectors."""

    @property
    def is_stable(self) -> bool:
        return all(frequencies.min() > -_IMAGINARY for frequencies, _ in self.spectra)

    def state(self, temperature: float) -> State | None:
        """Returns the cell of least free energy, or None if a mode is imaginary or no minimum is near."""
        if not self.is_stable:
            return None
        found = [self._minimum(share * temperature) for share in (0.99, 1.0, 1.01)]
        if found[0] is None or found[1] is None or found[2] is None:
            return None
        strain, change = (np.tensordot(each, self.modes, 1) for each in (found[1][0], found[2][0] - found[0][0]))
        flat = self.modes.reshape(-1, 9)
        compliance = flat.T @ np.linalg.inv(found[1][1]) @ flat * self.crystal.volume * units.GPa
        expansion = np.linalg.solve(np.eye(3) + strain, change) / (0.02 * temperature)
        # Phonons that soften as the crystal expands soften with heat too, which is left out, and is of this order.
        error = expansion * np.abs(expansion).trace() * temperature * _GRUNEISEN
        half = self._half_quanta(temperature)
        classical = temperature * float(self.spectra[0][1] @ (half / np.tanh(half)).mean(axis=1))
        return State(strain, expansion, error, compliance, classical, self.heat_capacity(temperature))

    def heat_capacity(self, temperature: float) -> float:
        """Returns the heat capacity as a share of the classical one."""
        half = self._half_quanta(temperature).clip(max=300)
        return float(self.spectra[0][1] @ ((half / np.sinh(half)) ** 2).mean(axis=1))

    def _half_quanta(self, temperature: float) -> np.ndarray:
        return (_THZ * np.abs(self.spectra[0][0]) / (2 * units.kB * temperature)).clip(1e-6)

    def _minimum(self, temperature: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the amplitudes of the modes at the minimum, and the second derivatives there."""
        heat, free = units.kB * temperature, []
        for frequencies, weights in self.spectra:
            quanta = _THZ * frequencies.clip(_ZERO)
            free.append(
                weights @ ((quanta / 2 + heat * np.log1p(-np.exp(-quanta / heat))) * (frequencies > _ZERO)).sum(axis=1)
            )
        fit = np.linalg.pinv([_terms(point - self.points[0]) for point in self.points])
        static, thermal = fit @ self.gradients, fit @ free
        steps = 1e-4 * np.eye(len(self.modes))

        def gradient(at: np.ndarray) -> np.ndarray:
            return (
                _terms(at) @ static
                + np.array([_terms(at + step) - _terms(at - step) for step in steps]) @ thermal / 2e-4
            )

        at = np.zeros(len(self.modes))
        for _ in range(20):
            hessian = np.array([gradient(at + step) - gradient(at - step) for step in steps]) / 2e-4
            if np.linalg.eigvalsh(hessian + hessian.T).min() <= 0:
                return None
            at = at - np.linalg.solve(hessian.T, gradient(at))
        is_near = np.abs(np.tensordot(at, self.modes, 1)).max() < _FARTHEST * _STEP
        return (self.points[0] + at, hessian) if is_near and np.abs(gradient(at)).max() < 1e-6 else None


@dataclass
class StrainedCells:
    """The strained cells, and each member's labels of them and then of their displaced supercells."""

    crystal: Frame
    points: np.ndarray
    cells: list[Frame]
    """The labelled copies of these may have their atoms wrapped, which would reorder a supercell."""
    matrix: np.ndarray
    labelled: list[list[Frame]]
    counts: list[int]
    """Each cell has this many supercells."""

    def free_energies(self, first: int = 0, last: int | None = None) -> list[FreeEnergy]:
        """Returns the free energies of a slice of the committee."""
        from phonopy.phonon.grid import length2mesh

        modes, members = strain_modes(self.crystal), self.labelled[first:last]
        mesh = length2mesh(_MESH_LENGTH, self.crystal.cell, Symmetry(self.crystal).rotations)
        found = [FreeEnergy(self.crystal, modes, self.points, [], []) for _ in members]
        ends = len(self.counts) + np.cumsum([0, *self.counts])
        for index, (start, end) in enumerate(pairwise(ends)):
            for free, frames in zip(found, members, strict=True):
                cell = frames[index]
                phonopy = fitted(bands.phonopy_of(self.cells[index], self.matrix), frames[start:end])
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # It warns that the mesh is adapted to the symmetry.
                    points = phonopy.run_mesh(mesh, is_gamma_center=True)
                free.spectra.append((np.array(points.frequencies), points.weights / points.weights.sum()))
                stress = np.linalg.solve(cell.cell, self.crystal.cell).T @ relaxation.stress_of(cell)
                free.gradients.append(np.tensordot(modes, stress, 2) * cell.volume * units.GPa)
        return found


def strained_cells(crystal: Frame, settings: Any, potentials: int) -> Steps[StrainedCells]:
    """Labels the fewest cells that fit a quadratic in the strains. The first potential relaxes their atoms."""
    modes = strain_modes(crystal)
    steps = np.diag(_STEP / np.abs(modes).max(axis=(1, 2)))
    offsets = [0 * steps[0], *steps, *-steps, *(-first - second for first, second in combinations(steps, 2))]
    points = _STEP * np.trace(modes, axis1=1, axis2=2) + np.array(offsets)
    cells = [
        replace(in_cell(crystal, crystal.cell @ (np.eye(3) + strain)), info={PROBE: f"strained cell {number}"})
        for number, strain in enumerate(np.tensordot(points, modes, 1), 1)
    ]
    results = yield relaxation.probing_task(cells, relaxation.TIGHT, settings, 1)
    relaxed = relaxation.labelled_probes(cells, results, 0, relaxed=True)
    cells = [Symmetry(cell).imposed_on(moved) for cell, moved in zip(cells, relaxed, strict=True)]
    matrix = chosen_supercell(crystal, settings.supercell, settings.size)
    probes = [Phonons().probes(cell, {"supercell": matrix}, PhononSettings()) for cell in cells]
    labelled = yield from predictions([*cells, *chain(*probes)], potentials, "cell", settings)
    return StrainedCells(crystal, points, cells, matrix, labelled, list(map(len, probes)))


def _terms(at: np.ndarray) -> np.ndarray:
    return np.array([1, *at, *(first * second for first, second in combinations_with_replacement(at, 2))])
