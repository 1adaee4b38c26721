"""What a check consists of: its tasks, the result that comes of them, and the findings about that result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from pydantic import BaseModel

from pygnep.errors import DivergedError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.structures.cells import geometry
from pygnep.validation.tasks import Results, Simulate, Task

PASSED, FAILED, NOT_JUDGED = "passed", "failed", "not judged"
NOT_APPLICABLE = "not applicable"
"""The status of a figure that its subject does not have. It holds no verdict back."""
_ERROR_BARS = 2

Reference = Any
"""A case's reference is a list of frames, which is empty if there is none, or a mapping of stated values."""
Matrix = list[list[float]]


class Case(NamedTuple):
    """One entry in a user's list for a check."""

    structure: Frame | None
    reference: Reference
    settings: Any


class Figures(BaseModel):
    """The base of a check's result and of its parts."""

    def as_dict(self) -> dict[str, Any]:
        """Returns the form that is stored, which has only the fields that were set."""
        return self.model_dump(exclude_unset=True)


@dataclass(frozen=True)
class Finding:
    """One line of a verdict."""

    kind: str
    subject: str
    quantity: str
    """The name of the tolerance, if one applies."""
    status: str
    text: str
    value: float | None = None
    error: float | None = None
    tolerance: float | None = None
    unit: str = ""
    required: bool = True
    """The verdict is incomplete while a required finding is not judged."""
    case: str = ""
    """The name of the check's case, if the finding is about one."""


@dataclass(frozen=True)
class Judge:
    """Makes the findings about one subject."""

    kind: str
    subject: str
    tolerances: Any
    case: str = ""

    def state(self, quantity: str, status: str, text: str, fix: str = "") -> Finding:
        """Returns a finding that has no figure. ``fix`` tells the user which setting would change it."""
        text = f"{text}. {fix}" if fix else text
        return Finding(self.kind, self.subject, quantity, status, text, case=self.case)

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
        """Returns the finding on a difference from the reference, ``value``, whose error bar is ``error``.

        A value beyond the tolerance fails only if the excess is more than ``margin``, or else than two error bars.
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
        return Finding(self.kind, self.subject, quantity, status, text, value, error, tolerance, unit, case=self.case)


@dataclass(frozen=True)
class Sample:
    """A case's structure for the stability test, whose MD goes from the ``first`` temperature to the ``last``."""

    name: str
    frame: Frame
    first: float = 300.0
    last: float = 300.0
    pressure: float | None = None
    """The pressure in GPa. Without one, the cell keeps its volume."""


class Aim(NamedTuple):
    """The size of the loop's cells and a seed, for the cells that teach a property."""

    atoms: int
    seed: int


class Bands(NamedTuple):
    """Frequencies in THz at points in the reciprocal basis of ``cell``, with the index and name of special points."""

    cell: Matrix
    points: Matrix
    labels: list[tuple[int, str]]
    frequencies: Matrix


class PreparationError(DivergedError):
    """The potential blew up while it prepared a reference, which fails the case under the name ``quantity``."""

    def __init__(self, quantity: str, text: str) -> None:
        super().__init__(text)
        self.quantity = quantity


Result = TypeVar("Result", bound=Figures)


class Check(ABC, Generic[Result]):
    """One test of a potential."""

    title: ClassVar[str]
    tolerances: ClassVar[type[Settings]]
    result: type[Result]

    def read(self, stored: Mapping[str, Any]) -> Result:
        """Returns the result that this release or an earlier one stored."""
        return self.result.model_validate(stored)

    @abstractmethod
    def judge(self, judge: Judge, result: Result) -> Iterator[Finding]:
        """Yields the findings about a result."""

    def relaxed_structure(self, result: Result) -> Frame | None:
        """Returns the crystal as the potential relaxed it, if the result has one."""
        return None

    def bands(self, result: Result) -> Bands | None:
        """Returns the potential's phonon bands, if the result has them."""
        return None


class CaseCheck(Check[Result]):
    """A check of the cases that the user lists.

    A job that was interrupted replays the tasks with the answers that it had saved. So the tasks must follow from the
    case and those answers alone.
    """

    settings: ClassVar[type[Settings]]
    is_slow: ClassVar[bool] = False
    """A slow check starts first, and its samples are the harder test of stability."""
    is_default: ClassVar[bool] = False
    """A campaign with a reference method gives each of its crystals such a check unasked."""
    is_property: ClassVar[bool] = True
    """A verdict is incomplete without a check of some property."""
    read_values: Callable[[Sequence[Path]], dict[str, Any] | None] | None = None
    """A check that takes stated values reads them with this, which returns None for files of frames."""
    shares_with: ClassVar[str | None] = None
    """A case without a reference takes that of a case of this kind, if ``can_share`` agrees."""

    @abstractmethod
    def require(self, case: Case) -> None:
        """Raises InputError unless the case's structure, reference and settings go together."""

    @abstractmethod
    def tasks(self, case: Case, potentials: int) -> Generator[Simulate, Results, None]:
        """Yields the jobs for the potential and its committee, ``potentials`` in all, and is sent each one's runs."""

    @abstractmethod
    def analyse(self, case: Case, results: Results) -> Result:
        """Returns the result that the runs of all the tasks give."""

    def planned_tasks(self, case: Case) -> list[Simulate]:
        """Returns the jobs as far as they are known without a potential, so that an MD engine can refuse them early."""
        return [next(self.tasks(case, 1))]

    def planned_reference(self, case: Case) -> Task | None:
        """Returns the task that gives a missing reference, on cells that no potential has moved yet, or else None."""
        return None

    def reference_tasks(self, case: Case) -> Generator[Task, Any, Task | None]:
        """Yields the tasks that lead up to a reference, and returns the one whose answer is that reference.

        Raises DivergedError if the potential cannot prepare it.
        """
        yield from ()
        return self.planned_reference(case)

    def can_share(self, case: Case, other: Case) -> bool:
        """Says whether the reference of ``other``, a case of the kind ``shares_with``, serves this case too."""
        return False

    def sample(self, name: str, case: Case) -> Sample:
        """Returns the case's structure for the stability test."""
        return Sample(name, geometry(case.structure or case.reference[-1]))

    def outdates_reference(self, failed: Collection[str]) -> bool:
        """Says whether the next potential needs a new computed reference, after one that failed these quantities."""
        return False

    def planned_training(self, case: Case, aim: Aim) -> list[Frame]:
        """Returns the cells whose labels teach a potential what this check tests, before a potential has moved them."""
        return []

    def training_tasks(self, case: Case, aim: Aim) -> Generator[Simulate, Results, list[Frame]]:
        """Yields the jobs in which the potential relaxes or samples those cells, and returns what comes of them.

        Active learning trains on them in its first round, and again after the case has failed.
        """
        yield from ()
        return self.planned_training(case, aim)

    def default_settings(self, crystal: Frame) -> list[dict[str, Any]]:
        """Returns the settings with which a default check could run, from the best to the cheapest."""
        return [{}]

    def caption(self, settings: Any) -> str:
        """Returns what follows the file's name in the name of a case."""
        return ""
