"""Picks the frames whose forces would pin the weights down best, by the posterior variance of the linearised model.

A force label constrains the weights along its gradient with respect to them. With those gradients as features, a
Gaussian posterior says how uncertain every force in the pool is, and how much each frame's label would lower that,
before the label is known.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pygnep.backends.predict import Evaluator
from pygnep.frames import Frame

_FEATURES = 400
_PROBE = 0.02  # angstrom
_RIDGE = 2.0
"""The weights' prior precision is this share of what one typical atom adds along its own gradient."""


class ForceGradients:
    """This projects each atom's gradient, which has the length of a whole network, onto a few random features."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._evaluator, self._rng, architecture = evaluator, rng, evaluator.model.architecture
        types, size, neurons = len(architecture.elements), architecture.descriptor_size, architecture.neurons
        self._blocks = architecture.blocks(evaluator.model.parameters)
        self._projections = [rng.normal(size=(types, length, _FEATURES)) for length in (size + 1, neurons)]
        self._standard: list[tuple[np.ndarray, np.ndarray]] = []

    def of(self, frames: Sequence[Frame]) -> list[np.ndarray]:
        """Returns a row for each atom: the gradient of how its energy changes under a random displacement of all atoms.

        The first call fixes the scale of the descriptors, so it should be given the training frames.
        """
        moved = [replace(f, positions=f.positions + self._rng.normal(0, _PROBE, f.positions.shape)) for f in frames]
        before, after = (np.concatenate(list(self._evaluator.describe(part))) for part in (frames, moved))
        types = self._evaluator.model.architecture.types_of(np.concatenate([f.numbers for f in frames]), "A frame")
        rows = np.empty((len(types), _FEATURES), np.float32)
        for kind in range(len(self._blocks.hidden)):
            own = types == kind
            if len(self._standard) == kind:
                sample = before[own] if own.sum() > 1 else before
                self._standard.append((sample.mean(axis=0), np.maximum(sample.std(axis=0), 1e-3)))
            rows[own] = self._of_energy(kind, after[own]) - self._of_energy(kind, before[own])
        return np.split(rows, np.cumsum([len(frame) for frame in frames])[:-1])

    def _of_energy(self, kind: int, descriptors: np.ndarray) -> np.ndarray:
        """Projects the energy's gradient for the hidden layer.

        That is an outer product, so two projections multiply.
        """
        hidden, (mean, spread) = self._blocks.hidden[kind], self._standard[kind]
        slopes = self._blocks.output[kind, :-1, 0] * (1 - np.tanh(descriptors @ hidden[:-1] - hidden[-1]) ** 2)
        inputs = np.column_stack([(descriptors - mean) / spread, np.ones(len(descriptors))])
        return (inputs @ self._projections[0][kind]) * (slopes @ self._projections[1][kind])


def most_informative(known: np.ndarray, groups: Sequence[np.ndarray], count: int, forced: int = 0) -> list[int]:
    """Takes the first ``forced`` groups of rows, then always the one that most lowers the variance of all groups.

    ``known`` has the rows that are labelled already. Each pick counts as labelled for the next, so a batch is diverse.
    """
    typical = float(np.median(np.concatenate([np.einsum("ij,ij->i", rows, rows) for rows in groups])))
    precision = _squared(known) + _RIDGE * (typical or 1) * np.eye(known.shape[1])
    spread, gains = sum(map(_squared, groups)), np.full(len(groups), np.inf)
    picks = list(range(min(forced, count)))
    precision += sum(_squared(groups[pick]) for pick in picks)
    while len(picks) < min(count, len(groups)):
        covariance, fresh = np.linalg.inv(precision), set(picks)
        gains[picks] = -np.inf
        # A pick hardly ever raises another's gain, so only those that still lead are worked out again.
        while (best := int(gains.argmax())) not in fresh:
            reach = groups[best] @ covariance
            gains[best] = np.trace(
                np.linalg.solve(np.eye(len(reach)) + reach @ groups[best].T, reach @ spread @ reach.T)
            )
            fresh.add(best)
        picks.append(best)
        precision += _squared(groups[best])
    return picks


def _squared(rows: np.ndarray) -> np.ndarray:
    return rows.T.astype(float) @ rows
