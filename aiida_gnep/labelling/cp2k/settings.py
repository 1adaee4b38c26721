"""Defines the settings of the CP2K engine."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveFloat,
    TypeAdapter,
    ValidationError,
    field_validator,
)

from aiida_gnep.labelling.cp2k.elements import potential_name
from aiida_gnep.labelling.settings import DftSettings, element_keys, is_on
from pygnep.simulation.reference import MdSettings

CUTOFFS = ("cutoff", "rel_cutoff")
_UKS = ("UKS", "LSD", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED")
# These would turn the single point into something else, or move the atoms, behind the engine's back.
_RESERVED = (
    "GLOBAL/RUN_TYPE",
    "EXT_RESTART",
    "MOTION",
    "FORCE_EVAL/DFT/KPOINTS",
    *(f"FORCE_EVAL/SUBSYS/{section}" for section in ("CELL", "COORD", "KIND", "TOPOLOGY")),
)


def _upper_keys(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key).upper(): _upper_keys(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_upper_keys(item) for item in value]
    if isinstance(value, str) and "\n" in value:
        raise ValueError("a value cannot span lines; write a list for a repeated keyword")
    return value


def _auto_or_length(value: Any) -> Any:
    if value is None or str(value).lower() == "auto":
        return value and "auto"
    try:
        return TypeAdapter(PositiveFloat).validate_python(value)
    except ValidationError:
        raise ValueError(f"use auto, null or a positive length, not {value!r}") from None


_Keywords = Annotated[dict[str, Any], AfterValidator(_upper_keys)]
_Name = Annotated[str, Field(pattern=r"^[\w.+()*-]+$"), AfterValidator(str.upper)]


class Cp2kSettings(DftSettings):
    free_sections = ("moments", "kinds", "parameters")
    spin_keywords = "UKS or MAGNETIZATION in the settings"

    engine: Literal["cp2k"]
    refine: list[Literal["cutoff", "rel_cutoff", "kpoints_spacing", "gamma_above"]] = Field([])
    """The settings that the test of precision may make finer."""
    functional: _Name
    """The exchange-correlation functional."""
    dispersion: Annotated[Literal["d3", "d3bj", "none"], BeforeValidator(lambda name: str(name).lower())]
    """The dispersion correction: ``d3`` (zero damping), ``d3bj`` or ``none``."""
    basis: _Name
    """A basis set from ``BASIS_MOLOPT``, or for La to Lu from ``BASIS_MOLOPT_UCL``."""
    pseudopotential: Annotated[_Name, AfterValidator(lambda name: "auto" if name == "AUTO" else name)]
    """A set such as ``GTH-PBE``. With ``auto``, it is the one that was made for the functional."""
    method: Annotated[Literal["auto", "gpw", "gapw"], BeforeValidator(lambda name: str(name).lower())] = "gpw"
    """``gpw`` or ``gapw``. With ``auto``, it is GAPW if an element's density is too sharp for the grid."""
    cutoff: PositiveFloat
    """The plane-wave cutoff, in Ry."""
    rel_cutoff: PositiveFloat
    """CP2K's ``REL_CUTOFF``, in Ry."""
    eps_default: PositiveFloat
    """CP2K's ``EPS_DEFAULT``."""
    eps_scf: PositiveFloat
    """The tolerance of the SCF."""
    max_scf: int = Field(ge=1)
    """The most SCF steps in the first attempt."""
    electronic_temperature: PositiveFloat
    """The Fermi-Dirac smearing, in K."""
    kpoints_spacing: float | None = Field(ge=0.002)
    """The spacing of the k-mesh, in 2π/Å. With ``null``, only the Γ point is used."""
    gamma_above: Annotated[Literal["auto"] | float | None, BeforeValidator(_auto_or_length)]
    """A direction this thick, in Å, gets one k-point. ``auto`` is 12, or ``null`` (never) for metals."""
    version: Annotated[str, BeforeValidator(str), Field(pattern=r"^\d+(\.\d+)*$")] | None = None
    """The version of your CP2K. ``DFT_PLUS_U`` with k-points needs 2026.2 or later."""
    kinds: Annotated[dict[str, _Keywords], AfterValidator(element_keys)]
    """Further ``KIND`` keywords for each element."""
    parameters: _Keywords
    """Raw CP2K input, which is merged last. ``null`` removes a section."""
    md: MdSettings
    """The settings of reference MD."""

    @field_validator("parameters")
    @classmethod
    def _leaves_the_geometry_alone(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        for path in _RESERVED:
            *sections, last = path.split("/")
            section = parameters
            for name in sections:
                section = section.get(name, {})
                if not isinstance(section, dict):
                    raise ValueError(f"{name} must be one section, written as a mapping")
            if last in section:
                raise ValueError(f"{path} is set by the engine; see the settings kinds, kpoints_spacing and md")
        return parameters

    def raw(self, path: str, default: Any = None) -> Any:
        """Returns what ``parameters`` has at a path below FORCE_EVAL/DFT, or None where it removes that."""
        value: Any = self.parameters
        for name in ("FORCE_EVAL", "DFT", *path.split("/")):
            if not isinstance(value, dict) or name not in value:
                return default
            value = value[name]
        return value

    def kind(self, element: str, keyword: str) -> Any:
        defaults = {"BASIS_SET": self.basis, "POTENTIAL": potential_name(self.pseudopotential, element)}
        return (defaults | self.kinds.get(element, {})).get(keyword)

    def raw_spin(self) -> bool | None:
        stated = [is_on(value) for name in _UKS if (value := self.raw(name)) is not None]
        return stated[0] if stated else any(kind.get("MAGNETIZATION") for kind in self.kinds.values()) or None

    def yielding_to(self, own: Mapping[str, Any]) -> Self:
        raw = {name: value for name in CUTOFFS if (value := self.raw(f"MGRID/{name.upper()}"))}
        return super().yielding_to({**own, **raw})
