"""The output of ``pygnep check``."""

from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.parsers.base import PygnepParser, parse_json
from pygnep.formats.packed import read_packed
from pygnep.simulation.folder import RESULTS_FILE
from pygnep.validation.folder import RUNNING_FILE


class ChecksParser(PygnepParser):
    def parse_finished(self, result: dict[str, Any], temporary: Path) -> None:
        self._attach_runs(result, temporary)
        for entry in result["reports"]:
            place = ".".join(filter(None, (entry["kind"], entry["name"])))
            if self.node.inputs.prepare.value:
                self.out(f"structures.{place}", DatasetData.from_frames(read_packed(temporary / entry["report"])))
            else:
                self.out(f"reports.{place}", orm.Dict(entry["report"]))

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
        self.out("summary", orm.Dict({"format_version": 1, "engine": "built-in", **told, **more}))
