"""Holds the table of engines, which are the programs that label structures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pygnep.errors import InputError, suggestion


@dataclass(frozen=True)
class EngineEntry:
    """An entry holds what is known of an engine without importing it."""

    title: str
    engine_class: str
    """As ``module:Class``. Its defaults are in ``protocols/label_<name>.yaml``."""
    calculation: str
    """The entry point of its CalcJob."""
    is_dft: bool = True
    """A DFT code runs through the plugin ``aiida-<name>``, one structure a job. Any other engine runs in pygnep."""
    executables: tuple[str, ...] = ()
    """The names under which it is looked for on the PATH, if the user names no code."""
    md_class: str = ""
    """The subclass of ``ReferenceMd``, as ``module:Class``, if the engine runs reference MD."""
    work_chain: str = ""
    """The WorkChain, as ``module:Class``, that runs its calculations, if the code's plugin has one to use."""
    reader: str = ""
    """The function, as ``module:name``, that reads a calculation of a DFT code from a folder of its retrieved files."""
    clock: tuple[str, bytes] | None = None
    """The file in which a DFT code prints its own wall time, and the pattern of that line."""
    fractional_trajectory: bool = False
    """The TrajectoryData of its plugin has positions as fractions of the cell."""


ENGINES = {
    "ase": EngineEntry(
        "ASE",
        "aiida_gnep.labelling.ase_engine:AseEngine",
        "gnep.ase",
        is_dft=False,
        md_class="aiida_gnep.labelling.ase_engine:AseMd",
    ),
    "cp2k": EngineEntry(
        "CP2K",
        "aiida_gnep.labelling.cp2k.engine:Cp2kEngine",
        "cp2k",
        executables=("cp2k.psmp", "cp2k.ssmp", "cp2k.popt", "cp2k.sopt", "cp2k"),
        md_class="aiida_gnep.labelling.cp2k.md:Cp2kMd",
        reader="aiida_gnep.labelling.cp2k.engine:read_retrieved",
        clock=("aiida.out", rb"^ CP2K +1 +1\.0(?: +[\d.]+){3} +(\d+\.\d+)\s*$"),
    ),
    "vasp": EngineEntry(
        "VASP",
        "aiida_gnep.labelling.vasp.engine:VaspEngine",
        "vasp.vasp",
        work_chain="aiida_gnep.workflows.label_vasp:VaspWorkChain",
        reader="aiida_gnep.labelling.vasp.engine:read_retrieved",
        clock=("OUTCAR", rb"^ +Elapsed time \(sec\): +(\d+\.\d+)"),
        fractional_trajectory=True,
    ),
}
DEFAULT_ENGINE = "ase"
TEACHER = "nep"
"""The name of the ASE calculator when a potential takes its place."""
DFT_CODES = {name: entry for name, entry in ENGINES.items() if entry.is_dft}
DFT_TITLES = " or ".join(entry.title for entry in DFT_CODES.values())


def entry_of(name: object) -> EngineEntry:
    """Raises InputError for a name that is not in the table."""
    if not isinstance(name, str) or name not in ENGINES:
        *others, last = ENGINES
        hint = suggestion(str(name).lower(), ENGINES)
        raise InputError(f"Unknown engine '{name}'. Use {', '.join(others)} or {last}.{hint}")
    return ENGINES[name]


def teacher_of(level: Mapping[str, Any] | None) -> str | None:
    """Returns the SHA-256 of the ``nep.txt`` that gave the labels at this level of theory, if one did."""
    return level.get("potential") if level and level.get("engine") == "ase" else None


def is_emt(level: Mapping[str, Any] | None) -> bool:
    return not teacher_of(level) and "emt" in {str(value).lower() for value in (level or {}).values()}


def engine_of_calculation(process_type: str | None) -> str | None:
    """Returns the name of the engine whose CalcJob has this process type."""
    return next(
        (name for name, each in ENGINES.items() if process_type == f"aiida.calculations:{each.calculation}"), None
    )
