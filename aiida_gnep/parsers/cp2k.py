"""Adds to aiida-cp2k's parser a plain reason for a job that never started or was killed at its wall time."""

import re
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser
from aiida.plugins import ParserFactory

# As Slurm, PBS, LSF and Grid Engine say it. AiiDA itself knows only Slurm's, and only on the first line.
_WALLTIME = re.compile(r"due to time limit|walltime \d+ exceeded|TERM_RUNLIMIT|exceeded hard wallclock", re.IGNORECASE)


class Cp2kParser(Parser):
    def parse(self, **kwargs: Any) -> ExitCode:
        codes, node = self.exit_codes, self.node
        errors = retrieved_text(node, node.get_option("scheduler_stderr"))
        killed = node.exit_status == codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status or _WALLTIME.search(
            errors + retrieved_text(node, node.get_option("scheduler_stdout"))
        )
        output = retrieved_text(node, node.get_option("output_filename"))
        if output.strip():
            plugin = ParserFactory("cp2k_base_parser")(node)
            exit_code = plugin.parse(**kwargs) or ExitCode(0)
            for label, result in plugin.outputs.items():
                self.out(label, result)
            if not exit_code.status:
                return exit_code
        if killed:
            message = "The scheduler killed CP2K at its wall time. Raise max_wallclock_seconds."
            return ExitCode(codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status, message, invalidates_cache=True)
        if output.strip() and (exit_code.status != codes.ERROR_OUTPUT_INCOMPLETE.status or "CP2K|" in output):
            return exit_code
        last = (output.strip() or errors.strip()).rpartition("\n")[2][:300]
        message = "CP2K did not start. Check the code's executable and prepend_text."
        return ExitCode(
            codes.ERROR_OUTPUT_MISSING.status,
            f"{message} Last output: {last}" if last else message,
            invalidates_cache=True,
        )


def retrieved_text(calculation: orm.CalcJobNode, name: str | None) -> str:
    """Returns the text of a retrieved file, which is empty if there is no such file."""
    files = calculation.outputs.retrieved.base.repository
    present = name is not None and name in files.list_object_names()
    return files.get_object_content(str(name), "rb").decode(errors="replace") if present else ""
