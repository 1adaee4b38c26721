"""Defines the blocks and keys of a campaign file. Those of ``validation`` lie beside the WorkChain that takes them."""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from aiida_gnep.calculations.committee import CommitteeSettings
from aiida_gnep.calculations.md_engines import MdEngineChoice
from aiida_gnep.engines import DEFAULT_ENGINE, ENGINES
from aiida_gnep.protocols import DEFAULT_PROTOCOL, PROTOCOLS
from aiida_gnep.workflows.budget import Budget
from aiida_gnep.workflows.drafts import FileOrNode, StructureEntry
from aiida_gnep.workflows.validate_inputs import ValidationBlock
from pygnep.active.settings import LoopSettings
from pygnep.formats.reading import MAX_ORDERED_ATOMS, MAX_ORDERED_CELLS, ORDERED_ATOMS, ReadOptions
from pygnep.formats.settings import OneOrMore, Seed, Settings, Word
from pygnep.simulation.labelling import CALCULATOR_NAME
from pygnep.structures.starting import Recipe
from pygnep.training.search.space import PRECISE_LOSS

SMALL_FAST_FIT = {"epoch": 400, **PRECISE_LOSS}
"""The protocol ``fast`` has no search to choose this. On a loop's few cells it takes seconds, and saves rounds."""
_Engine: Any = Literal[tuple(ENGINES)]
_Protocol: Any = Literal[PROTOCOLS]
_Files = Annotated[tuple[FileOrNode, ...], OneOrMore]


class DataBlock(Settings):
    """Each set is a file, a folder of DFT runs, a stored dataset, or a list of these."""

    train: _Files = ()
    """The frames to learn from."""
    validation: _Files = ()
    """The frames that the committee holds out and is ranked on. By default they are a part of ``train``."""
    test: _Files = ()
    """The frames that are only measured, and influence no choice."""
    allow_mixed_levels: bool = False
    """Whether labels of different levels of theory may be joined."""


class TrainingBlock(CommitteeSettings):
    """Any key that is not a field is a keyword of ``gnep.in``."""

    model_config = ConfigDict(extra="allow")

    seed: Seed | None = None
    """The first seed if ``seeds`` is a number. By default it is 1."""
    initial_model: FileOrNode | None = None
    """A ``nep.txt`` to fine-tune."""
    prior: FileOrNode | None = None
    """A ``nep.txt``, such as NEP89, that is fine-tuned only if that measures better."""
    refit: bool | None = None
    """Whether a refit adds the validation frames."""
    distil: bool | None = None
    """Whether the refit also learns from the committee's mean predictions."""

    @property
    def keywords(self) -> dict[str, Any]:
        return {keyword: _as_words(value) for keyword, value in (self.model_extra or {}).items()}


def _as_words(value: Any) -> Any:
    """'6, 5' and [6 5] are both the list [6, 5]. '6,5' could be one number, so it is left to be refused."""
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], str):
        value = value[0]
    return value.replace(", ", " ") if isinstance(value, str) else value


class ComputeBlock(Settings):
    """This block says where and how the ``pygnep`` jobs run."""

    code: str | None = None
    """An AiiDA code for ``pygnep``, as ``label@computer``. By default it is this installation."""
    device: Annotated[Literal["auto", "cpu", "cuda"], Word] = "auto"
    """The device: ``auto``, ``cpu`` or ``cuda``. With ``request_gpu``, the default is ``cuda``."""
    threads: int | None = Field(default=None, ge=1, le=1024)
    """The number of threads of each calculation. By default it is 1."""
    max_concurrent: int | None = Field(default=None, ge=1)
    """The most calculations that run at once. By default it suits the computer."""
    one_job: bool | None = None
    """Whether the seeds, a round's MD runs and the checks each share one calculation."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The scheduler options."""
    clean_workdir: bool = False
    """Whether a calculation's remote folder is removed once its results are stored."""

    @property
    def chosen_device(self) -> str:
        """This is ``device``, or ``cuda`` if that is not set and the options ask for a GPU."""
        asks_for_gpu = self.options.get("request_gpu") is True
        return "cuda" if asks_for_gpu and "device" not in self.model_fields_set else self.device


class Crystal(Recipe, StructureEntry):
    structure: FileOrNode
    """The crystal's file. A plain path can stand for the whole entry."""


class ReferenceBlock(Settings):
    """This block names the method that labels structures, and the structures to start from."""

    engine: Annotated[_Engine, Word] = DEFAULT_ENGINE
    """The program that labels: ``ase``, ``cp2k`` or ``vasp``."""
    calculator: FileOrNode | None = None
    """For ``ase``, a calculator's name (by default ``emt``), ``module:Class``, or a teacher's ``nep.txt``."""
    code: str | None = None
    """An AiiDA code. By default, ``ase`` uses the campaign's ``pygnep``, and ``cp2k`` the CP2K on the ``PATH``."""
    protocol: Annotated[_Protocol | None, Word] = None
    """The protocol of the labels, if it is not the campaign's."""
    overrides: dict[str, Any] = Field(default_factory=dict)
    """The engine's settings."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The scheduler options. DFT runs on one machine, with one thread for each MPI rank."""
    max_concurrent: int | None = Field(None, ge=1)
    """The most that run at once. By default, DFT fills this machine's cores; elsewhere it is 2, or 20 with a queue."""
    budget: Budget | None = None
    """A cap on its work: ``{labels: N}`` or ``{core_hours: H}``."""
    max_failed_fraction: float = Field(0.25, ge=0, le=1)
    """The largest share of the structures that may get no label."""
    reuse: bool = True
    """Whether labels that the profile already holds are taken over."""
    check_precision: bool = True
    """Whether DFT's cutoff and k-mesh are tested and refined first."""
    allow_mixed_levels: bool = False
    """Whether labels of different levels of theory may be joined."""
    structures: _Files = ()
    """Files whose structures are labelled as they are."""
    crystals: Annotated[tuple[Crystal, ...], OneOrMore] = ()
    """Files of one crystal each, from which starting structures are made."""

    @model_validator(mode="after")
    def _fits_the_engine(self) -> Self:
        entry = ENGINES[self.engine]
        if self.calculator and entry.is_dft:
            raise ValueError(f"calculator belongs to the ase engine; remove it, or replace engine: {self.engine}")
        if entry.is_dft and not (entry.executables or self.code):
            raise ValueError(f"the {self.engine} engine needs a code, such as code: {self.engine}@cluster")
        return self

    @property
    def teacher(self) -> Any:
        """This is the ``calculator`` if that is a potential, and otherwise None."""
        is_name = isinstance(self.calculator, str) and CALCULATOR_NAME.fullmatch(self.calculator)
        return None if is_name else self.calculator or None

    @property
    def engine_overrides(self) -> dict[str, Any]:
        is_name = self.calculator and self.teacher is None
        return {**self.overrides, "calculator": self.calculator} if is_name else self.overrides


class ActiveLearningBlock(MdEngineChoice, LoopSettings):
    structures: _Files = Field(min_length=1)
    """Files whose structures the MD starts from."""
    candidates: _Files = ()
    """Files of small cells that each round may label, such as the ``doubtful.xyz`` of ``pygnep md``."""


class OrderingBlock(Settings):
    """This block says how a CIF with partly occupied sites becomes ordered supercells."""

    atoms: int = Field(ORDERED_ATOMS, ge=1, le=MAX_ORDERED_ATOMS)
    """The most atoms in a supercell."""
    cells: int = Field(ReadOptions.ordered_cells, ge=1, le=MAX_ORDERED_CELLS)
    """The number of orderings. A campaign trains on all, and its checks use the first."""
    seed: Seed = ReadOptions.ordering_seed
    """The seed of the orderings."""


class CampaignSettings(Settings):
    name: str = Field("", max_length=255)
    """The campaign's name in AiiDA and in the report. By default it is the file's name."""
    protocol: Annotated[_Protocol, Word] = DEFAULT_PROTOCOL
    """The set of defaults: ``fast``, ``balanced`` or ``paper``."""
    potential: FileOrNode | None = None
    """A ``nep.txt`` to judge, in place of training one. A campaign that continues this one fine-tunes it."""
    data: DataBlock = DataBlock()
    """The frames to train and test on."""
    training: TrainingBlock = TrainingBlock()
    """The committee, and the training keywords."""
    validation: ValidationBlock = ValidationBlock()
    """The checks and their tolerances."""
    reference: ReferenceBlock | None = None
    """The method that labels structures."""
    active_learning: ActiveLearningBlock | None = None
    """The loop that finds training data."""
    compute: ComputeBlock = ComputeBlock()
    """The place where ``pygnep`` runs, and its resources."""
    order_sites: OrderingBlock | None = None
    """With ``true`` or a block, a CIF with partly occupied sites becomes ordered supercells."""

    @field_validator("order_sites", mode="before")
    @classmethod
    def _on_or_off(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

    @property
    def read_options(self) -> ReadOptions:
        if (block := self.order_sites) is None:
            return ReadOptions()
        return ReadOptions(ordered_atoms=block.atoms, ordered_cells=block.cells, ordering_seed=block.seed)

    @property
    def allows_mixed_levels(self) -> bool:
        return self.data.allow_mixed_levels or bool(self.reference and self.reference.allow_mixed_levels)
