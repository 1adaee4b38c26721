"""Runs a job again after a kill, and passes its other failures on. Training and simulation share this."""

from typing import Any, ClassVar

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ExitCode, ProcessHandlerReport, process_handler, while_

from aiida_gnep.calculations.base import PygnepCalculation
from aiida_gnep.workflows.resumable import ResumableWorkChain

JOB_CODES = PygnepCalculation.exit_codes


class JobRestartWorkChain(ResumableWorkChain, BaseRestartWorkChain):
    """Subclasses expose the ports of their job, and add handlers for the failures that they can fix."""

    retries_after_kill: ClassVar[int]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("options", valid_type=orm.Dict, required=False, help="The `metadata.options` of each job.")
        spec.exit_code(403, "ERROR_UNRECOVERABLE", message="{message}")

    @classmethod
    def attempts(cls) -> Any:
        return while_(cls.should_run_process)(cls.run_process, cls.inspect_process)  # type: ignore[arg-type]

    def setup(self) -> None:
        super().setup()
        options = self.inputs.options.get_dict() if "options" in self.inputs else {}
        self.ctx.inputs = {**self.exposed_inputs(self._process_class), "metadata": {"options": options}}  # type: ignore[arg-type]
        self.ctx.kills = 0

    @process_handler(priority=100, exit_codes=JOB_CODES.ERROR_OUTPUT_MISSING)
    def retry_killed_job(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        if "checkpoint" in node.outputs:
            self.ctx.inputs["checkpoint"] = node.outputs.checkpoint
        return self.retry_or(self.exit_codes.ERROR_UNRECOVERABLE, node)

    @process_handler(priority=0)
    def pass_on_cause(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Ends with the job's own message, since bad input or an unusable device would only fail again."""
        return abort(self.exit_codes.ERROR_UNRECOVERABLE, node) if node.is_failed else None

    def retry_or(self, exit_code: ExitCode, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Runs a killed job again, since that may have been an accident, or ends with ``exit_code`` after too many."""
        self.ctx.kills += 1
        if self.ctx.kills > self.retries_after_kill:
            return abort(exit_code, node)
        self.report("the job ended without its output: running it again")
        return ProcessHandlerReport(True)


def abort(exit_code: ExitCode, node: orm.CalcJobNode) -> ProcessHandlerReport:
    return ProcessHandlerReport(True, exit_code.format(message=node.exit_message or ""))
