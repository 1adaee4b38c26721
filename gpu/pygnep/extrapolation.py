"""Tells where a structure lies outside a potential's training data, by how far its committee disagrees there."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from pygnep.backends.choice import create_engine
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.predict import Evaluator
from pygnep.errors import InputError
from pygnep.formats.nep_txt import parse_nep
from pygnep.formats.settings import Settings
from pygnep.formats.text import read_json
from pygnep.frames import Frame
from pygnep.model import Model

RANGE_FILE = "nep.range.json"

_FRAME_LIMITS = (2.0, 3.0)
"""The limit on a frame lies between these multiples of the typical deviation on the labelled frames."""
_LEAST_FRAME_LIMIT = 1.35
"""However much the members' own noise lowers it, the limit is this multiple."""
_QUANTILE, _HEADROOM = 0.95, 1.25
_ATOM_OVER_FRAME = 5
_ENERGY_HEADROOM = 2
_LEAST_FORCE, _LEAST_ENERGY = 1e-3, 5e-3
_MOST_CALIBRATION_ATOMS = 50_000

_Positive = Annotated[float, Field(gt=0)]


class Limits(Settings):
    """A structure is doubtful if the committee's deviation exceeds any of these."""

    frame: _Positive
    """The limit on the RMS of the atoms' force deviations, in eV/Å."""
    atom: _Positive
    """The limit on the force deviation of one atom, in eV/Å."""
    energy: _Positive
    """The limit on the standard deviation of the energy, in eV/atom. It counts where symmetry cancels the forces."""


class _Stored(Settings):
    format_version: Literal[1] = 1
    limits: Limits
    potential: str
    members: tuple[str, ...] = Field(min_length=2)


@dataclass(frozen=True)
class Assessment:
    """This says which atoms of a structure the potential cannot be trusted for."""

    deviation: np.ndarray
    """Each atom has the committee's force deviation, in eV/Å."""
    doubtful: np.ndarray
    """This has the indices of the doubtful atoms, from the largest deviation down. It is empty if all is well."""


def force_deviation(forces: np.ndarray) -> np.ndarray:
    """Returns, for each atom, the RMS distance (eV/Å) of the members' forces from their mean, as in GPUMD."""
    return np.sqrt(np.var(forces, axis=0).sum(axis=-1))


class _Committee:
    def __init__(self, models: Sequence[Model], threads: int | None) -> None:
        self._members = [Evaluator(model, create_engine(model.architecture, "cpu", threads)) for model in models]

    def deviations(self, frame: Frame) -> tuple[np.ndarray, float]:
        """Returns each atom's force deviation in eV/Å, and the energy's standard deviation in eV/atom."""
        architectures = {member.model.architecture for member in self._members}
        pairs = {architecture: build_pairs(architecture, [frame], "float32") for architecture in architectures}
        predictions = [member.evaluate(pairs[member.model.architecture]) for member in self._members]
        energy = np.std([prediction.energies.mean() for prediction in predictions])
        return force_deviation(np.array([prediction.forces for prediction in predictions])), float(energy)

    def own_noise(self, frames: Sequence[Frame]) -> float:
        """Returns by how much the mean square of the deviation exceeds that of the first member's true force error."""
        first, excess = self._members[0], []
        for frame in frames:
            if frame.forces is not None:
                found = first.evaluate(build_pairs(first.model.architecture, [frame], "float32"))
                excess += list(self.deviations(frame)[0] ** 2 - np.mean((found.forces - frame.forces) ** 2))
        return max(float(np.mean(excess)), 0) if excess else 0.0


class TrainingRange:
    """A potential's range is its committee, with limits on their disagreement. ``models`` begin with the potential."""

    def __init__(self, models: Sequence[Model], limits: Limits, threads: int | None = None) -> None:
        self.limits, self._committee = limits, _Committee(models, threads)

    def assess(self, frame: Frame) -> Assessment:
        deviation, energy = self._committee.deviations(frame)
        deviation, limits = np.nan_to_num(deviation, nan=np.inf), self.limits
        if _rms(deviation) > limits.frame:
            doubtful = deviation > limits.frame
        elif not energy <= limits.energy:
            doubtful = np.ones(len(frame), bool)
        else:
            doubtful = deviation > limits.atom
        order = np.argsort(-deviation, kind="stable")
        return Assessment(deviation, order[doubtful[order]])


class NoRangeError(InputError):
    """No range of this potential lies beside it. The message says that nothing was checked, and why."""


def format_range(potential: str, members: Sequence[str], train: Sequence[Frame], held_out: Sequence[Frame]) -> str:
    """Returns the text of a range file. The potentials are texts of nep.txt, and no member has seen ``held_out``."""
    committee = _Committee([parse_nep(text, "a potential") for text in (potential, *members)], threads=1)
    held_out, train = _thinned(held_out), _thinned(train)
    limits = _limits(committee, [*held_out, *train], len(held_out))
    stored = _Stored(limits=limits, potential=potential, members=tuple(members))
    return json.dumps(stored.model_dump(), indent=1) + "\n"


def _limits(committee: _Committee, frames: Sequence[Frame], held_out: int) -> Limits:
    """Sets the limits by the labelled frames that stand for the potential's use. The held-out frames come first."""
    is_explored = np.array(["round" in frame.info for frame in frames])
    # These starting structures keep MD out of holes, and one of them can deviate thirty times as much as the MD.
    extreme = {"dense", "dimer", *(("ordering", "rattled", "surface", "vacancy") if is_explored.any() else ())}
    is_ordinary = np.array([frame.info.get("config_type") not in extreme for frame in frames])
    is_ordinary |= ~is_ordinary.any()
    deviations = [committee.deviations(frame) for frame in frames]
    forces, energies = np.array([(_rms(force), energy) for force, energy in deviations]).T
    sizes, is_held_out = np.array(list(map(len, frames))), np.arange(len(frames)) < held_out
    groups = (is_ordinary, is_explored, is_held_out & (is_explored if is_explored.any() else is_ordinary))
    typical = max(math.sqrt(np.average(forces[each] ** 2, weights=sizes[each])) for each in groups if each.any())
    # Where the data mix easy and hard conditions, the hard ones must pass too.
    hard_force, hard_energy = (np.quantile(values[is_ordinary], _QUANTILE) for values in (forces, energies))
    usual, most = np.multiply(typical, _FRAME_LIMITS)
    # Members that fit worse than the potential add noise, which does not grow with its error and so needs no margin.
    noise = committee.own_noise([frame for frame, explored in zip(frames, is_explored, strict=True) if explored])
    least = math.sqrt(max(usual**2 - (_FRAME_LIMITS[0] ** 2 - 1) * noise, (_LEAST_FRAME_LIMIT * typical) ** 2))
    frame = max(np.clip(_HEADROOM * hard_force, least, most), _LEAST_FORCE)
    energy = max(_ENERGY_HEADROOM * hard_energy, _LEAST_ENERGY)
    limits = {"frame": frame, "atom": _ATOM_OVER_FRAME * max(frame, usual), "energy": energy}
    # With few digits, another processor writes the same file.
    return Limits(**{name: float(f"{value:.2g}") for name, value in limits.items()})


def read_range(potential: str | Path, model: Model, threads: int | None = None) -> TrainingRange:
    """Returns the range that lies beside the file ``potential``, which holds ``model``.

    For ``Si.txt`` that is ``Si.range.json``, or else ``nep.range.json``. Raises NoRangeError if there is none.
    """
    given = Path(potential)
    places = (given, given.resolve())
    paths = [each.with_name(name) for each in places for name in (f"{each.stem}.range.json", RANGE_FILE)]
    reason = f"there is no {paths[0].name} beside {given}. A campaign's results and `aiida-gnep export` have one"
    for path in filter(Path.is_file, dict.fromkeys(paths)):
        content = read_json(path)
        if isinstance(version := content.get("format_version"), int) and version > 1:
            raise InputError(f"{path} is from a later release. Install that release, or move the file away.")
        damaged = f"{path} is damaged, so copy it again or move it away"
        stored = _Stored.parse(content, damaged)
        if _is_same(parse_nep(stored.potential, f"{damaged}: potential"), model):
            members = [parse_nep(text, f"{damaged}: member {number}") for number, text in enumerate(stored.members, 1)]
            return TrainingRange([model, *members], stored.limits, threads)
        reason = f"{path} belongs to another potential than {given}"
    raise NoRangeError(f"Nothing was checked against the training data: {reason}.")


def _is_same(one: Model, other: Model) -> bool:
    arrays = ((getattr(one, name), getattr(other, name)) for name in ("parameters", "scaler", "offsets"))
    return one.architecture == other.architecture and all(np.array_equal(*pair) for pair in arrays)


def _thinned(frames: Sequence[Frame]) -> Sequence[Frame]:
    return frames[:: 1 + sum(map(len, frames)) // _MOST_CALIBRATION_ATOMS]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
