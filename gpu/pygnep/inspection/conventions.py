"""Mistaken conventions, which make a training run worthless. They are found at a cost that every run can bear."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pygnep.formats.reading import GPA, PRESSURE_UNITS
from pygnep.frames import Frame
from pygnep.inspection.names import names_of
from pygnep.inspection.virials import Agreement, virial_agreement

_FIRST_LOOK_ATOMS = 1500
_IMPLAUSIBLE_STRESS = 300 * GPA
_LEAST_VACUUM = 3.5
_UNIT_CURE = "Correct it with 'pygnep convert --stress-unit'."

Finding = tuple[str, Sequence[int], str]
"""A kind, the frames concerned (from 0), and what is wrong with them."""


def training_warnings(frames: Sequence[Frame], *, virials: bool) -> list[str]:
    """In the words of ``pygnep inspect``."""
    findings = list(open_crystals(frames))
    if virials:
        # A small sample clears most sets. Any doubt gets the sample that 'inspect' takes.
        agreement = virial_agreement(frames, _FIRST_LOOK_ATOMS)
        if not (agreement and agreement.correlation > 0.3 and 0.2 < agreement.scale < 5):
            findings += stress_conventions(frames, virial_agreement(frames))
    return [as_warning(frames, *finding)["message"] for finding in findings if len(finding[1])]


def as_warning(
    frames: Sequence[Frame], kind: str, indices: Sequence[int], problem: str, by_name: bool = False
) -> dict[str, Any]:
    numbers = [int(index) + 1 for index in indices]
    if len(numbers) == len(frames) > 1:
        place = "In every frame"
    elif by_name:
        names = names_of([frames[index] for index in indices])
        place = f"In {names}" if len(numbers) == 1 else f"In {len(numbers)} frames ({names})"
    elif len(numbers) == 1:
        place = f"In frame {numbers[0]}"
    else:
        place = f"In {len(numbers)} frames ({', '.join(map(str, numbers[:6]))}{', ...' * (len(numbers) > 6)})"
    return {"kind": kind, "count": len(numbers), "frames": numbers, "message": f"{place}, {problem}"}


def open_crystals(frames: Sequence[Frame]) -> Iterator[Finding]:
    """ASE writes pbc="F F F" for a crystal whose pbc was never set."""
    yield (
        "open_crystal",
        [index for index, frame in enumerate(frames) if not frame.pbc.all() and _looks_periodic(frame)],
        "pbc says that a direction is not periodic, but the frame has a stress or fills its cell, as a crystal does. "
        'It is taken as not periodic here, whereas GPUMD ignores pbc. If it is periodic, write pbc="T T T".',
    )


def _looks_periodic(frame: Frame) -> bool:
    if not frame.volume:
        return False
    inverse = np.linalg.inv(frame.cell)
    vacuum = (1 - np.ptp(frame.positions @ inverse, axis=0)) / np.linalg.norm(inverse, axis=0)
    stressed = frame.virial is not None and frame.virial.any() and not frame.pbc.any()
    return bool(stressed or vacuum[~frame.pbc].min() < _LEAST_VACUUM)


def stress_conventions(frames: Sequence[Frame], agreement: Agreement | None) -> Iterator[Finding]:
    stresses = {i: np.abs(f.virial).max() / f.volume for i, f in enumerate(frames) if f.virial is not None and f.volume}
    concerned = list(stresses)
    if agreement and agreement.is_conclusive:
        scale = agreement.scale
        if agreement.correlation < 0:
            problem = "the virial falls where the forces say it should rise: its sign looks wrong."
            yield "stress_sign", concerned, f"{problem} Use 'pygnep convert --stress-positive' or '--virial-positive'."
        if scale > 15:
            unit = min(("GPa", "kbar", "bar"), key=lambda name: abs(np.log(scale * PRESSURE_UNITS[name])))
            problem = f"the stress is about {scale:.0f} times what the forces suggest: it may be in {unit}, not eV/A^3."
            yield "stress_unit", concerned, f"{problem} {_UNIT_CURE}"
        elif scale < 1 / 10:
            problem = f"the virial is about {1 / scale:.0f} times smaller than the forces suggest."
            yield "stress_unit", concerned, f"{problem} It must be in eV for the whole cell, not per atom or volume."
    elif concerned and (usual := np.median(list(stresses.values()))) > _IMPLAUSIBLE_STRESS:
        problem = f"the stress is typically {usual / GPA:.0f} GPa: it may be in GPa or kbar, not eV/A^3."
        yield "stress_unit", concerned, f"{problem} {_UNIT_CURE}"
