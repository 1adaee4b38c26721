"""Defines the settings of the VASP engine."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator

from aiida_gnep.labelling.settings import DftSettings, element_keys, is_on
from pygnep.errors import InputError

_WITH_D3 = ("PE", "PS", "RP", "RE", "B3", "B5")
"""The values of GGA for which VASP has the parameters of D3."""
_RESERVED_INCAR = ("nsw", "ibrion", "isif", "kspacing", "kgamma", "icharg", "ml_lmlff")


def _numbers_by_element(tag: str, values: dict[str, Any]) -> dict[str, Any]:
    for element, value in values.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise ValueError(f"{tag.upper()} of {element} must be a number, not {value!r}")
    return element_keys(values)


class VaspSettings(DftSettings):
    free_sections = ("moments", "incar", "potential_mapping")
    spin_keywords = "ISPIN or MAGMOM in incar"

    engine: Literal["vasp"]
    refine: list[Literal["encut", "kpoints_spacing"]] = Field([])
    """The settings that the test of precision may make finer."""
    potential_family: str
    """The POTCARs that you have uploaded with aiida-vasp."""
    potential_mapping: Annotated[dict[str, str], AfterValidator(element_keys)]
    """The POTCARs that replace aiida-vasp's choice, as in ``{Ge: Ge}``."""
    lanthanides: Literal["auto", "as mapped"] = "as mapped"
    """With ``auto``, a lanthanide's POTCAR follows its valence. ``as mapped`` keeps the mapping's."""
    kpoints_spacing: float | None = Field(ge=0.002)
    """The spacing of the Γ-centred k-mesh, in 2π/Å. With ``null``, only the Γ point is used."""
    incar: dict[str, Any]
    """Any INCAR tags. ``null`` removes one."""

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

    @property
    def given_moments(self) -> dict[str, float]:
        """Returns the starting moments by element that ``moments`` or MAGMOM gives."""
        magmom = self.incar.get("magmom")
        return (magmom if isinstance(magmom, dict) else {}) | self.moments

    def raw_spin(self) -> bool | None:
        return str(self.incar["ispin"]) == "2" if "ispin" in self.incar else "magmom" in self.incar or None

    def yielding_to(self, own: Mapping[str, Any]) -> Self:
        tags = {tag.lower(): value for tag, value in own.get("incar", {}).items()}
        incar = _with_one_functional(self.incar, tags)
        if not isinstance(tags.get("ldauu") or {}, dict):
            # VASP ignores a list of LDAUU without it.
            incar.setdefault("ldau", True)
        return super().yielding_to({**own, **tags}).model_copy(update={"incar": incar})


def _with_one_functional(incar: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the INCAR without the protocol's PBE and D3 where the user's ``own`` tags ask for something else."""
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
