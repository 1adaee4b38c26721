"""Finds the energy, forces and virial among the keys of a frame, under the names people give them."""

import re
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

import numpy as np

from pygnep.errors import InputError, suggestion
from pygnep.formats.reading import PRESSURE_UNITS, SIX_COMPONENTS, Reading, ReadOptions
from pygnep.formats.text import not_a_number, parse_float, quoted
from pygnep.formats.units import Units, stated_units, states_other_unit, unit_of
from pygnep.frames import Frame

_NAMES = {
    "energy": ("energy",),
    "free_energy": ("free_energy",),
    "forces": ("forces", "force"),
    "virial": ("virial", "virials"),
    "stress": ("stress",),
}
_LABEL_OF = {
    prefix + name: label for label, names in _NAMES.items() for name in names for prefix in ("", "ref_", "dft_")
}
_DESCRIBES_A_LABEL = re.compile("unit|_weight$", re.IGNORECASE)
MISSING_VIRIAL = -1e6
"""GPUMD writes this in place of a virial that it does not have."""
_SAME_ENERGY, _MOST_SMEARING = 1e-3, 1.0
"""These are gaps between an energy and its free energy, in eV/atom."""
_DUMP_KEYS = frozenset({"time", "virial", "stress"})
_DUMPED_LABELS = ("energy", "forces", "virial", "stress")
_WEIGHT_KEY = re.compile(r"(?:config_)?(energy|force|stress|virial)s?_weight|config_weight", re.IGNORECASE)
_SEPARATORS = str.maketrans("[](){},;", "        ")

Entries = list[tuple[str, Any]]
"""Entries are keys with their text or arrays, in a list, since ``energy`` and ``Energy`` may both occur."""


def is_label_key(key: str) -> bool:
    return key.lower() in _LABEL_OF


def _switched_off(key: str, value: Any) -> tuple[str, ...]:
    """Returns the labels that this key marks as placeholders, as MACE does with a weight of 0."""
    if not key.lower().endswith("_weight") or not (match := _WEIGHT_KEY.fullmatch(key)):
        return ()
    try:
        if parse_float(str(value)):
            return ()
    except ValueError:
        return ()
    labels = {"energy": ("energy", "free_energy"), "force": ("forces",), "stress": ("stress",), "virial": ("virial",)}
    return labels[match[1].lower()] if match[1] else tuple(_NAMES)


def outlives_reading(key: str, value: str) -> bool:
    """Returns False for a key that is used up by reading, and would falsify the frame if it were written again."""
    return not (states_other_unit(key, value) or _switched_off(key, value))


def numbers_of(key: str, value: Any, sizes: tuple[int, ...], origin: str) -> np.ndarray:
    """Returns the numbers in an array, or in text such as ``1 2 3`` or ``[[1, 2], [3, 4]]``."""
    try:
        numbers = np.array(parse_numbers(value, sizes) if isinstance(value, str) else value, dtype=float).ravel()
    except (ValueError, TypeError) as error:
        raise InputError(f"{origin}: in {key}, {error}") from None
    if len(numbers) not in sizes:
        expected = " or ".join(map(str, sizes))
        raise InputError(f"{origin}: {key} has {len(numbers)} numbers; it needs {expected}.")
    return numbers


def parse_numbers(text: str, sizes: tuple[int, ...]) -> list[float]:
    if "_" not in text:
        try:
            return list(map(float, text.split()))
        except ValueError:
            pass
    # A comma between digits separates numbers only where nothing else does.
    with_comma = [word for word in text.replace(";", " ").split() if re.search(r"\d,\d", word)]
    if with_comma and (sizes == (1,) or re.search(r"\d[\s;]+[-+\d]", text)):
        raise ValueError(not_a_number(with_comma[0]))
    return [parse_float(word) for word in text.removeprefix("_JSON").translate(_SEPARATORS).split()]


@lru_cache(maxsize=1024)
def _resembles(key: str, label: str) -> bool:
    return label.removesuffix("s") in key.lower() or bool(get_close_matches(key.lower(), [label], cutoff=0.8))


class LabelFinder:
    """Finds the labels of all the frames of one file."""

    def __init__(self, options: ReadOptions, reading: Reading) -> None:
        self.options, self.reading = options, reading
        keys = {label: getattr(options, f"{label}_key") for label in ("energy", "forces", "virial", "stress")}
        self.named: dict[str, str] = {label: key for label, key in keys.items() if key}
        # Naming either tensor settles where the virial comes from.
        settled = {"virial": "stress", "stress": "virial", "energy": "free_energy"}
        replaced = set(self.named) | {settled[label] for label in self.named if label in settled}
        self.label_of = {key: label for key, label in _LABEL_OF.items() if label not in replaced}
        self.label_of |= {key.lower(): label for label, key in self.named.items()}
        self.seen: set[str] = set()
        self._virial_sign = 1 if options.virial_positive == "compression" else -1
        self._stress_sign = -1 if options.stress_positive == "tension" else 1

    def labelled(self, frame: Frame, entries: Entries) -> Frame:
        origin, count = frame.origin, len(frame)
        units = stated_units([(self._unit_key(key), value) for key, value in entries if "unit" in key.lower()], origin)
        if any(size != 1 for size in units.values()):
            self.reading.notice("units", f"{origin}: the units that its keys state were converted to eV and angstrom.")
            positions, cell = frame.positions * units.get("positions", 1), frame.cell * units.get("cell", 1)
            frame = replace(frame, positions=positions, cell=cell)
        if _is_gpumd_dump(entries, frame):
            self.reading.notice(
                "gpumd_dump",
                f"{origin}: this is a GPUMD dump. Its energy, forces, virial and stress are a model's, not reference "
                "labels, and were not read.",
            )
            entries = [entry for entry in entries if not entry[0].lower().startswith(_DUMPED_LABELS)]
            # Whoever misses the labels later can then say why.
            origin += ", a GPUMD dump whose model labels are not read"
        found: dict[str, Entries] = {}
        for key, value in entries:
            self.seen.add(key)
            if label := self.label_of.get(key.lower()):
                found.setdefault(label, []).append((key, value))
        for key, value in entries:
            if (placeholders := _switched_off(key, value)) and [each for each in placeholders if found.pop(each, None)]:
                self.reading.notice(
                    key, f"{frame.origin}: {key} is 0, which marks a placeholder. Such labels were not read."
                )
                origin += f", whose {key} is 0"
        energy = self._energy(found, count, units, origin)
        forces = self._only(found, "forces", (3 * count,), origin)
        virial = self._virial(found, frame, units, origin)
        for label, value in (("energy", energy), ("forces", forces), ("virial", virial), ("stress", virial)):
            if value is None:
                self._point_out_similar(label, (key for key, _ in entries), origin)
        forces = None if forces is None else forces.reshape(-1, 3) * unit_of("forces", units, origin)
        info = {key: value for key, value in frame.info.items() if outlives_reading(self._unit_key(key), value)}
        return replace(frame, energy=energy, forces=forces, virial=virial, info=info, origin=origin)

    def _unit_key(self, key: str) -> str:
        """Returns the usual name of a unit's key. With --energy-key pbe, the key pbe_unit is the energy's."""
        match = re.fullmatch(r"(.+?)[_.-]?units?", key.lower()) if self.named else None
        label = next((label for label, name in self.named.items() if match and name.lower() == match[1]), None)
        return f"{label}_unit" if label else key

    @staticmethod
    def weight(text: str, origin: str) -> float:
        return float(numbers_of("weight", text, (1,), origin)[0])

    def is_label(self, key: str) -> bool:
        return is_label_key(key) or key.lower() in self.label_of

    def require_named_keys(self, source: object) -> None:
        lowered = {key.lower() for key in self.seen}
        for label, key in self.named.items():
            if key.lower() not in lowered:
                hint = suggestion(key, self.seen) or f" Its keys are: {', '.join(sorted(self.seen)[:20]) or 'none'}."
                if dump := self.reading.notices.get("gpumd_dump"):
                    raise InputError(dump)
                raise InputError(f"{source}: no frame has the key {quoted(key)} given by --{label}-key.{hint}")

    def _only(self, found: dict[str, Entries], label: str, sizes: tuple[int, ...], origin: str) -> np.ndarray | None:
        entries = found.get(label)
        if not entries:
            return None
        if label in self.named:
            entries = [entry for entry in entries if entry[0] == self.named[label]] or entries
        first = self._full(numbers_of(*entries[0], sizes, origin), label, origin)
        for key, value in entries[1:]:
            other = self._full(numbers_of(key, value, sizes, origin), label, origin)
            if not np.allclose(first, other, rtol=1e-9, atol=1e-6, equal_nan=True):
                raise InputError(
                    f"{origin}: {entries[0][0]} and {key} differ, and either could be the reference. "
                    f"Choose one with 'pygnep convert --{label.removeprefix('free_')}-key'."
                )
        return first

    def _full(self, numbers: np.ndarray, label: str, origin: str) -> np.ndarray:
        if label not in ("virial", "stress") or len(numbers) == 9:
            return numbers
        if label == "virial" and self.options.tensor_order == "voigt":
            self.reading.notice(
                "six_components",
                f"{origin}: the six components of the virial were read as xx yy zz yz xz xy. "
                "If they are xx yy zz xy yz zx, use 'pygnep convert --tensor-order vasp'.",
            )
        return numbers[SIX_COMPONENTS[self.options.tensor_order]]

    def _energy(self, found: dict[str, Entries], count: int, units: Units, origin: str) -> float | None:
        """Returns the free energy, whose gradient the forces are under smearing, or else the energy."""
        energy, free = self._only(found, "energy", (1,), origin), self._only(found, "free_energy", (1,), origin)
        if free is None:
            return None if energy is None else float(energy[0]) * unit_of("energy", units, origin)
        unit = unit_of("energy", units, origin)
        if energy is not None:
            keys, free_keys = ([key for key, _ in found[label]] for label in ("energy", "free_energy"))
            gap = abs(energy[0] - free[0]) * unit / count
            if gap > (_MOST_SMEARING if _go_together(keys, free_keys) else _SAME_ENERGY):
                raise InputError(
                    f"{origin}: {keys[0]} and {free_keys[0]} differ by {gap:.3g} eV/atom, and may not be of one "
                    "calculation. Choose the one that the forces belong to with 'pygnep convert --energy-key'."
                )
        return float(free[0]) * unit

    def _virial(self, found: dict[str, Entries], frame: Frame, units: Units, origin: str) -> np.ndarray | None:
        virial, stress = self._only(found, "virial", (6, 9), origin), self._only(found, "stress", (6, 9), origin)
        if virial is None or set(virial.tolist()) == {MISSING_VIRIAL}:
            virial = None
        else:
            virial = self._virial_sign * unit_of("virial", units, origin) * virial.reshape(3, 3)
        if stress is None:
            return virial
        volume = _volume_of(frame)
        if volume == 0 and not stress.any():
            return virial
        if volume == 0:
            raise InputError(f"{origin}: it has a stress but no cell volume. Add the Lattice or remove the stress.")
        if not np.isfinite(stress).all():
            raise InputError(f"{origin}: the stress is NaN or infinite. Remove the frame or compute it again.")
        implied = self._stress_sign * volume * self._stress_unit(units, origin) * stress.reshape(3, 3)
        if virial is not None and _contradicts(virial, implied, len(frame), volume):
            raise InputError(
                f"{origin}: the stress contradicts the virial, which should be -volume x stress"
                f"{_explain_ratio(virial, implied)}. Keep one with 'pygnep convert --virial-key' or '--stress-key'."
            )
        return implied if virial is None else virial

    def _stress_unit(self, units: Units, origin: str) -> float:
        named = PRESSURE_UNITS[self.options.stress_unit]
        if named == 1:
            return unit_of("stress", units, origin)
        if not np.isclose(units.get("stress", named), named, rtol=1e-6, atol=0):
            raise InputError(f"{origin}: its keys give the stress another unit than --stress-unit. Remove one of them.")
        return named

    def _point_out_similar(self, label: str, keys: Iterable[str], origin: str) -> None:
        for key in keys:
            if _resembles(key, label) and not self.is_label(key) and not _DESCRIBES_A_LABEL.search(key):
                self.reading.notice(
                    f"unread_{label}",
                    f"{origin}: no {label} was found, but there is {quoted(key)}. "
                    f"If that is the label, name it with 'pygnep convert --{label}-key'.",
                )


def _go_together(energy_keys: list[str], free_keys: list[str]) -> bool:
    """Says whether the keys are of one calculation.

    A free_energy beside a REF_energy may be left over from another, but a REF_free_energy is not.
    """
    partners = {key.lower().replace("free_", "") for key in free_keys}
    return not (energy_keys and free_keys) or any(key.lower() in partners for key in energy_keys)


def _volume_of(frame: Frame) -> float:
    return frame.volume if np.isfinite(frame.cell).all() else np.nan


def _is_gpumd_dump(entries: Entries, frame: Frame) -> bool:
    """Says whether GPUMD dumped the frame.

    It writes Time and pbc first. Saved again by ASE, a dump still has Time and its stress of opposite sign.
    """
    values = {key.lower(): value for key, value in entries}
    if not values.keys() >= _DUMP_KEYS:
        return False
    if [key for key, _ in entries[:2]] == ["Time", "pbc"]:
        return True
    count, volume = len(frame), _volume_of(frame)
    virial, stress = (numbers_of(key, values[key], (6, 9), frame.origin) for key in ("virial", "stress"))
    virial, stress = (np.diag(tensor[:3] if len(tensor) == 6 else tensor[::4]) for tensor in (virial, stress))
    kinetic = np.diag(stress * volume - virial)
    return bool(_contradicts(virial, -volume * stress, count, volume) and kinetic.min() > -1e-3 * count)


def _contradicts(virial: np.ndarray, implied: np.ndarray, count: int, volume: float) -> bool:
    """Compares two virials, and allows for a stress rounded to four decimals and for a symmetrised tensor."""
    difference = virial - implied
    allowed = np.fmax(1e-3 * count, 5.1e-5 * volume) + 1e-3 * np.abs(virial).max()
    return bool(np.abs(difference + difference.T).max() / 2 > allowed)


def _explain_ratio(virial: np.ndarray, implied: np.ndarray) -> str:
    ratio = (virial * implied).sum() / max((virial**2).sum(), 1e-30)
    for unit, size in PRESSURE_UNITS.items():
        if abs(abs(ratio) * size - 1) < 0.05:
            faults = [] if size == 1 else [f"is in {unit}"]
            if ratio < 0:
                faults.append("has the opposite sign")
            if faults:
                return f": the stress {' and '.join(faults)}"
    return f": they differ by up to {np.abs(virial - implied).max():.3g} eV"
