"""Defines the settings that all engines share. Their defaults are in ``protocols/label_<engine>.yaml``."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Annotated, Any, ClassVar, Literal, Self

from ase.data import atomic_numbers
from pydantic import AfterValidator, BeforeValidator, Field

from aiida_gnep.engines import entry_of
from aiida_gnep.protocols import load_protocol
from pygnep.formats.settings import Settings


def is_on(value: Any) -> bool:
    """Reads a logical value as a DFT code does. A keyword that stands alone is on."""
    return str(value).strip(". ").upper() in ("", "T", "TRUE", "ON", "Y", "YES", "1")


def element_keys(mapping: dict[str, Any]) -> dict[str, Any]:
    """Returns the mapping with its keys spelt as chemical symbols."""
    for key in mapping:
        if not atomic_numbers.get(str(key).capitalize()):
            raise ValueError(f"'{key}' is not an element")
    return {key.capitalize(): value for key, value in mapping.items()}


def _auto_or_switch(value: Any) -> Any:
    words = {"auto": "auto", "true": True, "false": False, "none": None}
    if str(value).lower() not in words:
        raise ValueError(f"use auto, true or false, not {value!r}")
    return words[str(value).lower()]


class EngineSettings(Settings):
    free_sections: ClassVar[tuple[str, ...]] = ("moments",)
    """The settings that are mappings with keys of the user's choice."""
    spin_keywords: ClassVar[str] = ""
    """How a message names the code's own keywords for spin."""

    format_version: Literal[1] = 1
    engine: str
    spin: Annotated[Literal["auto"] | bool | None, BeforeValidator(_auto_or_switch)] = None
    """Spin polarisation: ``auto``, ``true`` or ``false``. With ``null``, the code's raw input decides."""
    spin_reason: str = ""
    """Why ``auto`` came out as it did."""
    moments: Annotated[dict[str, Annotated[float, Field(ge=-15, le=15)]], AfterValidator(element_keys)] = Field({})
    """The starting moments by element, in Bohr magnetons."""

    def level(self, *left_out: str) -> dict[str, Any]:
        """Returns the level of theory. It names spin only if that is on, and moments belong to each structure."""
        level = self.model_dump(exclude={"spin", "spin_reason", "moments", *left_out})
        return {**level, "spin": True} if self.spin is True else level

    def raw_spin(self) -> bool | None:
        """Returns what the code's own keywords say about spin, if anything."""
        return None

    def yielding_to(self, own: Mapping[str, Any]) -> Self:
        """Returns the settings without the protocol's values that would contradict the user's ``own`` overrides."""
        return self


class DftSettings(EngineSettings):
    spin_in_molecules: bool = False
    """Whether lone atoms and molecules with open shells get spin although the solids need none."""
    refine: list[Any] = Field([])
    """The settings that the test of precision may make finer."""

    def level(self, *left_out: str) -> dict[str, Any]:
        # Where no atom has a moment, spin changes no energy, so molecules with spin are at the level of solids without.
        return super().level("spin_in_molecules", "refine", *left_out)

    def yielding_to(self, own: Mapping[str, Any]) -> Self:
        unset = [name for name in self.refine if str(own.get(name, "auto")).lower() == "auto"]
        return self if "refine" in own else self.model_copy(update={"refine": unset})


def _model_of(engine: object) -> type[EngineSettings]:
    return resolve_name(entry_of(engine).engine_class).settings_model


def parse_settings(values: Mapping[str, Any]) -> EngineSettings:
    """Returns complete settings, as ``resolve_settings`` gives and the ``settings`` port holds them."""
    return _model_of(values.get("engine")).parse(values, "Labelling settings")


def resolve_settings(
    engine: str, protocol: str | None = None, overrides: Mapping[str, Any] | None = None
) -> EngineSettings:
    """Returns the protocol's settings with the overrides. What these set is never refined or replaced."""
    free = _model_of(engine).free_sections
    settings = parse_settings({"engine": engine, **load_protocol(f"label_{engine}", protocol, overrides, free=free)})
    return settings.yielding_to(overrides or {})
