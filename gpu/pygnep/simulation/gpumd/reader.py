"""Reads the folder of one GPUMD run: its tables, how it ended, and the frames to compare with our kernels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pygnep.frames import Frame
from pygnep.model import Architecture
from pygnep.simulation import health
from pygnep.simulation.gpumd import outputs, watchdog
from pygnep.simulation.gpumd.audit import MORE_ROOM
from pygnep.simulation.gpumd.comparison import Record
from pygnep.simulation.gpumd.inputs import (
    CHECK_FILE,
    DUMP_FILE,
    Version,
    barostat_freedom,
    evaluated_before,
    first_altered_stage,
)
from pygnep.simulation.gpumd.neighbors import is_small_box
from pygnep.simulation.job import Job, Run
from pygnep.simulation.pair_distribution import pair_names
from pygnep.simulation.results import TABLES, UNSTABLE, RunResult, Table, stack
from pygnep.structures.cells import is_diagonal

STDOUT_FILE, STDERR_FILE, STATUS_FILE = "stdout.txt", "stderr.txt", "exit_status.txt"

# The shell's status after SIGTERM and SIGKILL; and none at all, when the job script was killed too.
_KILLED = ("143", "137", "")
_ADVICE = {
    "illegal_memory": "This usually means that the potential is unstable, or that its neighbour counts are too small.",
    "device": "GPUMD needs exactly one visible GPU: see the option `request_gpu`.",
}
_STRAINS = {
    "volume": [np.eye(3)],
    "axes": [np.diag(row) for row in np.eye(3)],
    "full": list(np.eye(9).reshape(9, 3, 3)),
}
_FEW_ATOMS = 100_000
"""A GPU that has evaluated so few has memory left for the outputs of a stage too."""


def version_that_ran(log: str, written_for: Version) -> Version | None:
    """Returns the version that wrote a log. ``dev`` has the banner of 5.6, but would not have run its input."""
    version = Version.from_banner(outputs.banner_version(log))
    return written_for if version and version.name == "5.6" and written_for.name == "dev" else version


@dataclass
class Reader:
    """GPUMD does not number its rows, so each is given its step from the schedule of the run."""

    job: Job
    run: Run
    frame: Frame
    architecture: Architecture
    written_for: Version
    folder: Path
    done: tuple[int, int]
    has_evaluations: bool

    def __post_init__(self) -> None:
        self.log = self._text(STDOUT_FILE) + "\n" + self._text(STDERR_FILE)
        self.version = version_that_ran(self.log, self.written_for) or self.written_for
        self.status, self.message = self._outcome()
        self.reached = self.done

    def read(self) -> tuple[RunResult, list[Record]]:
        thermo = self._scheduled("thermo", "thermo.out", outputs.parse_thermo(self._text("thermo.out")))
        dumped = self._scheduled("dump", DUMP_FILE, self._frames(DUMP_FILE))
        checks = [{"largest": value} for value in outputs.parse_active(self._text("active.out"))]
        deviation = self._scheduled("deviation", "active.out", checks)
        points = [row for row in dumped if not self.run.stages[row["stage"]].is_dynamics]
        frames = [row for row in dumped if self.run.stages[row["stage"]].is_dynamics]
        common = ("positions", "cell", "energy", "virial")
        result = RunResult(
            self.frame.numbers,
            self.frame.pbc,
            thermo=stack(thermo),
            points=_table(points, *common, "forces", optional="atom_energies"),
            frames=_with_whole_images(_table(frames, *common, *self.run.record)),
            deviation=stack(deviation),
            uncertain=self._uncertain(deviation),
            rdf=self._rdf(),
            state=self._state(),
        )
        evaluations = self._evaluations()
        result = replace(result, status=self.status, message=self.message, notices=self._notices())
        if watchdog.has_barostat(self.run):
            result = watchdog.without_exploded_cell(self._explained(result, len(evaluations)), self.run, self.frame)
        result = health.screen(self._without_overflow(result), self.run, self.job)
        return self._in_given_cell(result), self._records(result, evaluations, dumped)

    def _evaluations(self) -> list[dict[str, Any]]:
        """Returns the frames of check.xyz. Each belongs to the last step that was taken before it."""
        if not self.has_evaluations:
            return []
        rows, stages = list(self._frames(CHECK_FILE)), evaluated_before(self.run, self.done)
        self._require_count(CHECK_FILE, len(rows), len(stages))
        steps = [max(self.done, (i - 1, self.run.stages[i - 1].length)) if i else self.done for i in stages]
        return [row | self._when(*step) for row, step in zip(rows, steps, strict=False)]

    def _records(
        self, result: RunResult, evaluations: list[dict[str, Any]], dumped: list[dict[str, Any]]
    ) -> list[Record]:
        """What an unstable run wrote after it was cut proves nothing. Its start does, whatever GPUMD made of it."""
        records = [self._record(row, exact=False) for row in dumped]
        records += [self._record(row, exact=True) for row in evaluations]
        records.sort(key=lambda record: (record.stage, record.step))
        if result.status not in UNSTABLE:
            return records
        tables = [rows for rows in (result.points, result.frames, result.state) if rows]
        last = max([self.done, *((rows["stage"][-1], rows["step"][-1]) for rows in tables)])
        if self.done == (0, 0) and self.run.stages[0].kind == "point":
            last = max(last, (0, 1))
        return [record for record in records if (record.stage, record.step) <= last]

    def _record(self, row: dict[str, Any], exact: bool) -> Record:
        altered = first_altered_stage(self.run)
        is_plain = exact or altered is None or row["stage"] < altered
        labels: dict[str, Any] = {name: row.get(name) for name in ("energy", "forces", "virial") if is_plain}
        frame = Frame(self.frame.numbers, row["positions"], row["cell"], self.frame.pbc, **labels)
        scaled = not exact and self.run.stages[row["stage"]].kind == "npt"
        strains = _STRAINS[barostat_freedom(self.run, row["stage"], self.frame)] if scaled else []
        return Record(row["stage"], row["step"], frame, row.get("atom_energies") if is_plain else None, strains)

    def _notices(self) -> tuple[str, ...]:
        notices = [
            f"GPUMD cannot scale this cell as a whole, so in stage {index} it was scaled along x, y and z separately."
            for index, stage in enumerate(self.run.stages)
            if stage.kind == "npt" and not stage.cell and barostat_freedom(self.run, index, self.frame) == "axes"
        ]
        if (altered := first_altered_stage(self.run)) is not None:
            notices.append(f"From stage {altered} on, extra lines may change the forces, so they were not compared.")
        return tuple(notices)

    def _explained(self, result: RunResult, evaluations: int) -> RunResult:
        """An explosion between two records shows only in how GPUMD ended."""
        stage = watchdog.stage_after(evaluations, self.run, self.done)
        verdict = self._text(watchdog.VERDICT_FILE).strip()
        if verdict and self.status != "finished":
            symptom = "GPUMD stalled" if verdict == "stalled" else "GPUMD was stopped"
        elif self.status == "memory" and stage is not None:
            # Once a stage is under way, all that GPUMD allocates is its search grid, which grows with the cell.
            if len(self.frame) > _FEW_ATOMS and self.reached <= max(self.done, (stage, 0)):
                return result
            symptom = "GPUMD ran out of memory"
        else:
            return result
        index, step = max(self.reached, (stage or 0, 0))
        message = f"the cell exploded under the barostat, and {symptom} after step {step} of stage {index}."
        return replace(result, status="exploded", message=message)

    def _in_given_cell(self, result: RunResult) -> RunResult:
        """Turns back the vectors that ``format_model`` reversed, and moves the atoms into the cell that they span."""
        if not is_diagonal(self.frame.cell) or np.diag(self.frame.cell).min() > 0:
            return result
        tables: dict[str, Any] = {}
        for name in TABLES:
            if "cell" in (rows := getattr(result, name)):
                turned = np.einsum("rij,ij->ri", rows["cell"], self.frame.cell)[:, :, None] < 0
                tables[name] = rows | {"cell": np.where(turned, -rows["cell"], rows["cell"]) + 0.0}
                if "positions" in rows:
                    shift = (rows["cell"] * turned)[:, self.frame.pbc].sum(axis=1, keepdims=True)
                    tables[name]["positions"] = rows["positions"] - shift
        return replace(result, **tables)

    def _text(self, name: str) -> str:
        path = self.folder / name
        return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""

    def _outcome(self) -> tuple[str, str]:
        if error := outputs.diagnose(self.log):
            status, text = error
            if status == "version" or (status == "input" and self.version.syntax != self.written_for.syntax):
                return self._mismatch(f"GPUMD says: {text}")
            return status, f"GPUMD says: {text.rstrip('.')}. {_ADVICE.get(status, '')}".strip()
        if outputs.FINISHED in self.log:
            return "finished", ""
        exit_status = self._text(STATUS_FILE).strip()
        if exit_status in _KILLED:
            return "walltime", "GPUMD was stopped before it finished."
        last_words = self.log.strip().rpartition("\n")[2][:300]
        return "failed", f"GPUMD ended with status {exit_status} before it finished. Its last output: {last_words}"

    def _mismatch(self, symptom: str) -> tuple[str, str]:
        version, banner = self.written_for.name, outputs.banner_version(self.log)
        guess = "dev" if outputs.has_newest_syntax(symptom) else banner if banner != version else None
        fix = f"Set it to '{guess}'" if guess else "Set it to the version of the executable"
        return "version", (
            f"run.in was written for GPUMD {version}, as the code's extra `gpumd_version` says, but this executable "
            f"has another syntax. {fix}. {symptom}"
        )

    def _frames(self, name: str) -> Iterable[dict[str, Any]]:
        for frame in outputs.parse_frames(self._text(name)):
            if not np.array_equal(frame["numbers"], self.frame.numbers):
                raise ValueError(f"{name} does not have the atoms of model.xyz")
            yield frame

    def _scheduled(self, output: str, name: str, rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
        rows, steps = list(rows), list(self.run.schedule(output, self.done))
        self._require_count(name, len(rows), len(steps))
        self.reached = max([self.reached, *steps[: len(rows)][-1:]])
        return [row | self._when(*step) for row, step in zip(rows, steps, strict=False)]

    def _require_count(self, name: str, found: int, due: int) -> None:
        if found > due or (found < due and self.status == "finished"):
            raise ValueError(f"{name} of run '{self.run.name}' has {found} records where {due} are due")

    def _when(self, stage: int, step: int) -> dict[str, Any]:
        return {"stage": stage, "step": step, "time": float(self.run.time_at(stage, step))}

    def _uncertain(self, checks: list[dict[str, Any]]) -> Table:
        # GPUMD's clock starts again in a continued run.
        times = np.array([check["time"] for check in checks]) - self.run.time_at(*self.done)
        rows = []
        for frame in self._frames("active.xyz") if checks else ():
            check = checks[np.abs(times - frame["time"]).argmin()]
            if "per_atom" in frame:
                # Where the members agree exactly, GPUMD may take the root of a rounding error below zero.
                frame["per_atom"] = np.nan_to_num(frame["per_atom"], nan=0.0, posinf=np.inf)
            rows.append(frame | check)
        return _table(rows, "positions", "cell", "largest", optional="per_atom")

    def _rdf(self) -> Table:
        run, names, rows = self.run, pair_names(self.frame.numbers), []
        sampled = [stage for stage, _ in run.schedule("rdf", self.done)]
        curves = outputs.parse_rdf(self._text("rdf.out"), self.architecture.elements, run.rdf_cutoff, run.rdf_bins)
        for stage, named in zip(sorted(set(sampled)), curves, strict=False):
            if not set(names) <= set(named):
                self.status, self.message = self._mismatch("rdf.out has no partial curves.")
                return {}
            when = self._when(stage, run.stages[stage].steps)
            rows.append(when | {"g": [named[name] for name in names], "samples": sampled.count(stage)})
        if self.status == "finished" and len(rows) < len(set(sampled)):
            raise ValueError(f"rdf.out of run '{run.name}' is missing or cut short")
        return stack(rows)

    def _state(self) -> Table:
        """Returns the saved state. restart.xyz has no time, so it is dated by the last row of the other files."""
        due = [
            step
            for step in self.run.schedule("restart", self.done)
            if self.status == "finished" or step <= self.reached
        ]
        saved = list(self._frames("restart.xyz"))
        return _table([saved[0] | self._when(*due[-1])], "positions", "cell", "velocities") if due and saved else {}

    def _without_overflow(self, result: RunResult) -> RunResult:
        """GPUMD goes on with wrong forces when its neighbour lists are full. A small box has lists of its own."""
        overflow = outputs.parse_neighbor_overflow(self._text("neighbor.out"))
        if not overflow:
            return result
        steps_left, text = overflow
        seen = self.done
        for index, stage, taken in self.run.pending(self.done):
            seen = index, min(taken + steps_left, stage.length)
            steps_left -= stage.length - taken
            if steps_left <= 0:
                break
        earlier = result.before(seen[0], seen[1] + 1).thermo
        frame = replace(self.frame, cell=earlier["cell"][-1]) if earlier else self.frame
        if not frame.volume > 0 or is_small_box(frame, max(self.architecture.cutoff_radial), self.version):
            return result
        result = health.stopped(result, self.run, *seen, ("neighbors", text))
        return replace(result, message=f"{result.message} {MORE_ROOM}")


def _with_whole_images(frames: Table) -> Table:
    """GPUMD's unwrapped positions miss the barostat's scaling, so they serve only to count crossings of the cell."""
    if "unwrapped" not in frames:
        return frames
    inverses = np.linalg.inv(frames["cell"])
    moved = np.diff(frames["unwrapped"], axis=0, prepend=0) @ inverses
    crossings = np.rint(moved - np.diff(frames["positions"] @ inverses, axis=0, prepend=0))
    return frames | {"unwrapped": frames["positions"] + crossings.cumsum(axis=0) @ frames["cell"]}


def _table(rows: Sequence[dict[str, Any]], *columns: str, optional: str = "") -> Table:
    columns += (optional,) if rows and optional in rows[0] else ()
    return stack([{key: row[key] for key in ("stage", "step", "time", *columns)} for row in rows])
