"""Tabulates the Ziegler-Biersack-Littmark repulsion, which the pair kernels evaluate beside the networks."""

from functools import cache

import numpy as np
from ase.data import atomic_numbers

from pygnep.model import Architecture, Zbl

COULOMB = 14.399645  # eV angstrom
INVERSE_SCREENING_LENGTH = 2.134563  # 1 / angstrom
UNIVERSAL_SCREENING = (0.18175, 3.1998, 0.50986, 0.94229, 0.28022, 0.4029, 0.02817, 0.20162)
# The covalent radii of DFT-D3 (Grimme et al., J. Chem. Phys. 132, 154104) in pm, from H to Pu.
_COVALENT_RADII = """
    32 46 120 94 77 75 71 63 64 67 140 125 113 104 110 102 99 96 176 154 133 122 121 110 107 104 100 99 101 109 112 109
    115 110 114 117 189 167 147 139 132 124 115 113 113 108 115 123 128 126 126 123 132 131 209 176 162 147 158 157 156
    155 151 152 151 150 149 149 148 153 146 137 131 123 118 116 111 112 113 132 130 130 136 131 138 142 201 181 167 158
    152 153 154 155
"""
TYPEWISE_RADII = np.array(_COVALENT_RADII.split(), float) / 100 * 4 / 3  # angstrom
NARROWEST_SWITCH = 1e-9  # angstrom; for a table whose two radii are equal


def _typewise_radii(elements: tuple[str, ...], outer: float, factor: float) -> np.ndarray:
    radii = TYPEWISE_RADII[[atomic_numbers[element] - 1 for element in elements]]
    return np.minimum(outer, factor * np.add.outer(radii, radii))


def old_typewise_zbl(elements: tuple[str, ...], outer: float, factor: float) -> Zbl:
    """Returns the typewise ZBL of GPUMD 3.9.5 to 4.6, whose inner radius is half of each pair's outer one, not 0.

    It becomes a flexible table, which means the same to every version.
    """
    radii = _typewise_radii(elements, outer, factor)[np.triu_indices(len(elements))].tolist()
    return Zbl(0, 0, table=tuple(value for radius in radii for value in (radius / 2, radius, *UNIVERSAL_SCREENING)))


@cache
def repulsion_table(architecture: Architecture) -> np.ndarray:
    """Returns the 11 numbers of ``Zbl`` in kernels/pair.h for each pair of types. The three forms differ in these.

    As in GPUMD, only pairs inside the angular cutoff count.
    """
    zbl = architecture.zbl
    assert zbl is not None
    charges = np.array([atomic_numbers[element] for element in architecture.elements])
    form = np.empty((len(charges), len(charges), 10))
    form[...] = (zbl.inner, zbl.outer, *UNIVERSAL_SCREENING)
    if zbl.table:
        first, second = np.triu_indices(len(charges))
        form[first, second] = form[second, first] = np.reshape(zbl.table, (-1, 10))
    elif zbl.typewise_factor is not None:
        form[..., 0] = 0
        form[..., 1] = _typewise_radii(architecture.elements, zbl.outer, zbl.typewise_factor)
    inner, outer = form[..., 0], form[..., 1]
    return np.dstack(
        [
            np.minimum(outer, architecture.pair_cutoffs[1]),
            outer,
            1 / np.maximum(outer - inner, NARROWEST_SWITCH),
            form[..., 2::2] * COULOMB * np.outer(charges, charges)[..., None],
            form[..., 3::2] * INVERSE_SCREENING_LENGTH * np.add.outer(charges**0.23, charges**0.23)[..., None],
        ]
    )
