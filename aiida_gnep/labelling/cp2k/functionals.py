"""Lists the functionals that CP2K can be asked for by name, with their pseudopotentials and D3."""

import re
from collections.abc import Sequence
from typing import Any

from aiida_gnep.labelling.cp2k.settings import Cp2kSettings
from pygnep.errors import InputError, suggestion

_DISPERSION = {"d3": "DFTD3", "d3bj": "DFTD3(BJ)"}
# Each name, with the one under which CP2K has its D3 parameters. That one is case-sensitive.
_D3_NAMES = {
    "PBE": "PBE",
    "PBESOL": "PBEsol",
    "SCAN": "SCAN",
    "BLYP": "BLYP",
    "BP": "BP86",
    "OLYP": "OLYP",
    "HCTH120": "HCTH120",
    "TPSS": "TPSS",
    "PBE0": "PBE0",
    "B3LYP": "B3LYP",
    "PADE": None,
    "LDA": None,
    "BEEFVDW": None,
}
_WITHOUT_SHORTCUT: dict[str, dict[str, Any]] = {
    "PBESOL": {"PBE": {"PARAMETRIZATION": "PBESOL"}},
    "SCAN": {"MGGA_X_SCAN": {}, "MGGA_C_SCAN": {}},
}
_HYBRIDS = ("PBE0", "B3LYP")
_SAME_FUNCTIONAL = {"LDA": "PADE", "GGA": "PBE", "MGGA": "SCAN", "HYB": "PBE0"}
_PSEUDOPOTENTIALS = {
    **{name: f"GTH-{name}" for name in ("PBE", "BLYP", "BP", "OLYP", "HCTH120", "PADE", "SCAN", "PBE0")},
    "LDA": "GTH-PADE",
    # CP2K's authors give one set for all meta-GGAs, and one for all hybrids.
    "TPSS": "GTH-SCAN",
    "B3LYP": "GTH-PBE0",
}
_RAW = "parameters: {force_eval: {dft: {xc: ...}}}"


def xc_section(settings: Cp2kSettings) -> dict[str, Any]:
    name = settings.functional
    spelt_out = name in _WITHOUT_SHORTCUT and not settings.raw("XC/XC_FUNCTIONAL")
    section = {"XC_FUNCTIONAL": _WITHOUT_SHORTCUT[name] if spelt_out else {"_": name}}
    if settings.dispersion != "none":
        section["VDW_POTENTIAL"] = {
            "POTENTIAL_TYPE": "PAIR_POTENTIAL",
            "PAIR_POTENTIAL": {
                "TYPE": _DISPERSION[settings.dispersion],
                "REFERENCE_FUNCTIONAL": _D3_NAMES.get(name) or name,
                "PARAMETER_FILE_NAME": "dftd3.dat",
            },
        }
    return section


def check_functional(settings: Cp2kSettings) -> None:
    name, raw = settings.functional, settings.raw("XC/XC_FUNCTIONAL")
    raw = raw if isinstance(raw, dict) else {}
    shortcut = name in _D3_NAMES and name not in _WITHOUT_SHORTCUT
    if raw and not ("_" in raw or shortcut or name in ("NONE", "NO_SHORTCUT")):
        raise InputError(
            f"Labelling settings: CP2K has no shortcut {name}. Add _: null to your XC_FUNCTIONAL section, which then "
            "stands alone."
        )
    if not raw and name not in _D3_NAMES:
        raise InputError(
            f"Labelling settings: unknown functional '{name}'.{suggestion(name, _D3_NAMES)} Use one of "
            f"{', '.join(_D3_NAMES)}, or write its XC_FUNCTIONAL section under {_RAW}."
        )
    if name in _HYBRIDS and not settings.raw("XC/HF"):
        raise InputError(
            f"Labelling settings: CP2K would run {name} without its exact exchange. Add the HF section under {_RAW}."
        )
    replaces_pbe = name == "PBE" and "_" in raw and _raw_parts(settings) != ["PBE"]
    if replaces_pbe and settings.dispersion != "none" and not settings.raw("XC/VDW_POTENTIAL"):
        raise InputError(
            "Labelling settings: your XC_FUNCTIONAL section would get PBE's parameters for D3. Set functional to the "
            "name under which CP2K has them, or dispersion: none."
        )
    if settings.dispersion != "none" and not _D3_NAMES.get(name, name) and not settings.raw("XC/VDW_POTENTIAL"):
        raise InputError(f"Labelling settings: CP2K has no D3 parameters for {name}. Set dispersion: none.")


def pseudopotential_for(settings: Cp2kSettings) -> str:
    """Returns the user's pseudopotential, or the one made for the functional. Raises InputError if there is none."""
    if settings.pseudopotential != "auto":
        return settings.pseudopotential
    if found := _matching_pseudopotential(settings):
        return found
    name = "your XC_FUNCTIONAL" if _raw_parts(settings) else settings.functional
    raise InputError(
        f"Labelling settings: CP2K has no pseudopotentials that were made for {name}, and those of another functional "
        "shift lattice constants and energies. Name the ones to use. The nearest for a GGA is pseudopotential: GTH-PBE."
    )


def is_lda_or_gga(settings: Cp2kSettings) -> bool:
    """Returns whether the functional suits GAPW. With a meta-GGA, for one, CP2K 2023.1 aborts at the stress."""
    names = [settings.functional, *_raw_parts(settings)]
    beyond = any(name in ("SCAN", "TPSS", "BEEFVDW") or "MGGA_" in name for name in names)
    return not (
        beyond or any(settings.raw(f"XC/{name}") for name in ("HF", "WF_CORRELATION", "VDW_POTENTIAL/NON_LOCAL"))
    )


def _raw_parts(settings: Cp2kSettings) -> list[str]:
    """Returns the names in the user's own XC_FUNCTIONAL section."""
    raw = settings.raw("XC/XC_FUNCTIONAL")
    if not isinstance(raw, dict):
        return []
    return [str(value if key == "_" else key).upper() for key, value in raw.items() if value is not None]


def _matching_pseudopotential(settings: Cp2kSettings) -> str | None:
    parts = _raw_parts(settings)
    if settings.raw("XC/HF"):
        return _PSEUDOPOTENTIALS["PBE0"]
    if any(part.startswith("MGGA_") for part in parts):
        return _PSEUDOPOTENTIALS["SCAN"]
    if parts and (settings.raw("XC/XC_FUNCTIONAL/_") is None or len(parts) > 1):
        return None
    return _PSEUDOPOTENTIALS.get(parts[0] if parts else settings.functional)


def pseudopotential_notices(settings: Cp2kSettings, elements: Sequence[str]) -> list[str]:
    """Returns a notice if the user or an earlier campaign chose a pseudopotential made for another functional."""
    if (matching := _matching_pseudopotential(settings)) is None:
        return []
    wanted = matching.removeprefix("GTH-")
    others = set()
    for element in elements:
        name = str(settings.kind(element, "POTENTIAL")).upper()
        made_for = re.search(r"GTH-(?:NLCC\w*-)?(\w+)", name)
        if made_for and _SAME_FUNCTIONAL.get(made_for[1], made_for[1]) != wanted:
            others.add(name)
    if not others:
        return []
    return [
        f"The functional is {settings.functional}, but the pseudopotential {', '.join(sorted(others))} was made for "
        f"another one, which shifts lattice constants and energies. The matching one is {matching}."
    ]
