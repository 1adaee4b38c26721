"""Runs a Job on the code's MD engine, and continues it as often as the wall time requires."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessHandlerReport, process_handler

from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.resources import gpu_request_problem
from aiida_gnep.calculations.simulate import UNSTABLE_EXIT_CODES, MdCalculation, SimulateCalculation
from aiida_gnep.workflows.restart import JOB_CODES, JobRestartWorkChain
from pygnep.errors import InputError

_JOB_PORTS = ("code", "device", "potential", "committee", "structures", "job", "previous")


class ContinuedWorkChain(JobRestartWorkChain):
    """Restarts a calculation whose ``summary`` lists its runs, and which takes its ``results`` as ``previous``."""

    retries_after_kill = 1

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["max_iterations"].default = lambda: orm.Int(50)
        spec.exit_code(
            430,
            "ERROR_WALLTIME_TOO_SHORT",
            message="The job was stopped before it made progress. Raise `max_wallclock_seconds`.",
        )

    @process_handler(priority=200, exit_codes=JOB_CODES.ERROR_OUT_OF_WALLTIME)
    def continue_after_walltime(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        progress = _progress(node.outputs.summary) if "summary" in node.outputs else []
        if not progress or progress == self.ctx.get("progress"):
            return self.retry_or(self.exit_codes.ERROR_WALLTIME_TOO_SHORT, node)
        self.ctx.progress = progress
        self.ctx.inputs["previous"] = node.outputs.results
        self.report("out of wall time: continuing from the last saved step")
        return ProcessHandlerReport(True)


class SimulateBaseWorkChain(ContinuedWorkChain):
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
        spec.outline(cls.setup, cls.check_job, cls.attempts(), cls.results)
        spec.expose_outputs(SimulateCalculation, include=("results", "summary"))
        spec.exit_code(200, "ERROR_BAD_INPUT", message="{message}")

    @property
    def process_class(self) -> type[MdCalculation]:
        # AiiDA asks once before there are any inputs.
        return md_engine(self.inputs.code).calculation if self.inputs else SimulateCalculation

    def setup(self) -> None:
        super().setup()
        if md_engine(self.inputs.code).needs_gpu:
            del self.ctx.inputs["device"]
            computer, options = self.inputs.code.computer, self.ctx.inputs["metadata"]["options"]
            asks_itself = "gpu" in options.get("custom_scheduler_commands", "").lower()
            options.setdefault("request_gpu", bool(computer) and not asks_itself and not gpu_request_problem(computer))

    def check_job(self) -> ExitCode | None:
        try:
            self.process_class.check_inputs(self.ctx.inputs, self.ctx.inputs["metadata"]["options"])
        except InputError as error:
            return self.exit_codes.ERROR_BAD_INPUT.format(message=str(error))
        return None

    def get_outputs(self, node: orm.CalcJobNode) -> dict[str, orm.Node]:
        return {name: node.outputs[name] for name in ("results", "summary")}

    @process_handler(priority=300, exit_codes=[ExitCode(status) for status, _ in UNSTABLE_EXIT_CODES.values()])
    def accept_instability(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.report(f"unstable: {node.exit_message}")
        self.ctx.is_finished = True
        self.results()
        return ProcessHandlerReport(True)


def _progress(summary: orm.Dict) -> list[list[Any]]:
    return [
        [run["name"], run["status"], run["saved_at"]]
        for run in summary["runs"]
        if run["status"] != "walltime" or any(run["saved_at"])
    ]
