"""The settings of a VASP run, and the level of theory that they amount to."""

import re

from pygnep.formats.levels import DFT, OFF, VDW_PARAMETER, Level, any_of, applied_field, hubbard_keys, net_charge
from pygnep.formats.text import parse_float
from pygnep.formats.vasp.numbers import split_columns

_NONLOCAL_PARAMETERS = ("PARAM1", "PARAM2", "BPARAM")
_PAIR_PARAMETERS = ("VDW_S6", "VDW_S8", "VDW_SR", "VDW_A1", "VDW_A2")
TAGS = (
    *("NELM", "ENCUT", "ICHARG", "ISIF", "PSTRESS", "VCA", "ISPIN", "LNONCOLLINEAR", "LSORBIT"),
    *("GGA", "METAGGA", "LHFCALC", "AEXX", "HFSCREEN", "IVDW", "LVDW", "LUSE_VDW", "ZAB_VDW"),
    *("LDAU", "LDAUTYPE", "LDAUL", "LDAUU", "LDAUJ", "ICORELEVEL", *_NONLOCAL_PARAMETERS, *_PAIR_PARAMETERS),
    *("NELECT", "ZVAL", "EFIELD", "IDIPOL", "EFIELD_PEAD", "LCALCEPS", "LSOL"),
)
INCAR_TAGS = ("XC", "LIBXC1", "LIBXC2")
"""These count only where the user set them, since versions differ in what they print otherwise."""

_UNSET = ("", "F", "FALSE", "NONE", "--")
_ZAB_OF_VDW_DF = -0.8491
_NAME_WIDTH = 5
"""OUTCAR cuts a meta-GGA's name to this."""


class Tags(dict[str, str]):
    """This maps each tag of a run to the text after its equals sign."""

    def state(self, tag: str, value: str) -> None:
        """Records a tag's value.

        A later statement wins, unless it only confirms or abridges a functional that an earlier one named.
        """
        word = value.split()[0].upper()
        confirms = word in (*_UNSET, "T") or (len(word) == _NAME_WIDTH and self.word(tag).startswith(word))
        if not (tag in ("GGA", "METAGGA") and tag in self and confirms):
            self[tag] = value

    def word(self, tag: str, default: str = "") -> str:
        return [*self.get(tag, "").upper().split(), default][0]

    def number(self, tag: str, default: float = 0) -> float:
        return parse_float(self.word(tag)) if self.word(tag) else default

    def numbers(self, tag: str) -> list[float]:
        """Returns a tag's numbers up to the first word that is none, with repeats such as 2*0.0 written out."""
        values: list[float] = []
        for word in self.get(tag, "").split():
            if not (match := re.fullmatch(r"(?:(\d{1,3})\*)?([+-]?[\d.]*\d[\d.eE+-]*)", word)):
                break
            values += [parse_float(part) for part in split_columns(match[2])] * int(match[1] or 1)
        return values

    def is_on(self, tag: str) -> bool:
        return self.word(tag).lstrip(".").startswith("T")

    @property
    def noncollinear(self) -> bool:
        return self.is_on("LNONCOLLINEAR") or self.is_on("LSORBIT")


def vasp_level(tags: Tags, potentials: list[str], symbols: list[str], shows_dispersion: bool) -> Level:
    """Returns the level of theory.

    ``shows_dispersion`` says that the output has a dispersion term, whatever its tags say.
    """
    functional = re.sub("^R2SCA$", "R2SCAN", tags.word("METAGGA"))
    if functional.strip(".") in _UNSET:
        functional = tags.word("GGA", "--")
    if functional == "--":
        functional = {"PAW_PBE": "PE", "PAW_GGA": "91"}.get(potentials[0].split()[0], "CA")
    hybrid = tags.is_on("LHFCALC")
    exchange = f"{tags.number('AEXX', 0.25):.4g}, screened by {tags.number('HFSCREEN'):.4g}/A" if hybrid else OFF
    level: Level = {
        "engine": "vasp",
        "method": DFT,
        "functional": functional + ("+HF" if hybrid else ""),
        "xc": " ".join(tags[tag].upper() for tag in INCAR_TAGS if tag in tags) or OFF,
        "exact_exchange": exchange,
        "encut": round(tags.number("ENMAX", tags.number("ENCUT")), 1),
        "ivdw": tags.number("IVDW"),
        "vdw_without_ivdw": "yes" if not tags.number("IVDW") and (shows_dispersion or tags.is_on("LVDW")) else OFF,
        "vdw_nonlocal": f"Zab {tags.number('ZAB_VDW', _ZAB_OF_VDW_DF):.4f}" if tags.is_on("LUSE_VDW") else OFF,
        "spin_orbit": "yes" if tags.is_on("LSORBIT") else OFF,
        "spin": "noncollinear" if tags.noncollinear else "collinear" if tags.number("ISPIN") == 2 else OFF,
    }
    nonlocal_tags = _NONLOCAL_PARAMETERS if tags.is_on("LUSE_VDW") else ()
    pair_tags = _PAIR_PARAMETERS if tags.number("IVDW") else ()
    for tag in (*nonlocal_tags, *pair_tags):
        for value in tags.numbers(tag)[:1]:
            level[VDW_PARAMETER + tag.lower().removeprefix("vdw_")] = round(value, 4)
    for symbol, title in zip(symbols, potentials, strict=False):
        level[f"potential_{symbol}"] = " ".join(title.split()[:3])
    return level | hubbard_keys(zip(symbols, _hubbard_treatments(tags, len(symbols)), strict=True))


def surroundings(tags: Tags, counts: list[int]) -> Level:
    electrons, valences = tags.numbers("NELECT"), tags.numbers("ZVAL")
    is_stated = electrons and electrons[0] and len(valences) == len(counts)
    sawtooth = applied_field(tags.numbers("EFIELD")[:1], f"V/A along axis {tags.word('IDIPOL', '?')}")
    # LCALCEPS applies its fields only after the step, to find the response.
    uniform = OFF if tags.is_on("LCALCEPS") else applied_field(tags.numbers("EFIELD_PEAD"), "V/A")
    return {
        "charge": net_charge(electrons[0], valences, counts) if is_stated else OFF,
        "field": any_of(sawtooth, uniform),
        "solvent": "yes" if tags.is_on("LSOL") else OFF,
    }


def _hubbard_treatments(tags: Tags, types: int) -> list[str]:
    if not tags.is_on("LDAU"):
        return [OFF] * types
    shells, us, js = (tags.numbers(tag) for tag in ("LDAUL", "LDAUU", "LDAUJ"))
    shells, js = shells or [2] * types, js or [0] * types
    if min(map(len, (shells, us, js))) < types:
        return [f"LDAUU = {' '.join(f'{u:.1f}' for u in us)}, not stated for each element"] * types
    form = int(tags.number("LDAUTYPE", 2))
    treatments = []
    for shell, u, j in zip(shells[:types], us, js, strict=False):
        # OUTCAR has one decimal, and must give the level of its vasprun.xml. In Dudarev's form only U - J counts.
        u, j = round(u, 1), round(j, 1)
        values = f"U-J = {u - j:.1f} eV" if form == 2 else f"U = {u:.1f} eV, J = {j:.1f} eV, type {form},"
        active = shell >= 0 and (u != j if form == 2 else u or j)
        treatments.append(f"{values} on l = {shell:g}" if active else OFF)
    return treatments
