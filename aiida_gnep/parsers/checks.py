"""The output of ``pygnep check``."""

from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.calculations.checks import label_of
from aiida_gnep.data.core_types import bands_node, structure_node
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.parsers.base import PygnepParser, parse_json
from pygnep.formats.packed import read_packed
from pygnep.simulation.folder import RESULTS_FILE
from pygnep.validation.folder import RUNNING_FILE
from pygnep.validation.table import CHECKS


class ChecksParser(PygnepParser):
    def parse_finished(self, result: dict[str, Any], temporary: Path) -> None:
        # A job of release 0.1, which an upgrade leaves running, hands out no tasks.
        for task in result.setdefault("tasks", []):
            place, job = label_of(task["kind"], task["name"], "."), task.pop("job")
            self.out(f"structures.{place}", DatasetData.from_frames(read_packed(temporary / task.pop("structures"))))
            if job:
                self.out(f"jobs.{place}", orm.Dict(job))
        self._attach_runs(result, temporary, tasks=result["tasks"])
        for entry in result["reports"]:
            place, check = label_of(entry["kind"], entry["name"], "."), CHECKS[entry["kind"]]
            self.out(f"reports.{place}", orm.Dict(entry["report"]))
            figures = check.read(entry["report"])
            if crystal := check.relaxed_structure(figures):
                self.out(f"relaxed_structure.{place}", structure_node(crystal))
            if bands := check.bands(figures):
                self.out(f"bands.{place}", bands_node(bands))

    def parse_failed(self, result: dict[str, Any] | None, temporary: Path) -> None:
        if result and result["status"] == "walltime":
            self._attach_runs(result, temporary)
        elif result is None and (temporary / RUNNING_FILE).exists():
            running = parse_json((temporary / RUNNING_FILE).read_text(encoding="utf-8"))
            told = {"status": "killed", "runs": running.pop("runs"), "not_run": [], "environment": {}}
            self._attach_runs(told, temporary, killed_in=running)

    def _attach_runs(self, result: dict[str, Any], temporary: Path, **more: Any) -> None:
        with (temporary / RESULTS_FILE).open("rb") as file:
            self.out("results", orm.SinglefileData(file, filename=RESULTS_FILE))
        told = {key: result[key] for key in ("status", "runs", "not_run", "environment")}
        engine = "built-in" if result["runs"] else None
        self.out("summary", orm.Dict({"format_version": 1, "engine": engine, **told, **more}))
