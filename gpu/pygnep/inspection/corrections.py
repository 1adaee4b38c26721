"""Corrects the labels of a file, and writes out the ``pygnep convert`` command that does so."""

import math
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.formats.reading import PRESSURE_UNITS, ReadOptions
from pygnep.formats.text import quoted
from pygnep.frames import Frame
from pygnep.inspection.periodicity import looks_periodic, made_periodic

_FACTOR = re.compile(r"(.+?)(\*atoms|\*volume|/volume)?")


@dataclass(frozen=True)
class Factor:
    number: float = 1.0
    size: str = ""
    """It is empty, or one of ``*atoms``, ``*volume`` and ``/volume``."""

    @classmethod
    def parse(cls, text: str) -> "Factor":
        match = _FACTOR.fullmatch(text.replace(" ", "").lower())
        if not match or not (number := _number(match[1])):
            raise InputError(f"{quoted(text)} is no factor. Write it like -1, 27.2114, 1*atoms or -1*volume.")
        return cls(number, match[2] or "")

    def __str__(self) -> str:
        return f"{self.number:.10g}{self.size}"

    def of(self, frame: Frame) -> float:
        if not self.size.endswith("volume"):
            return self.number * (len(frame) if self.size else 1)
        if not frame.volume:
            raise InputError(
                f"{frame.origin}: it has no cell volume to scale by. Add the Lattice, or remove the frame."
            )
        return self.number * (frame.volume if self.size == "*volume" else 1 / frame.volume)


def parse_shifts(text: str) -> dict[str, float]:
    """Reads shifts in eV/atom, such as ``0.3`` or ``Cu=0.3,Au=-0.1``. A shift of every atom has the empty key."""
    shifts = {}
    for entry in text.split(",") if "=" in text else [text]:
        symbol, _, value = (part.strip() for part in entry.rpartition("="))
        if (number := _number(value)) is None or ("=" in text and symbol not in atomic_numbers):
            raise InputError(f"{quoted(text)} is no shift. Write it in eV/atom, like -0.3 or Cu=-0.3,Au=0.1.")
        shifts[symbol] = number
    return shifts


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


@dataclass(frozen=True)
class Correction:
    energy: Factor = Factor()
    forces: Factor = Factor()
    virial: Factor = Factor()
    shifts: Mapping[str, float] = field(default_factory=dict)
    """These are added after the factor, in eV for each atom of an element."""
    periodic: bool = False
    vasp_order: bool = False
    """This says that six components which end in xy yz zx were taken to end in yz xz xy."""

    def applied_to(self, frame: Frame) -> Frame:
        labels: dict[str, Any] = {
            label: value * getattr(self, label).of(frame)
            for label in ("energy", "forces", "virial")
            if (value := getattr(frame, label)) is not None
        }
        if self.shifts and "energy" in labels:
            labels["energy"] += sum(self.shifts.get(symbol, self.shifts.get("", 0)) for symbol in frame.symbols)
        if self.vasp_order and "virial" in labels:
            (xx, zx, yz), (_, yy, xy), (_, _, zz) = labels["virial"]
            labels["virial"] = np.array([[xx, xy, zx], [xy, yy, yz], [zx, yz, zz]])
        return replace(made_periodic(frame) if self.periodic and looks_periodic(frame) else frame, **labels)

    def applied_to_all(self, frames: list[Frame]) -> list[Frame]:
        """Corrects the frames and checks them again, since a typed factor may give one that no reader would accept."""
        return frames if self == Correction() else [check_frame(self.applied_to(frame)) for frame in frames]

    def flags(self) -> Iterator[str]:
        for label in ("energy", "forces", "virial"):
            if getattr(self, label) != Factor():
                yield f"--scale-{label}={getattr(self, label)}"
        if self.shifts:
            shifts = (f"{symbol}={shift:.4f}".removeprefix("=") for symbol, shift in self.shifts.items())
            yield f"--shift-energy={','.join(shifts)}"
        if self.vasp_order:
            yield "--reorder-shear"
        if self.periodic:
            yield "--periodic"


def convert_command(path: Path, frames: Sequence[Frame], correction: Correction, options: ReadOptions) -> str:
    """Returns the command that applies the correction to ``frames``, which were read from ``path`` with ``options``."""
    if stated := _equivalent_options(path, frames, correction, options):
        options, correction = stated, replace(correction, virial=Factor(), vasp_order=False)
    usual, words = asdict(ReadOptions()), ["pygnep", "convert", str(path), "-o", str(mended_path(path))]
    for name, value in asdict(options).items():
        if value != usual[name] and not name.startswith("order"):
            words += [f"--{name.replace('_', '-')}", value]
    return shlex.join([*words, *correction.flags()])


def mended_path(path: Path) -> Path:
    """Returns a path beside the file that does not exist yet."""
    path = path if path.name not in ("", "..") else path.resolve()
    stem, number = path.name.removesuffix(".gz").removesuffix(".xyz"), 1
    while (mended := path.with_name(f"{stem}.mended{number if number > 1 else ''}.xyz")).exists():
        number += 1
    return mended


def _equivalent_options(
    path: Path, frames: Sequence[Frame], correction: Correction, options: ReadOptions
) -> ReadOptions | None:
    """Returns reading options that have the effect of the correction, if any do. They say more than a factor."""
    from pygnep.formats.readers import read_source

    if (correction.virial == Factor() and not correction.vasp_order) or not path.is_file():
        return None
    if correction.vasp_order:
        options = replace(options, tensor_order="vasp")
    trials = [options]
    for unit, size in PRESSURE_UNITS.items():
        if np.isclose(abs(correction.virial.number), size) and not correction.virial.size:
            sign = "compression" if correction.virial.number < 0 else "tension"
            stress = replace(options, stress_unit=unit, stress_positive=sign)
            trials = [stress, replace(stress, stress_key="stress"), replace(options, virial_positive="tension")]
    wanted = [correction.applied_to(frame).virial for frame in frames if frame.virial is not None]
    for trial in trials:
        try:
            found = [frame.virial for frame in read_source(path, trial).frames if frame.virial is not None]
        except InputError:
            continue
        if len(found) == len(wanted) and np.allclose(found, wanted, rtol=1e-4, atol=1e-9):  # type: ignore[arg-type]
            return trial
    return None
