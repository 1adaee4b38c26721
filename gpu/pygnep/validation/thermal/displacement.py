"""The mean square displacement of each element, and the diffusion coefficient that its slope gives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.validation.check import Figures
from pygnep.validation.liquid.motion import pieces_of

FEWEST_HOPS = 10
_HOP = 0.7
"""An atom has hopped once it is this share of the spacing between atoms from where it was."""
_CM2_PER_S = 1e-4
_LAGS, _BLOCKS, _FEWEST_FRAMES = 24, 4, 12
_SIGNIFICANT = 2
_AMBIGUOUS = 0.4
"""An atom that crosses this share of the cell between two frames may have gone either way round."""


class Paths(NamedTuple):
    """One stretch of MD: unwrapped positions as (frame, atom, 3), the time between frames in ps, and its cell."""

    numbers: np.ndarray
    positions: np.ndarray
    interval: float
    cell: np.ndarray

    @property
    def duration(self) -> float:
        return self.interval * (len(self.positions) - 1)


class Spreading(Figures):
    """How one element spreads: its mean square displacement (Å²) against time (ps), and its coefficient (cm²/s)."""

    coefficient: float | None
    error: float | None = None
    hops: int = 0
    times: list[float] = []
    squares: list[float] = []


def paths_in(trajectory: Sequence[Frame], interval: float | None) -> list[Paths]:
    """Returns the continuous pieces of a trajectory, whose frames are ``interval`` fs apart. Raises InputError."""
    found, where = [], trajectory[0].origin or "The reference"
    for piece in pieces_of(trajectory):
        if len(piece) < _FEWEST_FRAMES:
            continue
        cells = np.array([frame.cell for frame in piece])
        steps = np.diff(np.array([frame.positions for frame in piece]) @ np.linalg.inv(cells), axis=0)
        steps -= np.rint(steps)
        if np.mean(np.abs(steps) > _AMBIGUOUS) > 1e-3:
            raise InputError(f"{where}: the frames are too far apart to follow the atoms. Give closer ones.")
        positions = np.concatenate([np.zeros_like(steps[:1]), (steps @ cells[1:]).cumsum(axis=0)])
        found.append(Paths(piece[0].numbers, positions, (interval or _interval_of(piece)) / 1000, cells[0]))
    if not found:
        raise InputError(f"{where}: diffusion needs MD with at least {_FEWEST_FRAMES} frames in a row.")
    return found


def require_lags(pieces: Sequence[Paths], longest_lag: float) -> None:
    if not pieces or longest_lag < 3 * max(piece.interval for piece in pieces):
        raise InputError("The frames are too few to fit a mean square displacement. Raise `time`.")


def spreading(pieces: Sequence[Paths], longest_lag: float) -> dict[str, Spreading]:
    """Returns each element's figures, from a line through the lags from a third of ``longest_lag`` (ps) up to it."""
    pieces = [_about_centre(piece) for piece in pieces if piece.duration > longest_lag]
    require_lags(pieces, longest_lag)
    return {
        chemical_symbols[number]: _of_element(pieces, number, longest_lag) for number in np.unique(pieces[0].numbers)
    }


def _of_element(pieces: Sequence[Paths], number: int, longest_lag: float) -> Spreading:
    times = np.linspace(0, longest_lag, _LAGS + 1)
    by_atom, by_block, curves, weights, hops = [], [], [], [], 0.0
    for piece in pieces:
        path = piece.positions[:, piece.numbers == number]
        lags = np.unique(np.rint(times / piece.interval).astype(int))
        squares = [((path[lag:] - path[: len(path) - lag]) ** 2).sum(axis=2) for lag in lags]
        is_fitted = lags * piece.interval >= longest_lag / 3 * (1 - 1e-9)

        def slopes(
            values: np.ndarray, at: np.ndarray = lags[is_fitted] * piece.interval, rows: np.ndarray = is_fitted
        ) -> np.ndarray:
            return np.polyfit(at, values[rows], 1)[0] / 6

        means = np.array([each.mean(axis=0) for each in squares])
        by_atom.append(slopes(means))
        # Neighbours move together, which the scatter among atoms misses and that among stretches of time does not.
        blocks = max(1, min(_BLOCKS, round(piece.duration / longest_lag) - 1))
        by_block += list(slopes(np.array([[part.mean() for part in np.array_split(each, blocks)] for each in squares])))
        curves.append(np.interp(times, lags * piece.interval, means.mean(axis=1)))
        weights.append(path.shape[1] * (piece.duration - longest_lag / 2))
        hops += _hops(path, _HOP * (abs(np.linalg.det(piece.cell)) / len(piece.numbers)) ** (1 / 3))
    value = float(np.average([each.mean() for each in by_atom], weights=weights))
    samples = (np.concatenate(by_atom), np.array(by_block))
    error = max((float(each.std(ddof=1) / np.sqrt(len(each))) for each in samples if len(each) > 1), default=np.inf)
    is_known = hops >= FEWEST_HOPS and value > _SIGNIFICANT * error
    return Spreading(
        coefficient=_CM2_PER_S * value if is_known else None,
        error=_CM2_PER_S * error if is_known else None,
        hops=int(hops),
        times=times.round(6).tolist(),
        squares=np.average(curves, axis=0, weights=weights).round(5).tolist(),
    )


def _hops(path: np.ndarray, length: float) -> float:
    """Returns how many random hops of this length would take the atoms as far as they went, vibration aside."""
    ends = max(1, len(path) // 20)
    squares = ((path[-ends:].mean(axis=0) - path[:ends].mean(axis=0)) ** 2).sum(axis=1) / length**2
    return float(squares[squares > 1].sum())


def _about_centre(piece: Paths) -> Paths:
    centres = np.average(piece.positions, axis=1, weights=atomic_masses[piece.numbers])
    return piece._replace(positions=piece.positions - centres[:, None])


def _interval_of(piece: Sequence[Frame]) -> float:
    where = piece[0].origin or "The reference"
    try:
        intervals = np.diff([float(frame.info["time_fs"]) for frame in piece])
    except (KeyError, ValueError):
        raise InputError(f"{where} has no time_fs. Set `reference_interval` to the fs between frames.") from None
    # Two runs that were not told apart have one odd interval between them.
    interval = float(np.median(intervals))
    if not interval > 0 or np.mean(np.abs(intervals - interval) > 1e-3 * interval) > 0.05:
        raise InputError(f"{where}: the frames are not evenly spaced in time. Give every frame of a stretch, in order.")
    return interval
