"""The elements of a potential share what they learn, so that each pair needs less data of its own."""

import math

import numpy as np

from pygnep.model import Architecture

_PAIR_FACTOR = 3
"""Pairs decay this much faster than networks, since each has fewer examples."""


def make_alike(architecture: Architecture, parameters: np.ndarray) -> None:
    """Gives every element, and every pair, the first one's parameters. They then differ only as the data demands."""
    radial, angular, hidden, output = architecture.blocks(parameters)
    pairs = len(architecture.elements) ** 2
    for block in (radial.reshape(pairs, -1), angular.reshape(pairs, -1), hidden, output):
        block[:] = block[0]


def draw_together(architecture: Architecture, parameters: np.ndarray, decay: float) -> None:
    """Shrinks, in place, what sets an element's network apart from the mean by the factor ``exp(-decay)``.

    The coefficients of a pair shrink towards the sum of one term for each of its two elements.
    """
    radial, angular, hidden, output = architecture.blocks(parameters)
    types = len(architecture.elements)
    for block in (hidden, output):
        block += math.expm1(-decay) * (block - block.mean(axis=0))
    for block in (radial.reshape(types, types, -1), angular.reshape(types, types, -1)):
        own = block - block.mean(axis=0)
        block += math.expm1(-_PAIR_FACTOR * decay) * (own - own.mean(axis=1, keepdims=True))
