"""Measures how closely the virials follow those of a pair potential that is fitted to the forces alone."""

from collections.abc import Sequence

import numpy as np

from pygnep.frames import Frame
from pygnep.inspection.linear_model import COLUMNS, ROWS, ForceFit, spread_sample

_FEWEST_FRAMES = 4
_SAMPLE_ATOMS = 6000
_TRUST = 30


def virial_correlation(frames: Sequence[Frame]) -> float | None:
    """Returns the correlation coefficient, or None where there is too little to go by."""
    frames = [f for f in frames if f.forces is not None and f.virial is not None and np.abs(f.forces).max() > 0.01]
    sample = [frames[index] for index in spread_sample(frames, _SAMPLE_ATOMS)]
    if len(sample) < _FEWEST_FRAMES:
        return None
    fit = ForceFit(sample, many_body=False)
    predicted = fit.predict(np.concatenate(fit.virial_terms), _TRUST)[0].reshape(len(sample), -1)
    labels = np.array([np.asarray(frame.virial)[ROWS, COLUMNS] / len(frame) for frame in sample])
    # Forces say nothing of a constant pressure, so only the variation counts; extremes are clipped.
    predicted, labels = (values - np.median(values, axis=0) for values in (predicted, labels))
    limits = [np.quantile(np.abs(values), 0.9) for values in (predicted, labels)]
    if min(limits) < 1e-9:
        return None
    x, y = (np.clip(values.ravel() / limit, -1, 1) for values, limit in zip((predicted, labels), limits, strict=True))
    return float(x @ y / np.sqrt((x @ x) * (y @ y)))
