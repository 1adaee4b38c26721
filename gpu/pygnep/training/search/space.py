"""These are the models that the search may try: its first guess, the changes to it, and their costs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pygnep.frames import Frame
from pygnep.inspection.geometry import pairs_within
from pygnep.model import MOST_FLEXIBLE_ZBL_ELEMENTS, Architecture
from pygnep.training.phonon_data import is_phonon_data, rms_force
from pygnep.training.splitting import even_sample

Keywords = Mapping[str, Any]

_SAMPLE_ATOMS = 3000
_LONGEST = 10.0
_SHORTEST_CUTOFFS, _LONGEST_START = (3.5, 3.0), (8.5, 7.0)
_NEIGHBOURS = (52, 30)
"""The first cutoffs reach the shells that hold so many neighbours."""
_BEYOND_THE_SHELL = 1.04
_FEW_ATOMS = 3000
_SIZES: tuple[Keywords, ...] = (
    {"n_max": [4, 4], "basis_size": [8, 8], "neuron": 30},
    {"n_max": [6, 6], "basis_size": [8, 8], "neuron": 70},
    {"n_max": [8, 8], "basis_size": [10, 10], "neuron": 60},
    {"n_max": [10, 10], "basis_size": [12, 12], "neuron": 80},
)
# Only terms that every supported version of GPUMD evaluates.
_FEWER_TERMS, _USUAL_TERMS, _MORE_TERMS = [4], [4, 2, 1], [6, 2, 1]
_PLAIN_ZBL = 2.0
_LOSS = {"lambda_e": 5.0, "lambda_v": 0.25}
DECAY: Keywords = {"weight_decay": 0.01}
"""Without it, a long fit grows steep features, and may be wildly wrong on a hot frame with a close pair."""
ELEMENT_DECAYS: Sequence[Keywords] = ({"element_decay": 0.7}, {"element_decay": 3.0})
"""These take up to a third off an alloy's force error, and add as much to that of a compound of unlike elements."""
_FINAL_LAMBDA_E = 100
PRECISE_LOSS: Keywords = {"weight_by_force": 1, "lambda_f": 6.0, "final_boost": [100, 60], "weight_decay": 0}
COLD_FORCE, _COLD_SHARE = 0.3, 0.1
"""A set has cold frames if this share of them has an RMS force below this many eV/angstrom."""
COOL_FORCE = 0.8
"""Most solids stay below this at room temperature. The energies of such frames are worth a boost."""
_CUTOFF_STEP = 1.15


class Shells:
    """Shells counts the neighbours of the data's atoms within each distance."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        rows = []
        for frame in even_sample(frames, _SAMPLE_ATOMS):
            first, second, vectors = pairs_within(frame, _LONGEST)
            bins = (np.linalg.norm(vectors, axis=1) * 10).astype(int)
            counts = np.zeros((len(frame), int(10 * _LONGEST) + 1), int)
            for atoms in (first, second):
                np.add.at(counts, (atoms, bins), 1)
            rows.append(counts.cumsum(axis=1))
        self._within = np.concatenate(rows)

    def count(self, cutoff: float) -> float:
        """Returns the mean number of neighbours within ``cutoff`` angstrom."""
        means = np.r_[0, self._within.mean(axis=0)]
        return float(np.interp(cutoff, np.arange(len(means)) / 10, means) * max(1, cutoff / _LONGEST) ** 3)

    def reach(self, neighbours: int) -> float:
        """Returns the median distance to the neighbour of that rank, or to the last one in a small molecule."""
        last = np.minimum(neighbours, self._within[:, -1:])
        return float(np.median((self._within >= last).argmax(axis=1) + 1) / 10)

    def cost(self, architecture: Architecture, pair_term: bool = False) -> float:
        """Estimates the operations for one atom's force. Only ratios of two costs have a meaning."""
        radial, angular = (self.count(float(cutoffs.mean())) for cutoffs in architecture.pair_cutoffs)
        (n_radial, n_angular), (k_radial, k_angular) = np.add([architecture.n_max, architecture.basis_size], 1)
        harmonics = architecture.l_max * (architecture.l_max + 2)
        return float(
            radial * (60 + n_radial * k_radial)
            + angular * (60 + n_angular * k_angular + (8 + 2 * n_angular) * harmonics + 100 * pair_term)
            + 2 * architecture.descriptor_size * architecture.neurons
        )


def first_cutoffs(shells: Shells) -> list[float]:
    return _cutoffs(*np.minimum([_BEYOND_THE_SHELL * shells.reach(count) for count in _NEIGHBOURS], _LONGEST_START))


def first_guess(shells: Shells, atoms: int, elements: int, is_aimed: bool) -> dict[str, Any]:
    """Aimed frames need a larger model and a longer reach than the score of a trial shows."""
    repulsion = {"zbl_fitted": 1} if elements <= MOST_FLEXIBLE_ZBL_ELEMENTS else {"zbl": _PLAIN_ZBL}
    few = atoms / elements < _FEW_ATOMS and atoms < 2 * _FEW_ATOMS and not is_aimed
    size = {**_SIZES[1 if few else 2], "l_max": _FEWER_TERMS if few else _USUAL_TERMS}
    radial, angular = first_cutoffs(shells)
    return {"cutoff": _cutoffs(radial * (_CUTOFF_STEP if is_aimed else 1), angular), **size, **repulsion, **_LOSS}


def has_cold_frames(frames: Sequence[Frame], force: float = COLD_FORCE) -> bool:
    """Says whether some frames are near a minimum. Phonon data is not meant, since its loss is scaled to suit it."""
    coldest = np.quantile([rms_force([frame]) for frame in frames], _COLD_SHARE)
    return bool(coldest < force) and not is_phonon_data(frames)


def energy_boost(keywords: Keywords) -> Keywords:
    """Returns the boost for a set with cool frames. It takes up to a third off the energy error, for 1 % in force."""
    return {"final_boost": [_FINAL_LAMBDA_E / keywords.get("lambda_e", _LOSS["lambda_e"]), 1]}


def precise_changes(keywords: Keywords) -> Iterator[Keywords]:
    """Yields the changes for a long fit that follows energies, stresses and small forces closely, the better first."""
    if keywords.get("l_max") == _FEWER_TERMS:
        yield {**PRECISE_LOSS, "l_max": _USUAL_TERMS}
    yield PRECISE_LOSS


def cheaper_guesses(guess: Keywords) -> Iterator[dict[str, Any]]:
    """Yields the guess, and then ever cheaper models."""
    guess = dict(guess)
    yield guess
    yield (guess := {**guess, **_SIZES[0]})
    yield (guess := guess | {"l_max": _FEWER_TERMS})
    while (shorter := _cutoffs(*(cutoff / _CUTOFF_STEP for cutoff in guess["cutoff"]))) != guess["cutoff"]:
        yield (guess := guess | {"cutoff": shorter})
    yield guess | {"n_max": [2, 2], "basis_size": [4, 4], "l_max": [2], "neuron": 10}


def other_cutoffs(keywords: Keywords, may_shrink: bool) -> list[Keywords]:
    radial, angular = keywords["cutoff"][:2]
    step = _CUTOFF_STEP
    shorter = [(radial / step, angular / step), (radial * step, angular / step)] if may_shrink else []
    # Ions feel each other from afar, which a single step hardly shows.
    pairs = [(radial * step, angular * step), *shorter, (radial * step**2, angular)]
    return [{"cutoff": _cutoffs(*pair)} for pair in pairs]


def further_cutoffs(before: Keywords, after: Keywords) -> list[Keywords]:
    """Returns the cutoffs that repeat the step from ``before`` to ``after``."""
    return [{"cutoff": _cutoffs(*np.square(after["cutoff"]) / before["cutoff"])}]


def other_parts(keywords: Keywords, may_shrink: bool) -> dict[str, list[Keywords]]:
    """Returns the changes other than cutoffs, by kind. The kinds hardly depend on each other."""
    size = min(range(len(_SIZES)), key=lambda index: abs(_SIZES[index]["n_max"][1] - keywords["n_max"][1]))
    sizes = (size - 1, size + 1) if may_shrink else (size + 1,)
    terms = [_USUAL_TERMS] if keywords.get("l_max") == _FEWER_TERMS else [_USUAL_TERMS, _MORE_TERMS]
    return {
        "sizes": [_SIZES[index] for index in sizes if 0 <= index < len(_SIZES)],
        "many-body terms": [{"l_max": each} for each in ([_FEWER_TERMS, *terms] if may_shrink else terms)],
        "repulsion": [{"zbl_fitted": 0, "zbl": _PLAIN_ZBL}] if keywords.get("zbl_fitted") else [],
        "loss": [{key: factor * weight for key, weight in _LOSS.items()} for factor in (0.2, 4)],
    }


def _cutoffs(radial: float, angular: float) -> list[float]:
    radial, angular = np.clip([radial, angular], _SHORTEST_CUTOFFS, _LONGEST).round(1).tolist()
    return [radial, min(radial, angular)]
