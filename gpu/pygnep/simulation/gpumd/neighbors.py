"""GPUMD sizes its neighbour lists from two numbers in nep.txt, and overruns them without a word."""

import math
from dataclasses import replace
from typing import NamedTuple

from pygnep.backends.neighbors import NeighborList
from pygnep.formats.nep_txt import most_gpumd_neighbors
from pygnep.frames import Frame
from pygnep.model import Architecture
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.parts import parts_of
from pygnep.structures.cells import thicknesses

_SLOTS_PER_COUNT = 1.25
_SKIN = 1.0  # angstrom
_MOST_OLD_NEIGHBORS = 819
_HEADROOM, _SPARE = 1.6, 16
"""With GPUMD's own quarter, there is room for twice the density at the start."""


class Counts(NamedTuple):
    """The counts are the most neighbours that an atom has, or that there is room for."""

    radial: int
    angular: int
    skin: int
    """Within the radial cutoff plus the skin. From 4.9 on, GPUMD has a list of these too."""


def is_small_box(frame: Frame, cutoff: float, version: Version) -> bool:
    """Returns whether GPUMD searches the box image by image, with neighbour lists of a fixed and ample size."""
    skin = _SKIN if version.at_least(4, 9, 1) else 0
    return bool((thicknesses(frame.cell)[frame.pbc] <= 2.5 * (cutoff + skin)).any())


def count_neighbors(architecture: Architecture, frame: Frame) -> Counts:
    cutoff = max(architecture.cutoff_radial)
    wider = replace(architecture, cutoff_radial=(cutoff + _SKIN,) * len(architecture.elements))
    found = []
    for part in parts_of(frame, cutoff):
        plain, skinned = (
            NeighborList(each, part.frame).pairs(part.frame.positions, "float32").most_neighbors
            for each in (architecture, wider)
        )
        found.append((*plain, skinned[0]))
    return Counts(*map(max, zip(*found, strict=True)))


def overflow(architecture: Architecture, counts: Counts, stated: tuple[int, int], version: Version) -> str | None:
    """Says which neighbour list is too short for these counts, if nep.txt has the ``stated`` numbers."""
    radial, angular = (math.ceil(_SLOTS_PER_COUNT * number) for number in stated)
    skin = int(radial * _skin_ratio(architecture)) if version.at_least(4, 9) else counts.skin
    kinds = "radial neighbours", "angular neighbours", f"neighbours within {_SKIN:g} Å more than the radial cutoff"
    for kind, count, room in zip(kinds, counts, (radial, angular, skin), strict=True):
        if count > room:
            return f"an atom had {count} {kind} where GPUMD has room for {room}"
    return None


def most_stated(architecture: Architecture, version: Version) -> int:
    return most_gpumd_neighbors(architecture) if version.at_least(4, 9) else _MOST_OLD_NEIGHBORS


def with_room_for(
    architecture: Architecture, counts: Counts, stated: tuple[int, int], version: Version
) -> tuple[int, int]:
    """Returns the numbers for nep.txt: never lower than those ``stated``, unless GPUMD cannot hold them."""
    needed = max(counts.radial, counts.skin / _skin_ratio(architecture)), counts.angular
    radial, angular = (
        min(max(math.ceil(_HEADROOM * count) + _SPARE, old), most_stated(architecture, version))
        for count, old in zip(needed, stated, strict=True)
    )
    return radial, min(angular, radial)


def _skin_ratio(architecture: Architecture) -> float:
    return (1 + _SKIN / max(architecture.cutoff_radial)) ** 3
