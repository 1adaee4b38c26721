"""Breaks a potential's errors down by element, by kind of structure and by frame."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from pygnep.frames import Frame, composition_of, formula_of
from pygnep.inspection.geometry import is_condensed
from pygnep.inspection.names import kind_of, name_of
from pygnep.validation.accuracy import PredictedSet

_WORST_BY_FORCE, _WORST_BY_ENERGY = 5, 3


def describe_errors(sets: Sequence[PredictedSet], calculations: Collection[str] = ()) -> dict[str, Any]:
    """Returns JSON data in eV and angstrom. A frame's calculation is given only if it is among ``calculations``."""
    return {
        "element_energies": element_energies([frame for each in sets for frame in each.frames]),
        "by_element": {each.name: _by_element(each) for each in sets},
        "by_config_type": {each.name: _by_kind(each) for each in sets},
        "worst_frames": _worst_frames(sets, calculations),
    }


def element_energies(frames: Sequence[Frame]) -> dict[str, float]:
    """Fits the energies by composition alone, in eV/atom. Data of one composition fixes only their mean."""
    present, shares = composition_of(frames)
    energies = np.array([(frame.energy or 0.0) / len(frame) for frame in frames])
    # Dimers settle only what the rest leaves open.
    weights = np.where(is_condensed(frames), 1, 1e-4)
    fitted = np.linalg.lstsq(shares * weights[:, None], energies * weights)[0]
    return {chemical_symbols[number]: energy for number, energy in zip(present, fitted.tolist(), strict=True)}


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _by_element(each: PredictedSet) -> dict[str, Any]:
    numbers, errors = np.concatenate([frame.numbers for frame in each.frames]), each.errors("force")
    return {
        chemical_symbols[number]: {
            "atoms": int((numbers == number).sum()),
            "force_rmse": _rms(errors[numbers == number]),
            "force_rms": _rms(each.predictions["force"][numbers == number, 3:].astype(float)),
        }
        for number in np.unique(numbers)
    }


def _force_squares(each: PredictedSet) -> np.ndarray:
    """Returns, for each frame, the sum over its atoms of the mean square error of a component."""
    return np.add.reduceat(np.square(each.errors("force")).mean(axis=1), np.cumsum(each.sizes) - each.sizes)


def _by_kind(each: PredictedSet) -> dict[str, Any]:
    """Returns the errors of each kind of frame. Frames without a kind are under the empty name."""
    groups = defaultdict(list)
    for index, frame in enumerate(each.frames):
        groups[kind_of(frame) or ""].append(index)
    energies, squares, sizes = each.errors("energy"), _force_squares(each), each.sizes
    return {
        kind: {
            "frames": len(indices),
            "energy_rmse": _rms(energies[indices]),
            "force_rmse": float(np.sqrt(squares[indices].sum() / sizes[indices].sum())),
        }
        for kind, indices in groups.items()
    }


def _worst_frames(sets: Sequence[PredictedSet], calculations: Collection[str]) -> list[dict[str, Any]]:
    """Lists the frames with the largest force errors, and then those with the largest energy errors."""
    places = [(each, index) for each in sets for index in range(len(each.frames))]
    forces = np.concatenate([np.sqrt(_force_squares(each) / each.sizes) for each in sets])
    energies = np.concatenate([each.errors("energy").ravel() for each in sets])
    chosen = [
        *np.argsort(-forces, kind="stable")[:_WORST_BY_FORCE],
        *np.argsort(-np.abs(energies), kind="stable")[:_WORST_BY_ENERGY],
    ]
    worst = []
    for place in dict.fromkeys(chosen):
        each, index = places[place]
        frame, start = each.frames[index], each.sizes[:index].sum()
        atoms = np.linalg.norm(each.errors("force")[start : start + len(frame)], axis=1)
        calculation = frame.info.get("calculation")
        worst.append(
            {
                "name": name_of(frame),
                "set": each.name,
                "formula": formula_of(frame.symbols),
                "energy_error": float(energies[place]),
                "force_rmse": float(forces[place]),
                "worst_atom": {
                    "index": int(atoms.argmax()),
                    "element": frame.symbols[atoms.argmax()],
                    "force_error": float(atoms.max()),
                },
                "calculation": calculation if calculation in calculations else None,
            }
        )
    return worst
