"""The job that runs checks on the built-in engine, continued as often as the wall time requires."""

from typing import Any

from aiida import orm
from aiida.engine import ProcessHandlerReport, process_handler

from aiida_gnep.calculations.checks import ChecksCalculation
from aiida_gnep.workflows.simulate_base import ContinuedWorkChain
from aiida_gnep.workflows.tree import failure_reason


class ChecksBaseWorkChain(ContinuedWorkChain):
    """Run and analyse any number of cases in one job. Only the other WorkChains launch this."""

    _process_class = ChecksCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(ChecksCalculation, exclude=("metadata", "monitors", "remote_folder"))
        spec.inputs.validator = None
        spec.outline(cls.setup, cls.attempts(), cls.results)
        spec.expose_outputs(ChecksCalculation, include=("reports", "structures", "results", "summary"))

    @process_handler(priority=300)
    def go_on_after_kill(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """The finished runs are kept, and a case in which the job is killed twice is left out of the next."""
        if "summary" not in node.outputs or not (case := node.outputs.summary.get("killed_in")):
            return None
        self.ctx.inputs["previous"] = node.outputs.results
        if case == self.ctx.get("killed_in"):
            earlier = self.ctx.inputs["not_run"].get_list() if "not_run" in self.ctx.inputs else []
            self.ctx.inputs["not_run"] = orm.List([*earlier, case | {"reason": node.exit_message}])
        self.ctx.killed_in = case
        self.report(f"the job was killed in the check {case['kind']} {case['name']}: going on from the finished runs")
        return ProcessHandlerReport(True)


def outcome_of(node: orm.ProcessNode, port: str, kind: str, name: str = "") -> orm.Data | str:
    """What a ChecksBaseWorkChain gave for one case under ``reports`` or ``structures``, or else why it gave nothing."""
    if not node.is_finished_ok:
        return failure_reason(node)
    for entry in node.outputs.summary["not_run"]:
        if (entry["kind"], entry["name"]) == (kind, name):
            return str(entry["reason"])
    found: orm.Data = node.outputs[port][kind][name] if name else node.outputs[port][kind]
    return found
