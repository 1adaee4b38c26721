"""What a check consists of: what to run, the figures that come of it, and their judgement."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import Job
from pygnep.simulation.results import RunResult

PASSED, FAILED, NOT_JUDGED = "passed", "failed", "not judged"
NOT_APPLICABLE = "not applicable"
"""Of a figure that its subject does not have, which holds nothing back."""
_ERROR_BARS = 2

Results = Mapping[str, RunResult]
Given = Any
"""A case's reference: a list of frames, which is empty if there is none, or a mapping of values."""


@dataclass(frozen=True)
class Finding:
    """One line of a verdict."""

    kind: str
    subject: str
    quantity: str
    """The name of its tolerance, if it has one."""
    status: str
    text: str
    value: float | None = None
    error: float | None = None
    tolerance: float | None = None
    unit: str = ""
    required: bool = True
    """Whether the verdict is incomplete while this is not judged."""


@dataclass(frozen=True)
class Judge:
    """Makes the findings about one subject."""

    kind: str
    subject: str
    tolerances: Any

    def state(self, quantity: str, status: str, text: str) -> Finding:
        return Finding(self.kind, self.subject, quantity, status, text)

    def measure(
        self,
        quantity: str,
        what: str,
        value: float,
        unit: str,
        error: float | None = None,
        margin: float | None = None,
        default_tolerance: float | None = None,
    ) -> Finding:
        """A value beyond the tolerance fails only if the excess is more than noise can account for.

        That is ``margin``, or else two errors.
        """
        tolerance = getattr(self.tolerances, quantity) or default_tolerance or 0.0
        digits = 3 if unit == "Å" else 2
        bar = f" ± {error:.{digits}f}" if error else ""
        text = f"{what} {abs(value):.{digits}f}{bar} {unit} (tolerance {tolerance:g} {unit})"
        if abs(value) > tolerance + (_ERROR_BARS * (error or 0) if margin is None else margin):
            status = FAILED
        elif abs(value) <= tolerance and (error or 0) <= tolerance:
            status = PASSED
        else:
            status, text = NOT_JUDGED, f"{text}, which is too noisy to tell"
        return Finding(self.kind, self.subject, quantity, status, text, value, error, tolerance, unit)


@dataclass(frozen=True)
class Sample:
    """A structure of another check, with the temperatures that it is taken through."""

    name: str
    frame: Frame
    first: float = 300.0
    last: float = 300.0


@dataclass(frozen=True)
class Reference:
    """How the method that labels the data computes a reference: single points of ``frames``, or dynamics."""

    frames: list[Frame]
    temperature: float | None = None
    """Of dynamics that starts from the one frame."""
    seed: int = 1
    preparation: Job | None = None
    """The potential runs this first, and the dynamics starts where it ends."""


@dataclass(frozen=True)
class Relaxation:
    """The runs that come before those of a check. Each function takes a case first."""

    start: Callable[[Frame | None, Given], Frame]
    plan: Callable[[Frame | None, Given, Any, int], tuple[Job, list[Frame]]]
    outcome: Callable[[Frame | None, Given, Any, Results], Frame | None]
    """The structure that the check's own ``plan`` is given, or None if there is nothing left to run."""
    reference_settings: Callable[[Any], Any]
    """Those with which the potential prepares the single points of a reference."""
    single_points: Callable[[Frame | None, Given, Any, Results], list[Frame]]
    """From all the runs: the relaxed geometries whose labels make a reference. Raises DivergedError."""


@dataclass(frozen=True)
class Check:
    title: str
    tolerances: type[Settings]
    judge: Callable[[Judge, Mapping[str, Any]], Iterator[Finding]]


@dataclass(frozen=True)
class CaseCheck(Check):
    """A check of cases that the user lists. A case is a structure or None, a reference, and ``settings``."""

    settings: type[Settings]
    require: Callable[[Frame | None, Given, Any], object]
    """Raises InputError unless the three go together."""
    plan: Callable[[Frame | None, Given, Any, int], tuple[Job, list[Frame]]]
    """Is also told how many potentials there are."""
    analyse: Callable[[Frame | None, Given, Any, Results], dict[str, Any]]
    """The results include those of the relaxation."""
    reference: Callable[[Frame, Any], Reference | None]
    sample: Callable[[str, Frame | None, Given, Any], Sample]
    caption: Callable[[Any], str] = lambda _: ""
    """Follows the file's name in the name of a case."""
    is_slow: bool = False
    """Its job starts first, and its samples are the harder test of stability."""
    relaxation: Relaxation | None = None
    """With one, the runs are in double precision where the engine has it, since differences are taken."""
    read_values: Callable[[Sequence[Path]], dict[str, Any] | None] | None = None
    """For a check whose reference may be values. It gives None for files of frames."""
    explore: Callable[[Frame | None, Given, Any, int], list[Frame]] | None = None
    """Cells of about that many atoms, whose dynamics teaches a potential what this check tests."""
