"""The job that runs checks on the built-in engine, continued as often as the wall time requires."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessHandlerReport, process_handler

from aiida_gnep.calculations.checks import CORE_OUTPUTS, ChecksCalculation, label_of
from aiida_gnep.workflows.simulate_base import ContinuedWorkChain
from aiida_gnep.workflows.tree import failure_reason
from pygnep.validation.folder import answer_name


class ChecksBaseWorkChain(ContinuedWorkChain):
    """Run and analyse any number of cases in one job. Only the other WorkChains launch this."""

    _process_class = ChecksCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(ChecksCalculation, exclude=("metadata", "monitors", "remote_folder"))
        spec.inputs.validator = None
        spec.outline(cls.setup, cls.attempts(), cls.results)
        spec.expose_outputs(
            ChecksCalculation, include=("reports", "structures", "jobs", "results", "summary", *CORE_OUTPUTS)
        )

    @process_handler(priority=300)
    def continue_after_kill(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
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


def outcome_of(node: orm.ProcessNode, port: str, kind: str, name: str = "") -> Any:
    """Returns a subject's output in one namespace of a run of checks, None if it has none, or why it was not run."""
    if not node.is_finished_ok:
        return failure_reason(node)
    for entry in node.outputs.summary["not_run"]:
        if (entry["kind"], entry["name"]) == (kind, name):
            return str(entry["reason"])
    label, links = f"{port}__{label_of(kind, name, '__')}", (LinkType.CREATE, LinkType.RETURN)
    outputs = node.base.links.get_outgoing(link_type=links, link_label_filter=label)
    return next((link.node for link in outputs if link.link_label == label), None)


def with_answer(answers: Mapping[str, Any], kind: str, name: str, answer: orm.Data) -> dict[str, Any]:
    """Returns the input ``answers`` with one more for this subject."""
    of_kind = answers.get(kind, {})
    earlier = of_kind.get(name, {}) if name else of_kind
    extended = {**earlier, answer_name(len(earlier)): answer}
    return {**answers, kind: {**of_kind, name: extended} if name else extended}
