"""The blocks and keys of a campaign file. Those of ``validation`` lie beside its WorkChain, which takes them too."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from aiida_gnep.engines import ENGINES
from aiida_gnep.workflows.validate_inputs import ValidationBlock
from pygnep.active.settings import LoopSettings
from pygnep.formats.reading import MAX_ORDERED_ATOMS, MAX_ORDERED_CELLS, ORDERED_ATOMS, ReadOptions
from pygnep.formats.settings import OneOrMore, Settings, Word
from pygnep.simulation.labelling import CALCULATOR_NAME
from pygnep.structures.starting import Recipe

MAX_SEEDS = 256
_Engine: Any = Literal[tuple(ENGINES)]
_Protocol = Literal["fast", "balanced", "paper"]
_Seed = Annotated[int, Field(ge=0, lt=2**31)]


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
    train: _Sources = Field(default_factory=list)
    validation: _Sources = Field(default_factory=list)
    test: _Sources = Field(default_factory=list)
    allow_mixed_levels: bool = False


class TrainingBlock(_Block):
    """Every other key is a keyword of ``gnep.in``."""

    model_config = ConfigDict(extra="allow")

    seeds: list[_Seed] | int | None = None
    seed: _Seed | None = None
    validation_fraction: float | None = Field(default=None, ge=0, le=0.5)
    split_seed: _Seed | None = None
    initial_model: str | None = None
    prior: str | None = None
    refit: bool | None = None
    distil: bool | None = None

    @field_validator("seeds", mode="wrap")
    @classmethod
    def _count_or_list(cls, value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            seeds = 0 if isinstance(value, bool) else handler(value)
        except ValidationError:
            seeds = 0
        count = len(seeds) if isinstance(seeds, list) else seeds
        if seeds is not None and not 1 <= count <= MAX_SEEDS:
            raise ValueError(f"give a count from 1 to {MAX_SEEDS}, or a list of whole numbers such as [3, 7]")
        if isinstance(seeds, list) and len(set(seeds)) < count:
            raise ValueError("a seed is repeated, which would train the same potential twice")
        return seeds

    @property
    def keywords(self) -> dict[str, Any]:
        return {keyword: _as_words(value) for keyword, value in (self.model_extra or {}).items()}


def _as_words(value: Any) -> Any:
    """'6, 5' and [6 5] are both the list [6, 5]. '6,5' could be one number, so it is left to be refused."""
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], str):
        value = value[0]
    return value.replace(", ", " ") if isinstance(value, str) else value


class ComputeBlock(_Block):
    """Where and how the ``pygnep`` jobs run."""

    code: str | None = None
    device: Annotated[Literal["auto", "cpu", "cuda"], Word] = "auto"
    threads: int | None = Field(default=None, ge=1, le=1024)
    max_concurrent: int | None = Field(default=None, ge=1)
    one_job: bool | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    clean_workdir: bool = False
    """For every job of the campaign, on any computer."""

    @model_validator(mode="after")
    def _use_the_gpu_asked_for(self) -> Self:
        if self.options.get("request_gpu") is True and "device" not in self.model_fields_set:
            self.device = "cuda"
        return self


class Crystal(Recipe):
    structure: str

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"structure": value} if isinstance(value, str) else value


class ReferenceBlock(_Block):
    engine: Annotated[_Engine, Word] = "ase"
    calculator: str | None = None
    code: str | None = None
    protocol: Annotated[_Protocol | None, Word] = None
    overrides: dict[str, Any] = Field(default_factory=dict)
    options: dict[str, Any] = Field(default_factory=dict)
    max_concurrent: int | None = Field(None, ge=1)
    max_failed_fraction: float = Field(0.25, ge=0, le=1)
    reuse: bool = True
    check_precision: bool = True
    allow_mixed_levels: bool = False
    structures: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    crystals: Annotated[list[Crystal], OneOrMore] = Field(default_factory=list)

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


class ActiveLearningBlock(LoopSettings):
    structures: Annotated[tuple[str, ...], OneOrMore] = Field(min_length=1)
    gpumd: str | None = None
    """The label of a GPUMD code, to explore with in place of the built-in engine."""
    options: dict[str, Any] = Field(default_factory=dict)


class OrderingBlock(_Block):
    """How a CIF with partly occupied sites becomes ordered supercells."""

    atoms: int = Field(ORDERED_ATOMS, ge=1, le=MAX_ORDERED_ATOMS)
    cells: int = Field(ReadOptions.ordered_cells, ge=1, le=MAX_ORDERED_CELLS)
    seed: _Seed = ReadOptions.ordering_seed


class CampaignSettings(_Block):
    name: str = Field("", max_length=255)
    protocol: Annotated[_Protocol, Word] = "balanced"
    data: DataBlock = DataBlock()
    training: TrainingBlock = TrainingBlock()
    validation: ValidationBlock = ValidationBlock()
    reference: ReferenceBlock | None = None
    active_learning: ActiveLearningBlock | None = None
    compute: ComputeBlock = ComputeBlock()
    order_sites: OrderingBlock | None = None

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
