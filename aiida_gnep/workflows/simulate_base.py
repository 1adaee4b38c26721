"""A simulation on whichever engine the code is, continued as often as the wall time requires."""

from typing import Any

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ExitCode, ProcessHandlerReport, process_handler, while_

from aiida_gnep.calculations.base import gpu_request_problem
from aiida_gnep.calculations.gpumd import GpumdCalculation, is_gpumd
from aiida_gnep.calculations.simulate import UNSTABLE_EXIT_CODES, EngineCalculation, SimulateCalculation
from pygnep.errors import InputError

_JOB_CODES = SimulateCalculation.exit_codes
_JOB_PORTS = ("code", "device", "potential", "committee", "structures", "job", "previous")
_MAX_KILLS = 2


class SimulateBaseWorkChain(BaseRestartWorkChain):
    """An unstable run is a result: the WorkChain finishes, and ``summary`` says what became of each run."""

    _process_class = SimulateCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(SimulateCalculation, include=_JOB_PORTS)
        # The job is checked in a step, so that a parent gets an exit code and not an exception.
        spec.inputs.validator = None
        spec.inputs["code"].required = True
        spec.inputs["code"].help = "`pygnep` for the built-in engine, or `gpumd`."
        spec.input("options", valid_type=orm.Dict, required=False, help="The `metadata.options` of each job.")
        spec.inputs["max_iterations"].default = lambda: orm.Int(50)
        spec.outline(
            cls.setup,
            cls.check_job,
            while_(cls.should_run_process)(cls.run_process, cls.inspect_process),  # type: ignore[arg-type]
            cls.results,
        )
        spec.expose_outputs(SimulateCalculation, include=("results", "summary"))
        spec.exit_code(200, "ERROR_BAD_INPUT", message="{message}")
        spec.exit_code(403, "ERROR_UNRECOVERABLE", message="{message}")
        spec.exit_code(
            430,
            "ERROR_WALLTIME_TOO_SHORT",
            message="The job was stopped before it made progress. Raise `max_wallclock_seconds`.",
        )

    @property
    def process_class(self) -> type[EngineCalculation]:
        # AiiDA asks once before there are any inputs.
        return GpumdCalculation if self.inputs and is_gpumd(self.inputs.code) else SimulateCalculation

    def setup(self) -> None:
        super().setup()
        inputs = dict(self.exposed_inputs(SimulateCalculation))
        options = self.inputs.options.get_dict() if "options" in self.inputs else {}
        if self.process_class is GpumdCalculation:
            del inputs["device"]
            computer = self.inputs.code.computer
            asks_itself = "gpu" in options.get("custom_scheduler_commands", "").lower()
            options.setdefault("request_gpu", bool(computer) and not asks_itself and not gpu_request_problem(computer))
        self.ctx.inputs = {**inputs, "metadata": {"options": options}}
        self.ctx.kills = 0

    def check_job(self) -> ExitCode | None:
        try:
            self.process_class.check_inputs(self.ctx.inputs, self.ctx.inputs["metadata"]["options"])
        except InputError as error:
            return self.exit_codes.ERROR_BAD_INPUT.format(message=str(error))
        return None

    def get_outputs(self, node: orm.CalcJobNode) -> dict[str, orm.Node]:
        return {name: node.outputs[name] for name in ("results", "summary")}

    @process_handler(priority=300, exit_codes=[_JOB_CODES[label] for _, label in UNSTABLE_EXIT_CODES.values()])
    def accept_instability(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.report(f"unstable: {node.exit_message}")
        self.ctx.is_finished = True
        self.results()
        return ProcessHandlerReport(True)

    @process_handler(priority=200, exit_codes=_JOB_CODES.ERROR_OUT_OF_WALLTIME)
    def continue_after_walltime(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        progress = _progress(node.outputs.summary) if "summary" in node.outputs else []
        if not progress or progress == self.ctx.get("progress"):
            return self._retry_or(self.exit_codes.ERROR_WALLTIME_TOO_SHORT)
        self.ctx.progress = progress
        self.ctx.inputs["previous"] = node.outputs.results
        self.report("out of wall time: continuing from the last saved step")
        return ProcessHandlerReport(True)

    @process_handler(priority=100, exit_codes=_JOB_CODES.ERROR_OUTPUT_MISSING)
    def retry_killed_job(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self._retry_or(self.exit_codes.ERROR_UNRECOVERABLE.format(message=node.exit_message))

    @process_handler(priority=0)
    def pass_on_cause(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        if not node.is_failed:
            return None
        return ProcessHandlerReport(True, self.exit_codes.ERROR_UNRECOVERABLE.format(message=node.exit_message))

    def _retry_or(self, exit_code: ExitCode) -> ProcessHandlerReport:
        """A job may have been killed by accident, but not again and again."""
        self.ctx.kills += 1
        return ProcessHandlerReport(True, exit_code if self.ctx.kills >= _MAX_KILLS else ExitCode(0))


def _progress(summary: orm.Dict) -> list[list[Any]]:
    return [
        [run["name"], run["status"], run["saved_at"]]
        for run in summary["runs"]
        if run["status"] != "walltime" or any(run["saved_at"])
    ]
