"""The settings of each engine. Their defaults are in ``protocols/label_<engine>.yaml``."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from ase.data import atomic_numbers
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveFloat,
    TypeAdapter,
    ValidationError,
    field_validator,
)

from aiida_gnep.labelling.cp2k_elements import potential_name
from aiida_gnep.protocols import load_protocol
from pygnep.errors import InputError, suggestion
from pygnep.formats.settings import Settings as BaseSettings
from pygnep.simulation.labelling import CALCULATOR_NAME, Schedule, validated

_FREE = ("parameters", "kinds", "incar", "potential_mapping", "moments")
# These would turn the single point into something else, or move the atoms, behind the engine's back.
_RESERVED_CP2K = (
    "GLOBAL/RUN_TYPE",
    "EXT_RESTART",
    "MOTION",
    "FORCE_EVAL/DFT/KPOINTS",
    *(f"FORCE_EVAL/SUBSYS/{section}" for section in ("CELL", "COORD", "KIND", "TOPOLOGY")),
)
_WITH_D3 = ("PE", "PS", "RP", "RE", "B3", "B5")
"""The values of GGA for which VASP has the parameters of D3."""
_RESERVED_INCAR = ("nsw", "ibrion", "isif", "kspacing", "kgamma", "icharg", "ml_lmlff")


def is_on(value: Any) -> bool:
    """A logical value as CP2K or VASP reads it. A keyword that stands alone is on."""
    return str(value).strip(". ").upper() in ("", "T", "TRUE", "ON", "Y", "YES", "1")


def _upper_keys(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key).upper(): _upper_keys(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_upper_keys(item) for item in value]
    if isinstance(value, str) and "\n" in value:
        raise ValueError("a value cannot span lines; write a list for a repeated keyword")
    return value


def _element_keys(mapping: dict[str, Any]) -> dict[str, Any]:
    for key in mapping:
        if not atomic_numbers.get(str(key).capitalize()):
            raise ValueError(f"'{key}' is not an element")
    return {key.capitalize(): value for key, value in mapping.items()}


def _auto_or_switch(value: Any) -> Any:
    words = {"auto": "auto", "true": True, "false": False, "none": None}
    if str(value).lower() not in words:
        raise ValueError(f"use auto, true or false, not {value!r}")
    return words[str(value).lower()]


def _auto_or_length(value: Any) -> Any:
    if value is None or str(value).lower() == "auto":
        return value and "auto"
    try:
        return TypeAdapter(PositiveFloat).validate_python(value)
    except ValidationError:
        raise ValueError(f"use auto, null or a positive length, not {value!r}") from None


def _numbers_by_element(tag: str, values: dict[str, Any]) -> dict[str, Any]:
    for element, value in values.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise ValueError(f"{tag.upper()} of {element} must be a number, not {value!r}")
    return _element_keys(values)


_Keywords = Annotated[dict[str, Any], AfterValidator(_upper_keys)]
_Name = Annotated[str, Field(pattern=r"^[\w.+()*-]+$"), AfterValidator(str.upper)]


class _Settings(BaseSettings):
    format_version: Literal[1] = 1
    spin: Annotated[Literal["auto"] | bool | None, BeforeValidator(_auto_or_switch)] = None
    """None, as in settings stored without it, leaves spin to the code's raw input."""
    spin_reason: str = ""
    """Why ``auto`` came out as it did."""
    moments: Annotated[dict[str, Annotated[float, Field(ge=-15, le=15)]], AfterValidator(_element_keys)] = Field({})

    def level(self, *left_out: str) -> dict[str, Any]:
        """Spin is named only when it is on. Starting moments belong to a structure, and so to its key for reuse."""
        level = self.model_dump(exclude={"spin", "spin_reason", "moments", *left_out})
        return {**level, "spin": True} if self.spin is True else level


class _DftSettings(_Settings):
    spin_in_molecules: bool = False
    """Whether lone atoms and molecules with open shells get spin although the solids need none."""
    refine: list[Literal["cutoff", "rel_cutoff", "encut", "kpoints_spacing", "gamma_above"]] = Field([])
    """The settings that the test of precision may make finer. It is empty once they are settled."""

    def level(self, *left_out: str) -> dict[str, Any]:
        # Where no atom has a moment, spin changes no energy, so molecules with spin are at the level of solids without.
        return super().level("spin_in_molecules", "refine", *left_out)


class AseSettings(_Settings):
    engine: Literal["ase"]
    calculator: str
    parameters: dict[str, Any]
    batch_size: int = Field(ge=1)
    device: Literal["auto", "cpu", "cuda"]
    md: Schedule

    @field_validator("calculator")
    @classmethod
    def _is_a_name(cls, name: str) -> str:
        if not CALCULATOR_NAME.fullmatch(name):
            raise ValueError("give one of ASE's names or module:Class; a nep.txt goes in as the `potential`")
        return name if ":" in name else name.lower()


class Cp2kSettings(_DftSettings):
    engine: Literal["cp2k"]
    functional: _Name
    dispersion: Annotated[Literal["d3", "d3bj", "none"], BeforeValidator(lambda name: str(name).lower())]
    basis: _Name
    pseudopotential: Annotated[_Name, AfterValidator(lambda name: "auto" if name == "AUTO" else name)]
    method: Annotated[Literal["auto", "gpw", "gapw"], BeforeValidator(lambda name: str(name).lower())] = "gpw"
    cutoff: PositiveFloat
    rel_cutoff: PositiveFloat
    eps_default: PositiveFloat
    eps_scf: PositiveFloat
    max_scf: int = Field(ge=1)
    electronic_temperature: PositiveFloat
    kpoints_spacing: float | None = Field(ge=0.002)
    kpoints_even: bool = False
    """Whether meshes are rounded up to even counts, which CP2K shifts away from Gamma."""
    gamma_above: Annotated[Literal["auto"] | float | None, BeforeValidator(_auto_or_length)]
    version: Annotated[str, BeforeValidator(str), Field(pattern=r"^\d+(\.\d+)*$")] | None = None
    """Of the CP2K that runs, where an input depends on it."""
    kinds: Annotated[dict[str, _Keywords], AfterValidator(_element_keys)]
    parameters: _Keywords
    md: Schedule

    @field_validator("parameters")
    @classmethod
    def _leaves_the_geometry_alone(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        for path in _RESERVED_CP2K:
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
        """What ``parameters`` has at a path below FORCE_EVAL/DFT. None is a keyword or section that it removes."""
        value: Any = self.parameters
        for name in ("FORCE_EVAL", "DFT", *path.split("/")):
            if not isinstance(value, dict) or name not in value:
                return default
            value = value[name]
        return value

    def kind(self, element: str, keyword: str) -> Any:
        defaults = {"BASIS_SET": self.basis, "POTENTIAL": potential_name(self.pseudopotential, element)}
        return (defaults | self.kinds.get(element, {})).get(keyword)


class VaspSettings(_DftSettings):
    engine: Literal["vasp"]
    potential_family: str
    potential_mapping: Annotated[dict[str, str], AfterValidator(_element_keys)]
    lanthanides: Literal["auto", "as mapped"] = "as mapped"
    """With ``auto``, the POTCARs that suit the lanthanides' valences are still to be added to the mapping."""
    kpoints_spacing: float | None = Field(ge=0.002)
    incar: dict[str, Any]

    @field_validator("incar")
    @classmethod
    def _is_a_single_point(cls, incar: dict[str, Any]) -> dict[str, Any]:
        # An override in capitals comes after the default that it replaces.
        tags = {tag.lower(): value for tag, value in incar.items()}
        for tag in _RESERVED_INCAR:
            if tag in tags:
                raise ValueError(f"{tag.upper()} is not free: a label is one self-consistent point at kpoints_spacing")
        return {
            tag: _numbers_by_element(tag, value) if isinstance(value, dict) else value
            for tag, value in tags.items()
            if value is not None
        }


Settings = AseSettings | Cp2kSettings | VaspSettings
_MODELS: dict[str, type[Settings]] = {"ase": AseSettings, "cp2k": Cp2kSettings, "vasp": VaspSettings}


def _model_of(engine: Any) -> type[Settings]:
    if engine not in _MODELS:
        raise InputError(f"Unknown engine '{engine}'. Use ase, cp2k or vasp.{suggestion(str(engine).lower(), _MODELS)}")
    return _MODELS[engine]


def parse_settings(values: Mapping[str, Any]) -> Settings:
    """Complete settings, as ``resolve_settings`` gives and the ``settings`` port holds them."""
    return validated(_model_of(values.get("engine")), values, "Labelling settings")


def resolve_settings(engine: str, protocol: str | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """The protocol's settings with the overrides. What the overrides set is never refined or replaced."""
    _model_of(engine)
    values = {"engine": engine, **load_protocol(f"label_{engine}", protocol, overrides, free=_FREE)}
    settings, own = parse_settings(values), dict(overrides or {})
    if isinstance(settings, AseSettings):
        return settings
    changes: dict[str, Any] = {}
    if isinstance(settings, VaspSettings):
        tags = {tag.lower(): value for tag, value in own.get("incar", {}).items()}
        changes["incar"] = _with_one_functional(settings.incar, tags)
        if not isinstance(tags.get("ldauu") or {}, dict):
            # VASP ignores a list of LDAUU without it.
            changes["incar"].setdefault("ldau", True)
        own |= tags
    else:
        own |= {name: True for name in ("cutoff", "rel_cutoff") if settings.raw(f"MGRID/{name.upper()}")}
    if "refine" not in own:
        changes["refine"] = [name for name in settings.refine if str(own.get(name, "auto")).lower() == "auto"]
    return settings.model_copy(update=changes)


def _with_one_functional(incar: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """The INCAR without the protocol's PBE and D3 where the user's ``own`` tags ask for something else."""
    replaces_gga = "xc" in incar or str(incar.get("metagga", "none")).lower() != "none"
    nonlocal_vdw = is_on(incar.get("luse_vdw", False))
    if nonlocal_vdw and not replaces_gga and "gga" not in own:
        raise InputError(
            "Labelling settings: incar: luse_vdw needs the exchange functional that goes with it, such as gga: MK for "
            "optB86b-vdW, with its other tags. Set gga or metagga."
        )
    has_d3 = not (replaces_gga or nonlocal_vdw) and str(incar.get("gga", "PE")).upper() in _WITH_D3
    dropped = {"gga": replaces_gga, "ivdw": not has_d3}
    return {tag: value for tag, value in incar.items() if tag in own or not dropped.get(tag)}
