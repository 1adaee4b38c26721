"""A structure with its labels, in the units and signs used everywhere in this package."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from ase.data import chemical_symbols

if TYPE_CHECKING:
    from collections.abc import Iterable

    from ase import Atoms

# IUPAC's sequence, the groups from the left and each from the bottom, but with the noble metals as in Cu3Au and NiPt.
_FORMULA_ORDER = (
    "Og Rn Xe Kr Ar Ne He Fr Cs Rb K Na Li Ra Ba Sr Ca Mg Be Lr No Md Fm Es Cf Bk Cm Am Pu Np U Pa Th Ac "
    "Lu Yb Tm Er Ho Dy Tb Gd Eu Sm Pm Nd Pr Ce La Y Sc Rf Hf Zr Ti Db Ta Nb V Sg W Mo Cr Bh Re Tc Mn Hs Os Ru Fe "
    "Mt Ir Rh Co Ds Ni Rg Cu Ag Pd Pt Au Cn Hg Cd Zn Nh Tl In Ga Al B Fl Pb Sn Ge Si C Mc Bi Sb As P N H "
    "Lv Po Te Se S O Ts At I Br Cl F"
)
_PLACE_IN_FORMULA = {symbol: place for place, symbol in enumerate(_FORMULA_ORDER.split())}


@dataclass(frozen=True, eq=False)
class Frame:
    """One structure and its labels. Lengths are in angstrom and energies in eV, as float64. A missing label is None."""

    numbers: np.ndarray
    positions: np.ndarray
    cell: np.ndarray
    """The lattice vectors are the rows, and are zero for a molecule that has none."""
    pbc: np.ndarray
    energy: float | None = None
    forces: np.ndarray | None = None
    virial: np.ndarray | None = None
    """The virial is 3 x 3, for the whole cell, and positive under compression: -volume times ASE's stress."""
    weight: float = 1.0
    info: dict[str, str] = field(default_factory=dict)
    """These are the other keys of the frame's header, kept as text."""
    origin: str = ""
    """This says where it was read, for messages: 'train.xyz, frame 3 (line 131)'."""
    moments: np.ndarray | None = None
    """Each atom has the collinear magnetic moment that a calculation starts from, in Bohr magnetons."""

    def __post_init__(self) -> None:
        # Files often leave out the force on a lone atom, which is zero.
        if self.forces is None and self.energy is not None and len(self.numbers) == 1:
            object.__setattr__(self, "forces", np.zeros((1, 3)))

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def symbols(self) -> list[str]:
        return [chemical_symbols[number] for number in self.numbers]

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @classmethod
    def from_atoms(cls, atoms: Atoms, origin: str = "") -> Frame:
        """Takes the geometry and collinear starting moments.

        Labels are not taken over, since their source is unknown.
        """
        moments = atoms.get_initial_magnetic_moments()
        return cls(
            atoms.numbers.copy(),
            atoms.positions.copy(),
            atoms.cell.array.copy(),
            atoms.pbc.copy(),
            origin=origin,
            moments=moments if moments.ndim == 1 and moments.any() else None,
        )

    def to_atoms(self) -> Atoms:
        """Returns the geometry and starting moments."""
        from ase import Atoms

        return Atoms(numbers=self.numbers, positions=self.positions, cell=self.cell, pbc=self.pbc, magmoms=self.moments)


def elements_of(frames: Iterable[Frame]) -> list[str]:
    """Returns the symbols that occur, in order of atomic number."""
    return [chemical_symbols[number] for number in sorted({n for frame in frames for n in frame.numbers.tolist()})]


def composition_of(frames: Iterable[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the atomic numbers that occur, and the share of each (columns) in each frame (rows)."""
    shares = np.array([np.bincount(frame.numbers, minlength=len(chemical_symbols)) / len(frame) for frame in frames])
    numbers = np.flatnonzero(shares.any(axis=0))
    return numbers, shares[:, numbers]


def formula_of(symbols: Iterable[str], reduced: bool = False) -> str:
    """Returns the formula as chemists write it: Sb2Te, SrTiO3, NH3.

    With ``reduced``, a cell and its supercell have the same one.
    """
    counts = Counter(symbols)
    common = math.gcd(*counts.values()) if reduced else 1
    order = sorted(counts, key=lambda symbol: _PLACE_IN_FORMULA.get(symbol, -1))
    if order[-2:] == ["H", "O"] and len(order) > 2 and _PLACE_IN_FORMULA[order[-3]] < _PLACE_IN_FORMULA["B"]:
        order[-2:] = "O", "H"  # A hydroxide.
    return "".join(symbol + (str(counts[symbol] // common) if counts[symbol] > common else "") for symbol in order)
