"""Writes the files that grow during a run, and the checkpoint that says how much of them counts."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from pygnep.errors import InputError
from pygnep.extrapolation import Assessment
from pygnep.formats.text import atomic_path
from pygnep.frames import Frame
from pygnep.simulation.results import Table
from pygnep.structures.cells import density

TRAJECTORY_FILE, THERMO_FILE, DOUBTFUL_FILE = "trajectory.xyz", "thermo.csv", "doubtful.xyz"
GROWING_FILES = (TRAJECTORY_FILE, THERMO_FILE, DOUBTFUL_FILE)
FINAL_FILE, CHECKPOINT_FILE = "final.xyz", "checkpoint.npz"
_FORMAT_VERSION = 1
_STATE = ("stage", "step", "positions", "cell", "velocities")


def format_frame(frame: Frame, step: int, time: float, found: Assessment | None) -> str:
    """Returns a frame of the trajectory. It has no energy or forces, so that it is never taken for reference data."""
    lattice = " ".join(f"{value:.8f}" for value in frame.cell.ravel())
    pbc = " ".join("T" if periodic else "F" for periodic in frame.pbc)
    properties, row, table = "species:S:1:pos:R:3", " %.5f %.5f %.5f", frame.positions
    if found is not None:
        flags = np.bincount(found.doubtful, minlength=len(frame))
        properties, row = f"{properties}:deviation:R:1:doubtful:I:1", f"{row} %.3g %d"
        table = np.column_stack([table, found.deviation, flags])
    atoms = (f"{row}\n".join(frame.symbols) + f"{row}\n") % tuple(table.ravel().tolist())
    header = f'Lattice="{lattice}" Properties={properties} pbc="{pbc}" step={step} time_ps={time:.10g}'
    return f"{len(frame)}\n{header}\n{atoms}"


def thermo_columns(frame: Frame, step: int, row: Mapping[str, Any]) -> dict[str, float]:
    """Returns a line of thermo.csv from a row of the engine's table ``thermo``. The energies are of the whole cell."""
    from ase.geometry import cell_to_cellpar

    pressures = zip(("xx", "yy", "zz", "yz", "xz", "xy"), row["pressure"], strict=True)
    shape = ("a_A", "b_A", "c_A", "alpha_deg", "beta_deg", "gamma_deg")
    return {
        "step": step,
        "time_ps": row["time"] / 1000,
        "stage": row["stage"] + 1,
        "temperature_K": row["temperature"],
        "potential_energy_eV": row["potential_energy"],
        "kinetic_energy_eV": row["kinetic_energy"],
        "total_energy_eV": row["potential_energy"] + row["kinetic_energy"],
        "pressure_GPa": row["pressure"][:3].mean(),
        "volume_A3": frame.volume,
        "density_g_cm3": density([frame]),
        **{f"pressure_{axes}_GPa": value for axes, value in pressures},
        **dict(zip(shape, cell_to_cellpar(frame.cell), strict=True)),
    }


def append(path: Path, text: str) -> None:
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.write(text)


class Checkpoint(NamedTuple):
    """A checkpoint has the engine's ``state``, and ``notes`` that go into JSON."""

    state: Table
    notes: dict[str, Any]

    def write(self, folder: Path) -> None:
        sizes = {name: (folder / name).stat().st_size for name in GROWING_FILES if (folder / name).exists()}
        notes = json.dumps({**self.notes, "format_version": _FORMAT_VERSION, "sizes": sizes})
        arrays: dict[str, Any] = {"notes": np.array(notes), **self.state}
        with atomic_path(folder / CHECKPOINT_FILE) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint":
        path = folder / CHECKPOINT_FILE
        try:
            with np.load(path, allow_pickle=False) as archive:
                notes = json.loads(str(archive["notes"]))
                if notes["format_version"] != _FORMAT_VERSION:
                    raise ValueError(f"it has format version {notes['format_version']}")
                return cls({name: archive[name] for name in _STATE}, notes)
        except (ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
            raise InputError(f"{path} is no checkpoint of MD that this release can read: {error}") from None

    def rewind(self, folder: Path) -> None:
        """Cuts off what was written after the checkpoint, since the run is about to repeat it."""
        sizes = {folder / name: self.notes["sizes"].get(name, 0) for name in GROWING_FILES}
        for path, size in sizes.items():
            if size and (not path.is_file() or path.stat().st_size < size):
                raise InputError(f"{path} is missing or was cut short. Put it back, or start again without --resume.")
        for path, size in sizes.items():
            if size:
                os.truncate(path, size)
            else:
                path.unlink(missing_ok=True)
