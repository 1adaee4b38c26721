"""What an OUTCAR says before its first step: the atoms and the settings."""

import re
from functools import lru_cache

from pygnep.formats.checks import MAX_ATOMS
from pygnep.formats.text import quoted
from pygnep.formats.vasp.level import INCAR_TAGS, TAGS
from pygnep.formats.vasp.run import Run

_NAMES = frozenset(TAGS + INCAR_TAGS)
_TAG = re.compile(
    rf"(?:^|;|each species|set to|are selected)\s*({'|'.join(TAGS + INCAR_TAGS)})\s*=\s*([^\s;][^;!#\n]*)",
    re.IGNORECASE,
)
# Each SCF iteration prints these, and some settings only follow the first step's iterations.
_ENERGY_TERM = (
    r"alpha Z|Ewald energy|-Hartree|-exchange|-V\(xc\)|PAW double|entropy T|eigenvalues|atomic energy|free energy"
    r"|energy without|rms\("
)
HEADER_LINE = rf"Dimension of arrays|(?!{_ENERGY_TERM})[^=\n]*+="
"""Beside those that name a POTCAR, only lines that begin so can tell ``Header`` anything, unless it is ``spilling``."""


@lru_cache(maxsize=2048)  # The single points of one data set share nearly all lines of their headers.
def _tags_in(line: str) -> list[tuple[str, str]]:
    # The pattern is slow, and few lines name a tag at all.
    if _NAMES.isdisjoint(line.upper().replace("=", " ").replace(";", " ").split()):
        return []
    return [(tag.upper(), value.strip()) for tag, value in _TAG.findall(line)]


class Header:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.ions: int | None = None
        self.spilling = False
        self.valences: list[str] = []

    def take(self, line: str) -> None:
        """Reads one line of the header. Raises ValueError with a part of a message."""
        run = self.run
        if line.lstrip().startswith("POTCAR:"):
            run.potentials.append(line.partition(":")[2].strip())
        elif "ZVAL" in line and (match := re.search(r"ZVAL\s*=\s*(\S+)\s+mass and valenz", line)):
            self.valences.append(match[1])
        elif "ions per type" in line:
            run.counts += self._counts(line.partition("=")[2].rstrip())
        elif "Dimension of arrays" in line:
            # The line has room for ten counts. Fortran puts the rest into a second copy of the whole block.
            self.spilling = bool(run.counts)
        elif self.spilling:
            fields = re.findall(r"=\s*(\d+)", line)
            run.counts += map(int, fields)
            self.spilling = bool(fields) and sum(run.counts) < (self.ions or 0)
        elif "NIONS" in line and (match := re.search(r"NIONS\s*=\s*(\d+)", line)):
            self.ions = self.ions or int(match[1])
        elif "=" in line:
            self._take_tags(line)

    def _take_tags(self, line: str) -> None:
        tags = self.run.tags
        # VASP 6 first echoes the INCAR; the values it really uses come later and win.
        for tag, value in _tags_in(line):
            if tag not in INCAR_TAGS or not self.run.potentials:
                tags.state(tag, value)
        # The summary of the valences may wrap, and has fewer digits than each potential's own line.
        if self.valences and len(self.valences) == len(self.run.counts):
            tags["ZVAL"] = " ".join(self.valences)
        if "+U is selected" in line:
            tags["LDAU"] = "T"

    def _counts(self, text: str) -> list[int]:
        words = text.split()
        adds_up = "".join(words).isdigit() and sum(map(int, words)) == self.ions
        if not adds_up and any(len(word) > 4 for word in words):
            # The fields are four wide, so a thousand atoms touch the number before.
            words = re.findall(".{4}", text[len(text) % 4 :])
        if not all(word.strip().isdigit() for word in words if word.strip()):
            raise ValueError(f"cannot read the ions per type in {quoted(text)}")
        return [int(word) for word in words if word.strip()]

    def atoms(self) -> int:
        atoms = sum(self.run.counts)
        if self.ions not in (None, atoms):
            raise ValueError(f"the ions per type add up to {atoms}, but NIONS is {self.ions}")
        if not 0 < atoms <= MAX_ATOMS:
            raise ValueError("its header, with the ions per type, is missing or damaged")
        return atoms
