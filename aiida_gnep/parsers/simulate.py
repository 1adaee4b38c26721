"""Attaches the outputs and the exit code of a simulation, for any MD engine."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_gnep.calculations.simulate import UNSTABLE_EXIT_CODES
from aiida_gnep.parsers.base import EXIT_CODES, PygnepParser
from pygnep.simulation.folder import RESULTS_FILE
from pygnep.simulation.results import RunResult, overall, read_results, summarise, write_results

_EXIT_CODES = {
    **EXIT_CODES,
    "version": "ERROR_VERSION_MISMATCH",
    "mismatch": "ERROR_RESULTS_MISMATCH",
    "failed": "ERROR_FAILED",
    **{status: label for status, (_, label) in UNSTABLE_EXIT_CODES.items()},
}


def attach_results(parser: Parser, results: Mapping[str, RunResult], engine: str, **details: Any) -> ExitCode:
    buffer = io.BytesIO()
    write_results(buffer, results)
    buffer.seek(0)
    status, message = overall(results)
    parser.out("results", orm.SinglefileData(buffer, filename=RESULTS_FILE))
    parser.out(
        "summary",
        orm.Dict({"format_version": 1, "engine": engine, "status": status, "runs": summarise(results), **details}),
    )
    return ExitCode(0) if status == "finished" else parser.exit_codes[_EXIT_CODES[status]].format(message=message)


class SimulateParser(PygnepParser):
    _outcome: ExitCode | None = None

    def parse(self, **kwargs: Any) -> ExitCode:
        general = super().parse(**kwargs)
        # The runs tell one kind of instability from another, which result.json does not.
        return general if self._outcome is None else self._outcome

    def parse_finished(self, result: dict[str, Any], temporary: Path) -> None:
        self._outcome = attach_results(
            self, read_results(temporary / RESULTS_FILE), "built-in", environment=result["environment"]
        )

    def parse_failed(self, result: dict[str, Any] | None, temporary: Path) -> None:
        if result and result.get("runs"):
            self.parse_finished(result, temporary)
