"""Turns the ``result.json`` of a ``pygnep`` job into outputs, or into an exit code that names the cause."""

import json
from pathlib import Path
from typing import Any

from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_gnep.calculations.base import RESULT_FILE, STDOUT_FILE
from aiida_gnep.calculations.private import redacted, secrets_in

_FORMAT_VERSION = 1
EXIT_CODES = {
    "input": "ERROR_BAD_INPUT",
    "device": "ERROR_DEVICE",
    "memory": "ERROR_OUT_OF_MEMORY",
    "diverged": "ERROR_DIVERGED",
    "walltime": "ERROR_OUT_OF_WALLTIME",
}


def parse_json(text: str) -> Any:
    # The database takes no NaN or infinity, which a diverged job may report.
    return json.loads(text, parse_constant=lambda _: None)


class PygnepParser(Parser):
    """Subclasses attach their outputs in ``parse_finished``, and what a failed job left in ``parse_failed``."""

    def parse(self, **kwargs: Any) -> ExitCode:
        temporary = Path(kwargs.get("retrieved_temporary_folder") or "")
        result = None
        try:
            result = self._read_result()
            if result is not None and result["status"] == "finished":
                return self.parse_finished(result, temporary) or ExitCode(0)
            self.parse_failed(result, temporary)
        except FileNotFoundError as error:
            missing = Path(error.filename).name if error.filename else error
            return self.exit_codes.ERROR_OUTPUT_MISSING.format(message=f"An output file is missing: {missing}")
        except (ValueError, KeyError) as error:
            return self.exit_codes.ERROR_OUTPUT_UNREADABLE.format(message=f"The output cannot be read: {error}")
        if result is None:
            return self._explain_missing_result()
        label = EXIT_CODES.get(result["status"], "ERROR_FAILED")
        return self.exit_codes[label].format(message=result.get("message") or result["status"])

    def parse_finished(self, result: dict[str, Any], temporary: Path) -> ExitCode | None:
        """Attaches the outputs. A FileNotFoundError, ValueError or KeyError becomes an exit code."""
        raise NotImplementedError

    def parse_failed(self, result: dict[str, Any] | None, temporary: Path) -> None:
        """Attaches what a failed job left. ``result`` is None for one that was killed or never started."""

    def read_retrieved(self, name: str) -> str:
        return self.retrieved.base.repository.get_object_content(name, "rb").decode(errors="replace")

    def _read_result(self) -> dict[str, Any] | None:
        if RESULT_FILE not in self.retrieved.base.repository.list_object_names():
            return None
        result = parse_json(self.read_retrieved(RESULT_FILE))
        if not isinstance(result, dict) or result.get("format_version") != _FORMAT_VERSION:
            raise ValueError(
                f"{RESULT_FILE} is not of version {_FORMAT_VERSION}. Install this release on the computer."
            )
        return result

    def _explain_missing_result(self) -> ExitCode:
        codes = self.exit_codes
        if self.node.exit_status == codes.ERROR_SCHEDULER_OUT_OF_MEMORY.status:
            return codes.ERROR_OUT_OF_MEMORY.format(message="The scheduler killed the job for using too much memory.")
        if self.node.exit_status == codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status:
            return codes.ERROR_OUT_OF_WALLTIME.format(message="The scheduler killed the job at its wall time.")
        present = self.retrieved.base.repository.list_object_names()
        logs = [
            self.read_retrieved(name)
            for name in (self.node.get_option("scheduler_stderr"), STDOUT_FILE)
            if name in present
        ]
        # The message goes into reports, and a shell may have echoed its settings.
        code, computer = self.node.inputs.code if "code" in self.node.inputs else None, self.node.computer
        settings = [self.node.base.attributes.all, code.base.attributes.all if code else {}]
        secrets = {each for part in (*settings, computer.metadata if computer else {}) for each in secrets_in(part)}
        last_lines = [redacted(log.strip().splitlines()[-1], secrets)[:300] for log in logs if log.strip()]
        clue = f" Last output: {' | '.join(last_lines)}" if last_lines else ""
        return codes.ERROR_OUTPUT_MISSING.format(
            message=f"The job wrote no {RESULT_FILE}: it was killed, or pygnep did not start.{clue}"
        )
