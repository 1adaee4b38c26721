"""What every reader is told, and what it hands back."""

from dataclasses import dataclass, field

from pygnep.errors import InputError
from pygnep.frames import Frame

# CODATA 2018. ase.units has them too, but its values follow a global setting.
HARTREE = 27.211386245988
BOHR = 0.529177210903
GPA = 1 / 160.2176634
PRESSURE_UNITS = {"eV/A3": 1.0, "GPa": GPA, "kbar": GPA / 10, "bar": GPA / 1e4}


@dataclass(frozen=True)
class ReadOptions:
    """How to find the labels in extended XYZ and ASE files. DFT outputs state their own units and signs."""

    energy_key: str | None = None
    forces_key: str | None = None
    virial_key: str | None = None
    stress_key: str | None = None
    stress_unit: str = "eV/A3"
    stress_positive: str = "tension"
    """'tension' as in ASE, or 'compression' as VASP and CP2K print it."""
    tensor_order: str = "voigt"
    """Of six components: 'voigt' is xx yy zz yz xz xy, 'vasp' is xx yy zz xy yz zx."""


@dataclass
class Reading:
    frames: list[Frame] = field(default_factory=list)
    rejected: list[str] = field(default_factory=list)
    """For each calculation that was left out, its place and the reason."""
    notices: dict[str, str] = field(default_factory=dict)
    """What the user should know about the frames that were kept: the first message of each kind."""
    level_of_theory: dict[str, str | float] = field(default_factory=dict)
    """The settings that an output states and that move its energies; empty if unknown."""

    def notice(self, kind: str, message: str) -> None:
        self.notices.setdefault(kind, message)

    def require_frames(self, source: object) -> "Reading":
        if self.frames:
            return self
        if not self.rejected:
            raise InputError(f"{source}: it holds no structure. Check the path.")
        others = len(self.rejected) - 1
        raise InputError(self.rejected[0] + (f" The other {others} are unusable too." if others else ""))
