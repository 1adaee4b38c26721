"""Checks on an MD engine other than the built-in one, which runs each task as a calculation of its own."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, WorkChain, while_

from aiida_gnep.calculations.checks import CORE_OUTPUTS, AnalyseCalculation, label_of
from aiida_gnep.calculations.codes import local_code
from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.ports import validate_cap, value_input
from aiida_gnep.workflows.checks_base import ChecksBaseWorkChain, outcome_of, with_answer
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.tree import failure_reason
from pygnep.simulation.job import Job

ENGINE_PORTS = ("code", "device", "potential", "committee", "options")


class CheckTasksWorkChain(ResumableWorkChain):
    """Ask the checks for their next tasks, run those, and repeat until every check has its result."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(SimulateBaseWorkChain, include=ENGINE_PORTS)
        spec.expose_inputs(AnalyseCalculation, include=("potential", "committee", "cases", "settings", "only"))
        spec.inputs.validator = None
        value_input(spec, "max_concurrent", 2, "The most tasks that run at once.", validate_cap)
        step: Any = cls
        spec.outline(
            step.setup,
            while_(step.has_open_checks)(
                step.analyse, step.inspect_analysis, while_(step.has_tasks)(step.simulate, step.inspect_simulations)
            ),
        )
        spec.expose_outputs(AnalyseCalculation, include=("reports", "summary", *CORE_OUTPUTS))
        spec.exit_code(403, "ERROR_UNRECOVERABLE", message="{message}")

    def setup(self) -> None:
        self.ctx.update(round=0, answers={}, not_run=[], tasks=[])

    def has_open_checks(self) -> bool:
        return not self.ctx.round or bool(self.ctx.analysis.outputs.summary["tasks"])

    def analyse(self) -> None:
        """This runs on the machine that has the results already, and no queue."""
        inputs = {**self.exposed_inputs(AnalyseCalculation), "code": local_code(), "answers": self.ctx.answers}
        if self.ctx.round:
            waiting = [[task["kind"], task["name"]] for task in self.ctx.analysis.outputs.summary["tasks"]]
            inputs |= {"only": orm.List(waiting), "not_run": orm.List(self.ctx.not_run)}
        self.ctx.round += 1
        inputs["metadata"] = {"call_link_label": f"analysis_{self.ctx.round}"}
        self.to_context(analysis=self.submit(AnalyseCalculation, inputs))

    def inspect_analysis(self) -> ExitCode | None:
        analysis = self.ctx.analysis
        if not analysis.is_finished_ok:
            return self.exit_codes.ERROR_UNRECOVERABLE.format(message=failure_reason(analysis))
        outputs = self.exposed_outputs(analysis, AnalyseCalculation)
        self.ctx.tasks = [[task["kind"], task["name"]] for task in outputs["summary"]["tasks"]]
        self.ctx.not_run = outputs["summary"]["not_run"]
        if self.ctx.tasks:
            del outputs["summary"]
        self.out_many(outputs)
        return None

    def has_tasks(self) -> bool:
        return bool(self.ctx.tasks)

    def simulate(self) -> None:
        for subject in self.ctx.tasks[: self.inputs.max_concurrent.value]:
            job, structures = (outcome_of(self.ctx.analysis, port, *subject) for port in ("jobs", "structures"))
            inputs = {**self.exposed_inputs(SimulateBaseWorkChain), "job": job, "structures": structures}
            if not md_engine(self.inputs.code).suits(Job(**job.get_dict())):
                inputs |= {"code": local_code(), "device": orm.Str("cpu"), "options": orm.Dict()}
            inputs["metadata"] = {"call_link_label": f"{label_of(*subject)}_task_{self.ctx.round}"}
            self.to_context(**{f"task_{label_of(*subject)}": self.submit(SimulateBaseWorkChain, inputs)})

    def inspect_simulations(self) -> None:
        for kind, name in self.ctx.tasks[: self.inputs.max_concurrent.value]:
            if (child := self.ctx[f"task_{label_of(kind, name)}"]).is_finished_ok:
                self.ctx.answers = with_answer(self.ctx.answers, kind, name, child.outputs.results)
            else:
                self.ctx.not_run.append({"kind": kind, "name": name, "reason": failure_reason(child)})
        del self.ctx.tasks[: self.inputs.max_concurrent.value]


def checks_work_chain(code: orm.AbstractCode) -> type[WorkChain]:
    """Returns the WorkChain that runs checks with this code. Both have the same main ports."""
    return ChecksBaseWorkChain if md_engine(code).runs_pygnep else CheckTasksWorkChain
