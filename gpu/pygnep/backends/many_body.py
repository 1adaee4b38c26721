"""Writes the four- and five-body descriptors as polynomials of the projections S on real spherical harmonics.

Each term is a contraction of the traceless tensors A_l = sum over neighbours of g(r) u...u. A_l is linear in the S of
degree l, so a term expands into a few monomials of S, and one table of them serves every back end.
"""

from collections import defaultdict
from functools import cache
from math import factorial, pi, sqrt
from typing import NamedTuple

import numpy as np

_CONTRACTIONS = {
    "222": (-45 / (8 * sqrt(14) * pi**1.5), ("ab", "bc", "ca")),
    "1111": (21 / (80 * pi**2), ("a", "a", "b", "b")),
    "112": (3 * sqrt(6) / (16 * pi**1.5), ("a", "b", "ab")),
    "123": (-15 / (16 * pi**1.5), ("a", "bc", "abc")),
    "233": (25 * sqrt(21) / (32 * pi**1.5), ("ab", "acd", "bcd")),
    "134": (35 * sqrt(3) / (32 * pi**1.5), ("a", "bcd", "abcd")),
}


class Monomial(NamedTuple):
    term: int
    """This is its position among the model's many-body terms."""
    harmonics: tuple[int, ...]
    """These are four indices in the order of kernels/pair.h; the last is -1 in a cubic term."""
    coefficient: float


@cache
def monomials(terms: tuple[str, ...]) -> tuple[Monomial, ...]:
    table = []
    for position, term in enumerate(terms):
        prefactor, factors = _CONTRACTIONS[term]
        labels = "wxyz"[: len(factors)]
        subscripts = ",".join(label + axes for label, axes in zip(labels, factors, strict=True)) + "->" + labels
        couplings = np.einsum(subscripts, *(_tensor_basis(len(axes)) for axes in factors))
        collected: dict[tuple[int, ...], float] = defaultdict(float)
        for orders, value in np.ndenumerate(couplings):
            collected[tuple(sorted(len(axes) ** 2 - 1 + m for axes, m in zip(factors, orders, strict=True)))] += value
        table += [
            Monomial(position, (*indices, -1)[:4], prefactor * value)
            for indices, value in collected.items()
            if abs(value) > 1e-10
        ]
    return tuple(table)


def _tensor_basis(degree: int) -> np.ndarray:
    """Returns E with A = sum over m of S[m] E[m], by an exact quadrature of Y_m u...u over the sphere."""
    heights, height_weights = np.polynomial.legendre.leggauss(degree + 1)
    steps = 2 * degree + 1
    z, phi = (grid.ravel() for grid in np.meshgrid(heights, np.arange(steps) * 2 * pi / steps, indexing="ij"))
    sine = np.sqrt(1 - z**2)
    harmonics = []
    for m in range(degree + 1):
        norm = sqrt((2 if m else 1) * (2 * degree + 1) / (4 * pi) * factorial(degree - m) / factorial(degree + m))
        polar = norm * np.polynomial.Legendre.basis(degree).deriv(m)(z) * sine**m
        harmonics += [polar * np.cos(m * phi), polar * np.sin(m * phi)] if m else [polar]
    u = np.stack([sine * np.cos(phi), sine * np.sin(phi), z], axis=1)
    power = np.repeat(height_weights, steps) * 2 * pi / steps
    for _ in range(degree):
        power = np.einsum("p...,pa->p...a", power, u)
    return np.tensordot(harmonics, power, axes=1)
