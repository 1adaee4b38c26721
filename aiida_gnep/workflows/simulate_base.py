"""Runs a Job on the code's MD engine, and continues it as often as the wall time requires."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ProcessHandlerReport, process_handler

from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.ports import builder_with, problem_of
from aiida_gnep.calculations.resources import gpu_request_problem
from aiida_gnep.calculations.simulate import UNSTABLE_EXIT_CODES, MdCalculation, SimulateCalculation
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.workflows.builders import Code, ProtocolMixin, code_from, mapping_from
from aiida_gnep.workflows.drafts import STRUCTURE_TYPES, Drafts, as_dataset, frames_in, potential_from, sources_in
from aiida_gnep.workflows.md_runs import MdPlan, convert_runs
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


class SimulateBaseWorkChain(ProtocolMixin, ContinuedWorkChain):
    """An unstable run is a result: the WorkChain finishes, and ``summary`` says what became of each run."""

    _process_class = SimulateCalculation
    protocol_file = "simulate"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(SimulateCalculation, include=_JOB_PORTS)
        # The job is checked in a step, so that a parent gets an exit code and not an exception.
        spec.inputs.validator = None
        spec.inputs["structures"].valid_type = STRUCTURE_TYPES
        spec.inputs["structures"].validator = _validate_structures
        spec.inputs["code"].required = True
        spec.inputs["code"].help = "`pygnep` for the built-in engine, or `gpumd`."
        spec.outline(cls.setup, cls.check_job, cls.attempts(), cls.results)
        spec.expose_outputs(SimulateCalculation, include=("results", "summary"))
        for port, node_type, text in (
            ("trajectories", orm.TrajectoryData, "The frames that each run dumped."),
            ("relaxed_structures", orm.StructureData, "The end of each run whose last stage is a relaxation."),
        ):
            spec.output_namespace(port, valid_type=node_type, required=False, help=f"{text} Not inside a campaign.")
        spec.exit_code(200, "ERROR_BAD_INPUT", message="{message}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Code,
        potential: Any,
        structures: Any,
        temperature: float,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """Returns a builder for MD of each structure at ``temperature`` (K), as the runs ``md_1``, ``md_2`` and so on.

        The potential and structures are nodes or paths. ``overrides`` has the keys of ``get_protocol_inputs``.
        """
        settings = cls.get_protocol_inputs(protocol, mapping_from(overrides, "overrides"))
        drafts = Drafts(Path())
        dataset = drafts.structures(sources_in(structures, "structures"))
        job = MdPlan.parse({**settings, "temperature": temperature}, "overrides").job_for(dataset.get_frames())
        inputs = {"potential": potential_from(potential), "structures": dataset, "job": orm.Dict(job.as_dict())}
        code, options = code_from(code), mapping_from(options, "options")
        md_engine(code).calculation.check_inputs(inputs, options)
        return builder_with(cls, drafts.stored(inputs), code=code, options=orm.Dict(options))

    @property
    def process_class(self) -> type[MdCalculation]:
        # AiiDA asks once before there are any inputs.
        return md_engine(self.inputs.code).calculation if self.inputs else SimulateCalculation

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs["structures"] = as_dataset(self.inputs.structures)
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
        outputs = {name: node.outputs[name] for name in ("results", "summary")}
        # Our own WorkChains read `results`, and a round cannot spare the time for a conversion.
        caller = self.node.caller
        if caller is None or not (caller.process_type or "").startswith("aiida.workflows:gnep."):
            self.out_many(convert_runs(node.outputs.results, self.inputs.job))
        return outputs

    @process_handler(priority=300, exit_codes=[ExitCode(status) for status, _ in UNSTABLE_EXIT_CODES.values()])
    def accept_instability(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.report(f"unstable: {node.exit_message}")
        self.ctx.is_finished = True
        self.results()
        return ProcessHandlerReport(True)


def _validate_structures(node: orm.Data, _: Any) -> str | None:
    return None if isinstance(node, DatasetData) else problem_of(frames_in, node)


def _progress(summary: orm.Dict) -> list[list[Any]]:
    return [
        [run["name"], run["status"], run["saved_at"]]
        for run in summary["runs"]
        if run["status"] != "walltime" or any(run["saved_at"])
    ]
