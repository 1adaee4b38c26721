"""The report behind ``pygnep inspect``. Its keys are a stored format: add to them, never change them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from pygnep.formats.checks import has_zeroed_forces
from pygnep.formats.reading import GPA
from pygnep.frames import Frame, composition_of
from pygnep.inspection.conventions import Anomaly, as_warning, doubts
from pygnep.inspection.geometry import first_occurrences, pairs_within
from pygnep.inspection.names import is_extreme_on_purpose
from pygnep.inspection.soundness import Fault, Source, faults_in
from pygnep.inspection.virials import virial_correlation

FORMAT_VERSION = 1

_PAIR_CUTOFF = 3.5
_CLOSE_SHARE_OF_RADII = 0.6
_OUTLIER_FACTOR = 10
_LEEWAY_ON_PURPOSE = 10
"""A frame that was made to be extreme may lie this many times further out."""
_LEAST_ENERGY_OUTLIER = 0.5
_LEAST_FORCE_OUTLIER = 20.0
_LEAST_STRESS_OUTLIER = 100 * GPA


def inspect_frames(
    frames: Sequence[Frame],
    test: Sequence[Frame] | None = None,
    *,
    by_name: bool = False,
    sources: Sequence[Source] | None = None,
) -> dict[str, Any]:
    """Returns the report as JSON data. A warning has a ``kind``, ``count``, ``frames`` (from 1) and ``message``.

    With ``by_name``, messages say where each frame came from, which suits frames that are not those of one file.
    ``sources`` are searched for the faults that training refuses. By default they are the frames and the test set.
    """
    if sources is None:
        sources = [Source("the data", frames), Source("the test set", test or [])]
    refusals = [warning for fault in faults_in(sources) for warning in _as_warnings(fault, frames)]
    proven = {warning["kind"] for warning in refusals}
    leeway = np.where([is_extreme_on_purpose(frame) for frame in frames], _LEEWAY_ON_PURPOSE, 1)
    counts = Counter(np.concatenate([frame.numbers for frame in frames]).tolist())
    firsts = first_occurrences([*frames, *(test or [])])
    shortest, close = _shortest_distances(frames)
    correlation = virial_correlation(frames)
    energies = {i: frame.energy / len(frame) for i, frame in enumerate(frames) if frame.energy is not None}
    forces = {i: np.linalg.norm(f.forces, axis=1).max() for i, f in enumerate(frames) if f.forces is not None}
    pressures = {i: f.virial / f.volume for i, f in enumerate(frames) if f.virial is not None and f.volume}
    stresses = {index: np.abs(tensor).max() for index, tensor in pressures.items()}
    anomalies = [
        *_missing_labels(frames),
        *_repeats(frames, firsts),
        ("close_pairs", close, f"atoms are closer than {_CLOSE_SHARE_OF_RADII} of the sum of their covalent radii."),
        *_energy_outliers(frames, leeway),
        (
            "force_outliers",
            _far_above(forces, _LEAST_FORCE_OUTLIER, leeway),
            "the largest force is far above the usual.",
        ),
        ("stress_outliers", _far_above(stresses, _LEAST_STRESS_OUTLIER, leeway), "the stress is far above the usual."),
        *_unphysical_labels(frames),
        *doubts(frames),
    ]
    warnings = [as_warning(frames, *each, by_name) for each in anomalies if len(each[1]) and each[0] not in proven]
    return {
        "format_version": FORMAT_VERSION,
        "frames": len(frames),
        "atoms": counts.total(),
        "elements": [chemical_symbols[number] for number in sorted(counts)],
        "element_counts": {chemical_symbols[number]: counts[number] for number in sorted(counts)},
        "energies": len(energies),
        "forces": len(forces),
        "virials": sum(frame.virial is not None for frame in frames),
        "periodic": sum(bool(frame.pbc.all()) for frame in frames),
        "atoms_per_frame": [min(map(len, frames)), max(map(len, frames))],
        "energy_per_atom": _span(list(energies.values())),
        "largest_force": float(max(forces.values())) if forces else None,
        "pressure_gpa": _span([np.trace(tensor) / 3 / GPA for tensor in pressures.values()]),
        "shortest_distances": shortest,
        "duplicates": int((firsts[: len(frames)] != np.arange(len(frames))).sum()),
        "shared_with_test": None if test is None else int((firsts[len(frames) :] < len(frames)).sum()),
        "virial_correlation": correlation and round(correlation, 3),
        "warnings": [*warnings, *refusals],
    }


def _as_warnings(fault: Fault, frames: Sequence[Frame]) -> list[dict[str, Any]]:
    """Returns a warning for each kind of problem. The frames of a test set have no numbers among ``frames``."""
    concerned = set(fault.frames)
    numbers = [number for number, frame in enumerate(frames, 1) if frame in concerned]
    shared = {"count": len(fault.frames), "frames": numbers, "message": str(fault), "refused": True}
    return [{"kind": kind, **shared} for kind in fault.problems]


def _span(values: list[float]) -> list[float] | None:
    return [float(min(values)), float(max(values))] if values else None


def _missing_labels(frames: Sequence[Frame]) -> Iterator[Anomaly]:
    for label, problem in (("energy", "the energy is"), ("forces", "the forces are")):
        missing = [index for index, frame in enumerate(frames) if getattr(frame, label) is None]
        yield f"missing_{label}", missing, f"{problem} missing, which training needs."


def _repeats(frames: Sequence[Frame], firsts: np.ndarray) -> Iterator[Anomaly]:
    repeats = [index for index in range(len(frames)) if firsts[index] != index]
    yield "duplicates", repeats, "the structure repeats an earlier one, and so counts twice."
    energies = np.array([np.nan if frame.energy is None else frame.energy / len(frame) for frame in frames])
    yield (
        "conflicting_duplicates",
        [index for index in repeats if abs(energies[index] - energies[firsts[index]]) > 5e-3],
        "the energy is over 5 meV/atom from that of the same structure earlier. Were the DFT settings the same?",
    )
    shared = sorted({int(first) for first in firsts[len(frames) :] if first < len(frames)})
    yield "shared_with_test", shared, "the structure is in the test set too, so training leaves it out."


def _shortest_distances(frames: Sequence[Frame]) -> tuple[dict[str, float], list[int]]:
    table = np.full((len(chemical_symbols),) * 2, np.inf)
    close = []
    for index, frame in enumerate(frames):
        first, second, vectors = pairs_within(frame, _PAIR_CUTOFF)
        kinds = frame.numbers[first], frame.numbers[second]
        distances = np.linalg.norm(vectors, axis=1)
        np.minimum.at(table, (np.minimum(*kinds), np.maximum(*kinds)), distances)
        if (distances < _CLOSE_SHARE_OF_RADII * (covalent_radii[kinds[0]] + covalent_radii[kinds[1]])).any():
            close.append(index)
    pairs = np.argwhere(np.isfinite(table))
    return {f"{chemical_symbols[a]}-{chemical_symbols[b]}": round(float(table[a, b]), 4) for a, b in pairs}, close


def _energy_outliers(frames: Sequence[Frame], leeway: np.ndarray) -> Iterator[Anomaly]:
    # Lone atoms and dimers are far from everything else on purpose.
    chosen = [index for index, frame in enumerate(frames) if frame.energy is not None and len(frame) > 2]
    if len(chosen) < 5:
        return
    shares = composition_of(frames[index] for index in chosen)[1]
    energies = np.array([(frames[index].energy or 0.0) / len(frames[index]) for index in chosen])
    # Reweighting turns least squares into least deviations, which the outliers cannot drag along.
    weights = np.ones(len(chosen))
    for _ in range(20):
        fit = np.linalg.lstsq(shares * weights[:, None], energies * weights)[0]
        deviations = np.abs(energies - shares @ fit)
        weights = 1 / np.sqrt(deviations + 1e-3)
    limit = max(_LEAST_ENERGY_OUTLIER, _OUTLIER_FACTOR * float(np.quantile(deviations, 0.75)))
    # No structure is made to have an unusually low energy.
    outliers = deviations > limit * np.where(energies > shares @ fit, leeway[chosen], 1)
    yield (
        "energy_outliers",
        np.array(chosen)[outliers].tolist(),
        f"the energy is up to {deviations[outliers].max(initial=0):.3g} eV/atom from the usual for its composition.",
    )


def _far_above(values: dict[int, Any], least: float, leeway: np.ndarray) -> list[int]:
    limit = max(least, _OUTLIER_FACTOR * np.quantile(list(values.values()), 0.75, method="lower")) if values else 0
    return [index for index, value in values.items() if value > limit * leeway[index]]


def _unphysical_labels(frames: Sequence[Frame]) -> Iterator[Anomaly]:
    zeroed, drifting, skewed = [], [], []
    for index, frame in enumerate(frames):
        if frame.forces is not None and has_zeroed_forces(frame.forces):
            zeroed.append(index)
        elif frame.forces is not None and np.abs(frame.forces.mean(axis=0)).max() > 0.02:
            drifting.append(index)
        if frame.virial is not None:
            allowed = 0.01 * len(frame) + 0.05 * np.abs(frame.virial).max()
            if np.abs(frame.virial - frame.virial.T).max() > allowed:
                skewed.append(index)
    yield "zeroed_forces", zeroed, "some forces are exactly zero and the rest do not cancel. Were atoms fixed?"
    yield "net_force", drifting, "the forces do not cancel, by over 0.02 eV/A an atom. Was the DFT converged?"
    yield "asymmetric_virial", skewed, "the virial is not symmetric. Are its nine components in the right order?"
