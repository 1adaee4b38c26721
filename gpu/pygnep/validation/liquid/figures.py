"""The curves of the potential and of the reference, the figures read from them, and their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from pygnep.frames import Frame
from pygnep.simulation import pair_distribution as rdf
from pygnep.structures.cells import thicknesses
from pygnep.validation.liquid.motion import Displacements, frame_interval, pieces_of, spacing
from pygnep.validation.liquid.result import Comparison, Measured, Pair, PairCurve, Sampling
from pygnep.validation.liquid.scatter import Piece, Scatter
from pygnep.validation.liquid.settings import RdfSettings

# Noise depends on atoms times frames, and so does the cost. This bounds the analysis at a few seconds.
ATOM_FRAMES = 250_000
PEAK_FIGURES = ("peak_position", "peak_height", "coordination")


@dataclass(frozen=True)
class _Curve:
    """The RDF of one pair in one trajectory."""

    blocks: np.ndarray
    """Each block is the mean of consecutive frames. The potential has one block."""
    noise: np.ndarray
    """These are errors that the mean might have, as (draw, bin)."""
    neighbor_density: float

    @property
    def mean(self) -> np.ndarray:
        return self.blocks.mean(axis=0)


def compare_trajectories(frames: Sequence[Frame], reference: Sequence[Frame], settings: RdfSettings) -> Comparison:
    """Returns the curves and figures for each pair. The potential's ``frames`` are one run, evenly spaced in time."""
    bins = min(round(settings.cutoff / settings.bin_width), _bins_within([frames], settings.bin_width))
    cutoff = bins * settings.bin_width
    radii = rdf.bin_centres(cutoff, bins)
    clock, rng = Displacements.of(frames), np.random.default_rng(settings.seed)
    scatter = Scatter(
        rdf.block_rdfs(frames, cutoff, bins, len(frames)), len(frames[0]), clock.frames_to(spacing(frames[0]))
    )
    run = Piece(len(frames), len(frames[0]))
    sides = {"model": (frames, scatter.curves.mean(axis=0, keepdims=True), scatter.draws([run], rng))}
    compared, sampling = bins, None
    if reference:
        parts = pieces_of(reference)
        # Beyond half its thickness, a small reference cell shows its own periodicity.
        compared = min(bins, _bins_within(parts, settings.bin_width))
        every = math.ceil(sum(map(len, reference)) / ATOM_FRAMES)
        pieces = [Piece(len(part[::every]), len(part[0]), every * frame_interval(part, clock)) for part in parts]
        reference = [frame for part in parts for frame in part[::every]]
        blocks = rdf.block_rdfs(reference, cutoff, bins, settings.blocks)
        sides["reference"] = reference, blocks, scatter.draws(pieces, rng)
        sampling = _sampling(frames, pieces)

    names = rdf.pair_names(frames[0].numbers)
    required, pairs = settings.required_curves(names), []
    # For one element the partial is the total.
    for row in range(len(names)) if len(names) > 2 else [1]:
        curves = {
            side: _Curve(blocks[:, row], noise[:, row], _neighbor_density(sample, names[row]))
            for side, (sample, blocks, noise) in sides.items()
        }
        shell = _shell(curves["model"], curves.get("reference"), radii[:compared])
        described = {side: _describe(curve, curves["model"].mean, radii, shell) for side, curve in curves.items()}
        pairs.append(
            Pair(
                name=names[row],
                required=names[row] in required,
                shell_radius=shell and shell * settings.bin_width,
                model=described["model"],
                reference=described.get("reference"),
                **_distance(curves["model"], curves.get("reference"), radii[:compared]),
            )
        )
    return Comparison(
        pairs=pairs,
        radii=radii.round(8).tolist(),
        compared_up_to=compared * settings.bin_width,
        frames=len(frames),
        reference_frames=len(reference),
        degrees_of_freedom=scatter.degrees_of_freedom,
        sampling=sampling,
    )


def _sampling(frames: Sequence[Frame], pieces: Sequence[Piece]) -> Sampling:
    times = [float(frame.info["time_fs"]) for frame in frames[:2] if "time_fs" in frame.info]
    interval = (times[1] - times[0]) / 1000 if len(times) == 2 else None
    lengths = np.array([piece.frames * piece.interval for piece in pieces])
    return Sampling(
        model_time=interval and interval * len(frames),
        reference_time=interval and interval * lengths.sum(),
        reference_pieces=len(pieces),
        reference_share=lengths @ [piece.atoms for piece in pieces] / (len(frames) * len(frames[0])),
    )


def _shell(model: _Curve, reference: _Curve | None, radii: np.ndarray) -> int | None:
    """Returns the first shell of the reference, or else of the potential, or None if only noise made a peak."""
    ours = model.mean[: len(radii)]
    shell = rdf.first_shell(ours, radii)
    if reference is None:
        return shell
    theirs = reference.mean[: len(radii)]
    by_chance = ours + (reference.noise + model.noise)[:, : len(radii)]
    if shell is None and rdf.prominence(theirs, radii) <= rdf.prominence(by_chance, radii).max():
        return None
    return rdf.first_shell(theirs, radii) or shell


def _describe(curve: _Curve, truth: np.ndarray, radii: np.ndarray, shell: int | None) -> PairCurve:
    """A figure's error is what the noise does to it on ``truth``, so it includes the bias of a noisy maximum."""
    described: dict[str, Any] = {"g": curve.mean.round(5).tolist(), "g_error": _rms(curve.noise).round(5).tolist()}
    if shell is None:
        return PairCurve(**described, peak_position=None, peak_height=None, coordination=None)

    def figures(curves: np.ndarray) -> np.ndarray:
        neighbors = rdf.coordination(curves, radii, shell, curve.neighbor_density)
        return np.stack([*rdf.first_peak(curves, radii, shell), neighbors], axis=-1)

    errors = _rms(figures(truth + curve.noise) - figures(truth))
    if (others := len(curve.blocks) - 1) > 0:
        # A reference that drifts scatters more than the potential foresees. This is a jackknife, as the maximum of one
        # noisy block says little about that of the mean.
        without_each = figures((curve.blocks.sum(axis=0) - curve.blocks) / others)
        errors = np.maximum(errors, without_each.std(axis=0) * np.sqrt(others))
    for name, value, error in zip(PEAK_FIGURES, figures(curve.mean).tolist(), errors.tolist(), strict=True):
        described[name] = Measured(value=value, error=error)
    return PairCurve(**described)


def _distance(model: _Curve, reference: _Curve | None, radii: np.ndarray) -> dict[str, Any]:
    described = dict.fromkeys(("distance", "distance_noise", "distance_spread", "distance_model_noise"))
    if reference is None:
        return described
    near = np.s_[..., : len(radii)]
    described["distance"], _ = rdf.curve_distance(model.blocks[near], reference.blocks[near], radii)
    if area := rdf.smooth((model.mean + reference.mean)[near], radii).sum() / 2:
        both, ours = (
            np.abs(rdf.smooth(noise[near], radii)).sum(axis=1) / area
            for noise in (model.noise - reference.noise, model.noise)
        )
        described["distance_noise"], described["distance_spread"] = float(both.mean()), float(both.std())
        described["distance_model_noise"] = float(ours.mean())
    return described


def _rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, axis=0))


def _bins_within(pieces: Sequence[Sequence[Frame]], bin_width: float) -> int:
    half = min(thicknesses(frame.cell).min() for piece in pieces for frame in (piece[0], piece[-1])) / 2
    return max(2, int(half / bin_width + 1e-6))


def _neighbor_density(frames: Sequence[Frame], pair: str) -> float:
    """Returns the density of the pair's second element, so that A-B counts the B around an A."""
    numbers = np.concatenate([frame.numbers for frame in frames])
    count = len(numbers) if pair == "total" else (numbers == atomic_numbers[pair.split("-")[1]]).sum()
    return float(count / np.abs(np.linalg.det([frame.cell for frame in frames])).sum())
