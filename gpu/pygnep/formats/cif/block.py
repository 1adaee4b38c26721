"""One data block of a CIF: its values, and the sites that it lists."""

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ase.data import chemical_symbols

from pygnep.errors import InputError
from pygnep.formats.text import parse_float, quoted

# No crystal has an element beyond einsteinium, so NH4, NO3 and CN are not those.
_ELEMENT_OF = {symbol: symbol for symbol in chemical_symbols[1:100]} | {"D": "H", "T": "H"}
_CHARGE = re.compile(r"(?<=[A-Za-z])\(?(?:[\d.]*[+-]+|[+-][\d.]+)\)?$")
_MIXTURE = re.compile(r"^[\d.]+ *[A-Z]|[A-Za-z]\d*\.\d|[A-Za-z][\d+-]*\s*[+,/]\s*[\d.]*\s*[A-Z]")
_SHARE = r"(?:\d*\.\d++|\d++)"
_SHARES_FIRST = re.compile(rf"(?:{_SHARE} *+[A-Z][a-z]?+ *+[+,]? *+)+")
_SHARES_LAST = re.compile(rf"(?:[A-Z][a-z]?+ *+{_SHARE} *+[+,]? *+)+")
_COORDINATE = re.compile("_atom_site_(fract|cartn)_[xyz]")
LEAST_FULL_OCCUPANCY = 0.99
MOST_OCCUPANCY = 1.02
"""Rounded shares add up to a little more than 1."""


@dataclass(frozen=True)
class Block:
    """A data block, whose tags are in lower case, with underscores for dots. Every value is a list of texts."""

    tags: dict[str, list[str]]
    origin: str
    orders_sites: bool = False
    """This says whether the user asked for partly occupied sites to be ordered."""

    def column(self, *names: str) -> list[str]:
        """Returns the column of the first name that has a known value."""
        columns = (self.tags.get(name, []) for name in names)
        return next((column for column in columns if set(column) - {"?", ".", ""}), [])

    def text(self, *names: str) -> str:
        return "".join(self.column(*names)[:1])

    def number(self, name: str) -> float | None:
        try:
            return measured(self.text(name))
        except ValueError:
            return None

    def vectors(self, prefix: str) -> np.ndarray | None:
        columns = [self.tags.get(prefix + axis) for axis in "xyz"]
        if not all(columns):
            return None
        # Older ICSD entries write a zero as a lone point.
        zero = "." if self.text("_database_code_icsd") else "0"
        return np.array([[0.0 if text == zero else measured(text) for text in column or []] for column in columns]).T

    def formula(self) -> dict[str, float]:
        """Returns the atoms of one formula unit, or nothing if the formula is not stated or not understood."""
        return {symbol: count for symbol, (count, _) in parse_formula(self.text("_chemical_formula_sum")).items()}

    def unknown_positions(self) -> bool:
        """Says whether its coordinates are all placeholders."""
        texts = {text for tag, column in self.tags.items() if _COORDINATE.fullmatch(tag) for text in column}
        return texts <= {"?", "."} and (
            "." not in texts or not self.column("_atom_site_label", "_atom_site_type_symbol")
        )

    def disorder(self, problem: str, orderable: bool = True) -> InputError:
        """Returns the refusal of a disordered structure.

        ``orderable`` says that the file gives each element's share of the site.
        """
        ordering = "'pygnep convert --order-sites', or order_sites: true in a campaign file"
        if orderable:
            fix = f"Give an ordered supercell, or have random ones made with {ordering}."
        else:
            fix = "Give an ordered supercell, or give each element a line with its share in _atom_site_occupancy"
            fix += "." if self.orders_sites else f" and use {ordering}."
        return InputError(
            f"{self.origin}: a site is partly occupied ({problem}), so the structure is disordered. {fix}"
        )


def parse_formula(text: str) -> dict[str, tuple[float, float]]:
    """Returns each element's count and how far rounding may have moved it, or nothing if the text is not understood."""
    # Old files write symbols in capitals, each as a word of its own. Without spaces, CO could be two things.
    spelt = re.sub(r"\b[A-Z]{2}(?![A-Za-z])", lambda m: m[0].title() if m[0].title() in _ELEMENT_OF else m[0], text)
    if text.isupper() and spelt != text:
        text = spelt if " " in text.strip() else ""
    if not re.fullmatch(rf"(?:\s|[(\[]|(?:[A-Z][a-z]?+|[)\]]){_SHARE}?+)++", text):
        return {}
    groups: list[dict[str, np.ndarray]] = [defaultdict(lambda: np.zeros(2))]
    for token, digits in re.findall(rf"([(\[]|[)\]]|[A-Z][a-z]?)({_SHARE})?", text):
        count, rounding = float(digits or 1), 0.5 * 10.0 ** -len(digits.partition(".")[2]) if "." in digits else 0
        if token in "([":
            groups.append(defaultdict(lambda: np.zeros(2)))
        elif token in ")]" and groups[1:]:
            for symbol, (inner, error) in groups.pop().items():
                groups[-1][symbol] += count * inner, count * error + rounding * inner
        elif token in _ELEMENT_OF:
            groups[-1][_ELEMENT_OF[token]] += count, rounding
        else:
            return {}
    return {} if groups[1:] else {symbol: (float(n), float(error)) for symbol, (n, error) in groups[0].items() if n}


def measured(text: str) -> float:
    """Reads a number that may have its uncertainty in brackets, or be a fraction."""
    top, _, bottom = re.sub(r"\(\d*\)?|\s#.*", "", text).partition("/")
    value = parse_float(top) / (parse_float(bottom or "1") or np.nan)
    if not np.isfinite(value):
        raise ValueError(f"{quoted(text)} is not a number.")
    return value


def parsed_blocks(text: str, origin: str, orders_sites: bool = False) -> Iterator[Block]:
    """Yields the blocks as ASE parses them, and then as pymatgen does, which knows more syntax but imports slowly."""
    for parse in (_parse_with_ase, _parse_with_pymatgen):
        try:
            with warnings.catch_warnings(action="ignore"):
                warnings.filterwarnings("error", "Wrong number")  # ASE would drop the row.
                tags = parse(text)
        except Exception:  # Both fail in every way, assertions included.
            continue
        columns = {key: value if isinstance(value, list) else [value] for key, value in tags.items()}
        names = (key.strip().lower().replace(".", "_") for key in columns)
        texts = ([str(value).strip() for value in column] for column in columns.values())
        yield Block(dict(zip(names, texts, strict=True)), origin, orders_sites)


def _parse_with_ase(text: str) -> dict[str, object]:
    from ase.io.cif import parse_cif

    return dict(next(iter(parse_cif(io.StringIO(text)))))


def _parse_with_pymatgen(text: str) -> dict[str, object]:
    from pymatgen.io.cif import CifBlock

    return dict(CifBlock.from_str(text).data)


@dataclass(frozen=True)
class Site:
    label: str
    symbol: str
    fractions: np.ndarray
    multiplicity: int | None
    occupancy: float = 1.0


def sites_of(block: Block, fractions: np.ndarray) -> list[Site]:
    """Returns the sites, each of one element. Unless the block is to be ordered, each is fully occupied."""

    def column(*names: str) -> list[str]:
        return block.column(*(f"_atom_site_{name}" for name in names)) or ["?"] * len(fractions)

    sites = []
    columns = (column(name) for name in ("label", "type_symbol", "occupancy", "calc_flag"))
    multiplicities = column("symmetry_multiplicity", "site_symmetry_multiplicity")
    for label, kind, occupancy, flag, count, position in zip(*columns, multiplicities, fractions, strict=True):
        if flag == "dum":
            continue
        name = label if kind in ("?", ".") else kind
        share, shares = _occupancy(occupancy), None
        if _MIXTURE.search(_CHARGE.sub("", name)) and (name == kind or len(re.findall("[A-Z]", name)) > 1):
            shares = _shares_in(name)
            if not (shares and block.orders_sites):
                raise block.disorder(quoted(name), orderable=bool(shares))
        elif _names_several(kind, r"[^A-Za-z]*") or (share == 1 and _names_several(label, r"\d*[,/+]")):
            raise block.disorder(quoted(f"{label} {kind}"), orderable=False)
        if share is None or (share < 1 and not block.orders_sites):
            raise block.disorder(f"{name} has occupancy {quoted(occupancy)}", orderable=share is not None)
        if share < 1 and name != kind and _names_several(label, r"\d*[,/+]"):
            raise block.disorder(quoted(label), orderable=False)
        multiplicity = int(count) if count.isdecimal() else None
        for symbol, part in (shares or {_element(name, block, is_symbol=name == kind): 1.0}).items():
            if part * share > 0:
                sites.append(Site(label, symbol, position, multiplicity, part * share))
    return sites


def _shares_in(name: str) -> dict[str, float] | None:
    """Returns the elements' shares of a site such as '0.7Cu + 0.3Pd' or Fe0.5Ni0.5."""
    if not (_SHARES_FIRST.fullmatch(name) or _SHARES_LAST.fullmatch(name)):
        return None
    symbols, numbers = re.findall("[A-Z][a-z]?", name), list(map(float, re.findall(_SHARE, name)))
    if len(set(symbols)) != len(numbers) or sum(numbers) > MOST_OCCUPANCY or not set(symbols) <= _ELEMENT_OF.keys():
        return None
    return {_ELEMENT_OF[symbol]: number for symbol, number in zip(symbols, numbers, strict=True)}


def _names_several(name: str, separator: str) -> bool:
    """Says whether a name lists different elements, as 'Cu Pd' and KNa do.

    Capitals alone are one name, like CU or OH.
    """
    match = re.fullmatch(rf"(?:[A-Z][a-z]?{separator})+[A-Z][a-z]?[^A-Za-z]*", name)
    symbols = set(re.findall("[A-Z][a-z]?", name))
    return (
        bool(match) and len(symbols) > 1 and symbols <= _ELEMENT_OF.keys() and not re.match("[A-Z]{2}(?![a-z])", name)
    )


def _occupancy(text: str) -> float | None:
    """Returns 1 for a site that is as good as full, and None for what is no share."""
    try:
        share = 1.0 if text in ("?", ".") else measured(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return None
    return None if share < 0 else 1.0 if share >= LEAST_FULL_OCCUPANCY else share


def _element(name: str, block: Block, is_symbol: bool) -> str:
    letters = "".join(re.findall("[A-Za-z]+", name)[:1])
    if letters.lower() in ("wat", "ow", "oh") or (is_symbol and name == "H2O"):
        return "O"
    if is_symbol and re.match(r"[A-Z]{2}\d*$", name) and letters.capitalize() in chemical_symbols[100:]:
        raise InputError(f"{block.origin}: the site {quoted(name)} is a group of atoms. Give each atom its own site.")
    if is_symbol and letters.capitalize() in _ELEMENT_OF:
        return _ELEMENT_OF[letters.capitalize()]
    if letters[:2].istitle() and letters[:2] in _ELEMENT_OF.values():
        return letters[:2]
    # A label such as CA1 may be calcium or a carbon atom.
    choices = {_ELEMENT_OF.get(letters[:size].capitalize()) for size in (1, 2) if letters[:size].upper() != "T"}
    found = sorted(filter(None, choices))
    found = [symbol for symbol in found if symbol in block.formula()][:1] or found
    if len(found) != 1:
        raise InputError(
            f"{block.origin}: the site {quoted(name)} does not say which element it is. "
            "Give each site its chemical symbol in _atom_site_type_symbol."
        )
    return found[0]
