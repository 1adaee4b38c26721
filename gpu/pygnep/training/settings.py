"""The keywords of ``gnep.in``: their types, ranges, defaults and meanings."""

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
_Pair = Field(min_length=2, max_length=2)

ARCHITECTURE_KEYWORDS = (
    *("type", "cutoff", "n_max", "basis_size", "l_max", "neuron"),
    *("zbl", "use_typewise_cutoff_zbl", "zbl_fitted"),
)
_FileName = Annotated[str, Field(pattern=r"^[^#\r\n]+$")]


class TrainSettings(Settings):
    """A keyword that is not set keeps the default written here, unless ``training.defaults`` has a better one."""

    architecture: Annotated[Literal["fixed", "auto"], Word] = "fixed"
    """With ``auto``, a search chooses the cutoffs, sizes, ZBL, loss weights and epochs that are unset."""
    search_effort: float = Field(default=1.0, ge=0, le=100)
    """A factor on the work of the search. With 0, its first guess is taken."""
    max_cost: float | None = Field(default=None, gt=0)
    """The most that a force call may cost, as a multiple of that of GPUMD's default model."""
    prior: _FileName | None = None
    """A ``nep.txt``, such as NEP89, that is fine-tuned only if that measures better."""

    type: Annotated[tuple[str, ...], Listed] = ()
    """The elements and their order, as in ``2 Sb Te``. By default they are those of the data."""
    cutoff: Annotated[tuple[Annotated[float, Field(ge=2.5, le=100)], ...], Listed] = (8, 4)
    """The radial and angular cutoffs in Å, or such a pair for each element of ``type``."""
    n_max: Annotated[tuple[Index, ...], Listed, _Pair] = (4, 4)
    """The last index of the radial and angular functions."""
    basis_size: Annotated[tuple[Index, ...], Listed, _Pair] = (8, 8)
    """The last index of their Chebyshev bases."""
    l_max: Annotated[tuple[Annotated[int, Field(ge=0, le=8)], ...], Listed, Field(min_length=1, max_length=7)] = (4,)
    """The highest degree. Further numbers switch on the terms 222, 1111, 112, 123, 233 and 134."""
    neuron: int = Field(default=30, ge=1, le=200)
    """The number of hidden neurons. calorine reads up to 120, or 119 with several elements."""
    zbl: float | None = Field(default=None, ge=1, le=4)
    """The outer radius of the short-range repulsion, in Å."""
    use_typewise_cutoff_zbl: float | None = Field(default=None, ge=0.5)
    """A factor on a pair's covalent radii that limits that radius. The keyword alone means 0.65."""
    zbl_fitted: Switch = 0
    """With 1, a pair potential is fitted in place of ``zbl``, for up to 10 elements."""

    lambda_e: NonNegative = 1.0
    """The weight of the squared energy error."""
    lambda_f: NonNegative = 2.0
    """The weight of the squared force error."""
    lambda_v: NonNegative = 0.1
    """The weight of the squared virial error."""
    lambda_shear: NonNegative = 1.0
    """The weight of shear errors in the virial."""
    force_delta: NonNegative = 0.0
    """Atoms with forces above this, in eV/Å, get less weight. 0 is off."""
    type_weight: Annotated[tuple[NonNegative, ...], Listed] = ()
    """The weight of the forces on each element of ``type``."""
    loss_weighting: Annotated[Literal["paper", "gpumd"], Word] = "paper"
    """The form of the loss: that of the GNEP ``paper``, or that of ``gpumd``."""
    huber: NonNegative = 0.0
    """The force error, in eV/Å, beyond which the loss grows only linearly. 0 is off."""
    weight_by_force: Switch = 0
    """With 1, frames with small forces weigh more, the tuned rate is halved, and the last epoch is kept."""
    final_boost: Annotated[tuple[Annotated[float, Field(gt=0)], ...], Listed, _Pair] = (1, 1)
    """The factors by which ``lambda_e`` and ``lambda_v`` grow in the second half of the fit."""

    recipe: Annotated[Literal["tuned", "paper"], Word] = "tuned"
    """The defaults of the loss and the optimiser: ``tuned`` or ``paper``."""
    optimizer: Annotated[Literal["adam", "soap"], Word] = "adam"
    """The optimiser: ``soap`` or ``adam``."""
    batch: int = Field(default=1, ge=1)
    """The number of frames in a step."""
    epoch: int = Field(default=100, ge=0, le=1_000_000)
    """The number of passes over the data."""
    start_lr: NonNegative = 1e-3
    """The learning rate after warm-up. The tuned rate is lower with Adam and for fine-tuning."""
    stop_lr: NonNegative = 1e-7
    """The learning rate at the end."""
    weight_decay: NonNegative = 0.0
    """The decoupled weight decay, as in AdamW."""
    element_decay: NonNegative = 0.0
    """A like decay of what sets the elements apart, which helps where there is little data for each pair."""
    lr_cos_restart: Annotated[tuple[NonNegative, ...], Listed] = (0,)
    """With 1, the cosine restarts. Warm-up, first period, its growth and the rate's decay may follow."""
    patience: int = Field(default=0, ge=0)
    """The fit stops after this many epochs without a lower validation error. 0 is off."""
    validation_fraction: float = Field(default=0.0, ge=0, le=0.5)
    """The share of ``train.xyz`` that is held out if there is no ``validation.xyz``."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """The seed of the starting weights and the batches."""
    initial_model: _FileName | None = None
    """A nep3, nep4 or nep5 file to fine-tune."""
    refit: Switch = 0
    """With 1, ``initial_model`` is fitted further to the training and validation frames together."""
    teachers: Annotated[tuple[_FileName, ...], Listed] = ()
    """Two or more potentials whose mean a refit also learns, if that measures better."""

    energy_shift: Switch = 0
    """This keyword of GPUMD has no effect, since element energies are always fitted."""
    prediction: Switch = 0
    """With 1, ``nep.txt`` is evaluated on ``train.xyz``, and nothing is trained."""
    output_descriptor: int = Field(default=0, ge=0, le=2)
    """With ``prediction``, ``descriptor.out`` gets each frame's mean (1) or each atom's descriptor (2)."""

    @property
    def is_automatic(self) -> bool:
        return self.architecture == "auto"

    @field_validator(
        "zbl_fitted", "weight_by_force", "refit", "energy_shift", "prediction", "lr_cos_restart", mode="before"
    )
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
