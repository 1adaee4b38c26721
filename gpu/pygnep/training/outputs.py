"""These functions write the tables of GPUMD's trainers: ``loss.out``, and predictions beside their labels."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from pygnep.formats.reading import GPA
from pygnep.formats.text import atomic_path

MISSING = -1e6
"""GPUMD writes this for a label that a frame lacks."""
TABLES = tuple(
    f"{label}_{name}.out"
    for name in ("train", "validation", "test")
    for label in ("energy", "force", "virial", "stress")
)
_ROWS_AT_A_TIME = 20_000


def format_loss(rows: Iterable[Sequence[float]]) -> str:
    return "".join(
        f"{int(epoch):<8d}" + "".join(f"{value:<12.6f} " for value in errors) + f"{rate:<14.7f} {seconds:.5f}\n"
        for epoch, *errors, rate, seconds in rows
    )


def write_comparisons(
    path_of: Callable[[str], Path],
    name: str,
    predicted: Sequence[np.ndarray],
    reference: Sequence[np.ndarray],
    densities: np.ndarray,
) -> None:
    """Writes the energies, forces, virials and stresses of one set. ``densities`` are in atoms per cubic angstrom."""
    energy, force, virial = (np.column_stack(pair) for pair in zip(predicted, reference, strict=True))
    # Six digits, as upstream writes, would round the energies of all-electron or CP2K data to whole meV.
    write_table(path_of(f"energy_{name}.out"), [energy], digits=10)
    write_table(path_of(f"force_{name}.out"), [force])
    write_table(path_of(f"virial_{name}.out"), [virial])
    write_table(path_of(f"stress_{name}.out"), [virial * densities[:, None] / GPA])


def write_table(path: Path, parts: Iterable[np.ndarray], digits: int = 6) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii") as file:
        for part in parts:
            line = " ".join([f"%.{digits}g"] * part.shape[1]) + "\n"
            for start in range(0, len(part), _ROWS_AT_A_TIME):
                rows = np.nan_to_num(part[start : start + _ROWS_AT_A_TIME], nan=MISSING)
                file.write(line * len(rows) % tuple(rows.ravel().tolist()))
