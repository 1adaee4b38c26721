"""The level of theory that a CP2K input asks for."""

import re

from ase.data import chemical_symbols

from pygnep.formats.cp2k.input import Section, element_of
from pygnep.formats.cp2k.units import unit_size
from pygnep.formats.levels import DFT, OFF, TIGHT_BINDING, Level, any_of, applied_field, hubbard_keys, net_charge
from pygnep.formats.text import parse_float

_DFT_METHODS = ("GPW", "GAPW", "GAPW_XC", "LRIGPW", "RIGPW")
_SPIN_KEYWORDS = ("UKS", "LSD", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED", "ROKS", "RESTRICTED_OPEN_KOHN_SHAM")


def input_level(root: Section) -> Level:
    """Returns the level of theory of an input. Raises ValueError with the end of a message."""
    dft, subsys = root.section("FORCE_EVAL", "DFT"), root.section("FORCE_EVAL", "SUBSYS")
    level: Level = {"engine": "cp2k"}
    if not dft:
        return level
    level |= _method(dft) | _exchange_and_correlation(dft.section("XC")) | _surroundings(root.section("FORCE_EVAL"))
    if included := dft.text("@XCTYPE") or dft.section("XC").text("@XCTYPE"):
        level["xc"] = included.upper()
    level["spin"] = "collinear" if any(map(dft.is_on, _SPIN_KEYWORDS)) else OFF
    cutoff = dft.section("MGRID").words("CUTOFF") or ["280"]
    is_plain = len(cutoff) == 1 or cutoff[0].lower() == "[ry]"
    level["cutoff"] = parse_float(cutoff[-1]) if is_plain else round(_energy(cutoff) / unit_size("ry", "energy"), 3)
    kinds = [kind for kind in subsys.children if kind.name == "KIND"]
    for kind in kinds:
        name = re.sub(r"\W", "_", kind.parameter)
        # GTH-PBE and GTH-PBE-q4 are two names for one potential.
        for keyword in ("BASIS_SET", "POTENTIAL"):
            if kind.words(keyword):
                level[f"{keyword.lower()}_{name}"] = re.sub(r"-Q\d+$", "", kind.words(keyword)[-1].upper())
    return level | hubbard_keys((_symbol(kind, subsys), _hubbard(kind, dft)) for kind in kinds)


def _method(dft: Section) -> Level:
    name = dft.section("QS").text("METHOD").upper() or "GPW"
    variant = dft.section("QS", "XTB").text("GFN_TYPE") if name == "XTB" else ""
    if dft.section("XC", "WF_CORRELATION"):
        variant = " with WF_CORRELATION"
    full_name = name + ("" if variant == "1" else variant)
    return {
        "method": DFT if name in _DFT_METHODS else TIGHT_BINDING if name in ("XTB", "DFTB") else "semi-empirical",
        "method_variant": OFF if full_name == "GPW" else full_name,
    }


def _surroundings(force_eval: Section) -> Level:
    dft = force_eval.section("DFT")
    fields = [_field(part) for part in dft.children if part.name in ("EFIELD", "PERIODIC_EFIELD")]
    fields += [
        f"external potential {part.text('FUNCTION').upper()} {part.text('VALUES')}".strip()
        for part in (*dft.children, *force_eval.children)
        if part.name == "EXTERNAL_POTENTIAL"
    ]
    solvents = [part.name for part in dft.children if part.name in ("SCCS", "SCRF") and not part.is_off]
    return {
        "charge": net_charge(-parse_float(dft.text("CHARGE") or "0")),
        "field": any_of(*fields),
        "solvent": any_of(*solvents),
    }


def _field(section: Section) -> str:
    direction = " ".join(f"{parse_float(word):g}" for word in section.words("POLARISATION") or ["0", "0", "1"])
    if section.is_on("DISPLACEMENT_FIELD") or section.words("INTENSITY_LIST") or section.words("INTENSITIES_FILE_NAME"):
        return f"{section.name} {section.text('INTENSITY')} along {direction}"
    strength = (section.words("INTENSITY") or section.words("AMPLITUDE") or ["0"])[-1]
    return applied_field([parse_float(strength)], f"in {section.name} along {direction}")


def _exchange_and_correlation(xc: Section) -> Level:
    functional, exact, vdw = xc.section("XC_FUNCTIONAL"), xc.section("HF"), xc.section("VDW_POTENTIAL")
    names = {functional.parameter.upper(), *(part.name for part in functional.children)} - {"", "NO_SHORTCUT"}
    pairs = vdw.section("PAIR_POTENTIAL")
    vdw_type = (vdw.text("POTENTIAL_TYPE") or vdw.text("DISPERSION_FUNCTIONAL")).upper() or "NONE"
    return {
        "functional": "+".join(sorted(names) + (["HF"] if exact else [])),
        # PBEsol and revPBE are the section PBE with another PARAMETRIZATION.
        "xc": ", ".join(sorted(filter(None, map(_functional_settings, functional.children)))) or OFF,
        "exact_exchange": _exact_exchange(exact) if exact else OFF,
        "dispersion": (pairs or vdw.section("NON_LOCAL")).text("TYPE").upper() or "none",
        "vdw": OFF if vdw_type == "NONE" else "yes",
        "vdw_three_body": "yes" if vdw_type != "NONE" and pairs.is_on("CALCULATE_C9_TERM") else OFF,
    }


def _functional_settings(part: Section) -> str:
    """Describes a functional's settings without the defaults, which a restart file spells out."""
    settings = []
    for keyword, *words in ([word.upper() for word in row] for row in part.rows):
        value = " ".join(f"{parse_float(word):g}" if re.match(r"-?\.?\d", word) else word for word in words)
        if not (keyword.startswith("SCALE") and value == "1") and value != "ORIG":
            settings.append(f"{keyword} {value}")
    return " ".join([part.name, *sorted(settings)]) if settings else ""


def _exact_exchange(exact: Section) -> str:
    potential = exact.section("INTERACTION_POTENTIAL")
    fraction, omega = parse_float(exact.text("FRACTION") or "1"), parse_float(potential.text("OMEGA") or "0")
    # The radius at which a periodic cell truncates it is a numerical setting, and goes with the cell.
    form = (potential.text("POTENTIAL_TYPE").upper() or "COULOMB").replace("TRUNCATED", "COULOMB")
    return f"{fraction:.4g}, {form}" + (f", omega {omega:.4g}" if omega else "")


def _symbol(kind: Section, subsys: Section) -> str:
    try:
        return chemical_symbols[element_of(kind.parameter, subsys)]
    except ValueError:
        return re.sub(r"\W", "_", kind.parameter)


def _hubbard(kind: Section, dft: Section) -> str:
    plus_u = kind.section("DFT_PLUS_U")
    u, shell = _energy(plus_u.words("U_MINUS_J") or ["0"]), int(plus_u.text("L") or -1)
    if plus_u.is_off or not u or shell < 0:
        return OFF
    return f"U-J = {u:.2f} eV on l = {shell}, {dft.text('PLUS_U_METHOD').upper() or 'MULLIKEN'}"


def _energy(words: list[str]) -> float:
    return parse_float(words[-1]) * unit_size(words[0] if len(words) > 1 else "hartree", "energy")
