"""Tests the stress of a crystal at several volumes against its energies. Its forces are too small to tell."""

from collections.abc import Sequence

import numpy as np

from pygnep.frames import Frame

_AT_REST = 0.05
"""A frame counts as a crystal at rest up to this RMS force, in eV/A."""
_FEWEST_VOLUMES = 5
_LEAST_CORRELATION = 0.995


def pressure_ratio(frames: Sequence[Frame]) -> tuple[float, list[Frame]] | None:
    """Returns the stated pressure over -dE/dV, and the frames that show it, if one follows the other closely."""
    scans: dict[bytes, dict[int, Frame]] = {}
    for frame in frames:
        if frame.virial is None or frame.energy is None or frame.forces is None or not frame.volume:
            continue
        if np.mean(frame.forces**2) < _AT_REST**2:
            # Volumes less than half a per cent apart would give noisy slopes.
            scans.setdefault(frame.numbers.tobytes(), {}).setdefault(round(200 * np.log(frame.volume)), frame)
    for by_volume in scans.values():
        scan = [by_volume[key] for key in sorted(by_volume)]
        middle = _shape(scan[len(scan) // 2])
        scan = [frame for frame in scan if np.allclose(_shape(frame), middle, rtol=0, atol=0.05)]
        if len(scan) < _FEWEST_VOLUMES:
            continue
        volumes, energies, traces = np.array([(f.volume, f.energy, np.trace(np.asarray(f.virial))) for f in scan]).T
        pressures = traces / 3 / volumes
        slopes, stated = -np.diff(energies) / np.diff(volumes), (pressures[1:] + pressures[:-1]) / 2
        (variance, covariance), (_, other) = np.cov(slopes, stated)
        # The energy of one phase is convex.
        if (np.diff(slopes) < 0).all() and covariance**2 > _LEAST_CORRELATION**2 * variance * other > 0:
            return float(covariance / variance), scan
    return None


def _shape(frame: Frame) -> np.ndarray:
    return frame.cell / np.cbrt(frame.volume)
