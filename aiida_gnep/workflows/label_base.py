"""Retries one labelling calculation until its labels can be trusted or no fix is left."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ExitCode, Process, ProcessHandlerReport, process_handler, while_

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import find_labels, made_with_other_files
from aiida_gnep.labelling.engine import Engine, engine_of, options_of
from aiida_gnep.workflows.resumable import ResumableWorkChain
from pygnep.errors import LabelError
from pygnep.formats.reading import UnconvergedError

INTERRUPTED = ("ERROR_SCHEDULER_NODE_FAILURE", "ERROR_OUTPUT_MISSING", "ERROR_OUTPUT_INCOMPLETE")
"""The exit codes, of AiiDA and of the engines' plugins, of a calculation that was killed or never started."""


def define_engine_ports(spec: Any) -> None:
    spec.input("code", valid_type=orm.AbstractCode, help="The DFT code, or `pygnep` for a calculator.")
    spec.input("settings", valid_type=orm.Dict, help="The engine and all its settings, as a protocol gives them.")
    spec.input("potential", valid_type=PotentialData, required=False, help="A teacher for the ASE engine.")
    spec.input("options", valid_type=orm.Dict, required=False, help="The `metadata.options` of each job.")


def ended_with(job: orm.ProcessNode, *labels: str) -> bool:
    """Returns whether a process is a calculation whose exit code has one of these labels."""
    codes = job.process_class.exit_codes
    return isinstance(job, orm.CalcJobNode) and any(
        job.exit_status == codes[label].status for label in labels if label in codes
    )


class EngineRestartWorkChain(ResumableWorkChain, BaseRestartWorkChain):
    """In single points and reference MD alike, the ``settings`` decide what calculation runs."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_engine_ports(spec)
        spec.outline(cls.setup, while_(cls.should_run_process)(cls.run_process, cls.inspect_process), cls.results)  # type: ignore[arg-type]
        spec.exit_code(410, "ERROR_SCF_NOT_CONVERGED", message="{message}")
        spec.exit_code(420, "ERROR_JOB_FAILED", message="{message}")

    @property
    def engine(self) -> Engine:
        assert self.raw_inputs is not None
        return engine_of(self.raw_inputs)

    @property
    def process_class(self) -> type[Process]:
        # The base class asks for this before the ports have been validated.
        return self.engine.process_class if "settings" in (self.raw_inputs or {}) else Process

    def setup(self) -> None:
        super().setup()
        self.ctx.scf_stage = 0
        self.ctx.interrupted = False

    def retry_with_safer_scf(self, reason: str) -> ProcessHandlerReport:
        self.ctx.scf_stage += 1
        remedy = self.engine.make_safer(self.ctx.inputs, self.ctx.scf_stage) if self._may_retry() else None
        if remedy is None:
            return self.give_up(self.exit_codes.ERROR_SCF_NOT_CONVERGED, reason)
        self.report(f"the SCF did not converge: trying {remedy}")
        return ProcessHandlerReport(True)

    def retry_once_if_interrupted(self, job: orm.ProcessNode, reason: str) -> ProcessHandlerReport:
        if self.ctx.interrupted or not ended_with(job, *INTERRUPTED) or not self._may_retry():
            return self.give_up(self.exit_codes.ERROR_JOB_FAILED, reason)
        self.ctx.interrupted = True
        self.report("the job was cut short: running it once more")
        return ProcessHandlerReport(True)

    def give_up(self, exit_code: ExitCode, reason: str) -> ProcessHandlerReport:
        # Without this the base class would replace the reason by its own, on the last iteration.
        self.ctx.is_finished = True
        return ProcessHandlerReport(True, exit_code.format(message=reason))

    def _may_retry(self) -> bool:
        return self.ctx.iteration < self.inputs.max_iterations.value


class LabelBaseWorkChain(EngineRestartWorkChain):
    """Label one structure with DFT, or one batch with ASE. Only LabelWorkChain launches this."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=(orm.StructureData, DatasetData), help="In the form that the code is given.")
        spec.input("job", valid_type=orm.Dict, help="Its k-point `mesh`, and the `keys` by which labels are reused.")
        spec.output("dataset", valid_type=DatasetData, help="The labels, in the code's atom order and orientation.")
        spec.output("summary", valid_type=orm.Dict, required=False, help="The frames of a batch that were left out.")

    def setup(self) -> None:
        super().setup()
        inputs = self.inputs
        self.ctx.inputs = self.engine.job_inputs(inputs.code, inputs.structure, inputs.job["mesh"], options_of(inputs))
        if inputs.job.get("offer_earlier"):
            found = set(find_labels(inputs.job["keys"], self.engine.level).values())
            self.ctx.inputs["earlier"] = {f"dataset_{pk}": orm.load_node(pk) for pk in found}

    @process_handler(priority=200)
    def refuse_changed_calculator(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """Refuses labels from after a change of the model, which would be trained on at one level with earlier ones."""
        if self.engine.level_says_all or "dataset" not in node.outputs:
            return None
        root = _root_of(self.node)
        if "allow_mixed_levels" in root.inputs and root.inputs.allow_mixed_levels.value:
            return None
        conflicts = made_with_other_files(node.outputs.dataset)
        carried = root.inputs.previous.train_set.get_frames() if conflicts and "previous" in root.inputs else []
        in_use = {frame.info.get("calculation") for frame in carried}
        for other, file in conflicts:
            if (job := other.creator) and (job.uuid in in_use or _root_of(job).pk == root.pk):
                reason = (
                    f"{file} has changed since job {job.pk} labelled other structures with it. Restore the file, "
                    "start a new campaign or, if you know that the labels agree, set allow_mixed_levels."
                )
                return self.give_up(self.exit_codes.ERROR_JOB_FAILED, reason)
        return None

    @process_handler(priority=100)
    def go_on_from_finished_labels(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """A batch that was cut short is continued for as long as that adds labels, and then taken as it is."""
        if node.is_finished_ok or not self.ctx.get("labelled", "dataset" in node.outputs):
            return None
        if "dataset" not in node.outputs:
            self.ctx.is_finished = True
        else:
            before, self.ctx.labelled = self.ctx.get("labelled"), node
            self.ctx.inputs["earlier"] = {"finished": node.outputs.dataset}
            count = node.outputs.dataset.num_frames
            self.ctx.is_finished = not self._may_retry() or bool(before and count <= before.outputs.dataset.num_frames)
            self.report(f"the job was cut short after {count} labels, which are kept")
        return ProcessHandlerReport(True)

    @process_handler()
    def retry_untrusted_labels(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """Reads every job's output, since the codes can end normally after an unconverged SCF."""
        try:
            self.engine.verify(node)
        except UnconvergedError as error:
            return self.retry_with_safer_scf(str(error))
        except LabelError as error:
            return self.retry_once_if_interrupted(node, str(error))
        return None

    def get_outputs(self, node: orm.ProcessNode) -> Mapping[str, orm.Node]:
        node = node if node.is_finished_ok else self.ctx.get("labelled", node)
        return self.engine.outputs(node, self.inputs.structure, self.inputs.job["keys"][0])


def _root_of(node: orm.ProcessNode) -> orm.ProcessNode:
    return node if node.caller is None else _root_of(node.caller)
