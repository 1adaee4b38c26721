"""Defines what a run gave, whichever MD engine ran it, and the file that holds it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np

from pygnep.errors import InputError
from pygnep.frames import Frame

Table = dict[str, np.ndarray]
"""Columns of equal length, among them ``stage``, ``step`` and ``time``. A table with no rows has no columns."""

FORMAT_VERSION = 1
TABLES = ("thermo", "points", "frames", "deviation", "uncertain", "rdf", "state")
UNSTABLE = ("nan", "runaway", "collapsed", "illegal_memory", "neighbors", "exploded")
"""The statuses that tell against the potential, as opposed to the input or the computer."""


@dataclass(frozen=True, eq=False)
class RunResult:
    """Energies, forces and virials here are predictions. Virials and pressures are positive under compression."""

    numbers: np.ndarray
    pbc: np.ndarray
    status: str = "finished"
    message: str = ""
    notices: tuple[str, ...] = ()
    thermo: Table = field(default_factory=dict)
    """temperature, kinetic_energy, potential_energy, pressure (xx yy zz yz xz xy, with its kinetic part), cell."""
    points: Table = field(default_factory=dict)
    """A row for each single point or relaxation: positions, cell, energy, virial, forces, atom_energies."""
    frames: Table = field(default_factory=dict)
    """The frames of MD have positions, which are wrapped into the cell, cell, energy, virial, and what the run's
    ``record`` names. There, ``unwrapped`` is the periodic image of each position that continues the atom's path."""
    deviation: Table = field(default_factory=dict)
    """largest: the committee's force deviation on the atom where it is largest."""
    uncertain: Table = field(default_factory=dict)
    """The checks above the threshold: positions, cell, largest, and per_atom (not from GPUMD 4.3 or older)."""
    rdf: Table = field(default_factory=dict)
    """A row for each stage that asked for it: samples, and g in the order of ``pair_distribution.pair_names``."""
    state: Table = field(default_factory=dict)
    """At most one row, from which the run can go on: positions, cell, velocities."""

    @property
    def done(self) -> tuple[int, int]:
        """Returns the stage and step of ``state``."""
        return (int(self.state["stage"][0]), int(self.state["step"][0])) if self.state else (0, 0)

    def structures(self, table: str = "frames") -> list[Frame]:
        """Returns a table's frames without labels, so that a prediction can never be taken for reference data."""
        rows: Table = getattr(self, table)
        return [
            Frame(self.numbers, rows["positions"][row], rows["cell"][row], self.pbc, info={"time_fs": f"{time:.10g}"})
            for row, time in enumerate(rows.get("time", ()))
        ]

    def before(self, stage: int, step: int) -> RunResult:
        """Returns the result with only the rows from before that step."""
        tables: dict[str, Any] = {}
        for name in TABLES:
            if rows := getattr(self, name):
                early = (rows["stage"] < stage) | ((rows["stage"] == stage) & (rows["step"] < step))
                tables[name] = {key: column[early] for key, column in rows.items()} if early.any() else {}
        return replace(self, **tables)

    def continued_by(self, rest: RunResult) -> RunResult:
        """Joins ``rest``, which started from our ``state`` and so repeats whatever we recorded after that."""
        kept = self.before(self.done[0], self.done[1] + 1)
        if "unwrapped" in kept.frames and rest.frames:
            rest = replace(rest, frames=_on_same_paths(kept.frames, rest.frames, self.pbc))
        tables: dict[str, Any] = {name: _concatenate(getattr(kept, name), getattr(rest, name)) for name in TABLES}
        tables["state"] = rest.state or self.state
        return replace(rest, **tables)


def stack(rows: Sequence[Mapping[str, Any]]) -> Table:
    return {key: np.array([row[key] for row in rows]) for key in rows[0]} if rows else {}


def _concatenate(first: Table, second: Table) -> Table:
    return {key: np.concatenate([first[key], second[key]]) for key in first} if first and second else first or second


def _on_same_paths(earlier: Table, later: Table, pbc: np.ndarray) -> Table:
    """A run goes on from wrapped positions, so each later path is moved to the image nearest to the earlier's end."""
    end = earlier["unwrapped"][-1] @ np.linalg.inv(earlier["cell"][-1])
    images = np.rint(end - later["unwrapped"][0] @ np.linalg.inv(later["cell"][0])) * pbc
    return later | {"unwrapped": later["unwrapped"] + images @ later["cell"]}


def is_pending(earlier: RunResult | None) -> bool:
    """Returns whether a job that goes on from an earlier one still has to do this run."""
    return earlier is None or earlier.status == "walltime"


def overall(results: Mapping[str, RunResult]) -> tuple[str, str]:
    """Returns a job's status and message. What needs the user comes first, then what can be continued."""

    def rank(name: str) -> int:
        status = results[name].status
        return 3 if status == "finished" else 2 if status in UNSTABLE else 1 if status == "walltime" else 0

    name = min(results, key=rank)
    worst = results[name]
    return worst.status, f"Run '{name}': {worst.message}" if worst.message else ""


def summarise(results: Mapping[str, RunResult]) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "status": result.status,
            "message": result.message,
            "notices": list(result.notices),
            "atoms": len(result.numbers),
            "frames": len(result.frames.get("step", ())),
            "saved_at": list(result.done),
        }
        for name, result in results.items()
    ]


def write_results(file: IO[bytes], results: Mapping[str, RunResult]) -> None:
    arrays: dict[str, Any] = {
        "index": np.array(json.dumps({"format_version": FORMAT_VERSION, "runs": summarise(results)}))
    }
    for number, result in enumerate(results.values()):
        arrays |= {f"{number}.numbers": result.numbers, f"{number}.pbc": result.pbc}
        for name in TABLES:
            arrays |= {f"{number}.{name}.{key}": column for key, column in getattr(result, name).items()}
    np.savez(file, **arrays)


def read_results(file: IO[bytes] | Path, source: str = "results.npz") -> dict[str, RunResult]:
    try:
        with np.load(file, allow_pickle=False) as archive:
            index = json.loads(str(archive["index"]))
            if index["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format version {index['format_version']}")
            return _unpack(index["runs"], ((key, archive[key]) for key in archive.files if key != "index"))
    except FileNotFoundError:
        raise InputError(f"{source} does not exist, so there is nothing to read or to go on from.") from None
    except (ValueError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(f"{source} is not a result that this release can read: {error}") from None


def _unpack(runs: list[dict[str, Any]], arrays: Iterable[tuple[str, np.ndarray]]) -> dict[str, RunResult]:
    fields: list[dict[str, Any]] = [{} for _ in runs]
    for key, array in arrays:
        number, name, *column = key.split(".")
        if column:
            fields[int(number)].setdefault(name, {})[column[0]] = array
        else:
            fields[int(number)][name] = array
    return {
        run["name"]: RunResult(status=run["status"], message=run["message"], notices=tuple(run["notices"]), **values)
        for run, values in zip(runs, fields, strict=True)
    }


def deviation_summary(run: RunResult) -> dict[str, float] | None:
    """Returns the median and the largest of the committee's force deviation on the worst atom, over a run."""
    if not run.deviation:
        return None
    return {"median": float(np.median(run.deviation["largest"])), "largest": float(run.deviation["largest"].max())}
