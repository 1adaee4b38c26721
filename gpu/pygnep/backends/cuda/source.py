"""Assembles the CUDA source for one architecture: a prelude of constants, then the files in kernels/."""

from dataclasses import dataclass
from importlib.resources import files
from itertools import accumulate
from math import isqrt

import numpy as np

from pygnep.backends.interface import soap_shapes
from pygnep.backends.many_body import Monomial, monomials
from pygnep.model import Architecture

OPTIONS = ("--std=c++17",)

WARP_SIZE = 32
ATOM_THREADS = 64
FRAME_THREADS = 128
COLLECT_THREADS = 512
UPDATE_THREADS = 128
MOST_THREADS = 1024
MOST_MEMBERS = 8
"""A plain launch serves at most this many members of a committee, since a kernel's arguments may have 4 KiB."""

# A kernel may have 48 KiB of shared memory. The projections of the largest models need more than half of that.
_MOST_TILE_BYTES = 16 * 1024
_MOST_JACOBI_BYTES = 20 * 1024  # for each of two matrices


@dataclass(frozen=True)
class Layout:
    """A layout holds the sizes that the kernels and their launches must agree on."""

    architecture: Architecture
    precision: str

    @property
    def harmonics(self) -> int:
        return self.architecture.l_max * (self.architecture.l_max + 2)

    @property
    def force_words(self) -> int:
        """The force on an atom is summed in this many 64-bit integers."""
        return 6 if self.precision == "float64" else 3

    @property
    def record_size(self) -> int:
        """An atom hands this many numbers from kernel to kernel; model.cu lists them, and checks this sum."""
        shape = self.architecture
        coefficients = sum(rows * columns for _, rows, columns in shape.block_shapes[:2])
        projections = (shape.n_max[1] + 1) * self.harmonics
        return 3 * shape.descriptor_size + 4 * shape.neurons + 3 + projections + coefficients

    @property
    def most_order(self) -> int:
        """This is the longest side of any of SOAP's matrices."""
        return max(max(sides) for _, *sides in soap_shapes(self.architecture))

    def model_source(self) -> str:
        shape = self.architecture
        columns = max(shape.n_max) + 1 + max(self.harmonics, max(shape.basis_size) + 1)
        rows = ATOM_THREADS
        while rows > 2 and rows * columns * np.dtype(self.precision).itemsize > _MOST_TILE_BYTES:
            rows //= 2
        prelude = self._prelude(
            atom_threads=ATOM_THREADS,
            frame_threads=FRAME_THREADS,
            collect_threads=COLLECT_THREADS,
            tile_rows=rows,
            tile_columns=columns,
            force_words=self.force_words,
            record_size=self.record_size,
        )
        return _join(prelude + self._monomial_table(), "forces.cuh", "pairs.cuh", "descriptor.cuh", "model.cu")

    def optimizer_source(self) -> str:
        shapes = soap_shapes(self.architecture)
        prelude = self._prelude(
            update_threads=UPDATE_THREADS,
            most_threads=MOST_THREADS,
            coefficient_matrices=shapes[0][0],
            most_rows=max(rows for _, rows, _ in shapes),
            most_order=self.most_order,
            shared_order=min(self.most_order, isqrt(_MOST_JACOBI_BYTES // np.dtype(self.precision).itemsize)),
        )
        return _join(prelude, "update.cu", "refresh.cu")

    def _prelude(self, **more: int) -> list[str]:
        shape = self.architecture
        constants = {
            "types": len(shape.elements),
            "radial_n": shape.n_max[0] + 1,
            "radial_k": shape.basis_size[0] + 1,
            "angular_n": shape.n_max[1] + 1,
            "angular_k": shape.basis_size[1] + 1,
            "l_max": shape.l_max,
            "many_body_terms": len(shape.many_body),
            "neurons": shape.neurons,
            "most_members": MOST_MEMBERS,
        }
        return [
            f"using S = {'double' if self.precision == 'float64' else 'float'};",
            *(f"constexpr int {name} = {value};" for name, value in (constants | more).items()),
        ]

    def _monomial_table(self) -> list[str]:
        """Returns C++ for a table with a row for each term, then one for all terms' derivatives by each harmonic."""
        terms = self.architecture.many_body
        rows: list[list[Monomial]] = [[] for _ in range(len(terms) + self.harmonics)]
        for monomial in monomials(terms):
            rows[monomial.term].append(monomial)
            for harmonic in set(monomial.harmonics) - {-1}:
                others = [*monomial.harmonics, -1]
                others.remove(harmonic)
                power = monomial.harmonics.count(harmonic)
                rows[len(terms) + harmonic].append(Monomial(monomial.term, tuple(others), power * monomial.coefficient))
        entries = [
            f"{{S({coefficient:.17g}), {term}, {{{', '.join(map(str, harmonics))}}}}},"
            for row in rows
            for term, harmonics, coefficient in row
        ]
        starts = ", ".join(map(str, accumulate(map(len, rows), initial=0)))
        return [
            "struct Monomial { S coefficient; int term, harmonics[4]; };",
            "[[maybe_unused]] __device__ const Monomial monomials[] = {",
            *(entries or ["{}"]),
            "};",
            f"[[maybe_unused]] __device__ const int monomial_rows[] = {{{starts}}};",
        ]


def _join(prelude: list[str], *names: str) -> str:
    # One text without includes, so that the key of CuPy's cache on disk covers all of it.
    parts = ["namespace gnep {", *prelude, "}"]
    for path in ("pair.h", *(f"cuda/{name}" for name in ("block.cuh", *names))):
        text = files("pygnep.backends.kernels").joinpath(path).read_text(encoding="utf-8")
        parts += [f'#line 1 "{path}"', text.replace("#pragma once", "")]
    return "\n".join(parts)
