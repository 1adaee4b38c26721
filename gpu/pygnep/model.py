"""A neuroevolution potential is an architecture and its parameters."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from pygnep.errors import InputError

MANY_BODY_TERMS = ("222", "1111", "112", "123", "233", "134")
"""The four- and five-body terms are named by the degrees that they couple, in the order of the descriptor."""

ELEMENTS = tuple(chemical_symbols[1:95])
"""GPUMD knows the elements from H to Pu."""

MOST_FLEXIBLE_ZBL_ELEMENTS = 10


@dataclass(frozen=True)
class Zbl:
    """ZBL is the short-range repulsion. ``table`` holds its flexible form: ten numbers for each pair of types."""

    inner: float
    outer: float
    typewise_factor: float | None = None
    table: tuple[float, ...] = ()


class Blocks(NamedTuple):
    """Blocks are views of a flat parameter vector, with a matrix for each centre type. Biases are subtracted."""

    radial: Any
    """These are the coefficients c[centre, (neighbour type, k), n]."""
    angular: Any
    hidden: Any
    """These are the weights w0[centre, descriptor entry, neuron], with b0 as one more row."""
    output: Any
    """These are the weights w1[centre, neuron, 1], with the output bias as one more row."""


@dataclass(frozen=True)
class Architecture:
    """An architecture is a NEP's shape. ``n_max`` and ``basis_size`` are the last (radial, angular) indices."""

    elements: tuple[str, ...]
    cutoff_radial: tuple[float, ...]
    cutoff_angular: tuple[float, ...]
    n_max: tuple[int, int]
    basis_size: tuple[int, int]
    l_max: int
    neurons: int
    many_body: tuple[str, ...] = ()
    zbl: Zbl | None = None

    @property
    def descriptor_size(self) -> int:
        return self.n_max[0] + 1 + (self.n_max[1] + 1) * (self.l_max + len(self.many_body))

    @cached_property
    def block_shapes(self) -> list[tuple[int, int, int]]:
        types = len(self.elements)
        return [
            *((types, types * (k + 1), n + 1) for k, n in zip(self.basis_size, self.n_max, strict=True)),
            (types, self.descriptor_size + 1, self.neurons),
            (types, self.neurons + 1, 1),
        ]

    @property
    def parameter_count(self) -> int:
        return sum(prod(shape) for shape in self.block_shapes)

    def blocks(self, flat: Any) -> Blocks:
        views, start = [], 0
        for shape in self.block_shapes:
            views.append(flat[start : start + prod(shape)].reshape(shape))
            start += prod(shape)
        return Blocks(*views)

    @cached_property
    def pair_cutoffs(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the radial and the angular cutoff of each pair of types, which is the mean of the two types' own."""
        radial, angular = np.array(self.cutoff_radial, float), np.array(self.cutoff_angular, float)
        return np.add.outer(radial, radial) / 2, np.add.outer(angular, angular) / 2

    @cached_property
    def _type_of_number(self) -> np.ndarray:
        table = np.full(len(chemical_symbols), -1, np.int32)
        table[[atomic_numbers[element] for element in self.elements]] = range(len(self.elements))
        return table

    def types_of(self, numbers: np.ndarray, place: str) -> np.ndarray:
        """Returns the type index of each atomic number. ``place`` names the structure in an error."""
        types = self._type_of_number[numbers]
        if types.min() < 0:
            atom = int(types.argmin())
            raise InputError(
                f"{place}: atom {atom + 1} is {chemical_symbols[numbers[atom]]}, but the potential is for "
                f"{' '.join(self.elements)}. Leave the structure out, or use a potential with that element."
            )
        return types

    def for_elements(self, elements: Sequence[str]) -> "Architecture":
        """Returns the architecture for some of its elements, in the order given."""
        if missing := [element for element in elements if element not in self.elements]:
            raise InputError(f"The potential has no {', '.join(missing)}; it is for {' '.join(self.elements)}.")
        kept, zbl = [self.elements.index(element) for element in elements], self.zbl
        if zbl and zbl.table:
            table = np.empty((len(self.elements), len(self.elements), 10))
            first, second = np.triu_indices(len(self.elements))
            table[first, second] = table[second, first] = np.reshape(zbl.table, (-1, 10))
            zbl = replace(zbl, table=tuple(table[np.ix_(kept, kept)][np.triu_indices(len(kept))].ravel().tolist()))
        return replace(
            self,
            elements=tuple(elements),
            cutoff_radial=tuple(self.cutoff_radial[index] for index in kept),
            cutoff_angular=tuple(self.cutoff_angular[index] for index in kept),
            zbl=zbl,
        )

    def problem(self) -> str | None:
        """Returns the reason why no program could evaluate this architecture, or None."""
        if unknown := [element for element in self.elements if element not in ELEMENTS]:
            return f"'{unknown[0]}' is not an element from H to Pu"
        if len(set(self.elements)) < len(self.elements):
            return "an element is listed twice"
        if not all(
            0 < inner <= outer <= 100 for outer, inner in zip(self.cutoff_radial, self.cutoff_angular, strict=True)
        ):
            return "cutoffs must satisfy 0 < angular <= radial <= 100"
        if not 0 <= self.l_max <= 8:
            return "l_max must be from 0 to 8"
        if min(*self.n_max, *self.basis_size) < 0 or self.neurons < 1:
            return "n_max and basis_size cannot be negative, and there must be a neuron"
        for term in self.many_body:
            if self.l_max < int(max(term)):
                return f"the term {term} needs an l_max of at least {max(term)}"
        return None

    def gpumd_problem(self) -> str | None:
        """Returns which of GPUMD's fixed arrays this architecture would overrun, or None. GPUMD does not check."""
        angular = self.descriptor_size - self.n_max[0] - 1
        if max(*self.n_max, *self.basis_size) > 16:
            return "GPUMD allows n_max and basis_size up to 16"
        if self.descriptor_size > 103 or angular > 90:
            return (
                f"the descriptor has {self.descriptor_size} entries, {angular} of them angular, and GPUMD allows 103 "
                "and 90; lower n_max or l_max"
            )
        if self.zbl and self.zbl.table and len(self.elements) > MOST_FLEXIBLE_ZBL_ELEMENTS:
            return (
                "GPUMD allows flexible ZBL, the only form that holds the typewise ZBL of versions 3.9.5 to 4.6 too, "
                "for up to 10 elements"
            )
        return None

    def as_dict(self) -> dict[str, Any]:
        """Returns the fields as plain JSON types."""

        def with_lists(items: list[tuple[str, Any]]) -> dict[str, Any]:
            return {key: list(value) if isinstance(value, tuple) else value for key, value in items}

        return asdict(self, dict_factory=with_lists)


@dataclass(frozen=True, eq=False)
class Model:
    """A model is a whole potential, as nep.txt holds it. All its arrays are float64."""

    architecture: Architecture
    parameters: np.ndarray
    """The parameters are one flat vector, which ``Architecture.blocks`` divides."""
    scaler: np.ndarray
    offsets: np.ndarray
    """Each element has an energy, which is added in float64 so that large ones cost no precision."""
    max_neighbors: tuple[int, int]
    """GPUMD reserves memory for these radial and angular neighbour counts."""


def cut_to_elements(model: Model, elements: Sequence[str]) -> Model:
    """Returns the model for some of its elements, in the order given. For those it predicts the same."""
    whole, part = model.architecture, model.architecture.for_elements(elements)
    types, kept = len(whole.elements), [whole.elements.index(element) for element in elements]
    radial, angular, hidden, output = whole.blocks(model.parameters)
    pairs = [block.reshape(types, types, -1)[np.ix_(kept, kept)] for block in (radial, angular)]
    parameters = np.concatenate([block.ravel() for block in (*pairs, hidden[kept], output[kept])])
    return replace(model, architecture=part, parameters=parameters, offsets=model.offsets[kept])
