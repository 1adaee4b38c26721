"""Tests the sign and unit of the energies, forces and virials against one another.

A simple model that is fitted to the forces alone predicts how the energies and virials vary, and how unsure it is. The
labels are taken for that prediction times a factor, plus noise. A factor counts as wrong only if it is overwhelmingly
more likely than any that the model's faults could explain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii

from pygnep.formats.reading import BOHR, HARTREE, PRESSURE_UNITS
from pygnep.formats.units import KCAL_PER_MOL, KJ_PER_MOL
from pygnep.frames import Frame, composition_of
from pygnep.inspection.corrections import Correction, Factor
from pygnep.inspection.linear_model import COLUMNS, ROWS, ForceFit, pairs_of, spread_sample
from pygnep.inspection.volume_scans import pressure_ratio

_FIRST_LOOK_ATOMS, _CLOSE_LOOK_ATOMS = 1500, 3000
_FEWEST_FRAMES = 4
_TRUST = 30
_DOUBT, _PROOF = 2.5, 12.0
"""These are logarithms of likelihood ratios. Sound parts of real data sets reach 4 for a sign."""
_PROOF_OF_EXCESS = 25.0
"""A virial up to 60 times too large needs this, since strain stresses a perfect crystal and leaves no force."""
_PLAUSIBLE = 3.0
"""The model may well be off by this factor."""
_LEAST_MISTAKE = 7.0
_FACTORS = np.outer([-1, 1], np.exp(np.arange(-12, 16.01, 0.1))).ravel()
_NOISES = np.exp(np.arange(-3.5, 1.1, 0.5))
"""These are shares of the labels' spread. A closer fit than the least of them would be chance."""
_SHEAR = ROWS != COLUMNS


class _Unit(NamedTuple):
    words: str
    factor: Factor
    rarity: float = 0.0
    """This handicaps a rare mistake against a common one that fits nearly as well."""


_ENERGY_UNITS = (
    _Unit("in Hartree", Factor(HARTREE)),
    _Unit("in Rydberg", Factor(HARTREE / 2)),
    _Unit("in kcal/mol", Factor(KCAL_PER_MOL)),
    _Unit("in kJ/mol", Factor(KJ_PER_MOL)),
    _Unit("in meV", Factor(1e-3)),
    _Unit("for one atom, not the whole cell", Factor(1, "*atoms")),
)
_FORCE_UNITS = (
    _Unit("in Hartree/Bohr", Factor(HARTREE / BOHR)),
    _Unit("in Rydberg/Bohr", Factor(HARTREE / 2 / BOHR)),
    _Unit("in Hartree/A", Factor(HARTREE), 0.3),
    _Unit("in kcal/mol/A", Factor(KCAL_PER_MOL)),
    _Unit("in kJ/mol/A", Factor(KJ_PER_MOL)),
    _Unit("in kJ/mol/nm", Factor(KJ_PER_MOL / 10), 0.1),
    _Unit("in meV/A", Factor(1e-3)),
)
_STRESS_UNITS = (
    *(_Unit(f"a stress in {name}, not eV/A^3", Factor(PRESSURE_UNITS[name])) for name in ("GPa", "kbar", "bar")),
    _Unit("a stress under the name of the virial, which is in eV for the whole cell", Factor(1, "*volume")),
    _Unit("a virial under the name of the stress", Factor(1, "/volume"), 0.4),
    _Unit("for one atom, not for the whole cell", Factor(1, "*atoms"), 0.1),
    *(
        _Unit(f"a stress in {name} under the name of the virial", Factor(PRESSURE_UNITS[name], "*volume"), 0.4)
        for name in ("GPa", "kbar")
    ),
)
_VIRIAL_UNITS = (*_STRESS_UNITS, *(unit._replace(rarity=0.6) for unit in _ENERGY_UNITS[:4]))


@dataclass(frozen=True)
class Diagnosis:
    problems: dict[str, str]
    """Each kind of problem has its description."""
    correction: Correction | None
    """It is None if no known convention explains the labels."""


@dataclass(frozen=True)
class _Scale:
    """A scale is the most likely ratio of the labels to what the forces suggest, with the evidence for it."""

    factor: float = 1.0
    sign_evidence: float = 0.0
    size_evidence: float = 0.0

    def has_wrong_sign(self, proof: float = _PROOF) -> bool:
        return self.factor < 0 and self.sign_evidence >= proof

    def has_wrong_size(self, proof: float = _PROOF) -> bool:
        # A model that cannot even tell the sign has predicted nothing.
        is_far = not 1 / _LEAST_MISTAKE < abs(self.factor) < _LEAST_MISTAKE
        return is_far and min(self.sign_evidence, self.size_evidence) >= proof

    def is_wrong(self, proof: float = _PROOF) -> bool:
        return self.has_wrong_sign(proof) or self.has_wrong_size(proof)

    @property
    def is_right(self) -> bool:
        return self.factor > 0 and self.sign_evidence >= _PROOF / 2 and not self.size_evidence


class _Comparison:
    """This compares one kind of label with its prediction, apart from what the columns of ``free`` explain."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray, free: np.ndarray, weights: np.ndarray) -> None:
        root = np.sqrt(weights)
        left, values, _ = np.linalg.svd(free * root[:, None])
        rest = left[:, np.count_nonzero(values > 1e-6 * values.max()) :].T * root
        variances, axes = np.linalg.eigh(rest @ covariance @ rest.T)
        self._axes, self._variances = axes.T @ rest, np.maximum(variances, 0)
        self._mean = self._axes @ mean

    def scale(self, labels: np.ndarray) -> _Scale:
        if len(self._mean) < _FEWEST_FRAMES - 1:
            return _Scale()
        values, factors = self._axes @ labels, _FACTORS[:, None, None]
        if (size := np.sqrt(np.mean(values**2))) < 1e-9:
            return _Scale()
        noises = (_NOISES * size) ** 2
        spread = factors**2 * self._variances + noises[:, None]
        likelihood = -((values - factors * self._mean) ** 2 / spread + np.log(spread)).sum(axis=2).min(axis=1) / 2
        best = _FACTORS[likelihood.argmax()]
        alternatives = (_FACTORS * best < 0, np.abs(np.log(np.abs(_FACTORS))) < np.log(_PLAUSIBLE))
        return _Scale(float(best), *(float(likelihood.max() - likelihood[each].max()) for each in alternatives))


class _Sample:
    """This is a sample of frames, with what their forces say of their other labels."""

    def __init__(self, frames: Sequence[Frame], atoms: int, many_body: bool, virials: bool) -> None:
        self.indices = spread_sample(frames, atoms)
        self.frames = [frames[index] for index in self.indices]
        self.stressed = [place for place, frame in enumerate(self.frames) if virials and frame.virial is not None]
        self._compared: dict[tuple, _Comparison] = {}
        if len(self.frames) >= _FEWEST_FRAMES:
            self._fit = ForceFit(self.frames, many_body)

    def energy(self, factor: Factor | None = None) -> _Scale:
        places = [place for place, frame in enumerate(self.frames) if frame.energy is not None]
        if len(places) < _FEWEST_FRAMES:
            return _Scale()
        frames = [self.frames[place] for place in places]
        if () not in self._compared:
            terms = self._fit.energy_terms[places]
            prediction = self._fit.predict(terms - terms.mean(axis=0), _TRUST)
            self._compared[()] = _Comparison(*prediction, composition_of(frames)[1], self._fit.weights[places])
        labels = [(frame.energy or 0) * (factor or Factor()).of(frame) / len(frame) for frame in frames]
        return self._compared[()].scale(np.array(labels))

    def virial(
        self, correction: Correction | None = None, places: Sequence[int] | None = None, shear: bool = False
    ) -> _Scale:
        places = list(self.stressed if places is None else places)
        if len(places) < _FEWEST_FRAMES:
            return _Scale()
        chosen = _SHEAR | (not shear)
        if (key := (shear, *places)) not in self._compared:
            terms = self._fit.virial_terms[places][:, chosen]
            prediction = self._fit.predict(np.concatenate(terms - terms.mean(axis=0)), _TRUST)
            # Forces say nothing of a constant stress, so only the variation counts.
            constant = np.tile(np.eye(chosen.sum()), (len(places), 1))
            self._compared[key] = _Comparison(*prediction, constant, self._fit.weights[places].repeat(chosen.sum()))
        frames = [(correction or Correction()).applied_to(self.frames[place]) for place in places]
        labels = [np.asarray(frame.virial)[ROWS, COLUMNS][chosen] / len(frame) for frame in frames]
        return self._compared[key].scale(np.concatenate(labels))

    def quarters(self) -> dict[tuple[int, int], _Scale]:
        """Returns the virials' scale in each quarter, by its first and last frame, in case the file joins others."""
        count = min(4, len(self.stressed) // _FEWEST_FRAMES)
        parts = np.array_split(self.stressed, count) if count > 1 else []
        return {(self.indices[part[0]], self.indices[part[-1]]): self.virial(places=part.tolist()) for part in parts}

    def has_vasp_order(self, factor: Factor, proof: float) -> bool:
        as_read, turned = (self.virial(Correction(virial=factor, vasp_order=on), shear=True) for on in (False, True))
        return turned.factor > 0 and turned.sign_evidence > proof + 4 * as_read.sign_evidence


def diagnose_scales(frames: Sequence[Frame], virials: bool) -> Diagnosis | None:
    """Returns the wrong signs and units that the labels of one source prove, or None if they prove none."""
    return _against_forces(frames, virials) or (_against_energies(frames) if virials else None)


def _against_energies(frames: Sequence[Frame]) -> Diagnosis | None:
    if not (found := pressure_ratio(frames)):
        return None
    (ratio, scan), problems = found, {}
    unit: Factor | None = Factor()
    if not 1 / _LEAST_MISTAKE < abs(ratio) < _LEAST_MISTAKE:
        left = {each: ratio * each.factor.of(scan[len(scan) // 2]) for each in _STRESS_UNITS}
        unit, words = _likeliest({each: _Scale(rest, _PROOF) for each, rest in left.items() if 0.8 < abs(rest) < 1.25})
        problems["stress_unit"] = f"the stress is about {_times(abs(ratio))} the energies suggest{words}"
    if ratio < 0:
        problems["stress_sign"] = (
            "the pressure falls where the energies say that it rises: the stress has the wrong sign"
        )
        unit = unit and replace(unit, number=-unit.number)
    return Diagnosis(problems, Correction(virial=unit) if unit else None) if problems else None


def _against_forces(frames: Sequence[Frame], virials: bool) -> Diagnosis | None:
    sample = _Sample(frames, _FIRST_LOOK_ATOMS, False, virials)
    scales = [sample.energy(), sample.virial(), *sample.quarters().values()]
    is_odd = any(scale.is_wrong(_DOUBT) for scale in scales) or any(each.size_evidence > _DOUBT for each in scales[:2])
    if not (is_odd or sample.has_vasp_order(Factor(), _DOUBT)):
        return None
    sample = _Sample(frames, _CLOSE_LOOK_ATOMS, True, virials)
    problems: dict[str, str] = {}
    forces = _force_factor(sample, problems)
    if forces is None:
        return Diagnosis(problems, None)
    if forces != Factor():
        frames = [Correction(forces=forces).applied_to(frame) for frame in frames]
        sample = _Sample(frames, _CLOSE_LOOK_ATOMS, True, virials)
    energy, virial = _energy_factor(sample, problems), _virial_factor(sample, problems)
    if energy is None or virial is None:
        return Diagnosis(problems, None)
    if turned := sample.has_vasp_order(virial, _PROOF):
        problems["stress_order"] = "the shear stresses fit the forces only in the order xy yz zx, not yz xz xy"
    return Diagnosis(problems, Correction(energy, forces, virial, vasp_order=turned)) if problems else None


def _force_factor(sample: _Sample, problems: dict[str, str]) -> Factor | None:
    """Blames the forces if the other labels say so together, or if the forces are unphysical themselves."""
    energy, virial, sign = sample.energy(), sample.virial(), 1
    if not energy.is_right and (energy.has_wrong_sign() or virial.has_wrong_sign()) and _attract(sample.frames):
        problems["force_sign"] = "the forces have the wrong sign, as gradients do: the closest atoms attract each other"
        sign = -1
    if not energy.has_wrong_size():
        return Factor(sign)
    ratio = abs(energy.factor)
    if virial.sign_evidence >= _PROOF:
        are_blamed = abs(np.log(abs(virial.factor) / ratio)) < abs(np.log(abs(virial.factor)))
    else:
        usual = np.median([np.sqrt(np.mean(np.square(frame.forces))) for frame in sample.frames])  # type: ignore[arg-type]
        are_blamed = bool(usual < 0.1 if ratio > 1 else usual > 4)
    if not are_blamed:
        return Factor(sign)
    if virial.sign_evidence >= _PROOF:
        ratio = np.sqrt(ratio * abs(virial.factor))
    unit, words = _likeliest({unit: _Scale(unit.factor.number / ratio, _PROOF) for unit in _FORCE_UNITS})
    problems["force_unit"] = f"the forces are about {_times(1 / ratio)} the energies suggest{words}"
    return unit and Factor(sign * unit.number)


def _energy_factor(sample: _Sample, problems: dict[str, str]) -> Factor | None:
    scale = sample.energy()
    if scale.has_wrong_sign():
        problems["energy_sign"] = "the energy falls where the forces say that it rises: its sign is wrong"
    sign = -1 if scale.has_wrong_sign() else 1
    if not scale.has_wrong_size():
        return Factor(sign)
    unit, words = _likeliest({unit: sample.energy(unit.factor) for unit in _ENERGY_UNITS})
    problems["energy_unit"] = f"the energies vary about {_times(abs(scale.factor))} the forces suggest{words}"
    return unit and replace(unit, number=sign * unit.number)


def _virial_factor(sample: _Sample, problems: dict[str, str]) -> Factor | None:
    scale, quarters = _cautious(sample.virial()), {key: _cautious(each) for key, each in sample.quarters().items()}
    wrong = [span for span, each in quarters.items() if each.is_wrong()]
    if wrong and any(each.is_right for each in quarters.values()):
        problems["stress_mixed"] = (
            f"the stress has the wrong sign or unit around frames {wrong[0][0] + 1} to {wrong[-1][1] + 1}, but not "
            "throughout. If the file was joined from several, inspect each of those"
        )
        return None
    if wrong and not scale.is_wrong():
        scale = quarters[wrong[0]]
    if not scale.is_wrong():
        return Factor()
    has_cells = all(sample.frames[place].volume for place in sample.stressed)
    units = [unit for unit in _VIRIAL_UNITS if has_cells or not unit.factor.size]
    corrected = {
        factor: sample.virial(Correction(virial=factor)) for factor in (Factor(), *(unit.factor for unit in units))
    }
    # A unit that depends on the size of the cell can spoil the agreement between cells, and so can its absence.
    closest = max(each.sign_evidence for each in corrected.values())
    unit, words = Factor(), ""
    if scale.has_wrong_size() or scale.sign_evidence < closest / 2:
        found, words = _likeliest({each: corrected[each.factor] for each in units})
        problems["stress_unit"] = f"the stress or virial is about {_times(abs(scale.factor))} the forces suggest{words}"
        if found is None:
            return None
        unit = found
    if corrected[unit].factor > 0:
        return unit
    problems["stress_sign"] = "the virial falls where the forces say that it rises: the stress has the wrong sign"
    return replace(unit, number=-unit.number)


def _cautious(scale: _Scale) -> _Scale:
    is_doubtful = 1 < abs(scale.factor) < 60 and not scale.has_wrong_size(_PROOF_OF_EXCESS)
    return replace(scale, size_evidence=min(scale.size_evidence, _DOUBT)) if is_doubtful else scale


def _likeliest(corrected: dict[_Unit, _Scale]) -> tuple[Factor | None, str]:
    """Returns the factor of the unit that fits best, and words that name it and any that fit as well."""
    closest = max([1e-9, *(scale.sign_evidence for scale in corrected.values())])
    shortfalls = {unit: 1 - scale.sign_evidence / closest for unit, scale in corrected.items()}
    misses = {unit: abs(np.log(abs(corrected[unit].factor))) + unit.rarity + 6 * shortfalls[unit] for unit in corrected}
    fitting = [unit for unit in corrected if 1 / _PLAUSIBLE < abs(corrected[unit].factor) < _PLAUSIBLE]
    fitting = sorted((unit for unit in fitting if shortfalls[unit] < 0.3), key=misses.__getitem__)
    if not fitting:
        return None, ""
    best, *others = (unit for unit in fitting if misses[unit] < misses[fitting[0]] + 1)
    alternatives = f" (or else {' or '.join(unit.words for unit in others)}, so check which)" if others else ""
    return best.factor, f", as if {best.words}{alternatives}"


def _times(ratio: float) -> str:
    return f"{ratio:.0f} times as much as" if ratio > 1 else f"{1 / ratio:.0f} times less than"


def _attract(frames: Sequence[Frame]) -> bool:
    """Says whether the closest two atoms are pulled together in most frames."""

    def pushes() -> Iterator[float]:
        for frame in frames:
            first, second, vectors, distances = pairs_of(frame)
            if len(distances) and frame.forces is not None:
                radii = covalent_radii[frame.numbers]
                pair = np.argmin(distances / (radii[first] + radii[second]))
                yield (frame.forces[second[pair]] - frame.forces[first[pair]]) @ vectors[pair]

    return bool(np.sign(list(pushes())).sum() < 0)
