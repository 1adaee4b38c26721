"""A labelled set holds frames as arrays, and computes the errors of a prediction for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pygnep.backends.interface import VIRIAL_COLUMNS, VIRIAL_ROWS, Prediction
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.predict import add_fixed_terms
from pygnep.frames import Frame
from pygnep.model import Architecture
from pygnep.training.aimed import teaching

Errors = dict[str, float | None]


class Values(NamedTuple):
    """Values are each frame's energy per atom, each atom's force and each frame's six virials per atom, in float64."""

    energy: np.ndarray
    forces: np.ndarray
    virial: np.ndarray

    def minus(self, other: "Values") -> "Values":
        return Values(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


class LabelledSet:
    """A set has the frames' neighbour lists, and their labels as ``reference``, with NaN for a missing one."""

    def __init__(self, architecture: Architecture, frames: Sequence[Frame], precision: str) -> None:
        self.frames = frames
        self.pairs = build_pairs(architecture, frames, precision)
        self.sizes = self.pairs.frame_sizes
        no_virial = np.full((3, 3), np.nan)
        virials = np.array([no_virial if frame.virial is None else frame.virial for frame in frames])
        self.reference = Values(
            np.array([frame.energy for frame in frames], float) / self.sizes,
            np.concatenate([np.full((len(f), 3), np.nan) if f.forces is None else f.forces for f in frames]),
            (virials + virials.transpose(0, 2, 1))[:, VIRIAL_ROWS, VIRIAL_COLUMNS] / 2 / self.sizes[:, None],
        )
        self.has_virial = ~np.isnan(self.reference.virial[:, 0])
        self.is_aimed = teaching(frames)

        types = len(architecture.elements)
        frame_of_atom = np.repeat(np.arange(len(frames)), self.sizes)
        counts = np.bincount(frame_of_atom * types + self.pairs.types, minlength=len(frames) * types)
        self.composition = counts.reshape(-1, types) / self.sizes[:, None]
        repulsion = add_fixed_terms(architecture, np.zeros(types), self.pairs, self.zero_prediction())
        self._repulsion = self._per_atom(repulsion)

    def zero_prediction(self) -> Prediction:
        atoms = len(self.pairs.types)
        return Prediction(np.zeros(atoms), np.zeros((atoms, 3)), np.zeros((len(self.frames), 6)))

    def fixed_terms(self, offsets: np.ndarray) -> Values:
        """Returns what a model gives without its networks: the elements' energies and ZBL."""
        return self._repulsion._replace(energy=self._repulsion.energy + self.composition @ offsets)

    def total(self, networks: Prediction, offsets: np.ndarray) -> Values:
        return Values(*(a + b for a, b in zip(self._per_atom(networks), self.fixed_terms(offsets), strict=True)))

    def errors(self, predicted: Values) -> Errors:
        """Returns the unweighted RMSEs and MAEs in eV/atom and eV/angstrom, or None where no frame has the label."""
        errors: Errors = {}
        for name, values, labels in zip(("energy", "force", "virial"), predicted, self.reference, strict=True):
            misses = np.abs(values - labels)[~np.isnan(labels)]
            errors[f"{name}_rmse"] = float(np.sqrt(misses @ misses / misses.size)) if misses.size else None
            errors[f"{name}_mae"] = float(misses.mean()) if misses.size else None
        return errors

    def refit_offsets(self, networks: Prediction, offsets: np.ndarray, frame_weights: np.ndarray) -> np.ndarray:
        """Returns the element energies that best explain what the networks leave over, by least squares."""
        residual = self.reference.energy - self.total(networks, offsets).energy
        # The common part is taken out first, so that elements which always occur in one ratio share it equally.
        common = np.average(residual, weights=frame_weights)
        root = np.sqrt(frame_weights)
        own = np.linalg.lstsq(self.composition * root[:, None], (residual - common) * root, rcond=1e-9)[0]
        return offsets + np.where(self.composition.any(axis=0), common + own, 0)

    def _per_atom(self, prediction: Prediction) -> Values:
        energy = np.add.reduceat(prediction.energies, self.pairs.frame_start[:-1]) / self.sizes
        return Values(energy, prediction.forces, prediction.virials / self.sizes[:, None])
