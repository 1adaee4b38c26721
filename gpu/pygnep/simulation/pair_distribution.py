"""Computes radial distribution functions for model and reference alike, and the figures read from a curve."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from vesin import NeighborList

from pygnep.frames import Frame

_SHELL_SMOOTHING = 0.1
_PEAK_SMOOTHING = 0.05
_PROMINENCE = 0.15
_SHELL_REACH = 1.4


def pair_names(numbers: np.ndarray) -> list[str]:
    """Returns the rows of ``frame_rdf``: the total, then each pair in order of atomic number."""
    symbols = [chemical_symbols[number] for number in np.unique(numbers)]
    return ["total", *(f"{first}-{second}" for first, second in combinations_with_replacement(symbols, 2))]


def bin_centres(cutoff: float, bins: int) -> np.ndarray:
    return (np.arange(bins) + 0.5) * cutoff / bins


def shell_volumes(cutoff: float, bins: int) -> np.ndarray:
    return 4 / 3 * np.pi * np.diff(np.linspace(0, cutoff, bins + 1) ** 3)


def frame_rdf(frame: Frame, cutoff: float, bins: int) -> np.ndarray:
    """Returns g(r) of one periodic frame, over all images, out to ``cutoff`` Å.

    Like pairs are divided by N squared, not N(N - 1), so that a supercell has the same curves as its cell.
    """
    _, types, counts = np.unique(frame.numbers, return_inverse=True, return_counts=True)
    kinds = len(counts)
    first, second, distances = NeighborList(cutoff=cutoff, full_list=False, n_threads=1).compute(
        frame.positions, frame.cell, True, quantities="ijd"
    )
    shells = np.minimum((distances * (bins / cutoff)).astype(int), bins - 1)
    slots = (types[first] * kinds + types[second]) * bins + shells
    pairs = np.bincount(slots, minlength=kinds * kinds * bins).reshape(kinds, kinds, bins)
    ordered = pairs + pairs.transpose(1, 0, 2)
    partials = (ordered / np.outer(counts, counts)[:, :, None])[np.triu_indices(kinds)]
    return (
        np.vstack([ordered.sum(axis=(0, 1)) / len(frame) ** 2, partials]) * frame.volume / shell_volumes(cutoff, bins)
    )


def block_rdfs(frames: Sequence[Frame], cutoff: float, bins: int, blocks: int) -> np.ndarray:
    """Returns the mean curves of consecutive blocks, as (block, pair, bin), without spare frames at the start."""
    blocks = min(blocks, len(frames))
    curves = np.array([frame_rdf(frame, cutoff, bins) for frame in frames[len(frames) % blocks :]])
    return curves.reshape(blocks, -1, *curves.shape[1:]).mean(axis=1)


def standard_error(blocks: np.ndarray) -> np.ndarray | None:
    return blocks.std(axis=0, ddof=1) / np.sqrt(len(blocks)) if len(blocks) > 1 else None


def smooth(
    curves: np.ndarray, radii: np.ndarray, width: float = _PEAK_SMOOTHING, at: np.ndarray | None = None
) -> np.ndarray:
    """Returns a Gaussian average around each of ``at``, or else around each bin."""
    offsets = radii[:, None] - (radii if at is None else at)
    weights = np.exp(-0.5 * (offsets / max(width, radii[1] - radii[0])) ** 2)
    return curves @ (weights / weights.sum(axis=0))


def prominence(curves: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Returns the deepest fall of each curve after a peak above 1, as a fraction of that peak."""
    return _falls(smooth(curves, radii, _SHELL_SMOOTHING)).max(axis=-1)


def _falls(curves: np.ndarray) -> np.ndarray:
    highest = np.maximum.accumulate(curves, axis=-1)
    return np.where(highest > 1, 1 - curves / np.maximum(highest, 1), 0)


def first_shell(curve: np.ndarray, radii: np.ndarray) -> int | None:
    """Returns how many bins lie inside the minimum after the first peak, or None if no peak is above 1."""
    curve = smooth(curve, radii, _SHELL_SMOOTHING)
    # A dip counts only when it is deep enough not to be noise, and likewise the rise after it.
    fallen = np.flatnonzero(_falls(curve) > _PROMINENCE)
    if not len(fallen):
        return None
    start = fallen[0]
    # Liquids such as Sb-Te have a shoulder where others have a minimum, so the search stops short of second neighbours.
    end = np.searchsorted(radii, _SHELL_REACH * radii[curve[:start].argmax()])
    tail = curve[start : max(end, start + 1)]
    risen = np.flatnonzero(tail > np.minimum.accumulate(tail) + _PROMINENCE)
    return int(start + tail[: risen[0] if len(risen) else None].argmin()) + 1


def first_peak(curve: np.ndarray, radii: np.ndarray, shell: int) -> tuple[Any, Any]:
    """Returns the position and height of the highest peak in the first ``shell`` bins, of a curve or each row.

    The position is the centroid of the peak's top tenth, which noise moves far less than the maximum of a broad peak.
    """
    fine = np.arange(radii[0], radii[shell - 1] + 1e-9, 0.005)
    curve = smooth(curve, radii, at=fine)
    cap = np.maximum(curve - 0.9 * curve.max(axis=-1, keepdims=True), 0)
    cap[..., -1] += ~cap.any(axis=-1)  # An empty shell has its peak at the end.
    return cap @ fine / cap.sum(axis=-1), curve.max(axis=-1)


def coordination(curve: np.ndarray, radii: np.ndarray, shell: int, neighbor_density: float) -> Any:
    volumes = shell_volumes(2 * radii[0] * len(radii), len(radii))
    return neighbor_density * (curve * volumes)[..., :shell].sum(axis=-1)


def curve_distance(model: np.ndarray, reference: np.ndarray, radii: np.ndarray) -> tuple[float, float | None]:
    """Returns the area between two curves over the mean area under them, and what noise alone would give.

    Both are given as blocks.
    """
    model, reference = smooth(model, radii), smooth(reference, radii)
    area = (model.mean(axis=0) + reference.mean(axis=0)).sum() / 2
    if area == 0:
        return 0.0, None
    distance = float(np.abs(model.mean(axis=0) - reference.mean(axis=0)).sum() / area)
    errors = [error for error in (standard_error(model), standard_error(reference)) if error is not None]
    if len(errors) < 2:
        return distance, None
    return distance, float(np.sqrt(2 / np.pi) * np.hypot(*errors).sum() / area)
