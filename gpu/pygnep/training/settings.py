"""The keywords of ``gnep.in``: their types, ranges and defaults. docs/reference/training.md explains each."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from pygnep.formats.settings import Settings, Word
from pygnep.model import ELEMENTS


def _as_list(value: Any) -> Any:
    return value.split() if isinstance(value, str) else value if isinstance(value, Sequence) else [value]


Listed = BeforeValidator(_as_list)
NonNegative = Annotated[float, Field(ge=0)]
Index = Annotated[int, Field(ge=0, le=16)]
Switch = Annotated[int, Field(ge=0, le=1)]

ARCHITECTURE_KEYWORDS = (
    *("type", "cutoff", "n_max", "basis_size", "l_max", "neuron"),
    *("zbl", "use_typewise_cutoff_zbl", "zbl_fitted"),
)
_FileName = Annotated[str, Field(pattern=r"^[^#\r\n]+$")]


class TrainSettings(Settings):
    """A keyword that is not set keeps the default written here, unless ``training.defaults`` has a better one."""

    architecture: Annotated[Literal["fixed", "auto"], Word] = "fixed"
    search_effort: float = Field(default=1.0, ge=0, le=100)
    max_cost: float | None = Field(default=None, gt=0)
    prior: _FileName | None = None

    type: Annotated[tuple[str, ...], Listed] = ()
    cutoff: Annotated[tuple[Annotated[float, Field(ge=2.5, le=100)], ...], Listed] = (8, 4)
    n_max: Annotated[tuple[Index, ...], Listed, Field(min_length=2, max_length=2)] = (4, 4)
    basis_size: Annotated[tuple[Index, ...], Listed, Field(min_length=2, max_length=2)] = (8, 8)
    l_max: Annotated[tuple[Annotated[int, Field(ge=0, le=8)], ...], Listed, Field(min_length=1, max_length=7)] = (4,)
    neuron: int = Field(default=30, ge=1, le=200)
    zbl: float | None = Field(default=None, ge=1, le=4)
    use_typewise_cutoff_zbl: float | None = Field(default=None, ge=0.5)
    zbl_fitted: Switch = 0

    lambda_e: NonNegative = 1.0
    lambda_f: NonNegative = 2.0
    lambda_v: NonNegative = 0.1
    lambda_shear: NonNegative = 1.0
    force_delta: NonNegative = 0.0
    type_weight: Annotated[tuple[NonNegative, ...], Listed] = ()
    loss_weighting: Annotated[Literal["paper", "gpumd"], Word] = "paper"
    huber: NonNegative = 0.0

    recipe: Annotated[Literal["tuned", "paper"], Word] = "tuned"
    optimizer: Annotated[Literal["adam", "soap"], Word] = "adam"
    batch: int = Field(default=1, ge=1)
    epoch: int = Field(default=100, ge=0, le=1_000_000)
    start_lr: NonNegative = 1e-3
    stop_lr: NonNegative = 1e-7
    weight_decay: NonNegative = 0.0
    lr_cos_restart: Annotated[tuple[NonNegative, ...], Listed] = (0,)
    patience: int = Field(default=0, ge=0)
    validation_fraction: float = Field(default=0.0, ge=0, le=0.5)
    seed: int = Field(default=0, ge=0, lt=2**63)
    initial_model: _FileName | None = None
    refit: Switch = 0
    teachers: Annotated[tuple[_FileName, ...], Listed] = ()

    energy_shift: Switch = 0
    prediction: Switch = 0
    output_descriptor: int = Field(default=0, ge=0, le=2)

    @property
    def is_automatic(self) -> bool:
        return self.architecture == "auto"

    @field_validator("zbl_fitted", "refit", "energy_shift", "prediction", "lr_cos_restart", mode="before")
    @classmethod
    def _on_or_off(cls, value: Any) -> Any:
        return int(value) if isinstance(value, bool) else value

    @field_validator("type", mode="before")
    @classmethod
    def _symbols(cls, value: Any) -> list[str]:
        words = [str(word).capitalize() for word in _as_list(value)]
        if words and words[0].isdecimal() and int(words.pop(0)) != len(words):
            raise ValueError(f"the count should be {len(words)}, the number of symbols after it")
        if unknown := [word for word in words if word not in ELEMENTS]:
            raise ValueError(f"'{unknown[0]}' is not an element from H to Pu")
        if len(set(words)) < len(words):
            raise ValueError("an element is listed twice")
        return words

    @field_validator("cutoff")
    @classmethod
    def _cutoff_pairs(cls, value: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        if not value or len(value) not in (2, 2 * len(info.data.get("type", ()))):
            raise ValueError("give a radial and an angular cutoff, or such a pair for each element of 'type'")
        if any(angular > radial for radial, angular in zip(value[::2], value[1::2], strict=True)):
            raise ValueError("the radial cutoff comes first, and cannot be shorter than the angular one")
        return value

    @field_validator("type_weight")
    @classmethod
    def _one_weight_each(cls, value: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        if value and len(value) != len(info.data.get("type", ())):
            raise ValueError("give the keyword 'type', and one weight for each of its elements")
        return value

    @field_validator("zbl")
    @classmethod
    def _inside_angular_cutoff(cls, value: float | None, info: ValidationInfo) -> float | None:
        if value and value > min(info.data.get("cutoff", (4, 4))[1::2]):
            raise ValueError("the radius cannot exceed the angular cutoff")
        return value

    @field_validator("zbl_fitted")
    @classmethod
    def _one_repulsion(cls, value: int, info: ValidationInfo) -> int:
        if value and info.data.get("zbl"):
            raise ValueError("it takes the place of 'zbl', so give only one of the two")
        return value

    @field_validator("initial_model")
    @classmethod
    def _one_start(cls, value: str | None, info: ValidationInfo) -> str | None:
        if value and info.data.get("prior"):
            raise ValueError("it is always used, and 'prior' only if it measures better, so give only one of the two")
        return value

    @field_validator("refit")
    @classmethod
    def _needs_a_fit(cls, value: int, info: ValidationInfo) -> int:
        if value and not info.data.get("initial_model"):
            raise ValueError("it needs 'initial_model', the fit that the validation frames were held out of")
        return value

    @field_validator("teachers")
    @classmethod
    def _a_committee(cls, value: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        if value and (len(value) < 2 or not info.data.get("refit")):
            raise ValueError("give two potentials or more, and the keyword 'refit 1' too")
        return value

    @field_validator("use_typewise_cutoff_zbl", mode="before")
    @classmethod
    def _default_factor(cls, value: Any, info: ValidationInfo) -> Any:
        if value in (None, False):
            return None
        if not info.data.get("zbl"):
            raise ValueError("it needs the keyword 'zbl' too")
        return 0.65 if value is True or value == [] else value

    @field_validator("batch", mode="before")
    @classmethod
    def _drop_second_value(cls, value: Any) -> Any:
        # Upstream accepts a 0 or 1 after the size, and does nothing with it.
        return value[0] if isinstance(value, list | tuple) and len(value) == 2 and value[1] in (0, 1) else value

    @field_validator("lr_cos_restart")
    @classmethod
    def _restart_values(cls, value: tuple[float, ...]) -> tuple[float, ...]:
        if len(value) not in (1, 5) or value[0] not in (0, 1):
            raise ValueError("give 0 or 1, alone or followed by warm-up epochs, period, period growth and rate decay")
        if len(value) == 5 and (value[1] % 1 or value[2] % 1 or not min(value[2:]) > 0):
            raise ValueError("warm-up and period must be whole numbers, and period, growth and decay above 0")
        return value
