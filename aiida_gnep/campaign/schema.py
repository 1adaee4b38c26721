"""The blocks and keys of a campaign file. Those of ``validation`` lie beside its WorkChain, which takes them too."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from aiida_gnep.calculations.committee import CommitteeSettings
from aiida_gnep.calculations.md_engines import MdEngineChoice
from aiida_gnep.engines import ENGINES
from aiida_gnep.workflows.validate_inputs import ValidationBlock
from pygnep.active.settings import LoopSettings
from pygnep.formats.reading import MAX_ORDERED_ATOMS, MAX_ORDERED_CELLS, ORDERED_ATOMS, ReadOptions
from pygnep.formats.settings import OneOrMore, Seed, Settings, Word
from pygnep.simulation.labelling import CALCULATOR_NAME
from pygnep.structures.starting import Recipe

_Engine: Any = Literal[tuple(ENGINES)]
_Protocol = Literal["fast", "balanced", "paper"]


class _Block(Settings):
    model_config = ConfigDict(frozen=False)


class Source(_Block):
    """A file, or a dataset that the profile holds."""

    file: str | None = None
    dataset: str | None = None


def _as_sources(value: Any) -> Any:
    entries = value if isinstance(value, list) else [] if value is None else [value]
    if not all(isinstance(entry, str) or (isinstance(entry, Mapping) and [*entry] == ["dataset"]) for entry in entries):
        raise ValueError("give a path, a list of paths, or {dataset: UUID}")
    return [{"file": entry} if isinstance(entry, str) else entry for entry in entries]


_Sources = Annotated[list[Source], BeforeValidator(_as_sources)]


class DataBlock(_Block):
    """Each set is a file, a folder of DFT runs, a stored dataset, or a list of these."""

    train: _Sources = Field(default_factory=list)
    """The potential learns from these frames."""
    validation: _Sources = Field(default_factory=list)
    """The members hold these frames out, and are judged on them. By default they are a part of ``train``."""
    test: _Sources = Field(default_factory=list)
    """These frames are only measured, and influence no choice."""
    allow_mixed_levels: bool = False
    """If true, labels of different levels of theory are accepted."""


class TrainingBlock(_Block, CommitteeSettings):
    """Any key that is not a field is a keyword of ``gnep.in``."""

    model_config = ConfigDict(extra="allow", frozen=False)

    seed: Seed | None = None
    """If ``seeds`` is a count, the seeds start from this one, or else from 1."""
    initial_model: str | None = None
    """This ``nep.txt`` is fine-tuned."""
    prior: str | None = None
    """The members start from this ``nep.txt`` if that measures better. In a loop it also explores first."""
    refit: bool | None = None
    """If true, the best member is fitted once more, to the validation frames too. By default the protocol decides."""
    distil: bool | None = None
    """If true, the refit also learns the members' mean. By default the protocol decides."""

    @property
    def keywords(self) -> dict[str, Any]:
        return {keyword: _as_words(value) for keyword, value in (self.model_extra or {}).items()}


def _as_words(value: Any) -> Any:
    """'6, 5' and [6 5] are both the list [6, 5]. '6,5' could be one number, so it is left to be refused."""
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], str):
        value = value[0]
    return value.replace(", ", " ") if isinstance(value, str) else value


class ComputeBlock(_Block):
    """This block says where and how the ``pygnep`` jobs run."""

    code: str | None = None
    """This AiiDA code, as ``label@computer``, has ``pygnep`` as its executable. By default it is this installation."""
    device: Annotated[Literal["auto", "cpu", "cuda"], Word] = "auto"
    """The jobs run on ``cpu`` or ``cuda``, or choose with ``auto``. With ``request_gpu``, the default is ``cuda``."""
    threads: int | None = Field(default=None, ge=1, le=1024)
    """Each job has this many threads, and one by default."""
    max_concurrent: int | None = Field(default=None, ge=1)
    """At most this many jobs run at once. The default follows the computer's cores and queue."""
    one_job: bool | None = None
    """If false, each seed, each share of a round's MD and each check has a job of its own, which suits long fits on a
    cluster. By default the protocol decides."""
    options: dict[str, Any] = Field(default_factory=dict)
    """These are the jobs' scheduler options."""
    clean_workdir: bool = False
    """If true, the folder of every job whose results are stored is removed, on any computer."""

    @model_validator(mode="after")
    def _use_the_gpu_asked_for(self) -> Self:
        if self.options.get("request_gpu") is True and "device" not in self.model_fields_set:
            self.device = "cuda"
        return self


class Crystal(Recipe):
    structure: str
    """This file holds the crystal. A plain path can stand for the whole entry."""
    """The crystal's file. A plain path can stand for the whole entry."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"structure": value} if isinstance(value, str) else value


class ReferenceBlock(_Block):
    """This block names the method that labels structures, and the structures to start from."""

    engine: Annotated[_Engine, Word] = "ase"
    """This program computes the labels: ``ase``, or the name of a DFT code."""
    calculator: str | None = None
    """The ``ase`` engine uses this calculator: one of ASE's names, ``module:Class``, or the path of a ``nep.txt`` that
    acts as teacher. By default it is ``emt``."""
    code: str | None = None
    """This AiiDA code runs the engine. By default ``ase`` uses the campaign's, and CP2K the one on the ``PATH``."""
    protocol: Annotated[_Protocol | None, Word] = None
    """This protocol replaces the campaign's for labelling."""
    overrides: dict[str, Any] = Field(default_factory=dict)
    """These settings of the engine replace those of the protocol."""
    options: dict[str, Any] = Field(default_factory=dict)
    """These are the labelling jobs' scheduler options. DFT runs on one machine, with one thread for each rank, and
    under MPI if there are several ranks."""
    max_concurrent: int | None = Field(None, ge=1)
    """At most this many jobs run at once: by default 2, or 20 with a queue."""
    max_failed_fraction: float = Field(0.25, ge=0, le=1)
    """At most this share of the structures may fail and be left out."""
    reuse: bool = True
    """If true, labels that the profile already holds are taken over."""
    check_precision: bool = True
    """If true, DFT's mesh and cutoff are tested first, and those that you left unset are refined."""
    allow_mixed_levels: bool = False
    """If true, datasets of different levels of theory are joined."""
    structures: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    """The structures in these files are labelled as they are."""
    crystals: Annotated[list[Crystal], OneOrMore] = Field(default_factory=list)
    """Starting structures are made from these crystals, each of which has a file of its own."""

    @model_validator(mode="after")
    def _fits_the_engine(self) -> "ReferenceBlock":
        entry = ENGINES[self.engine]
        if self.calculator and entry.is_dft:
            raise ValueError(f"calculator belongs to the ase engine; remove it, or replace engine: {self.engine}")
        if entry.is_dft and not (entry.executables or self.code):
            raise ValueError(f"the {self.engine} engine needs a code, such as code: {self.engine}@cluster")
        return self

    @property
    def makes_data(self) -> bool:
        return bool(self.structures or self.crystals)

    @property
    def engine_overrides(self) -> dict[str, Any]:
        named = self.calculator and CALCULATOR_NAME.fullmatch(self.calculator)
        return {**self.overrides, "calculator": self.calculator} if named else self.overrides

    def teacher(self, folder: Path) -> Path | None:
        name = self.calculator
        return folder / name if name and not CALCULATOR_NAME.fullmatch(name) else None


class ActiveLearningBlock(MdEngineChoice, LoopSettings):
    structures: Annotated[tuple[str, ...], OneOrMore] = Field(min_length=1)
    """The MD starts from the structures in these files."""


class OrderingBlock(_Block):
    """This block says how a CIF with partly occupied sites becomes ordered supercells."""

    atoms: int = Field(ORDERED_ATOMS, ge=1, le=MAX_ORDERED_ATOMS)
    """The CIF's cell is repeated up to this many atoms."""
    cells: int = Field(ReadOptions.ordered_cells, ge=1, le=MAX_ORDERED_CELLS)
    """This many orderings are drawn. A campaign trains on all and explores all, and its checks use the first."""
    seed: Seed = ReadOptions.ordering_seed
    """This seeds the orderings. More cells with the same seed leave the first ones as they were."""


class CampaignSettings(_Block):
    name: str = Field("", max_length=255)
    """This is the title of the report, and the campaign's name in AiiDA. By default it is the file's name."""
    protocol: Annotated[_Protocol, Word] = "balanced"
    """This sets the effort of labelling, training and validation: ``fast``, ``balanced`` or ``paper``."""
    data: DataBlock = DataBlock()
    """This block names the frames to train and test on."""
    training: TrainingBlock = TrainingBlock()
    """This block describes the committee, and holds the trainer's keywords."""
    validation: ValidationBlock = ValidationBlock()
    """This block lists the checks and their tolerances."""
    reference: ReferenceBlock | None = None
    """This block names the method that labels structures."""
    active_learning: ActiveLearningBlock | None = None
    """This block describes the loop that finds training data."""
    compute: ComputeBlock = ComputeBlock()
    """This block says where the jobs run."""
    order_sites: OrderingBlock | None = None
    """With ``true`` or a block of keys, each CIF with partly occupied sites becomes ordered supercells."""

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
